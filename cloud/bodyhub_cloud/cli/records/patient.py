"""`bodyhub patient`: the registry from the command line. The pages and the API can do more."""

import argparse
from datetime import date, datetime

from sqlalchemy import Connection

from bodyhub_cloud.analysis.patient import Weight
from bodyhub_cloud.clinic import assignments, calibrations, patients
from bodyhub_cloud.clinic.accounts import teams
from bodyhub_cloud.core.clock import now_us, to_us
from bodyhub_cloud.core.local_days import local_date
from bodyhub_cloud.fleet import gateways
from bodyhub_cloud.offline.wearer import read_calibration
from bodyhub_cloud.recordings import parse_time_zone
from bodyhub_cloud.storage.stores import Stores
from bodyhub_shared.placements import parse_placement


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

    assign = actions.add_parser("assign", help="give a patient a gateway's sensor")
    assign.add_argument("patient", metavar="ID")
    for name in ("gateway", "sensor", "placement"):
        assign.add_argument(name, metavar=name.upper())
    assign.add_argument("--since", type=_time_us, metavar="TIME", help="ISO 8601 with offset (now)")
    assign.set_defaults(action=_assign)

    give_back = actions.add_parser("return", help="end all of a patient's open assignments now")
    give_back.add_argument("patient", metavar="ID")
    give_back.set_defaults(action=_return)

    calibrate = actions.add_parser("calibration", help="change the calibration of patients")
    calibrate.add_argument(
        "calibration", metavar="NAME|FILE", help="a file from `bodyhub calibrate`"
    )
    calibrate.add_argument(
        "patients", nargs="*", metavar="ID", help="with none, only keep the file"
    )
    calibrate.set_defaults(action=_set_calibration)


def run(args: argparse.Namespace) -> int:
    with Stores.for_command() as stores, stores.database.write() as db:
        outcome = args.action(db, args)
    print(outcome)
    return 0


def _add(db: Connection, args: argparse.Namespace) -> str:
    zone = parse_time_zone(args.tz).key
    day = args.on or local_date(now_us(), zone)
    weight = None if args.weight_kg is None else Weight(day, args.weight_kg)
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
    day = args.on or local_date(now_us(), patient.time_zone)
    patients.set_weight(db, patient.id, Weight(day, args.weight_kg))
    return f"Recorded. Energy is worked out again from {day} on."


def _assign(db: Connection, args: argparse.Namespace) -> str:
    gateways.get(db, args.gateway)
    placement = parse_placement(args.placement)
    start_us = now_us() if args.since is None else args.since
    assignments.assign(db, args.patient, args.gateway, args.sensor, placement, start_us)
    return "Assigned. Data already kept for that time is analysed too."


def _return(db: Connection, args: argparse.Namespace) -> str:
    found = assignments.find_assignments(db, patient_ids=[patients.get(db, args.patient).id])
    held = [one for one in found if one.is_open]
    for one in held:
        assignments.set_period(db, one.id, one.start_us, now_us())
    return f"Returned {len(held)} sensor(s)."


def _set_calibration(db: Connection, args: argparse.Namespace) -> str:
    name = args.calibration
    if name not in calibrations.names(db):
        name, document = read_calibration(name)
        if document:
            calibrations.add(db, document)
    for patient_id in args.patients:
        patients.change(db, patient_id, calibration=name)
    return f"The calibration {name} is available, and now set for {len(args.patients)} patient(s)."


def _time_us(text: str) -> int:
    try:
        return to_us(datetime.fromisoformat(text))
    except (ValueError, TypeError):
        raise argparse.ArgumentTypeError("write it as 2026-03-01T09:00+01:00") from None
