"""The commands around a simulated Axivity. Its sysfs is a folder, and nothing is mounted."""

import asyncio
import fcntl
import io
import os
from pathlib import Path

import pytest

from bodyhub_gateway.cli import dock, main
from bodyhub_gateway.dock import usb, visit
from bodyhub_gateway.errors import SensorError
from bodyhub_shared.enrolment import Enrolment, encode_enrolment
from tests.support.axivity import UNARMED, Axivity
from tests.support.dock import assert_same, clock_of, follow
from tests.support.gateway import Feed, entry, eventually, running, write_config
from tests.support.receiver import Receiver

THIGH = {"id": "thigh", "make": "axivity", "serial": 39434}


@pytest.fixture
def command(capsys, monkeypatch):
    async def command(*words, typed=""):
        monkeypatch.setattr("sys.stdin", io.StringIO(typed))
        status = await asyncio.to_thread(main, list(map(str, words)))
        return status, "".join(capsys.readouterr())

    monkeypatch.setattr("os.umask", lambda _: 0)
    return command


@pytest.fixture
def logger(tmp_path, monkeypatch, now):
    with Axivity(tmp_path / "logger", settings=UNARMED) as logger:
        follow(logger, monkeypatch)
        monkeypatch.setattr(visit, "POLL_S", 0.0001)
        monkeypatch.setattr(dock, "host_clock", lambda _: clock_of(logger, began_s))
        began_s = logger.began_s = logger.now_s() - 30
        logger.plug()
        yield logger


def show_in_sysfs(logger, *, has_drive=True):
    """As Linux lays out a composite device, beside a hub and another maker's stick."""
    tty = logger.port.resolve().name
    files = {
        "1-1/idVendor": "04d8",
        "1-1/idProduct": "0057",
        "1-1/serial": logger.usb_serial,
        f"1-1/1-1:1.1/tty/{tty}/dev": "166:0",
        "1-2/idVendor": "0781",
        "1-2/idProduct": "0057",
        "1-2/serial": "CWA17_1",
        "usb1/idVendor": "1d6b",
    }
    if has_drive:
        files["1-1/1-1:1.0/host0/target0:0:0/0:0:0:0/block/simulated/simulated1/partition"] = "1"
    for name, text in files.items():
        (usb.DEVICES / name).parent.mkdir(parents=True, exist_ok=True)
        (usb.DEVICES / name).write_text(f"{text}\n")


async def test_a_docking_reaches_the_cloud_and_live_data_does_not_wait_for_it(
    command, logger, broker, tmp_path
):
    config, live = write_config(tmp_path, broker.port, [THIGH]), Feed()
    words = "dock", logger.port, "--drive", logger.drive, "--until-done", "--config", config
    assert (await command(*words))[0] == 0
    logger.wear(1800)
    assert (await command(*words))[0] == 0
    logger.unplug()
    logger.advance(600)
    live.add(entry(0, origin_us=int(logger.now_s() * 1e6) - 10**7))

    async def says_so():
        status, output = await command("status", "--config", config)
        return status == 0 and "thigh (axivity) is off its cable; its battery was last at" in output

    with Receiver(broker.port) as cloud:
        async with running(config, live, clock=clock_of(logger, logger.began_s)):
            await eventually(lambda: len(cloud.samples("thigh")) == len(logger.truth()))
            await eventually(says_so)
    assert_same(cloud.samples("thigh"), logger.truth())
    assert [batch.sensor_id for batch in cloud.batches.values()].index("hip") < 20
    assert cloud.reports[-1].sensors[0].memory.by_cable


async def test_a_stranger_is_not_touched_until_setup_adds_it(
    command, logger, broker, tmp_path, monkeypatch
):
    monkeypatch.setattr(dock, "STRANGER_POLL_S", 0.01)
    show_in_sysfs(logger)
    config, enrolment = write_config(tmp_path, broker.port), tmp_path / "home.json"
    home = Enrolment(gateway_id="home", host="127.0.0.1", port=broker.port, password="secret")
    enrolment.write_bytes(encode_enrolment(home))
    words = ["dock", str(logger.port), f"--drive={logger.drive}", f"--config={config}"]
    docked = asyncio.create_task(asyncio.to_thread(main, words))

    async def names_it():
        _, output = await command("status", "--config", config)
        return "FIX  The Axivity logger 39434 was plugged in, but is not one of this" in output

    try:
        async with running(config, clock=clock_of(logger, logger.began_s)):
            await eventually(names_it)
        assert logger.commands == []
        status, output = await command(
            "setup", enrolment, "--config", config, "--seconds=0.01", typed="thigh\n"
        )
        assert (status, "39434              axivity     AX3" in output) == (0, True), output
        await eventually(lambda: logger.settings.session and not logger._pending)
    finally:
        logger.close()
        assert await docked == 0


async def test_bad_input_to_dock_is_named(command, logger, tmp_path, monkeypatch):
    async def refusal(port, *flags):
        status, output = await command("dock", port, "--until-done", "--config", config, *flags)
        assert status == 2
        return output

    config, drive = write_config(tmp_path, 1883, [THIGH]), f"--drive={logger.drive}"
    assert "is not the port of an Axivity logger" in await refusal(logger.port)
    assert "absent cannot be opened" in await refusal(tmp_path / "absent", drive)
    assert "is not a serial port" in await refusal(config, drive)
    (folder := tmp_path / "data/dock/39434").mkdir(parents=True)
    with (folder / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        assert "Another dock is reading logger 39434" in await refusal(logger.port, drive)
    monkeypatch.setattr(os, "geteuid", lambda: -1)
    assert "is another user's" in await refusal(logger.port, drive)
    assert logger.erasures == []


def test_its_own_partition_is_mounted_read_only_and_always_released(logger, monkeypatch):
    calls = []
    monkeypatch.setattr(usb, "_call", lambda *words: calls.append(words))
    show_in_sysfs(logger, has_drive=False)
    (found,) = usb.plugged_in()
    assert (found.serial, found.has_port(logger.port)) == (39434, True)
    assert not found.has_port(Path("ttyACM7"))
    with pytest.raises(SensorError, match="no drive, as when it is locked"):
        usb.mounted(found, lambda _: None).__enter__()
    with pytest.raises(KeyError), usb.mounted(found, lambda _: show_in_sysfs(logger)) as folder:
        raise KeyError
    mount, unmount = calls
    assert mount[:4] == ("mount", b"/dev/simulated1", bytes(folder), b"vfat")
    assert mount[4].value & os.ST_RDONLY
    assert (unmount[:2], folder.exists()) == (("umount2", bytes(folder)), False)
