"""Gives a gateway its identity, and takes it away. Neither needs the broker to restart."""

from bodyhub_cloud.core.errors import StoreUnavailableError
from bodyhub_cloud.core.settings import Settings
from bodyhub_cloud.core.settings.broker import BrokerSettings, LanListener, lan_folder
from bodyhub_cloud.fleet import gateways
from bodyhub_cloud.fleet.broker import mosquitto
from bodyhub_cloud.fleet.broker.passwords import PasswordHash, new_password
from bodyhub_cloud.storage.stores import Stores
from bodyhub_shared.enrolment import Enrolment


def enrol_gateway(
    stores: Stores, settings: Settings, gateway_id: str, label: str = "", *, replace: bool = False
) -> Enrolment:
    """Issue a password, which only the result holds. `replace` cuts off an earlier one."""
    broker = BrokerSettings.load()
    host, port, ca_pem = public_address(settings, broker)
    password = new_password()
    with stores.database.write() as db:
        gateways.add(db, gateway_id, label, str(PasswordHash.of(password)), replace=replace)
        if broker.broker_admin_password:  # inside the transaction, so that a refusal undoes it
            mosquitto.admit(settings, broker, gateway_id, password)
    return Enrolment(gateway_id=gateway_id, host=host, port=port, password=password, ca_pem=ca_pem)


def revoke_gateway(stores: Stores, settings: Settings, gateway_id: str) -> None:
    """Disconnect a gateway, and refuse it from now on. Safe to repeat."""
    broker = BrokerSettings.load()
    with stores.database.write() as db:
        gateways.revoke(db, gateway_id)
    if broker.broker_admin_password:
        try:
            mosquitto.expel(settings, broker, gateway_id)
        except StoreUnavailableError as error:
            raise StoreUnavailableError(
                f"Gateway {gateway_id} is marked as revoked, but is not cut off yet. {error.cause}",
                "Revoke it again when the broker is back.",
            ) from None


def public_address(settings: Settings, broker: BrokerSettings) -> tuple[str, int, str | None]:
    """The host and port to which gateways connect, and the authority that they are to trust."""
    host, port, ca_file = settings.mqtt_host, settings.mqtt_port, settings.mqtt_ca_file
    if lan := LanListener.load(settings):
        host, port, ca_file = lan.host, lan.port, lan_folder(settings) / "ca.pem"
    ca_file = broker.broker_ca_file or ca_file
    return (
        broker.broker_public_host or host,
        broker.broker_public_port or port,
        ca_file.read_text() if ca_file else None,
    )
