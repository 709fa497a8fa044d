"""`bodyhub reprocess`: analyse kept raw data again, as after a new model."""

import argparse
from collections.abc import Iterator
from datetime import date

from sqlalchemy import Connection

from bodyhub_cloud.cli.records.consent import add_consent_arguments, agrees
from bodyhub_cloud.clinic import impact, patients
from bodyhub_cloud.core.clock import FOREVER_US
from bodyhub_cloud.core.local_days import day_bounds_us
from bodyhub_cloud.storage.stores import Stores
from bodyhub_cloud.storage.work import pending
from bodyhub_shared.errors import BodyhubError


def configure(parser: argparse.ArgumentParser) -> None:
    who = parser.add_mutually_exclusive_group(required=True)
    who.add_argument("--patient", action="append", metavar="ID", help="may be repeated")
    who.add_argument("--all", action="store_true", help="every patient")
    for flag, end in (("--since", "first"), ("--until", "last")):
        parser.add_argument(
            flag, type=date.fromisoformat, metavar="YYYY-MM-DD", help=f"the {end} local day"
        )
    add_consent_arguments(parser)
    parser.epilog = (
        "The workers do it, behind live data, with the models that they loaded at their start "
        "(BODYHUB_MODELS_DIR). Epochs whose samples have expired stay as they are."
    )


def run(args: argparse.Namespace) -> int:
    if args.since and args.until and args.until < args.since:
        raise BodyhubError("--until is before --since", "Swap them.")
    with Stores.for_command() as stores:
        with stores.database.read() as db:  # counting is slow, and must not hold up ingest
            marks = list(_marks(db, args))
            effect = impact.assess(db, stores.log, marks)
        if agrees(args, effect):
            with stores.database.write() as db:
                for mark in marks:
                    pending.mark(db, mark.patient_id, mark.stage, mark.span)
            print(f"Queued for {len(marks)} patient(s). The pipeline page shows the progress.")
    return 0


def _marks(db: Connection, args: argparse.Namespace) -> Iterator[pending.Mark]:
    chosen = patients.find(db) if args.all else [patients.get(db, one) for one in args.patient]
    for patient in chosen:
        start_us = day_bounds_us(args.since, patient.time_zone)[0] if args.since else 0
        end_us = day_bounds_us(args.until, patient.time_zone)[1] if args.until else FOREVER_US
        yield pending.Mark(patient.id, pending.Stage.ANALYSE, (start_us, end_us), None, anew=True)
