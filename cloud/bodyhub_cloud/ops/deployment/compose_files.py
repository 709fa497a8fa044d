"""What docker-compose.yml needs beside it: `secrets/`, `.env` and `files/`.

Running this again renews the servers' certificates and mends the files' modes. It changes no
password.
"""

import os
import re
import stat
from collections.abc import Iterator
from pathlib import Path

from bodyhub_cloud.core.settings.alerts import AlertSettings, secret_variables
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
_ENV_LINE = re.compile(r"^[ \t]*(?:export[ \t]+)?(\w+)[ \t]*[=:][ \t]*(\S.*)", re.MULTILINE)


def create(folder: Path, host: str) -> list[str]:
    """Returns what the operator should know."""
    secrets = private_folder(folder / "secrets")
    authority = Authority.open(secrets, _SECRET_MODE)
    hosts = {"broker": [host], "web": [host], "grafana": [host, "localhost", "127.0.0.1"]}
    foreign = [name for name in hosts if not authority.renew(name, hosts[name], _SECRET_MODE)]

    passwords = {name: _keep(secrets / name, new_password()) for name in _PASSWORDS}
    database_url = f"postgresql://bodyhub:{passwords['postgres_password']}@postgres:5432/bodyhub"
    _keep(secrets / "database_url", database_url)
    redis = _keep(secrets / "redis_password.conf", f"requirepass {new_password()}").split()[-1]
    _keep(secrets / "redis_url", f"redis://:{redis}@redis:6379")

    _create_alert_folder(secrets / "alerts")
    operator = _create_exchange(folder / "files")
    _set_variables(folder / ".env", {"HUB_HOST": host, "OPERATOR": operator})
    _open_to_containers(folder)
    return [
        *(f"secrets/{name}.pem is from another authority, and was left alone." for name in foreign),
        *_doubts_about_alert_secrets(folder),
    ]


def _keep(path: Path, new_value: str) -> str:
    if not path.exists():
        write_whole(path, new_value.encode(), _SECRET_MODE)
    return path.read_text().strip()


def _create_alert_folder(path: Path) -> None:
    """Docker makes a missing one as root, and the operator could then put nothing in it."""
    is_anothers = path.exists() and path.stat().st_uid != path.parent.stat().st_uid
    if is_anothers and not any(path.iterdir()):
        path.rmdir()
    path.mkdir(exist_ok=True)


def _open_to_containers(folder: Path) -> None:
    """A mount keeps its mode, and under umask 077 git, cp and editors leave others no rights.

    `secrets/` and `files/` themselves stay private. Links are left: no folder guards their targets.
    """
    for pattern in ("deploy/*/*", "secrets/**/*", "files/models", "files/models/**/*"):
        for path in folder.glob(pattern):
            if path.is_symlink() or path == folder / "secrets/ca.key":
                continue
            mode, needed = stat.S_IMODE(path.stat().st_mode), 0o555 if path.is_dir() else 0o444
            if mode | needed != mode:
                path.chmod(mode | needed)


def _doubts_about_alert_secrets(folder: Path) -> Iterator[str]:
    files = {path.name.upper(): path for path in sorted((folder / "secrets/alerts").iterdir())}
    lines = dict(_ENV_LINE.findall((folder / ".env").read_text(errors="replace")))
    for name in sorted(lines.keys() & secret_variables()):
        file, value = f"secrets/alerts/{name.lower()}", lines[name]
        if name in files:
            yield f"{name} in .env hides {file}. Delete the line."
        elif "$" in value.replace("$$", "") and not value.startswith("'"):
            yield (
                f"Compose takes the $ in {name} in .env for a variable. "
                f"Put the value in {file}, delete the line, and run this again."
            )
    known = {f"BODYHUB_{name.upper()}" for name in AlertSettings.model_fields}
    for name, path in files.items():
        if name not in known and path.is_file() and b"BEGIN CERTIFICATE" not in path.read_bytes():
            yield (
                f"Nothing reads secrets/alerts/{path.name}. "
                "Name it after its setting, as in bodyhub_smtp_password."
            )


def _create_exchange(files: Path) -> str:
    """The folder that commands in a container share with the operator, and who they run as."""
    (private_folder(files) / "models").mkdir(exist_ok=True)
    if os.geteuid() == 0:
        os.chown(files, _IMAGE_USER, _IMAGE_USER)
    return f"{files.stat().st_uid}:{files.stat().st_gid}"


def _set_variables(path: Path, variables: dict[str, str]) -> None:
    lines = path.read_bytes().splitlines() if path.exists() else [_ENV_HEADER.encode()]
    names = {name.encode() for name in variables}
    kept = [line for line in lines if line.partition(b"=")[0].strip() not in names]
    added = [f"{name}={value}".encode() for name, value in variables.items()]
    write_whole(path, b"\n".join([*kept, *added, b""]))
