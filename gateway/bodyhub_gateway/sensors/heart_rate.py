"""The standard Heart Rate service."""

import struct
from dataclasses import dataclass

from bodyhub_gateway.errors import FrameError

MEASUREMENT = "00002a37-0000-1000-8000-00805f9b34fb"
_WIDE, _CONTACT, _CONTACT_KNOWN, _ENERGY, _INTERVALS = 1, 2, 4, 8, 16


@dataclass(frozen=True, slots=True)
class Measurement:
    bpm: int
    contact: bool | None

    @property
    def is_pulse(self) -> bool:
        """Sensors send 0, or their last value, while they are off the skin."""
        return 0 < self.bpm <= 255 and self.contact is not False


def decode_measurement(data: bytes) -> Measurement:
    flags = data[0] if data else 0
    layout = "<x" + ("H" if flags & _WIDE else "B") + ("H" if flags & _ENERGY else "")
    if flags & _INTERVALS:
        layout += "H" * ((len(data) - struct.calcsize(layout)) // 2)
    if len(data) != struct.calcsize(layout):
        raise FrameError("A heart-rate measurement has the wrong length")
    contact = bool(flags & _CONTACT) if flags & _CONTACT_KNOWN else None
    return Measurement(struct.unpack(layout, data)[0], contact)
