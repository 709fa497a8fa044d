import asyncio
import io
import os
import re
import signal
import socket

import pytest

from bodyhub_cloud.ops.ports import free_port
from bodyhub_gateway import health
from bodyhub_gateway.cli import main
from bodyhub_gateway.clock import boot_us
from bodyhub_gateway.config import load_config
from bodyhub_shared.enrolment import Enrolment, encode_enrolment
from tests.support.bluez import FakeBlueZ
from tests.support.gateway import eventually, gateway_process, running, wearing, write_config
from tests.support.home import Home
from tests.support.receiver import Receiver
from tests.support.wearables import MetaMotion, Movesense, Polar, WitMotion

ENROLMENT = Enrolment(gateway_id="home", host="127.0.0.1", port=1883, password='a"b\\c')


@pytest.fixture
def command(capsys, monkeypatch):
    """Runs the command beside the fake BlueZ; gives its status and all its output."""

    async def command(*words, typed=""):
        monkeypatch.setattr("sys.stdin", io.StringIO(typed))
        seconds = ["--seconds", "0.01"] if words[0] in ("scan", "setup") else []
        status = await asyncio.to_thread(main, [*map(str, words), *seconds])
        return status, "".join(capsys.readouterr())

    return command


@pytest.fixture
async def bluez(bus, now):
    devices = [Polar(now), Movesense(now), MetaMotion(now), WitMotion(now), Polar(now)]
    for device, rssi_dbm in zip(devices, (-50, -60, -70, -90, -40), strict=True):
        device.rssi_dbm = rssi_dbm
    devices[2].name, devices[4].name = "MetaWear\x1b[2J", "Television"
    async with FakeBlueZ(bus.address, devices) as bluez:
        yield bluez


@pytest.fixture
def setup(tmp_path):
    (tmp_path / "home.json").write_text(encode_enrolment(ENROLMENT).decode(), "utf-16")
    return "setup", tmp_path / "home.json", "--config", tmp_path / "new" / "gateway.toml"


async def test_scan_lists_wearables_nearest_first_with_their_makes(command, bluez):
    status, output = await command("scan")
    rows = [line.split() for line in output.splitlines()[:-1]]
    assert [row[1] for row in rows] == ["polar", "movesense", "metamotion", "witmotion"]
    assert [row[0] for row in rows] == [device.address for device in bluez.devices.values()][:4]
    assert (status, rows[-1][-1], "\x1b" in output) == (0, "(weak)", False)


async def test_scan_names_what_is_missing(command, bus, monkeypatch, tmp_path):
    async def refusal(*flags):
        status, output = await command("scan", *flags)
        assert status == 2
        return output

    assert "(BlueZ) is not running" in await refusal()
    async with FakeBlueZ(bus.address, has_adapter=False):
        assert "There is no Bluetooth adapter. Plug in" in await refusal()
    async with FakeBlueZ(bus.address):
        assert "no Bluetooth adapter hci1. Set `adapter` to hci0" in await refusal("--adapter=hci1")
        status, output = await command("scan")
        assert (status, "No wearable was found" in output) == (1, True)
    monkeypatch.setenv("DBUS_SYSTEM_BUS_ADDRESS", f"{bus.address}-absent")
    assert "(D-Bus) cannot be reached" in await refusal()


async def test_setup_asks_where_each_sensor_is_worn(command, bluez, setup):
    status, output = await command(*setup, typed="Waist\n\nwrist\nhip\nthigh\n")
    config = load_config(setup[-1])
    assert (status, config.broker, setup[-1].stat().st_mode & 0o777) == (0, ENROLMENT, 0o600)
    assert [(s.id, s.make, s.placement) for s in config.sensors] == [
        ("hip", "polar", "hip"),
        ("hip-2", "metamotion", "hip"),
        ("thigh", "witmotion", "thigh"),
    ]
    assert "'wrist' is not a placement" in output
    assert ENROLMENT.password not in output


async def test_setup_again_keeps_the_settings_and_the_spool(command, bluez, setup):
    first, second = (device.address for device in list(bluez.devices.values())[:2])
    assert (await command(*setup, f"--sensor=hip={first},polar"))[0] == 0
    setup[-1].write_text(setup[-1].read_text().replace('"polar"', '"polar", rate_hz = 100'))
    before = load_config(setup[-1])
    assert (await command(*setup))[0] == 0
    assert load_config(setup[-1]) == before
    await command(*setup, f"--sensor=thigh={second}", f"--sensor=hip={first}")
    after = load_config(setup[-1])
    assert (after.sensors[0].make, after.sensors[1]) == ("movesense", before.sensors[0])
    assert (after.data_dir, after.sensors[1].rate_hz) == (before.data_dir, 100)


