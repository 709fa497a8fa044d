"""The command itself, on the real clock, with bleak and the fake BlueZ."""

import asyncio
import gzip
import signal
import sys
from asyncio.subprocess import PIPE, STDOUT

import pytest

from bodyhub_gateway import cli
from bodyhub_gateway.check.tape import read_tape
from bodyhub_gateway.cli import check
from bodyhub_gateway.clock import boot_us
from tests.support.bluez import FakeBlueZ
from tests.support.checks.replay import outcomes, replay
from tests.support.gateway import eventually, running, wearing, write_config
from tests.support.wearables import Movesense, Polar


@pytest.fixture
async def device(bus, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    device = Movesense(boot_us, "Flash")

    async def poll():
        while True:
            await bluez.poll()
            await asyncio.sleep(0.03)

    async with FakeBlueZ(bus.address, [device]) as bluez:
        polling = asyncio.create_task(poll())
        yield device
        polling.cancel()


@pytest.fixture
def refusal(capsys, monkeypatch, tmp_path):
    for module in (cli, check):
        monkeypatch.setattr(module, "DEFAULT_PATH", tmp_path / "none.toml")

    async def refusal(*words):
        words = ["check", "--seconds", "0.01", *map(str, words)]
        assert await asyncio.to_thread(cli.main, words) == 2
        assert not list(tmp_path.glob("check-*"))
        return capsys.readouterr().err

    return refusal


async def start(default_path, *words):
    """With a default path of its own, so that the machine's configuration is never read."""
    program = (
        "import pathlib, sys, bodyhub_gateway.config as config;"
        "config.DEFAULT_PATH = pathlib.Path(sys.argv.pop(1));"
        "from bodyhub_gateway.cli import main; sys.exit(main())"
    )
    return await asyncio.create_subprocess_exec(
        sys.executable, "-c", program, default_path, "check", *words,
        stdin=PIPE, stdout=PIPE, stderr=STDOUT,
    )  # fmt: skip


async def test_an_address_will_do_and_closed_input_still_saves_the_file(device, tmp_path):
    process = await start(tmp_path / "none.toml", device.address.lower(), "--seconds", "0.1")
    process.stdin.close()
    output = (await process.stdout.read()).decode()
    (path,) = tmp_path.glob("check-movesense-*.json.gz")
    assert await process.wait() == 3
    assert f"0 passed, 0 failed, 14 not judged. The exchange is saved as {path.name}" in output
    assert len(read_tape(path).verdicts) == 14
    assert not device.connected


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGHUP], ids=lambda number: number.name)
async def test_a_signal_leaves_it_logging_and_a_file_that_replays(device, tmp_path, number):
    device.write(b"\6\1/Meas/Acc/52\0")
    device.write(b"\x09\1\3")
    config = write_config(tmp_path, 1, wearing(mrs_jones=device), {"password": "hunter2"})
    process = await start(config, "--erase", "--output", "saved")
    process.stdin.write(b"s\nSkip Mrs Jones\n")
    await process.stdout.readuntil(b"PASS  erase")
    process.send_signal(number)
    output = await process.stdout.read()
    assert await process.wait() == 3
    assert b"systemctl start" in output
    assert b"Traceback" not in output
    assert device.memory.logging
    assert not device.violations
    text = gzip.decompress((tmp_path / "saved").read_bytes()).lower()
    assert b"hunter2" not in text
    assert b"jones" not in text
    tape = read_tape(tmp_path / "saved")
    assert outcomes(await asyncio.to_thread(replay, tape)) == outcomes(tape.verdicts)


async def test_a_running_gateway_keeps_its_sensor(device, refusal, tmp_path, broker):
    config = write_config(tmp_path, broker.port, wearing(hip=device))
    async with running(config):
        await eventually(lambda: device.streams and (tmp_path / "data/status.json").exists())
        assert "gateway is running" in await refusal("--config", config)
        assert "systemctl stop" in await refusal(f"{device.address},movesense")
        assert "holds the sensor" in await refusal(device.address)
        assert device.connected
        assert device.connections == 1


async def test_mistakes_in_the_command_get_their_remedy(device, refusal, tmp_path):
    config = write_config(tmp_path, 1, wearing(hip=device, chest=Polar(boot_us)))
    assert "an address from `bodyhub-gateway scan`." in await refusal()
    assert "or one of: hip, chest." in await refusal("--config", config)
    assert "no sensor 'hop'" in await refusal("hop", "--config", config)
    assert "cannot be read" in await refusal("hip", "--config", tmp_path / "typo.toml")
    assert "add ,MAKE" in await refusal("00:11:22:33:44:55")
    assert "Use one of: polar" in await refusal(f"{device.address},fitbit")
    for logger in ("12345", "CWA17_12345", "/dev/ttyACM0", "12345,axivity"):
        assert "docs/installers/dock.md" in await refusal(logger)
    (tmp_path / "dock").mkdir()
    docked = write_config(tmp_path / "dock", 1, [{"id": "hip", "make": "axivity", "serial": 7}])
    assert "docs/installers/dock.md" in await refusal("--config", docked)
    for output in (config, tmp_path / "no" / "folder"):
        assert "Name a new file" in await refusal("Hip", "--config", config, "--output", output)
    assert device.connections == 0
    assert "password" in config.read_text()
