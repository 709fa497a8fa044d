"""Whether this machine's clock can be believed."""

import ctypes
import sys
from pathlib import Path

_TIMESYNCD_FLAG = Path("/run/systemd/timesync/synchronized")
_TIME_ERROR = 5  # adjtimex(2): the clock is not synchronised


def system_is_synchronised() -> bool:
    """Whether systemd-timesyncd, or through the kernel any other NTP client, has set the clock."""
    if sys.platform != "linux" or _TIMESYNCD_FLAG.exists():
        return True
    return 0 <= _kernel_state() < _TIME_ERROR


def why_not_synchronised() -> str:
    """The cause and its remedy, where `system_is_synchronised` is false."""
    if _kernel_state() < 0:
        return (
            "This process is not allowed to ask whether NTP has set the clock. Allow adjtimex and "
            "clock_adjtime in its sandbox, and do not set ProtectClock"
        )
    return "NTP has not set this machine's clock. Turn NTP on"


def _kernel_state() -> int:
    read_only_request = ctypes.create_string_buffer(512)
    return int(ctypes.CDLL(None).adjtimex(read_only_request))
