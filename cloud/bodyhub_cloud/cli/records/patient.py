"""`bodyhub patient`: the registry from the command line. The pages and the API can do more."""

import argparse
from datetime import date

from sqlalchemy import Connection

from bodyhub_cloud.analysis.patient import Weight
from bodyhub_cloud.cli.records import assignment_actions
from bodyhub_cloud.cli.records.consent import add_consent_arguments, carry_out, warn
from bodyhub_cloud.clinic import assignments, calibrations, patients
from bodyhub_cloud.clinic.accounts import teams
from bodyhub_cloud.core.clock import now_us
from bodyhub_cloud.core.local_days import local_date
from bodyhub_cloud.offline.wearer import read_calibration
from bodyhub_cloud.recordings import parse_time_zone
from bodyhub_cloud.storage.stores import Stores


def configure(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(required=True, metavar="ACTION")

    add = actions.add_parser("add", help="enrol a patient, and print their id")
    add.add_argument("name")
    add.add_argument("--tz", default="UTC", metavar="ZONE", help="where they live (default: UTC)")
    add.add_argument("--height-cm", type=float, metavar="N")
    add.add_argument("--weight-kg", type=float, metavar="N")
    add.add_argument("--team", help="the care team that sees them; made if it is new")
    add.set_defaults(action=_add)

    listing = actions.add_parser("list", help="list the patients and their sensors")
    listing.set_defaults(action=_list)

    weigh = actions.add_parser("weigh", help="record or correct a weight")
    weigh.add_argument("patient", metavar="ID")
    weigh.add_argument("weight_kg", type=float, metavar="KG")
    weigh.set_defaults(action=_weigh)
    for dated in (add, weigh):
        dated.add_argument(
            "--on", type=date.fromisoformat, metavar="YYYY-MM-DD", help="the weight's day (today)"
        )

    assignment_actions.configure(actions)

    calibrate = actions.add_parser("calibration", help="change the calibration of patients")
    calibrate.add_argument(
        "calibration", metavar="NAME|FILE", help="a file from `bodyhub calibrate`"
    )
    calibrate.add_argument(
        "patients", nargs="*", metavar="ID", help="with none, only keep the file"
    )
    calibrate.set_defaults(action=_set_calibration)
    for changing in (weigh, calibrate):
        add_consent_arguments(changing)


def run(args: argparse.Namespace) -> int:
    with Stores.for_command() as stores:
        if "dry_run" in args:
            carry_out(stores, args, lambda db: args.action(db, args))
            return 0
        with stores.database.write() as db:
            outcome = args.action(db, args)
    print(outcome)
    return 0


def _add(db: Connection, args: argparse.Namespace) -> str:
    zone = parse_time_zone(args.tz).key
    weight = None if args.weight_kg is None else Weight(_weighed_on(args, zone), args.weight_kg)
    patient = patients.enrol(
        db, name=args.name, time_zone=zone, height_cm=args.height_cm, weight=weight
    )
    if args.team:
        teams.place_patient(db, patient.id, teams.ensure(db, args.team).id)
    return patient.id


def _list(db: Connection, _args: argparse.Namespace) -> str:
    kits: dict[str, list[str]] = {}
    for one in assignments.find_assignments(db):
        if one.is_open:
            kit = f"{one.gateway_id}/{one.sensor_name} ({one.placement})"
            kits.setdefault(one.patient_id, []).append(kit)
    lines = [
        "\t".join([one.id, one.name, one.time_zone, one.calibration, *kits.get(one.id, [])])
        for one in patients.find(db)
    ]
    return "\n".join(lines) or "No patient is enrolled yet. Run `bodyhub patient add NAME`."


def _weigh(db: Connection, args: argparse.Namespace) -> str:
    patient = patients.get(db, args.patient)
    day = _weighed_on(args, patient.time_zone)
    patients.set_weight(db, patient.id, Weight(day, args.weight_kg))
    return f"Recorded. Energy is worked out again from {day} on."


def _weighed_on(args: argparse.Namespace, zone: str) -> date:
    today = local_date(now_us(), zone)
    day: date = args.on or today
    if day > today:
        warn(args, "that day is in the future. If it is mistyped, remove it on the Record tab.")
    return day


def _set_calibration(db: Connection, args: argparse.Namespace) -> str:
    name = args.calibration
    if name not in calibrations.names(db):
        name, document = read_calibration(name)
        if document:
            calibrations.add(db, document)
    for patient_id in args.patients:
        patients.change(db, patient_id, calibration=name)
    return f"The calibration {name} is available, and now set for {len(args.patients)} patient(s)."
