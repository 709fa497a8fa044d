"""`bodyhub gateway`: enrol, list and revoke gateways."""

import argparse
import json
import os
from pathlib import Path

from bodyhub_cloud.core.clock import now_us, to_datetime
from bodyhub_cloud.core.settings import Settings
from bodyhub_cloud.fleet import gateways, health
from bodyhub_cloud.fleet.broker.identities import enrol_gateway, revoke_gateway
from bodyhub_cloud.fleet.kits import state_of
from bodyhub_cloud.storage.stores import Stores
from bodyhub_shared.enrolment import encode_enrolment
from bodyhub_shared.errors import BodyhubError


def configure(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(required=True, metavar="ACTION")
    enrol = actions.add_parser("enrol", help="issue a gateway's enrolment file")
    enrol.add_argument("id", metavar="ID", help="such as kit-017; never a patient's name")
    enrol.add_argument("--label", default="", help="a note for operators")
    enrol.add_argument("--out", type=Path, metavar="FILE", help="default: ID.enrolment.json")
    enrol.add_argument(
        "--replace", action="store_true", help="issue a new password, and cut off the old one"
    )
    enrol.set_defaults(action=_enrol)
    listing = actions.add_parser("list", help="show each gateway's state")
    listing.add_argument("--json", action="store_true")
    listing.set_defaults(action=_list)
    revoke = actions.add_parser("revoke", help="cut a gateway off; its data stays")
    revoke.add_argument("id", metavar="ID")
    revoke.set_defaults(action=_revoke)


def run(args: argparse.Namespace) -> int:
    settings = Settings.load()
    with Stores.for_command(settings, changes_log=False) as stores:
        args.action(stores, settings, args)
    return 0


def _enrol(stores: Stores, settings: Settings, args: argparse.Namespace) -> None:
    gateways.check_id(args.id)
    path = args.out or Path(f"{args.id}.enrolment.json")
    try:  # before enrolling, since the password could not be shown again
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    except FileExistsError:
        raise BodyhubError(f"{path} exists", "Remove it, or name another with --out.") from None
    try:
        with os.fdopen(descriptor, "wb") as file:
            enrolment = enrol_gateway(stores, settings, args.id, args.label, replace=args.replace)
            file.write(encode_enrolment(enrolment))
    except BaseException:
        path.unlink()
        raise
    print(f"Wrote {path}. It is a secret: give it to the gateway, then delete it.")
    if enrolment.ca_pem is None:
        print("It has no TLS, so it serves only on this machine. See `bodyhub init --lan`.")


def _revoke(stores: Stores, settings: Settings, args: argparse.Namespace) -> None:
    revoke_gateway(stores, settings, args.id)
    print(f"Revoked {args.id}.")


def _list(stores: Stores, _settings: Settings, args: argparse.Namespace) -> None:
    with stores.database.read() as db:
        enrolled, reports = gateways.list_all(db), health.latest(db)
    rows = []
    for gateway in enrolled:
        report = reports.get(gateway.id)
        seen = to_datetime(report.seen_us).isoformat(timespec="seconds") if report else None
        state = state_of(gateway, report, now_us())
        rows.append({"id": gateway.id, "state": state, "last_seen": seen, "label": gateway.label})
    if args.json:
        print(json.dumps(rows, indent=2))
    elif not rows:
        print("No gateway is enrolled. Add one with `bodyhub gateway enrol ID`.")
    else:
        width = max(len("ID"), *(len(gateway.id) for gateway in enrolled))
        for cells in [("ID", "STATE", "LAST SEEN", "LABEL"), *(row.values() for row in rows)]:
            name, shown, seen, label = cells
            print(f"{name:{width}}  {shown:10}  {seen or '-':25}  {label}".rstrip())
