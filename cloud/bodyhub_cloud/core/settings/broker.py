"""Where gateways find the broker, and how the cloud manages it."""

from pathlib import Path
from typing import Annotated, Literal, Self

import msgspec
from pydantic import Field, SecretStr

from bodyhub_cloud.core.settings import EnvironmentSettings, Settings
from bodyhub_shared.errors import BodyhubError
from bodyhub_shared.wire import MAX_BATCH_BYTES

# Twice the largest batch, so that ingest sees one that is too long, and can tell its gateway so.
MAX_PACKET_BYTES = 2 * MAX_BATCH_BYTES


class BrokerSettings(EnvironmentSettings):
    broker_public_host: str | None = None  # None: `mqtt_host`
    broker_public_port: int | None = Field(None, ge=1, le=65535)
    broker_ca_file: Path | None = None  # None: `mqtt_ca_file`
    broker_admin_password: SecretStr | None = None  # set for Mosquitto's dynamic security
    broker_monitor_password: SecretStr | None = None


class LanListener(msgspec.Struct, frozen=True, kw_only=True):
    """The embedded broker's TLS listener, kept beside its certificates by `bodyhub init --lan`."""

    version: Literal[1] = 1
    host: str
    bind: str
    port: Annotated[int, msgspec.Meta(ge=1, le=65535)]

    @classmethod
    def load(cls, settings: Settings) -> Self | None:
        path = lan_folder(settings) / "listener.json"
        try:
            return msgspec.json.decode(path.read_bytes(), type=cls)
        except FileNotFoundError:
            return None
        except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
            raise BodyhubError(
                f"{path} is damaged or from a later release: {error}",
                "Upgrade bodyhub, or run `bodyhub init --lan HOST` again.",
            ) from None

    def save(self, settings: Settings) -> None:
        (lan_folder(settings) / "listener.json").write_bytes(msgspec.json.encode(self))


def lan_folder(settings: Settings) -> Path:
    return settings.data_dir / "lan"
