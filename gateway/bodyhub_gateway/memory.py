"""The gateway's own limit on its memory, since a Pi's kernel does not enforce systemd's."""

import asyncio
import re
from pathlib import Path

from bodyhub_shared.errors import BodyhubError

CHECK_EVERY_S = 5.0
_STATUS = Path("/proc/self/status")


def used_mb() -> float:
    """What is swapped out counts too, or a leak would hide there."""
    try:
        status = _STATUS.read_text(errors="replace")
    except OSError as error:
        raise BodyhubError(
            f"The gateway's memory cannot be measured: {_STATUS}: {error.strerror}",
            "Omit --memory-limit-mb.",
        ) from None
    return sum(map(int, re.findall(r"(?m)^Vm(?:RSS|Swap):\s*(\d+) kB", status))) * 1024 / 1e6


async def watch(limit_mb: int) -> None:
    """Raise once the limit is passed."""
    while (now_mb := used_mb()) <= limit_mb:  # noqa: ASYNC110
        await asyncio.sleep(CHECK_EVERY_S)
    raise BodyhubError(
        f"The gateway stopped, as it used {now_mb:.0f} MB of memory and may use {limit_mb} MB",
        "What it recorded is kept, and the installed service restarts. If this repeats, report "
        "it, and meanwhile raise --memory-limit-mb.",
    )
