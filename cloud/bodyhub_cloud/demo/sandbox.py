"""The embedded services on throw-away data, and gateways that play files into them."""

import os
import secrets
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import msgspec
import tomli_w
from pydantic import SecretStr

from bodyhub_cloud.clinic.accounts import credentials, teams, users
from bodyhub_cloud.clinic.accounts.roles import Role
from bodyhub_cloud.core.settings import Settings
from bodyhub_cloud.ops.ports import free_port
from bodyhub_cloud.ops.supervisor import PIPELINE, Child, Supervisor, with_private_queue
from bodyhub_cloud.storage.stores import Stores
from bodyhub_shared.enrolment import Enrolment

HOST = "127.0.0.1"
TEAM = "Demo team"
_DEMO_ENVIRONMENT = {"BODYHUB_LOG_FORMAT": "text", "BODYHUB_ALERT_OPEN_AFTER_S": "0"}
_ACCOUNTS = {"clinician": Role.CLINICIAN, "operator": Role.OPERATOR, "admin": Role.ADMINISTRATOR}


@dataclass(frozen=True)
class Sandbox:
    settings: Settings
    stores: Stores
    supervisor: Supervisor
    web_port: int

    def start_gateway(self, enrolment: Enrolment, sensors: Sequence[Mapping[str, object]]) -> Child:
        """A real gateway process with replay sensors. It ends when all is sent and confirmed."""
        folder = self.settings.data_dir / enrolment.gateway_id
        folder.mkdir(exist_ok=True)
        config = {
            "data_dir": str(folder),
            "clock": "trusted",
            "broker": _known(msgspec.structs.asdict(enrolment)),
            "sensors": [_known({"make": "replay", **sensor}) for sensor in sensors],
        }
        path = folder / "gateway.toml"
        path.touch(mode=0o600)
        path.write_text(tomli_w.dumps(config), encoding="utf-8")
        command = [sys.executable, "-m", "bodyhub_gateway", "run", "--config", str(path)]
        return self.supervisor.start(enrolment.gateway_id, [*command, "--until-done"], finite=True)

    def wait_for_pipeline(self) -> None:
        """Until a gateway's first batch would be taken, and not have to be sent again."""
        log = self.settings.data_dir / "logs" / "ingest.log"
        self.supervisor.wait_until(lambda: "Subscribed" in log.read_text())

    def announce(self, headline: str) -> None:
        """Make an account for each role and, once the pages answer, say how to get in."""
        passwords = {name: credentials.new_password() for name in _ACCOUNTS}
        with self.stores.database.write() as db:
            for name, role in _ACCOUNTS.items():
                users.create(db, name, role, passwords[name], f"Demo {role}")
            teams.set_memberships(db, "clinician", [teams.ensure(db, TEAM).id])
        self.supervisor.wait_for_port(HOST, self.web_port)
        print(f"\n{headline}\n\n    http://{HOST}:{self.web_port}/\n\n    User name   Password")
        for name, password in passwords.items():
            print(f"    {name:<11} {password}")
        print("\nCtrl-C stops it and deletes its data.", flush=True)


@contextmanager
def open_sandbox(web_port: int | None, **changes: object) -> Iterator[Sandbox]:
    """Start the services; with no port, only those of the pipeline.

    The user's own BODYHUB_* settings are set aside, but for the choice of models, so that a demo
    can never write to a real deployment.
    """
    models_dir = os.environ.get("BODYHUB_MODELS_DIR")
    for name in [name for name in os.environ if name.upper().startswith("BODYHUB_")]:
        del os.environ[name]
    with tempfile.TemporaryDirectory(prefix="bodyhub-demo-") as folder:
        own = Settings(
            data_dir=Path(folder),
            models_dir=Path(models_dir) if models_dir else None,
            mqtt_port=free_port(),
            mqtt_password=SecretStr(secrets.token_hex(16)),
        )
        settings = with_private_queue(own.model_copy(update=changes))
        environment = {**os.environ, **settings.to_environment(), **_DEMO_ENVIRONMENT}
        if web_port:
            environment["BODYHUB_WEB_PORT"] = str(web_port)
        with (
            Stores.for_command(settings) as stores,
            Supervisor(settings.data_dir / "logs", environment, gives_up=True) as supervisor,
        ):
            supervisor.start_queue(settings)
            supervisor.start_services("broker", *PIPELINE, *(["web"] if web_port else []))
            yield Sandbox(settings, stores, supervisor, web_port or 0)


def _known(table: Mapping[str, object]) -> dict[str, object]:
    return {key: value for key, value in table.items() if value is not None}
