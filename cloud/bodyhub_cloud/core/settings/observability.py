from typing import Literal

from pydantic import Field

from bodyhub_cloud.core.settings import EnvironmentSettings


class ObservabilitySettings(EnvironmentSettings):
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    log_format: Literal["json", "text"] = "json"
    metrics_host: str = "127.0.0.1"
    metrics_port: int | None = Field(None, ge=1, le=65535)  # None: no metrics and no readiness
