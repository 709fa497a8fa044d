"""`bodyhub init`: a deployment's secrets, certificate authority and first administrator."""

import argparse
import ipaddress
from pathlib import Path

from bodyhub_cloud.clinic.accounts import credentials
from bodyhub_cloud.core.settings import Settings
from bodyhub_cloud.core.settings.broker import LanListener, lan_folder
from bodyhub_cloud.ops.deployment import compose_files, provisioning
from bodyhub_cloud.ops.deployment.certificates import Authority, parse_host
from bodyhub_cloud.ops.deployment.private_files import private_folder
from bodyhub_cloud.ops.deployment.provisioning import FIRST_ADMIN
from bodyhub_cloud.storage.stores import Stores
from bodyhub_shared.errors import BodyhubError

_MQTTS_PORT = 8883


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Run it again to renew the certificates and mend modes. It changes no password."
    purpose = parser.add_mutually_exclusive_group(required=True)
    purpose.add_argument(
        "host", nargs="?", metavar="HOST", help="prepare docker-compose.yml, reached as HOST"
    )
    purpose.add_argument(
        "--lan", metavar="HOST", help="let gateways reach `bodyhub up` as HOST, over TLS"
    )
    purpose.add_argument(
        "--stores", action="store_true", help="prepare the servers; Compose does so at each start"
    )
    lan = parser.add_argument_group("with --lan")
    lan.add_argument("--port", type=int, help=f"the port for gateways (at first {_MQTTS_PORT})")
    lan.add_argument(
        "--bind", type=ipaddress.ip_address, metavar="ADDRESS", help="listen only on this address"
    )


def run(args: argparse.Namespace) -> int:
    if args.lan is not None:
        _init_lan(Settings.load(), parse_host(args.lan), args)
    elif args.port is not None or args.bind:
        raise BodyhubError("--port and --bind belong to --lan", "For Compose, set ports in .env.")
    elif args.stores:
        provisioning.provision(Settings.load())
        print("The stores are ready.")
    else:
        _init_compose(Path.cwd(), parse_host(args.host))
    return 0


def _init_compose(folder: Path, host: str) -> None:
    if not (folder / "docker-compose.yml").is_file():
        raise BodyhubError(
            f"There is no docker-compose.yml in {folder}",
            "Run this in a clone of bodyhub. For `bodyhub up`, use --lan HOST.",
        )
    is_new = not (folder / "secrets" / "first_admin_password").exists()
    for note in compose_files.create(folder, host):
        print(note)
    if is_new:
        print(
            f"Created secrets/, files/ and .env for {host}.\n"
            "Keep a copy of secrets/: its authority is the only one that gateways will trust.\n"
            "Start with `docker compose up -d`, and log in as "
            f"{FIRST_ADMIN} with the password in secrets/first_admin_password."
        )
    else:
        print("Renewed the certificates. Apply them with `docker compose up -d --force-recreate`.")


def _init_lan(settings: Settings, host: str, args: argparse.Namespace) -> None:
    earlier = LanListener.load(settings) or LanListener(host=host, bind="0.0.0.0", port=_MQTTS_PORT)
    port = earlier.port if args.port is None else args.port
    if not 0 < port < 2**16:
        raise BodyhubError(f"{port} is not a port", "Choose one from 1 to 65535.")
    listener = LanListener(host=host, bind=str(args.bind or earlier.bind), port=port)
    with Stores.for_command(settings) as stores:
        authority = Authority.open(private_folder(lan_folder(settings)), 0o600)
        if not authority.renew("server", [host], 0o600):
            print("server.pem is from another authority, and was left alone.")
        listener.save(settings)
        print(
            f"From its next start, `bodyhub up` admits gateways at {host}:{port}, over TLS.\n"
            "Enrol each with `bodyhub gateway enrol ID`."
        )
        password = credentials.new_password()
        if provisioning.create_first_admin(stores.database, password):
            print(f"Log in as {FIRST_ADMIN} with {password}. It is shown only now.")
