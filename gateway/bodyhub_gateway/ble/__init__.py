"""Bluetooth Low Energy through bleak and BlueZ, with no knowledge of any make.

`radio` scans and connects, `link` is one connection, `bluez` does what bleak leaves out, and
`agent` says who may pair.
"""

import sys

from bodyhub_gateway.errors import BluetoothError


def require_linux() -> None:
    """Call this before importing the modules, which need packages that only Linux has."""
    if not sys.platform.startswith("linux"):
        raise BluetoothError("Wearables need Linux with BlueZ", "Use a Raspberry Pi.")
