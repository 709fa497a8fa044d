"""The file in which a running gateway leaves its state for `bodyhub-gateway status`."""

from contextlib import suppress
from pathlib import Path

import msgspec

from bodyhub_gateway.clock import boot_us
from bodyhub_gateway.config import DEFAULT_DATA_DIR, Config
from bodyhub_shared.errors import BodyhubError
from bodyhub_shared.messages import Health
from bodyhub_shared.samples import SECOND_US

_RUN_DIR = Path("/run/bodyhub-gateway")  # in memory, which spares the SD card
_STALE_US = 30 * SECOND_US


class Status(msgspec.Struct, frozen=True, kw_only=True):
    written_boot_us: int
    connected: bool
    receipt_age_s: float | None
    health: Health


def status_path(config: Config) -> Path:
    installed = config.data_dir == DEFAULT_DATA_DIR and _RUN_DIR.is_dir()
    return (_RUN_DIR if installed else Path(config.data_dir)) / "status.json"


def write_status(path: Path, status: Status) -> None:
    with suppress(OSError):  # a full disk is reported by the spool
        draft = path.with_suffix(".new")
        draft.write_bytes(msgspec.json.encode(status))
        draft.replace(path)


def read_status(path: Path) -> Status | None:
    """The state of the gateway; None if it is not running."""
    try:
        status = msgspec.json.decode(path.read_bytes(), type=Status)
    except PermissionError:
        raise BodyhubError(f"{path} may not be read", "Run the command with sudo.") from None
    except (OSError, msgspec.DecodeError):
        return None
    return status if 0 <= boot_us() - status.written_boot_us < _STALE_US else None
