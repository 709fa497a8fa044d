"""`bodyhub demo`: a simulated clinic, or recordings replayed through the embedded services."""

import argparse
from contextlib import suppress
from pathlib import Path

from tzlocal import get_localzone_name

from bodyhub_cloud.analysis.profile.export import write_epochs_csv
from bodyhub_cloud.cli.wearer_options import add_wearer_arguments, wearer_arguments
from bodyhub_cloud.demo import clinic
from bodyhub_cloud.demo.replay import replay, simulated_recording
from bodyhub_cloud.demo.sandbox import HOST, open_sandbox
from bodyhub_cloud.offline.results import check_output
from bodyhub_cloud.offline.wearer import wearer_facts
from bodyhub_cloud.ops.ports import free_port, require_free
from bodyhub_cloud.recordings import (
    add_read_arguments,
    open_recording,
    parse_sensor_argument,
    parse_time_zone,
    read_options,
)
from bodyhub_cloud.storage.log import Series
from bodyhub_shared.errors import BodyhubError
from bodyhub_shared.placements import Placement

_USUAL_PORT = 8000
_ANY_DATE_S = 1e10  # a recording may be dated in the future


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--port",
        type=int,
        metavar="N",
        help=f"for the pages (default: {_USUAL_PORT} if it is free)",
    )
    parser.add_argument(
        "--sensor",
        action="append",
        metavar="PLACEMENT=FILE",
        help="replay a recording instead of simulating a clinic; may be repeated",
    )
    parser.add_argument(
        "--until-done",
        action="store_true",
        help="stop when the replay is stored; with no --sensor, replay a few simulated minutes",
    )
    parser.add_argument("--epochs", type=Path, metavar="OUT.csv", help="export the replay's log")
    add_wearer_arguments(parser)
    add_read_arguments(parser)


def run(args: argparse.Namespace) -> int:
    if args.sensor or args.until_done:
        _replay(args)
    elif args.epochs:
        raise BodyhubError("--epochs needs a recording", "Add --sensor PLACEMENT=FILE.")
    else:
        with suppress(KeyboardInterrupt):
            _simulate(args)
    return 0


def _simulate(args: argparse.Namespace) -> None:
    time_zone = parse_time_zone(args.tz).key if args.tz else _local_zone()
    port = _choose_port(args.port)
    print("Starting the services and simulating two weeks of history...", flush=True)
    with open_sandbox(port, worker_processes=1, review_delay_s=5) as sandbox:
        kits = clinic.populate(sandbox.stores, sandbox.settings, time_zone, clinic.HANDOVER_US)
        sandbox.wait_for_pipeline()
        clinic.keep_sending(sandbox, kits)
        sandbox.supervisor.start_services("alerts")
        sandbox.announce(f"bodyhub is running with {len(kits)} simulated patients.")
        sandbox.supervisor.wait_until(lambda: clinic.keep_sending(sandbox, kits))


def _replay(args: argparse.Namespace) -> None:
    options = read_options(args)
    wearer = wearer_facts(options.time_zone, **wearer_arguments(args))
    sensors = [parse_sensor_argument(text) for text in args.sensor or ()]
    recordings = [(placement, open_recording(path, options)) for placement, path in sensors]
    if args.epochs:
        check_output(args.epochs, [path for _, path in sensors])
    port = None if args.until_done else _choose_port(args.port)
    with open_sandbox(
        port, analysis_delay_s=0.5, review_delay_s=0.5, future_limit_s=_ANY_DATE_S
    ) as sandbox:
        if not recordings:
            print("Replaying a simulated recording.", flush=True)
            recordings = [(Placement.HIP, simulated_recording(sandbox, Placement.HIP))]
        epochs = sandbox.stores.log.read(Series.EPOCHS, replay(sandbox, recordings, wearer))
        if args.epochs:
            write_epochs_csv(epochs, args.epochs)
        print(f"{len(epochs)} epochs came through the gateway, the broker and the workers.")
        if port:
            with suppress(KeyboardInterrupt):
                sandbox.announce("bodyhub is running with the replayed recording.")
                sandbox.supervisor.wait_until(lambda: False)


def _choose_port(wanted: int | None) -> int:
    try:
        require_free(HOST, wanted or _USUAL_PORT, "Choose another with --port.")
    except BodyhubError:
        if wanted:
            raise
        return free_port()
    return free_port() if wanted == 0 else wanted or _USUAL_PORT


def _local_zone() -> str:
    try:
        return parse_time_zone(get_localzone_name() or "UTC").key
    except (BodyhubError, LookupError, ValueError):
        return "UTC"
