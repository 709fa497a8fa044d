"""Questions to the servers, which `bodyhub doctor` asks once and the monitor all the time."""

import socket
import ssl
from contextlib import suppress
from datetime import datetime
from typing import cast

import redis
from cryptography import x509

from bodyhub_cloud.core.errors import StoreUnavailableError
from bodyhub_cloud.core.settings import Settings
from bodyhub_cloud.core.settings.broker import BrokerSettings, LanListener
from bodyhub_cloud.core.settings.deployment import DeploymentSettings
from bodyhub_cloud.fleet import gateways
from bodyhub_cloud.fleet.broker import mosquitto
from bodyhub_cloud.fleet.broker.identities import public_address
from bodyhub_cloud.storage.sql.database import Database
from bodyhub_shared.errors import BodyhubError

_TIMEOUT_S = 10
_CELERY_QUEUE = "celery"
_LOOPBACK = {"0.0.0.0": "127.0.0.1", "::": "::1"}


def queued_tasks(settings: Settings) -> int:
    url = settings.redis_url.get_secret_value()
    try:
        with redis.Redis.from_url(url, socket_timeout=_TIMEOUT_S) as client:
            return cast(int, client.llen(_CELERY_QUEUE))
    except (redis.RedisError, ValueError) as error:
        raise StoreUnavailableError(
            f"Redis is not available ({type(error).__name__})",
            "Check that it runs, and BODYHUB_REDIS_URL.",
        ) from None


def identity_mismatches(database: Database, settings: Settings) -> set[str]:
    """Gateways that Mosquitto admits and the registry does not, or the other way round."""
    with database.read() as db:
        enrolled = gateways.password_hashes(db).keys()
    return mosquitto.admitted(settings, BrokerSettings.load()) ^ enrolled


def broker_certificate_expiry(settings: Settings) -> datetime | None:
    """Shake hands as a newly enrolled gateway would. None if there is no TLS listener to ask."""
    if address := DeploymentSettings.load().broker_tls_address:
        target = _split(address)
    elif lan := LanListener.load(settings):
        target = _LOOPBACK.get(lan.bind, lan.bind), lan.port
    else:
        return None
    host, _, ca_pem = public_address(settings, BrokerSettings.load())
    return _expiry("The broker", target, ssl.create_default_context(cadata=ca_pem), host)


def web_certificate_expiry(settings: Settings) -> datetime | None:
    """Only the date is read, since the clinic may use any authority that its browsers trust."""
    if (address := DeploymentSettings.load().proxy_address) is None:
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    context.verify_mode = ssl.CERT_NONE
    return _expiry("The HTTPS proxy", _split(address), context, None)


def _split(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    return host, int(port)


def _expiry(
    subject: str, target: tuple[str, int], context: ssl.SSLContext, name: str | None
) -> datetime:
    try:
        with (
            socket.create_connection(target, _TIMEOUT_S) as plain,
            context.wrap_socket(plain, server_hostname=name) as link,
        ):
            certificate = link.getpeercert(binary_form=True) or b""
            with suppress(OSError):
                link.unwrap()  # Mosquitto logs an error for a connection that just ends
    except ssl.SSLCertVerificationError as error:
        raise BodyhubError(
            f"Gateways would refuse the broker's certificate: {error.verify_message}",
            "Run `bodyhub init` again with the gateways' host name, and restart the broker.",
        ) from None
    except OSError as error:
        raise StoreUnavailableError(
            f"{subject} does not answer TLS at {target[0]}:{target[1]} ({type(error).__name__})",
            "Check that it runs, and its log.",
        ) from None
    return x509.load_der_x509_certificate(certificate).not_valid_after_utc
