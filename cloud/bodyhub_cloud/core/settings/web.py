"""The web service's own settings. docs/admins/settings.md describes each."""

from pathlib import Path
from typing import NamedTuple

from pydantic import Field, PositiveInt

from bodyhub_cloud.core.clock import HOUR_US, MINUTE_US
from bodyhub_cloud.core.settings import EnvironmentSettings


class Lifetime(NamedTuple):
    """Of a browser session."""

    idle_us: int
    total_us: int


class WebSettings(EnvironmentSettings):
    web_host: str = "127.0.0.1"
    web_port: int = Field(8000, ge=1, le=65535)
    web_tls_cert_file: Path | None = None
    web_tls_key_file: Path | None = None
    web_trusted_proxies: str = "127.0.0.1"  # whose X-Forwarded-For and -Proto are believed
    # The URI that names the clinic's patient numbers. None: one of this deployment's own.
    fhir_identifier_system: str | None = Field(
        None, pattern=r"^(https?://\S+|urn:oid:[0-2](\.(0|[1-9]\d*))+|urn:uuid:[0-9a-f-]{36})$"
    )
    session_idle_minutes: PositiveInt = Field(30, le=100_000)
    session_hours: PositiveInt = Field(12, le=10_000)

    @property
    def session_lifetime(self) -> Lifetime:
        return Lifetime(self.session_idle_minutes * MINUTE_US, self.session_hours * HOUR_US)
