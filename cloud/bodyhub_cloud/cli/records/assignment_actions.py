"""The actions of `bodyhub patient` that say who wore which sensor, where and when."""

import argparse
from datetime import datetime
from typing import Any

from sqlalchemy import Connection

from bodyhub_cloud.cli.records.consent import add_consent_arguments, warn
from bodyhub_cloud.clinic import assignments, confirmation, patients, undone
from bodyhub_cloud.clinic.assignments import Assignment
from bodyhub_cloud.core import spans
from bodyhub_cloud.core.clock import FOREVER_US, now_us, to_datetime, to_us
from bodyhub_cloud.core.errors import InvalidError, NotFoundError
from bodyhub_cloud.fleet import gateways
from bodyhub_shared.placements import parse_placement


def configure(actions: Any) -> None:
    def action(name: str, perform: object, summary: str) -> argparse.ArgumentParser:
        parser: argparse.ArgumentParser = actions.add_parser(
            name, help=summary, description=summary
        )
        parser.add_argument("patient", metavar="ID")
        parser.set_defaults(action=perform)
        return parser

    time: dict[str, Any] = {"type": _time_us, "metavar": "TIME"}
    assign = action("assign", _assign, "give a patient a gateway's sensor")
    for name in ("gateway", "sensor", "placement"):
        assign.add_argument(name, metavar=name.upper())
    assign.add_argument("--since", **time, help="ISO 8601 with offset (now)")
    assign.add_argument("--until", **time, help="if they no longer have it")

    give_back = action("return", _return, "end a patient's open assignments")
    give_back.add_argument("--at", **time, help="when it was last worn (now)")
    give_back.add_argument("--gateway", metavar="ID", help="only this kit")

    action("assignments", _list, "list a patient's assignments, past and present")
    correct = action("correct", _correct, "correct an assignment's dates or placement")
    unassign = action("unassign", _unassign, "undo an assignment made in error")
    for parser in (correct, unassign):
        parser.add_argument("number", type=int, metavar="N", help="see `patient assignments`")
    correct.add_argument("--since", **time, help="ISO 8601 with offset")
    correct.add_argument("--until", **time, help="or `open`, if they still have it")
    correct.add_argument("--placement")
    for parser in (assign, give_back, correct, unassign):
        add_consent_arguments(parser)

    summary = "after a restore, confirm that patients still have their kits, or list who must be"
    confirm = actions.add_parser("confirm", help=summary, description=summary)
    confirm.add_argument("patients", nargs="*", metavar="ID")
    confirm.add_argument("--all", action="store_true", help="no kit has changed hands")
    confirm.set_defaults(action=_confirm)


def _assign(db: Connection, args: argparse.Namespace) -> str:
    gateways.get(db, args.gateway)
    placement = parse_placement(args.placement)
    span = now_us() if args.since is None else args.since, args.until or FOREVER_US
    use = assignments.assign(db, args.patient, args.gateway, args.sensor, placement, *span)
    _warn_of_slips(db, args, use)
    return "Assigned. Data already kept for that time is analysed too."


def _return(db: Connection, args: argparse.Namespace) -> str:
    kits = [u for u in _kits(db, args.patient) if args.gateway in (None, u.gateway_id)]
    held = [use for use in kits if use.end_us > now_us()]
    if args.gateway and not held:
        raise NotFoundError("The patient does not have that kit", _see_list(args))
    for use in held:
        assignments.give_back(db, use, args.at)
    if held and (args.at or 0) > now_us():
        warn(
            args,
            "that time is in the future, and the kit stays theirs until then. "
            "If it is mistyped, return it again.",
        )
    if kits and not held and args.at:
        warn(args, "they have no kit now. To change a return's date, use `patient correct`.")
    return f"Returned {len(held)} sensor(s)."


