"""The alert service's settings. docs/operators/alerts.md describes each."""

import base64
import binascii
import re
from typing import Annotated, Literal

import httpx
from pydantic import AfterValidator, Field, FilePath, PositiveFloat, PositiveInt, SecretStr

from bodyhub_cloud.core.settings import EnvironmentSettings

_ADDRESS = re.compile(r"[\w.!#$%&'*+/=?^`{|}~-]+@[a-z0-9](?:[a-z0-9.-]*[a-z0-9])?", re.I | re.A)
_MIN_KEY_BYTES = 24


def addresses(text: str) -> list[str]:
    return text.replace(",", " ").replace(";", " ").split()


def signing_key(secret: SecretStr) -> bytes:
    """The key in a Standard Webhooks secret: base64, with or without `whsec_` before it."""
    text = secret.get_secret_value().strip().removeprefix("whsec_")
    try:
        key = base64.b64decode(text + "=" * (-len(text) % 4), validate=True)
    except (binascii.Error, ValueError):
        key = b""
    if len(key) < _MIN_KEY_BYTES:
        raise ValueError("it must be 24 or more bytes in base64, as from `openssl rand -base64 32`")
    return key


def _check_secret(secret: SecretStr) -> SecretStr:
    signing_key(secret)
    return secret


def _check_url(text: str) -> str:
    try:
        url = httpx.URL(text.strip())
        usable = url.scheme in ("http", "https") and url.host and (url.port or 0) < 2**16
    except (httpx.InvalidURL, UnicodeError):
        usable = False
    if not usable:
        raise ValueError("it must be an http:// or https:// address")
    return text.strip()


def _check_proxy(secret: SecretStr) -> SecretStr:
    url = httpx.URL(secret.get_secret_value())
    if url.raw_path != b"/" or url.fragment:  # as when a password holds one of / ? #
        raise ValueError("it must be http://[USER:PASSWORD@]HOST:PORT, with percent-encoded signs")
    return secret


def _check_addresses(text: str) -> str:
    if not addresses(text) or not all(map(_ADDRESS.fullmatch, addresses(text))):
        raise ValueError("it must be e-mail addresses such as name@example.org, between commas")
    return text


# A webhook's address often holds a token, so it is kept as a secret too.
_SecretUrl = Annotated[
    SecretStr, AfterValidator(lambda url: SecretStr(_check_url(url.get_secret_value())))
]
_Proxy = Annotated[_SecretUrl, AfterValidator(_check_proxy)]
_Secret = Annotated[SecretStr, AfterValidator(_check_secret)]
_Addresses = Annotated[str, AfterValidator(_check_addresses)]


class AlertSettings(EnvironmentSettings):
    secret_folders = (*EnvironmentSettings.secret_folders, "BODYHUB_ALERT_SECRETS_DIR")

    alert_interval_s: PositiveFloat = 30
    alert_open_after_s: float = Field(120, ge=0)
    alert_close_after_s: float = Field(300, ge=0)
    alert_retention_days: PositiveInt = 365

    alert_silent_s: PositiveFloat = 30 * 60
    alert_setup_s: float = Field(24 * 3600, ge=0)
    alert_sensor_lost_s: PositiveFloat = 24 * 3600
    alert_backlog_s: PositiveFloat = 15 * 60
    alert_pipeline_s: PositiveFloat = 5 * 60
    alert_battery_percent: int = Field(15, ge=0, le=80)
    alert_memory_percent: int = Field(75, ge=10, le=100)
    alert_disk_mb: float = Field(200, ge=0)

    public_url: Annotated[str, AfterValidator(_check_url)] | None = None
    alert_webhook_url: _SecretUrl | None = None
    alert_webhook_secret: _Secret | None = None
    alert_webhook_proxy: _Proxy | None = None
    alert_email_to: _Addresses | None = None
    patient_alert_webhook_url: _SecretUrl | None = None
    patient_alert_webhook_secret: _Secret | None = None
    patient_alert_webhook_proxy: _Proxy | None = None
    patient_alert_email_to: _Addresses | None = None
    alert_retry_s: PositiveFloat = 10
    alert_timeout_s: float = Field(15, gt=0, le=60)
    alert_ca_file: FilePath | None = None

    smtp_host: str | None = None
    smtp_port: int = Field(587, ge=1, le=65535)
    smtp_security: Literal["starttls", "tls", "none"] = "starttls"
    smtp_user: str | None = None
    smtp_password: SecretStr = SecretStr("")
    smtp_from: _Addresses | None = None


def secret_variables() -> set[str]:
    fields = AlertSettings.model_fields.items()
    return {f"BODYHUB_{name.upper()}" for name, one in fields if "SecretStr" in str(one.annotation)}
