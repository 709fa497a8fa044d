"""How a long-running service starts and stops."""

import os
import signal
import threading
from pathlib import Path

STARTED_FILE_VARIABLE = "BODYHUB_STARTED_FILE"


def report_started() -> None:
    """Tell the supervisor, if there is one, that this service has accepted its settings."""
    if path := os.environ.get(STARTED_FILE_VARIABLE):
        Path(path).touch()


def stop_on_signal() -> threading.Event:
    """An event that SIGTERM or Ctrl-C sets, so that the current step can finish first."""
    stopping = threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: stopping.set())
    return stopping
