"""`bodyhub up`: the embedded services with kept data, for real gateways."""

import argparse
import fcntl
import os
import secrets
from contextlib import suppress
from typing import IO

from pydantic import SecretStr

from bodyhub_cloud.clinic.accounts import users
from bodyhub_cloud.core.settings import Settings
from bodyhub_cloud.core.settings.broker import LanListener
from bodyhub_cloud.core.settings.web import WebSettings
from bodyhub_cloud.ops.ports import require_free
from bodyhub_cloud.ops.supervisor import PIPELINE, Supervisor, with_private_queue
from bodyhub_cloud.storage.stores import Stores
from bodyhub_shared.errors import BodyhubError


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--port", type=int, metavar="N", help="for the pages (BODYHUB_WEB_PORT)")
    parser.epilog = (
        "Data is kept in BODYHUB_DATA_DIR. With BODYHUB_MQTT_PASSWORD set, your own broker is used "
        "instead of the embedded one, and with BODYHUB_REDIS_URL your own Redis."
    )


def run(args: argparse.Namespace) -> int:
    if args.port is not None:
        os.environ["BODYHUB_WEB_PORT"] = str(args.port)
    settings, web = Settings.load(), WebSettings.load()
    services = [*PIPELINE, "web", "alerts"]
    settings.data_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
    with (settings.data_dir / "up.lock").open("w") as lock, suppress(KeyboardInterrupt):
        _take(lock, settings)
        require_free(web.web_host, web.web_port, "Choose another with --port.")
        if settings.mqtt_password is None:
            require_free(settings.mqtt_host, settings.mqtt_port, "Set BODYHUB_MQTT_PORT.")
            password = SecretStr(secrets.token_hex(16))
            settings = settings.model_copy(update={"mqtt_password": password})
            services.insert(0, "broker")
        own_queue = "redis_url" not in settings.model_fields_set
        if own_queue:
            settings = with_private_queue(settings)
        with Stores.open(settings) as stores:
            stores.migrate()
            with stores.database.read() as db:
                has_accounts = bool(users.find(db))
        environment = {**os.environ, **settings.to_environment()}
        environment.pop("BODYHUB_METRICS_PORT", None)  # the services cannot share one port
        with Supervisor(settings.data_dir / "logs", environment) as supervisor:
            if own_queue:
                supervisor.start_queue(settings)
            supervisor.start_services(*services)
            supervisor.wait_for_start(*services)
            _announce(settings, web, has_accounts)
            supervisor.wait_until(lambda: False)
    return 0


def _take(lock: IO[str], settings: Settings) -> None:
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise BodyhubError(
            f"bodyhub is already running on {settings.data_dir}",
            "Stop it, or set another BODYHUB_DATA_DIR.",
        ) from None


def _announce(settings: Settings, web: WebSettings, has_accounts: bool) -> None:
    scheme = "https" if web.web_tls_cert_file else "http"
    lan = LanListener.load(settings)
    gateways = f"{settings.mqtt_host}:{settings.mqtt_port}"
    if lan:
        gateways = f"{lan.host}:{lan.port}, over TLS"
    elif not settings.mqtt_ca_file:
        gateways += "; for other machines, run `bodyhub init --lan HOST` and start again"
    print(
        f"bodyhub is running. Ctrl-C stops it.\n\n    Pages     {scheme}://{web.web_host}:{web.web_port}/"
    )
    print(f"    Gateways  {gateways}\n    Data      {settings.data_dir}", flush=True)
    if not has_accounts:
        print("\nTo log in, first run: bodyhub user add NAME --role administrator", flush=True)
