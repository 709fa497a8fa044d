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
    read_only_request = ctypes.create_string_buffer(512)
    return bool(0 <= ctypes.CDLL(None).adjtimex(read_only_request) < _TIME_ERROR)
