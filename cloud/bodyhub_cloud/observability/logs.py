"""One line per event on standard error.

Our own messages are written to be safe. An arbitrary exception's text and a library's arguments
are not: they can quote a name, a measurement or a password. So an exception is logged as its type
and its stack, and a library's message without its values.
"""

import json
import logging
import re
import sys
import threading
import traceback
from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import PurePath
from typing import Any

from bodyhub_cloud.core.errors import StoreRefusedError, StoreUnavailableError
from bodyhub_cloud.core.settings.observability import ObservabilitySettings
from bodyhub_shared.errors import WireError

_OWN = "bodyhub"
_SAFE_ERRORS = (StoreRefusedError, StoreUnavailableError, WireError)
_STANDARD_FIELDS = {*vars(logging.makeLogRecord({})), "message", "asctime"}
_URL_CREDENTIALS = re.compile(r"(?<=://)[^/\s]*@")
_MAX_CAUSES = 5


def configure_logging(service: str) -> None:
    """Take over all logging in this process. A call's `extra` values become fields of its line."""
    settings = ObservabilitySettings.load()
    level = logging.getLevelNamesMapping()[settings.log_level.upper()]
    handler = logging.StreamHandler(sys.__stderr__)
    handler.setFormatter(_Formatter(service, as_json=settings.log_format == "json"))
    logging.basicConfig(level=max(level, logging.WARNING), handlers=[handler], force=True)
    logging.getLogger("bodyhub_cloud").setLevel(level)
    logging.captureWarnings(True)
    log = logging.getLogger(__name__)
    sys.excepthook = lambda _kind, error, _stack: log.critical("Crashed", exc_info=error)
    threading.excepthook = lambda event: log.critical("A thread crashed", exc_info=event.exc_value)


class _Formatter(logging.Formatter):
    def __init__(self, service: str, *, as_json: bool) -> None:
        super().__init__()
        self._service = service
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        own = record.name.startswith(_OWN)
        moment = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        head = {
            "time": moment,
            "level": record.levelname.lower(),
            "service": self._service,
            "message": _message(record, own=own),
        }
        details: dict[str, Any] = {"logger": record.name}
        if own:
            extra = vars(record).keys() - _STANDARD_FIELDS - head.keys()
            details |= {name: _value(vars(record)[name], own=True) for name in sorted(extra)}
        if record.exc_info and (error := record.exc_info[1]):
            details |= {"error": _describe(error), "stack": _stack(error)}
        if self._as_json:
            line = json.dumps(head | details, default=str)
        else:
            fields = (f"{name}={json.dumps(value, default=str)}" for name, value in details.items())
            line = " ".join([*head.values(), *fields]).replace("\n", " ")
        return _URL_CREDENTIALS.sub("", line)


def _message(record: logging.LogRecord, *, own: bool) -> str:
    text = _describe(record.msg) if isinstance(record.msg, BaseException) else str(record.msg)
    values: Any
    if isinstance(record.args, Mapping):
        values = {name: _value(value, own=own) for name, value in record.args.items()}
    else:
        values = tuple(_value(value, own=own) for value in record.args or ())
    try:
        text = text % values if values else text
    except (TypeError, ValueError, KeyError):
        text = f"{text} (its values do not fit)"
    return text if own else text.strip().partition("\n")[0]


def _value(value: object, *, own: bool) -> object:
    if isinstance(value, BaseException):
        return _describe(value)
    return value if own or isinstance(value, int) else "..."


def _describe(error: BaseException) -> str:
    name = type(error).__name__
    if isinstance(error, _SAFE_ERRORS):
        return f"{name}: {error}"
    if isinstance(error, OSError) and error.strerror:
        return f"{name}: {error.strerror}"
    return name


def _stack(error: BaseException | None) -> list[str]:
    """Where the error was raised and, after it, each of its causes."""
    lines = []
    for _ in range(_MAX_CAUSES):
        if error is None:
            break
        for frame, number in traceback.walk_tb(error.__traceback__):
            path = PurePath(*PurePath(frame.f_code.co_filename).parts[-3:])
            lines.append(f"{path}:{number} {frame.f_code.co_name}")
        lines.append(type(error).__name__)
        error = error.__cause__ or error.__context__
    return lines
