"""`bodyhub-gateway dock`"""

import argparse
import fcntl
import logging
import os
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, nullcontext
from pathlib import Path

from bodyhub_gateway.clock import HostClock, boot_id
from bodyhub_gateway.config import Config, load_config
from bodyhub_gateway.dock import usb
from bodyhub_gateway.dock.handover import Handover, Ledger, now, seen_within
from bodyhub_gateway.dock.port import Port, UnpluggedError
from bodyhub_gateway.dock.visit import REPORT_EVERY_US, Visit
from bodyhub_gateway.errors import SensorError
from bodyhub_shared.errors import BodyhubError
from bodyhub_shared.ntp import system_is_synchronised

# Shorter than a logger takes to start, since udev starts no second dock for the same port.
STRANGER_POLL_S = 1.0

log = logging.getLogger(__name__)


def run(args: argparse.Namespace) -> int:
    logger = next((one for one in usb.plugged_in() if one.has_port(args.port)), None)
    if logger is None and args.drive is None:
        raise SensorError(
            f"{args.port} is not the port of an Axivity logger",
            "Plug one in, and give its port, such as /dev/ttyACM0.",
        )
    os.umask(0o077)
    try:
        with ExitStack() as stack:
            return _dock(args, logger, stack)
    except UnpluggedError:
        return int(args.until_done)


def host_clock(config: Config) -> HostClock:
    return HostClock(boot_id(), lambda: config.clock == "trusted" or system_is_synchronised())


def _dock(args: argparse.Namespace, logger: usb.Logger | None, stack: ExitStack) -> int:
    """Where USB tells the serial number, the port is opened only for a logger of this gateway."""
    config = load_config(args.config)
    if logger:
        serial = logger.serial
    else:
        with closing(Port(args.port)) as port:
            serial = port.identity().serial
    handover, clock = Handover(Path(config.data_dir), serial), host_clock(config)
    stack.enter_context(_locked(handover))
    if serial not in config.loggers:
        log.warning("Logger %d is not in %s, so it is left alone.", serial, args.config)
    while not (sensor := config.loggers.get(serial)):  # `setup` may yet add it
        if not seen_within(ledger := handover.load(Ledger), clock, REPORT_EVERY_US):
            ledger.is_configured, ledger.seen = False, now(clock)
            handover.store(ledger)
        if args.until_done:
            return 1
        time.sleep(STRANGER_POLL_S)
        if not args.port.exists():
            raise UnpluggedError
        config = load_config(args.config)
    port = stack.enter_context(closing(Port(args.port)))
    drive: Callable[[], AbstractContextManager[Path]] = (
        (lambda: usb.mounted(logger, port.wait))
        if logger and args.drive is None
        else (lambda: nullcontext(args.drive))
    )
    problem = Visit(sensor, port, drive, handover, clock).run(until_done=args.until_done)
    return int(args.until_done and problem is not None)


@contextmanager
def _locked(handover: Handover) -> Iterator[None]:
    """Files that another user wrote would be out of the gateway's reach."""
    data_dir = handover.folder.parents[1]
    try:
        if data_dir.exists() and data_dir.stat().st_uid != os.geteuid():
            raise BodyhubError(
                f"{data_dir} is another user's", "Plug the logger in, and leave the rest to udev."
            )
        handover.create()
        with (handover.folder / "lock").open("ab") as file:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            yield
    except BlockingIOError:
        raise BodyhubError(
            f"Another dock is reading logger {handover.serial}", "Let it finish."
        ) from None
    except OSError as error:
        raise BodyhubError(
            f"{handover.folder} cannot be used: {error.strerror}",
            "Check the disk and `data_dir`. The logger keeps its data.",
        ) from None
