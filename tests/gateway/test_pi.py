"""The unit under systemd's own checks, and the installer with the system's commands stubbed."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from bodyhub_gateway import memory
from bodyhub_gateway.cli import main
from bodyhub_gateway.dock import usb
from tests.support.gateway import write_config
from tests.support.servers import program

PI = Path(__file__).parents[2] / "deploy" / "pi"
STUBS = {
    "id": '[ "$1" = -u ] && echo "${USER_ID:-0}"',
    "python3": '[ "$1" = -c ] || { mkdir -p "$3/bin"; cp "$(command -v pip)" "$3/bin"; }',
    **dict.fromkeys(["apt-get", "chgrp", "journalctl", "pip", "rfkill", "systemctl"], ""),
    **dict.fromkeys(["timedatectl", "udevadm", "useradd"], ""),
}
# The settings of Raspberry Pi OS 13, and those that release 2345d6a installed.
TRIXIE = {
    "usr/lib/systemd/system.conf.d/40-rpi-enable-watchdog.conf": "[Manager]\nRuntimeWatchdogSec=1m",
    "usr/lib/systemd/journald.conf.d/40-rpi-volatile-storage.conf": "[Journal]\nStorage=volatile",
}
EARLIER = {
    "etc/systemd/system.conf.d/bodyhub.conf": "[Manager]\nRuntimeWatchdogSec=14",
    "etc/systemd/journald.conf.d/bodyhub.conf": "[Journal]\nSystemMaxUse=100M",
}


@pytest.fixture(params=["bodyhub-gateway.service", "bodyhub-dock@.service"])
def unit(tmp_path, request):
    """A unit, with a command that exists on this machine."""
    text = (PI / request.param).read_text()
    path = tmp_path / request.param.replace("@", "@ttyACM0")
    path.write_text(text.replace("/opt/bodyhub-gateway/bin", str(Path(sys.executable).parent)))
    return path


def analyze(*words):
    done = subprocess.run([program("systemd-analyze"), *words], capture_output=True, text=True)
    return done.returncode, done.stdout + done.stderr


def test_systemd_finds_no_fault_in_the_unit(unit):
    status, output = analyze("verify", "--man=no", unit)
    assert (status, unit.name in output) == (0, False), output
    unit.write_text(unit.read_text().replace("RestartSec", "RestartSecs"))
    assert "RestartSecs" in analyze("verify", "--man=no", unit)[1]


def test_systemd_rates_the_units_exposure_under_2_of_10(unit):
    status, output = analyze("security", "--offline=yes", "--threshold=20", unit)
    assert status == 0, output


@pytest.fixture
def install(tmp_path):
    """Installs under `root` in the test's folder, and notes the system's commands in `log`."""
    stubs, root, log = tmp_path / "stubs", tmp_path / "root", tmp_path / "log"
    stubs.mkdir()
    for name, body in STUBS.items():
        (stubs / name).write_text(f'#!/bin/sh\necho "{name} $*" >> "{log}"\n{body}\n')
        (stubs / name).chmod(0o755)

    def install(**more):
        environment = {"PATH": f"{stubs}:/usr/bin:/bin", "DESTDIR": str(root), **more}
        return subprocess.run([PI / "install.sh"], env=environment, capture_output=True, text=True)

    return install


def test_the_installer_installs_and_then_upgrades_without_touching_the_configuration(
    install, tmp_path
):
    root, log = tmp_path / "root", tmp_path / "log"
    assert "Run it with sudo" in install(USER_ID="1000").stderr
    assert not root.exists()
    assert "Next: sudo bodyhub-gateway setup" in install().stdout
    assert (root / "etc/systemd/system/bodyhub-gateway.service").exists()
    assert "--require-hashes" in log.read_text()
    assert "restart bodyhub-gateway" not in log.read_text()
    config = root / "etc/bodyhub-gateway/gateway.toml"
    config.write_text("kept")
    assert "Upgraded" in install().stdout
    assert "systemctl restart bodyhub-gateway" in log.read_text()
    assert (config.read_text(), config.parent.stat().st_mode & 0o777) == ("kept", 0o750)


@pytest.mark.parametrize(
    ("files", "watchdog"),
    [({}, "1min"), (EARLIER, "1min"), (TRIXIE, "1m"), (TRIXIE | EARLIER, "1m")],
    ids=["Bookworm", "Bookworm, upgraded", "Trixie", "Trixie, upgraded"],
)
def test_the_watchdog_allows_a_minute_and_the_log_is_kept(install, tmp_path, files, watchdog):
    def in_force(name):
        """systemd lists the files in the order that it reads them, and the last value wins."""
        status, output = analyze("cat-config", f"--root={root}", f"systemd/{name}.conf")
        assert status == 0, output
        return dict(re.findall(r"(?m)^(\w+)=(.*)$", output))

    root = tmp_path / "root"
    mains = {"etc/systemd/system.conf": "[Manager]", "etc/systemd/journald.conf": "[Journal]"}
    for name, text in (mains | files).items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"{text}\n")
    assert install().returncode == 0
    assert in_force("system") == {"RuntimeWatchdogSec": watchdog}
    assert in_force("journald") == {"Storage": "persistent", "SystemMaxUse": "100M"}
    assert "restart systemd-journald.service\njournalctl --flush" in (tmp_path / "log").read_text()


def test_the_udev_rule_unblocks_bluetooth_alone_and_does_not_trigger_itself(install, tmp_path):
    def written(action, kind, soft):
        """What udev would write for an event, by the matching that udev(7) describes."""
        event = {"ACTION": action, "SUBSYSTEM": "rfkill", "ATTR{type}": kind, "ATTR{soft}": soft}
        terms = [re.fullmatch(r'(.+?)(==?)"(.*)"', term).groups() for term in rule.split(", ")]
        matches = all(event[key] in value.split("|") for key, sign, value in terms if sign == "==")
        return {key: value for key, sign, value in terms if sign == "=" and matches}

    install()
    (path,) = (tmp_path / "root/etc/udev/rules.d").glob("*bluetooth.rules")
    (rule,) = (line for line in path.read_text().splitlines() if not line.startswith("#"))
    assert written("add", "bluetooth", "1") == {"ATTR{soft}": "0"}
    assert written("change", "bluetooth", "1") == {"ATTR{soft}": "0"}
    assert written("change", "bluetooth", "0") == written("add", "wlan", "1") == {}
    assert "udevadm control --reload" in (tmp_path / "log").read_text()


def test_the_udev_rule_starts_the_installed_dock_on_a_loggers_port(install, tmp_path, capsys):
    install()
    rules = (tmp_path / "root/etc/udev/rules.d/90-bodyhub-dock.rules").read_text()
    (rule,) = (line for line in rules.splitlines() if "SYSTEMD_WANTS" in line)
    terms = dict(re.findall(r'([\w{}]+)[=+]?="(.*?)"', rule))
    assert (terms["SUBSYSTEM"], terms["TAG"]) == ("tty", "systemd")
    assert (terms["ATTRS{idVendor}"], terms["ATTRS{idProduct}"]) == usb.USB_ID
    unit = tmp_path / "root/etc/systemd/system" / terms["ENV{SYSTEMD_WANTS}"].replace("%k", "")
    command = re.search(r"(?m)^ExecStart=(.*)", unit.read_text())[1]
    assert main(shlex.split(command.replace("/dev/%I", str(tmp_path / "tty")))[1:]) == 2
    assert "tty is not the port of an Axivity" in capsys.readouterr().err


def test_the_units_command_stops_a_gateway_that_leaks_into_swap(
    broker, tmp_path, monkeypatch, capsys
):
    class Status:
        """The kernel's account of a process that leaks 50 MB between looks."""

        swap_kb = 0

        def read_text(self, errors):
            self.swap_kb += 50_000
            return f"VmSize:\t 900000 kB\nVmRSS:\t   60000 kB\nVmSwap:\t {self.swap_kb} kB\n"

    assert memory.used_mb() == pytest.approx(psutil.Process().memory_info().rss / 1e6, rel=0.5)
    monkeypatch.setattr(memory, "_STATUS", Status())
    monkeypatch.setattr(memory, "CHECK_EVERY_S", 0.01)
    monkeypatch.setattr("os.umask", lambda _: 0)
    command = re.search(r"(?m)^ExecStart=(.*)", (PI / "bodyhub-gateway.service").read_text())[1]
    assert "--memory-limit-mb" in command
    config = write_config(tmp_path, broker.port)
    assert main([*shlex.split(command)[1:], f"--config={config}"]) == 2
    assert "it used 215 MB of memory and may use 200 MB" in capsys.readouterr().err
