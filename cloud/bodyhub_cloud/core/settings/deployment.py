"""Settings that only set-up, `bodyhub doctor` and the monitor read."""

from pathlib import Path

from pydantic import Field, PositiveFloat, SecretStr

from bodyhub_cloud.core.settings import EnvironmentSettings

_ADDRESS = (
    r"^[A-Za-z0-9._-]+:([1-9]\d{0,3}|[1-5]\d{4}|6[0-4]\d{3}|65[0-4]\d\d|655[0-2]\d|6553[0-5])$"
)


class DeploymentSettings(EnvironmentSettings):
    influx_admin_password: SecretStr | None = None
    first_admin_password: SecretStr | None = None
    broker_identities_file: Path | None = None

    broker_tls_address: str | None = Field(None, pattern=_ADDRESS)
    proxy_address: str | None = Field(None, pattern=_ADDRESS)
    stores_disk_dir: Path | None = None  # a folder on the stores' disk. None: `data_dir`
    monitor_interval_s: PositiveFloat = 15
