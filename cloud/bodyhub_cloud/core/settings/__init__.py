"""The services' settings. docs/admins/settings.md describes each."""

import os
from pathlib import Path
from typing import ClassVar, Literal, Self

from pydantic import Field, PositiveFloat, PositiveInt, SecretStr, ValidationError
from pydantic_settings import BaseSettings, SettingsConfigDict, SettingsError

from bodyhub_shared.errors import BodyhubError

_PREFIX = "BODYHUB_"


class EnvironmentSettings(BaseSettings):
    """Values from `BODYHUB_*` variables, or from files so named in `BODYHUB_SECRETS_DIR`."""

    model_config = SettingsConfigDict(
        env_prefix=_PREFIX, env_ignore_empty=True, frozen=True, allow_inf_nan=False
    )
    secret_folders: ClassVar[tuple[str, ...]] = ("BODYHUB_SECRETS_DIR",)  # variables; the last wins

    @classmethod
    def load(cls) -> Self:
        folders = [folder for name in cls.secret_folders if (folder := os.environ.get(name))]
        try:
            return cls(_secrets_dir=folders)
        except SettingsError as error:
            raise BodyhubError(
                f"A secret in {' or '.join(folders)} cannot be read: {error}",
                "Make it a text file that this user can read. "
                "Under Compose, run `bodyhub init HOST` again, which sets the modes.",
            ) from None
        except ValidationError as error:
            first = error.errors()[0]
            name = _PREFIX + "_".join(map(str, first["loc"])).upper()
            raise BodyhubError(
                f"The setting {name} is not valid: {first['msg']}", "See docs/admins/settings.md."
            ) from None

    def to_environment(self) -> dict[str, str]:
        """The variables that give a child process these settings."""
        return {
            _PREFIX + name.upper(): (
                value.get_secret_value() if isinstance(value, SecretStr) else str(value)
            )
            for name, value in self
            if value is not None
        }


def _default_data_dir() -> Path:
    return Path(os.environ.get("XDG_DATA_HOME") or Path.home() / ".local/share") / "bodyhub"


class Settings(EnvironmentSettings):
    data_dir: Path = Field(default_factory=_default_data_dir)
    database_url: SecretStr | None = None  # None: SQLite in `data_dir`
    redis_url: SecretStr = SecretStr("redis://127.0.0.1:6379")
    models_dir: Path | None = None

    influx_url: str | None = None  # None: SQLite in `data_dir`
    influx_database: str = Field("bodyhub", pattern=r"^[a-z][a-z0-9_]*$")
    influx_user: str | None = None
    influx_password: SecretStr = SecretStr("")

    mqtt_host: str = "127.0.0.1"
    mqtt_port: int = Field(1883, ge=1, le=65535)
    mqtt_user: str = "_ingest"  # also the client id; no gateway's id can start with "_"
    mqtt_password: SecretStr | None = None
    mqtt_ca_file: Path | None = None
    mqtt_share: bool = False  # take a share of the messages, beside other ingest processes

    gateway_messages_per_s: PositiveFloat = 1000
    future_limit_s: PositiveFloat = 24 * 3600
    clock: Literal["ntp", "trusted"] = "ntp"  # when gateways may take their time from here

    worker_processes: PositiveInt = 2
    tasks_in_flight: PositiveInt = 3
    task_lease_s: float = Field(60, ge=5)
    analysis_delay_s: float = Field(2, ge=0)
    review_delay_s: float = Field(60, ge=0)

    raw_retention_days: PositiveInt = 30
    epoch_retention_days: PositiveInt | None = None  # None: for ever
    rollup_retention_days: PositiveInt | None = None
    health_retention_days: PositiveInt = 14

    @property
    def own_models_dir(self) -> Path | None:
        """The folder of models that replace shipped ones. Without the setting, `install_dir`."""
        folder = self.install_dir
        return folder if self.models_dir or (folder and any(folder.glob("*.model"))) else None

    @property
    def install_dir(self) -> Path | None:
        """Where a new model goes. Only embedded services are sure to share the data folder."""
        return self.models_dir or (None if self.database_url else self.data_dir / "models")
