"""Restarts on a clock that the tests turn, a failed `bodyhub up`, and its systemd unit."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from bodyhub_cloud.ops.ports import free_port
from bodyhub_cloud.ops.supervisor import Supervisor
from bodyhub_shared.errors import BodyhubError
from tests.support.servers import program

UP = [sys.executable, "-m", "bodyhub_cloud", "up"]
UNIT = Path(__file__).parents[3] / "deploy" / "bodyhub.service"


class Clock:
    time_s = 0

    def __call__(self):
        return self.time_s


@pytest.fixture
def clock():
    return Clock()


@pytest.fixture
def supervisor(tmp_path, clock):
    with Supervisor(tmp_path / "logs", os.environ, clock) as started:
        yield started


@pytest.fixture
def service(supervisor, tmp_path):
    script = tmp_path / "service"
    script.write_text('#!/bin/sh\ntouch "$BODYHUB_STARTED_FILE"\nexec sleep 600\n')
    script.chmod(0o755)
    child = supervisor.start("service", [script])
    supervisor.wait_for_start("service")
    return child


def seconds_to_restart(supervisor, clock, child):
    dead, killed_s = child.process, clock.time_s
    dead.kill()
    dead.wait()
    while supervisor.wait_until(lambda: True) or child.process is dead:
        clock.time_s += 1
    return clock.time_s - killed_s


def test_delays_double_up_to_a_minute_and_a_good_run_resets_them(supervisor, clock, service):
    delays_s = [seconds_to_restart(supervisor, clock, service) for _ in range(9)]
    assert delays_s == [1, 2, 4, 8, 16, 32, 60, 60, 60]
    clock.time_s += 60
    assert seconds_to_restart(supervisor, clock, service) == 1


def test_a_restart_that_cannot_be_made_is_tried_again(supervisor, clock, service, capsys):
    (script,) = service.command
    script.chmod(0o644)
    service.process.kill()
    service.process.wait()
    for clock.time_s in (0, 1):
        supervisor.wait_until(lambda: True)
    assert "cannot be started: Permission denied. Next try in 2 s" in capsys.readouterr().err
    script.chmod(0o755)
    assert seconds_to_restart(supervisor, clock, service) == 2


def test_an_earlier_run_s_start_does_not_excuse_a_failure(supervisor, service):
    service.process.kill()
    supervisor.start("service", ["sh", "-c", "echo the reason; exit 2"])
    with pytest.raises(BodyhubError, match="the reason"):
        supervisor.wait_for_start("service")


def test_the_demo_s_supervisor_gives_up_on_a_service_that_dies_at_once(tmp_path):
    with Supervisor(tmp_path, os.environ, gives_up=True) as supervisor:
        child = supervisor.start("service", ["sh", "-c", 'touch "$BODYHUB_STARTED_FILE"; echo why'])
        child.process.wait()
        with pytest.raises(BodyhubError, match="why"):
            supervisor.wait_until(lambda: True)


def test_up_ends_with_the_reason_when_a_service_cannot_start(tmp_path):
    (tmp_path / "hip.model").write_text("no model")
    own = {"DATA_DIR": tmp_path / "data", "MODELS_DIR": tmp_path}
    own |= {"MQTT_PORT": free_port(), "WEB_PORT": free_port()}
    environment = os.environ | {f"BODYHUB_{name}": str(value) for name, value in own.items()}
    done = subprocess.run(UP, env=environment, capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stdout) == (2, "")
    assert "hip.model" in done.stderr


def test_systemd_finds_no_fault_in_the_unit_and_rates_its_exposure_under_2_of_10(tmp_path):
    unit = tmp_path / UNIT.name
    unit.write_text(UNIT.read_text().replace("/opt/bodyhub/bin", str(Path(sys.executable).parent)))
    for words in (["verify", "--man=no"], ["security", "--offline=yes", "--threshold=20"]):
        command = [program("systemd-analyze"), *words, unit]
        done = subprocess.run(command, capture_output=True, text=True)
        assert (done.returncode, unit.name in done.stderr) == (0, False), done


def test_the_unit_may_ask_whether_the_clock_is_synchronised_but_not_set_it():
    options = dict(line.split("=", 1) for line in UNIT.read_text().splitlines() if "=" in line)
    assert {"adjtimex", "clock_adjtime"} <= set(options["SystemCallFilter"].split())
    assert (options.get("ProtectClock"), options["CapabilityBoundingSet"]) == (None, "")