def _list(db: Connection, args: argparse.Namespace) -> str:
    zone = patients.get(db, args.patient).time_zone
    lines = [_describe(use, zone) for use in _kits(db, args.patient)]
    return "\n".join(lines) or "The patient has never had a kit."


def _correct(db: Connection, args: argparse.Namespace) -> str:
    use = _numbered(db, args)
    if args.since is None and args.until is None and not args.placement:
        raise InvalidError("There is nothing to correct", "Give --since, --until or --placement.")
    start_us = use.start_us if args.since is None else args.since
    use = assignments.set_period(
        db, use.id, start_us, use.end_us if args.until is None else args.until
    )
    if args.placement:
        use = assignments.set_placement(db, use.id, parse_placement(args.placement))
    _warn_of_slips(db, args, use)
    return _describe(use, patients.get(db, args.patient).time_zone)


def _warn_of_slips(db: Connection, args: argparse.Namespace, use: Assignment) -> None:
    if (args.since or 0) > now_us():
        warn(args, "that start is in the future, and nothing before it reaches their log.")
    for other in assignments.find_assignments(db, gateway_ids=[use.gateway_id]):
        if other.patient_id != use.patient_id and spans.overlap(other.span, use.span):
            sensor = f"{other.gateway_id}/{other.sensor_name}"
            warn(args, f"patient {other.patient_id} has {sensor} for some of that time.")


def _unassign(db: Connection, args: argparse.Namespace) -> str:
    use = _numbered(db, args)
    undone.undo(db, use)
    until = "" if use.is_open else f" --until {to_datetime(use.end_us).isoformat()}"
    return (
        f"Undone. To bring it back: bodyhub patient assign {use.patient_id} {use.gateway_id} "
        f"{use.sensor_name} {use.placement} --since {to_datetime(use.start_us).isoformat()}{until}"
    )


def _confirm(db: Connection, args: argparse.Namespace) -> str:
    if args.all and args.patients:
        raise InvalidError("Both patients and --all are given", "Give one or the other.")
    named = [patients.get(db, one).id for one in args.patients] or None
    doubted = [u for u in assignments.find_assignments(db, patient_ids=named) if u.unconfirmed_us]
    if not doubted:
        return "No assignment awaits confirmation."
    if args.all or named:
        confirmation.confirm(db, [use.id for use in doubted])
        return f"Confirmed {len(doubted)} assignment(s). Their data is filed and analysed."
    known = {one.id: one for one in patients.find(db)}
    pairs = [(known[use.patient_id], use) for use in doubted]
    lines = [f"{one.id}\t{one.name}\t{_describe(use, one.time_zone)}" for one, use in pairs]
    advice = "Return each kit that has changed hands. Then name the other patients, or give --all."
    return "\n".join([*lines, advice])


def _kits(db: Connection, patient_id: str) -> list[Assignment]:
    found = assignments.find_assignments(db, patient_ids=[patients.get(db, patient_id).id])
    return [use for use in found if not use.is_file]


def _numbered(db: Connection, args: argparse.Namespace) -> Assignment:
    for use in _kits(db, args.patient):
        if use.id == args.number:
            return use
    raise NotFoundError(f"The patient has no assignment {args.number}", _see_list(args))


def _see_list(args: argparse.Namespace) -> str:
    return f"See `bodyhub patient assignments {args.patient}`."


def _describe(use: Assignment, zone: str) -> str:
    since, until = (to_datetime(at_us, zone).isoformat(timespec="minutes") for at_us in use.span)
    cells = [str(use.id), f"{use.gateway_id}/{use.sensor_name}", use.placement, since]
    return "\t".join(
        [*cells, "open" if use.is_open else until, *["unconfirmed"] * bool(use.unconfirmed_us)]
    )


def _time_us(text: str) -> int:
    try:
        return FOREVER_US if text == "open" else to_us(datetime.fromisoformat(text))
    except (ValueError, TypeError):
        raise argparse.ArgumentTypeError("write it as 2026-03-01T09:00+01:00") from None
