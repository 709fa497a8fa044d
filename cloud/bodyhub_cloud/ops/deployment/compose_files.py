"""What docker-compose.yml needs beside it: `secrets/`, `.env` and `files/`.

Running this again renews the servers' certificates, and changes no password.
"""

import os
from pathlib import Path

from bodyhub_cloud.fleet.broker.passwords import new_password
from bodyhub_cloud.ops.deployment.certificates import Authority
from bodyhub_cloud.ops.deployment.private_files import private_folder, write_whole

# Containers run as several users, and Compose keeps a secret's mode. The folder guards them.
_SECRET_MODE = 0o644
_IMAGE_USER = 10001
_PASSWORDS = (
    *("postgres_admin_password", "postgres_password", "influx_admin_password", "influx_password"),
    *("mqtt_password", "broker_admin_password", "broker_monitor_password"),
    *("first_admin_password", "grafana_admin_password"),
)
_ENV_HEADER = "# Add BODYHUB_* settings here. See docs/admins/settings.md."


def create(folder: Path, host: str) -> list[str]:
    """Returns the names of the certificates that are another authority's, and were left alone."""
    secrets = private_folder(folder / "secrets")
    authority = Authority.open(secrets, _SECRET_MODE)
    hosts = {"broker": [host], "web": [host], "grafana": [host, "localhost", "127.0.0.1"]}
    foreign = [name for name in hosts if not authority.renew(name, hosts[name], _SECRET_MODE)]

    passwords = {name: _keep(secrets / name, new_password()) for name in _PASSWORDS}
    database_url = f"postgresql://bodyhub:{passwords['postgres_password']}@postgres:5432/bodyhub"
    _keep(secrets / "database_url", database_url)
    redis = _keep(secrets / "redis_password.conf", f"requirepass {new_password()}").split()[-1]
    _keep(secrets / "redis_url", f"redis://:{redis}@redis:6379")

    operator = _create_exchange(folder / "files")
    _set_variables(folder / ".env", {"HUB_HOST": host, "OPERATOR": operator})
    return foreign


def _keep(path: Path, new_value: str) -> str:
    if not path.exists():
        write_whole(path, new_value.encode(), _SECRET_MODE)
    return path.read_text().strip()


def _create_exchange(files: Path) -> str:
    """The folder that commands in a container share with the operator, and who they run as."""
    (private_folder(files) / "models").mkdir(exist_ok=True)
    (files / "models").chmod(0o755)
    if os.geteuid() == 0:
        os.chown(files, _IMAGE_USER, _IMAGE_USER)
    return f"{files.stat().st_uid}:{files.stat().st_gid}"


def _set_variables(path: Path, variables: dict[str, str]) -> None:
    lines = path.read_bytes().splitlines() if path.exists() else [_ENV_HEADER.encode()]
    names = {name.encode() for name in variables}
    kept = [line for line in lines if line.partition(b"=")[0].strip() not in names]
    added = [f"{name}={value}".encode() for name, value in variables.items()]
    write_whole(path, b"\n".join([*kept, *added, b""]))
