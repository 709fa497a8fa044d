"""Mosquitto's dynamic security: the list that it starts from, and changes while it runs.

The plugin does not expand `%u`, so each gateway has a role of its own.
"""

import json
import secrets
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import takewhile
from typing import Any

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion
from pydantic import SecretStr

from bodyhub_cloud.core.errors import StoreUnavailableError
from bodyhub_cloud.core.settings import Settings
from bodyhub_cloud.core.settings.broker import BrokerSettings
from bodyhub_cloud.fleet.broker.passwords import PasswordHash
from bodyhub_shared.topics import Channel, is_id, topic

# No gateway's id can start with "_".
ADMIN_USER = "_admin"
MONITOR_USER = "_monitor"
INGEST_USERS = ("_ingest", *(f"_ingest-{number}" for number in range(2, 17)))

_CONTROL = "$CONTROL/dynamic-security/v1"
_STATISTICS = "$SYS/broker/#"
_TIMEOUT_S = 20
_Json = dict[str, Any]


def identities_document(
    gateways: Mapping[str, str], *, admin_password: str, monitor_password: str, ingest_password: str
) -> bytes:
    """The plugin's file, for the services and for gateways given as id: password hash."""
    uplinks = [topic("+", Channel.BATCH), topic("+", Channel.HEALTH)]
    ingest = _role("_ingest", send=[topic("+", Channel.RECEIPT)], receive=uplinks)
    ingest["acls"] += [_allow("subscribePattern", f"$share/+/{name}") for name in uplinks]
    roles = [
        _role(ADMIN_USER, send=[_CONTROL], receive=[f"{_CONTROL}/response"]),
        _role(MONITOR_USER, send=[], receive=[_STATISTICS]),
        ingest,
        *map(_gateway_role, gateways),
    ]
    clients = [
        _client(ADMIN_USER, ADMIN_USER, pinned=False) | _hashed(PasswordHash.of(admin_password)),
        _client(MONITOR_USER, MONITOR_USER, pinned=False)
        | _hashed(PasswordHash.of(monitor_password)),
        *(
            _client(user, "_ingest") | _hashed(PasswordHash.of(ingest_password))
            for user in INGEST_USERS
        ),
        *(
            _client(name, name) | _hashed(PasswordHash.parse(text))
            for name, text in gateways.items()
        ),
    ]
    denied = dict.fromkeys(("publishClientSend", "publishClientReceive", "subscribe"), False)
    document = {"defaultACLAccess": denied | {"unsubscribe": True}, "groups": []}
    return json.dumps(document | {"clients": clients, "roles": roles}).encode()


def admit(settings: Settings, broker: BrokerSettings, gateway_id: str, password: str) -> None:
    """Add a gateway. Whoever held its id before is disconnected."""
    _command(
        settings,
        broker,
        *_removal(gateway_id),
        {"command": "createRole", **_gateway_role(gateway_id)},
        {"command": "createClient", **_client(gateway_id, gateway_id), "password": password},
    )


def expel(settings: Settings, broker: BrokerSettings, gateway_id: str) -> None:
    _command(settings, broker, *_removal(gateway_id))


def admitted(settings: Settings, broker: BrokerSettings) -> set[str]:
    """The gateways that the running broker knows."""
    (response,) = _command(settings, broker, {"command": "listClients"})
    return {name for name in response["data"]["clients"] if is_id(name)}


def statistics(settings: Settings, broker: BrokerSettings, *names: str) -> dict[str, float]:
    """Figures under `$SYS/broker/`, such as "clients/connected".

    Mosquitto may forget one that has not changed for a minute, and it is then left out.
    """
    prefix = _STATISTICS.removesuffix("#")
    always_there = f"{prefix}uptime"
    with _session(settings, MONITOR_USER, broker.broker_monitor_password) as (client, messages):
        client.subscribe([(prefix + name, 0) for name in names])
        client.subscribe(always_there)
        found = takewhile(lambda message: message.topic != always_there, messages)
        return {one.topic.removeprefix(prefix): float(one.payload) for one in found}


def _gateway_role(gateway_id: str) -> _Json:
    uplinks = [topic(gateway_id, Channel.BATCH), topic(gateway_id, Channel.HEALTH)]
    return _role(gateway_id, send=uplinks, receive=[topic(gateway_id, Channel.RECEIPT)])


def _role(name: str, *, send: list[str], receive: list[str]) -> _Json:
    acls = [_allow("publishClientSend", name) for name in send]
    for kind in ("subscribePattern", "publishClientReceive"):
        acls += [_allow(kind, name) for name in receive]
    return {"rolename": name, "acls": acls}


def _allow(kind: str, topic_filter: str) -> _Json:
    return {"acltype": kind, "topic": topic_filter, "allow": True}


def _client(user: str, role: str, *, pinned: bool = True) -> _Json:
    """A pinned user can connect only with its own name as client id, so it can displace no one."""
    client = {"username": user, "roles": [{"rolename": role}]}
    return client | {"clientid": user} if pinned else client


def _hashed(hashed: PasswordHash) -> _Json:
    return {"password": hashed.digest, "salt": hashed.salt, "iterations": hashed.iterations}


def _removal(gateway_id: str) -> list[_Json]:
    return [
        {"command": "deleteClient", "username": gateway_id},
        {"command": "deleteRole", "rolename": gateway_id},
    ]


def _command(settings: Settings, broker: BrokerSettings, *commands: _Json) -> list[_Json]:
    with _session(settings, ADMIN_USER, broker.broker_admin_password) as (client, messages):
        client.subscribe(f"{_CONTROL}/response")
        client.publish(_CONTROL, json.dumps({"commands": commands}))
        responses: list[_Json] = json.loads(next(messages).payload)["responses"]
    for response in responses:
        error = response.get("error")
        if error and not (response["command"].startswith("delete") and "not found" in error):
            raise _unavailable(f"{response['command']} failed: {error}")
    return responses


@contextmanager
def _session(
    settings: Settings, user: str, password: SecretStr | None
) -> Iterator[tuple[Client, Iterator[MQTTMessage]]]:
    """A short connection, and the messages that arrive on it until its time is up."""
    client = Client(CallbackAPIVersion.VERSION2, f"{user}-{secrets.token_hex(6)}")
    client.username_pw_set(user, password.get_secret_value() if password else None)
    if settings.mqtt_ca_file:
        client.tls_set(str(settings.mqtt_ca_file))
    inbox: list[MQTTMessage] = []
    refusals: list[str] = []
    client.on_message = lambda _client, _data, message: inbox.append(message)
    client.on_connect = lambda _client, _data, _flags, code, _more: refusals.extend(
        [f"it refused {user}: {code}"] if code.is_failure else []
    )
    deadline = time.monotonic() + _TIMEOUT_S

    def turn() -> None:
        if client.loop(0.2):
            raise _unavailable(refusals[0] if refusals else "it closed the connection")
        if time.monotonic() > deadline:
            raise _unavailable("it does not answer")

    def messages() -> Iterator[MQTTMessage]:
        while True:
            while not inbox:
                turn()
            yield inbox.pop(0)

    try:
        client.connect(settings.mqtt_host, settings.mqtt_port)
    except OSError as error:
        raise _unavailable(error.strerror or str(error)) from None
    try:
        while not client.is_connected():
            turn()
        yield client, messages()
    finally:
        client.disconnect()


def _unavailable(reason: str) -> StoreUnavailableError:
    return StoreUnavailableError(
        f"Mosquitto is not available: {reason}",
        "Check that it runs, and the BODYHUB_MQTT_* and BODYHUB_BROKER_* settings.",
    )
