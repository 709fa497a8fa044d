"""Emulated wearables for the fake BlueZ. They share no code with the drivers.

A wrong command is refused or ignored as the device would, and noted in `violations`. Where the
vendor's sources leave a behaviour open, a make's `QUIRKS` name the other possibility.
"""

from tests.support.wearables.base import sway
from tests.support.wearables.metamotion import MetaMotion
from tests.support.wearables.movesense import Movesense
from tests.support.wearables.polar import Polar, pack_deltas
from tests.support.wearables.witmotion import WitMotion

__all__ = ["MetaMotion", "Movesense", "Polar", "WitMotion", "pack_deltas", "sway"]
