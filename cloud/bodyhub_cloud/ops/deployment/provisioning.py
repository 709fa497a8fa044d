"""Brings the servers to the state that the secrets and the registry describe. Safe to repeat."""

from contextlib import closing
from pathlib import Path

from bodyhub_cloud.clinic.accounts import users
from bodyhub_cloud.clinic.accounts.roles import Role
from bodyhub_cloud.core.settings import Settings
from bodyhub_cloud.core.settings.broker import BrokerSettings
from bodyhub_cloud.core.settings.deployment import DeploymentSettings
from bodyhub_cloud.fleet import gateways
from bodyhub_cloud.fleet.broker import mosquitto
from bodyhub_cloud.ops.deployment.private_files import write_whole
from bodyhub_cloud.storage.sql.database import Database, take_lock
from bodyhub_cloud.storage.stores import Stores
from bodyhub_shared.errors import BodyhubError

FIRST_ADMIN = "admin"
_INFLUX_ADMIN = "admin"


def provision(settings: Settings) -> None:
    deployment = DeploymentSettings.load()
    prepare_log(settings)
    with Stores.open(settings) as stores:
        stores.database.migrate()
        if password := deployment.first_admin_password:
            create_first_admin(stores.database, password.get_secret_value())
        if path := deployment.broker_identities_file:
            _write_identities(stores.database, settings, path)


def create_first_admin(database: Database, password: str) -> bool:
    """False if there is an administrator already."""
    with database.write() as db:
        take_lock(db, "administrators")
        if any(user.role is Role.ADMINISTRATOR for user in users.find(db)):
            return False
        users.create(db, FIRST_ADMIN, Role.ADMINISTRATOR, password)
        return True


def prepare_log(settings: Settings) -> None:
    """Create the activity log and, given InfluxDB's administrator, the services' lesser user."""
    admin_password = DeploymentSettings.load().influx_admin_password
    if not (settings.influx_url and settings.influx_user and admin_password):
        with Stores.open(settings) as stores:
            stores.log.prepare()
        return

    from bodyhub_cloud.storage.log.influx import InfluxLog  # slow to import

    as_admin = {"influx_user": _INFLUX_ADMIN, "influx_password": admin_password}
    with closing(Stores.open(settings.model_copy(update=as_admin))) as stores:
        log = stores.log
        assert isinstance(log, InfluxLog)
        # A new server accepts this one statement from anybody; later it changes nothing.
        secret = _quote(admin_password.get_secret_value(), "'")
        log.query(f'CREATE USER "{_INFLUX_ADMIN}" WITH PASSWORD {secret} WITH ALL PRIVILEGES')
        log.prepare()
        user = _quote(settings.influx_user, '"')
        secret = _quote(settings.influx_password.get_secret_value(), "'")
        if settings.influx_user in {row[0] for row in log.query("SHOW USERS")}:
            log.query(f"SET PASSWORD FOR {user} = {secret}")
        else:
            log.query(f"CREATE USER {user} WITH PASSWORD {secret}")
        log.query(f'GRANT ALL ON "{settings.influx_database}" TO {user}')


def _quote(text: str, mark: str) -> str:
    return mark + text.replace("\\", "\\\\").replace(mark, f"\\{mark}") + mark


def _write_identities(database: Database, settings: Settings, path: Path) -> None:
    broker = BrokerSettings.load()
    admin, monitor = broker.broker_admin_password, broker.broker_monitor_password
    if not (admin and monitor and settings.mqtt_password):
        raise BodyhubError(
            "Mosquitto's identities need the services' passwords",
            "Set BODYHUB_MQTT_PASSWORD, BODYHUB_BROKER_ADMIN_PASSWORD and "
            "BODYHUB_BROKER_MONITOR_PASSWORD.",
        )
    with database.read() as db:
        hashes = gateways.password_hashes(db)
    document = mosquitto.identities_document(
        hashes,
        admin_password=admin.get_secret_value(),
        monitor_password=monitor.get_secret_value(),
        ingest_password=settings.mqtt_password.get_secret_value(),
    )
    write_whole(path, document)