async def test_setup_turns_logging_on_for_a_new_sensor_and_keeps_an_earlier_choice(command, setup):
    def logging():
        return [getattr(sensor, "logging", "always") for sensor in load_config(setup[-1]).sensors]

    makes = {"hip": "movesense", "ankle": "metamotion", "chest": "polar"}
    flags = [f"--sensor={at}=00:00:00:00:00:0{n},{makes[at]}" for n, at in enumerate(makes)]
    flags.append("--sensor=thigh=CWA17_01234,Axivity")
    assert "Plug it into the gateway" in (await command(*setup, *flags))[1]
    assert logging() == [True, True, None, "always"]
    assert list(load_config(setup[-1]).loggers) == [1234]
    text = setup[-1].read_text().replace("logging = true", "logging = false", 1)
    setup[-1].write_text(re.sub("(, )?logging = true", "", text))
    for again in (flags, []):
        _, output = await command(*setup, *again)
        assert logging() == [False, None, None, "always"]
        assert output.count("give it `logging = true`") == 1


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--sensor=hip=00:00:00:00:00:01"], "00:00:00:00:00:01 was not found"),
        (["--sensor=hip=00:00:00:00:00:01,fitbit"], "unknown make"),
        (["--sensor=hip=A0:9E,axivity"], "is not an Axivity's serial number"),
        (["--sensor=hip=7,axivity", "--sensor=thigh=07,axivity"], "two sensors have the serial"),
        (["--sensor=hip=7", "--sensor=thigh=7,AX3"], "two sensors have the serial '7'"),
        (["--sensor=hip"], "has no placement"),
        ([], "No sensor was chosen"),
    ],
)
async def test_a_failed_setup_writes_nothing(command, bluez, setup, flags, message):
    status, output = await command(*setup, *flags)
    assert (status, message in output, setup[-1].exists()) == (2, True, False)


async def test_a_bad_file_gives_status_2_and_its_name(command, setup, tmp_path):
    setup[1].write_text("{}")
    config = write_config(tmp_path, 1883, spool_limt_mb=5)
    for words, message in [
        (setup, "home.json: The enrolment file is not valid"),
        (("run", "--config", config), "gateway.toml: the file has the unknown key `spool_limt_mb`"),
        (("status", "--config", tmp_path / "absent"), "absent cannot be read"),
    ]:
        status, output = await command(*words)
        assert (status, message in output) == (2, True), output


async def test_status_says_what_works_and_what_to_do(command, bus, now, tmp_path, monkeypatch):
    (tmp_path / "temp").write_text("84500\n")
    monkeypatch.setattr(health, "_THERMAL_ZONE", tmp_path / "temp")
    near, far = Polar(now), Movesense(now)
    far.in_range = False
    config = write_config(tmp_path, free_port(), wearing(hip=near, thigh=far))
    status, output = await command("status", "--config", config)
    assert (status, "FIX  The gateway is not running" in output) == (1, True)
    expected = [
        "OK   It knows the time.",
        "cannot be reached (Connection refused). Check the gateway's network",
        "FIX  The gateway is too hot.",
        "OK   Sensor hip (polar) is streaming: ",
        " Hz, battery 77%, signal -60 dBm, gaps 0, reconnects 0.",
        "FIX  Sensor thigh (movesense) is searching. Not found. Check that it is charged",
    ]

    async def says_it_all():
        await Home(now, bluez).run_for(0.2)
        status, output = await command("status", "--config", config)
        return status == 1 and all(line in output for line in expected)

    async with (
        FakeBlueZ(bus.address, [near, far]) as bluez,
        running(config, clock=now.clock) as gateway,
    ):
        await eventually(says_it_all)
        assert (await gateway.health()).cpu_temperature_c == 84.5


async def test_under_systemd_it_feeds_the_watchdog_and_stops_its_streams(
    command, bus, broker, tmp_path
):
    device = Polar(boot_us)
    config = write_config(tmp_path, broker.port, wearing(hip=device), clock="trusted")
    environment = os.environ | {"NOTIFY_SOCKET": str(bus.socket.with_name("notify"))}
    with (
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd,
        Receiver(broker.port) as cloud,
    ):
        systemd.bind(environment["NOTIFY_SOCKET"])

        async def all_is_well():
            await bluez.poll()
            await asyncio.sleep(0.1)
            return gateway.check() and (await command("status", "--config", config))[0] == 0

        async with FakeBlueZ(bus.address, [device]) as bluez:
            with gateway_process(config, env=environment) as gateway:
                await eventually(all_is_well)
                await bluez.settle()
                gateway.child.send_signal(signal.SIGTERM)
                await eventually(lambda: gateway.child.poll() is not None)
        assert [systemd.recv(99), systemd.recv(99)] == [b"READY=1", b"WATCHDOG=1"]
        assert (gateway.child.returncode, device.streams, device.connected) == (0, {}, False)
        async with running(write_config(tmp_path, broker.port)):
            await eventually(lambda: len(cloud.samples("hip")) == len(device.all_sent()[0]))
    assert "Traceback" not in gateway.log.read_text()
