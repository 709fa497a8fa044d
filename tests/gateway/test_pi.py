"""The unit under systemd's own checks, and the installer with the system's commands stubbed."""

import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.servers import program

PI = Path(__file__).parents[2] / "deploy" / "pi"
STUBS = {
    "id": '[ "$1" = -u ] && echo "${USER_ID:-0}"',
    "python3": '[ "$1" = -c ] || { mkdir -p "$3/bin"; cp "$(command -v pip)" "$3/bin"; }',
    **dict.fromkeys(
        ["apt-get", "chgrp", "pip", "rfkill", "systemctl", "timedatectl", "useradd"], ""
    ),
}


@pytest.fixture
def unit(tmp_path):
    """The unit, with a command that exists on this machine."""
    text = (PI / "bodyhub-gateway.service").read_text()
    path = tmp_path / "bodyhub-gateway.service"
    path.write_text(text.replace("/opt/bodyhub-gateway/bin", str(Path(sys.executable).parent)))
    return path


def analyze(*words):
    done = subprocess.run([program("systemd-analyze"), *words], capture_output=True, text=True)
    return done.returncode, done.stdout + done.stderr


def test_systemd_finds_no_fault_in_the_unit(unit):
    status, output = analyze("verify", "--man=no", unit)
    assert (status, unit.name in output) == (0, False), output
    unit.write_text(unit.read_text().replace("WatchdogSec", "WatchdogSecs"))
    assert "WatchdogSecs" in analyze("verify", "--man=no", unit)[1]


def test_systemd_rates_the_units_exposure_under_2_of_10(unit):
    status, output = analyze("security", "--offline=yes", "--threshold=20", unit)
    assert status == 0, output


def test_the_installer_installs_and_then_upgrades_without_touching_the_configuration(tmp_path):
    stubs, root, log = tmp_path / "stubs", tmp_path / "root", tmp_path / "log"
    stubs.mkdir()
    for name, body in STUBS.items():
        (stubs / name).write_text(f'#!/bin/sh\necho "{name} $*" >> "{log}"\n{body}\n')
        (stubs / name).chmod(0o755)

    def install(**more):
        environment = {"PATH": f"{stubs}:/usr/bin:/bin", "DESTDIR": str(root), **more}
        return subprocess.run([PI / "install.sh"], env=environment, capture_output=True, text=True)

    assert "Run it with sudo" in install(USER_ID="1000").stderr
    assert not root.exists()
    assert "Next: sudo bodyhub-gateway setup" in install().stdout
    assert (root / "etc/systemd/system/bodyhub-gateway.service").exists()
    assert "--require-hashes" in log.read_text()
    assert "restart" not in log.read_text()
    config = root / "etc/bodyhub-gateway/gateway.toml"
    config.write_text("kept")
    assert "Upgraded" in install().stdout
    assert "systemctl restart bodyhub-gateway" in log.read_text()
    assert (config.read_text(), config.parent.stat().st_mode & 0o777) == ("kept", 0o750)
