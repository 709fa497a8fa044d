"""Each make's start-up and stream, through bleak's real BlueZ backend."""

from functools import partial

import numpy as np
import pytest

from bodyhub_gateway.config import MAKES
from bodyhub_gateway.sensors import driver
from bodyhub_gateway.sensors.makes import DRIVERS
from bodyhub_shared.samples import HeartRates
from tests.support.home import assert_all_arrived, recording
from tests.support.wearables import MetaMotion, Movesense, Polar, WitMotion

# The device, the settings, and the rate, range and firmware that it should then report.
MODELS = {
    "H10": (Polar, {}, (50, 8, "3.1.1")),
    "H10 at 200 Hz": (Polar, {"rate_hz": 200}, (200, 8, "3.1.1")),
    "OH1": (partial(Polar, model="OH1", continuation="flag"), {}, (50, 8, "3.1.1")),
    "Verity Sense": (partial(Polar, model="Sense", continuation="header"), {}, (52, 8, "3.1.1")),
    "Verity Sense in mg": (partial(Polar, model="Sense", layout=0x81), {}, (52, 8, "3.1.1")),
    "Movesense": (Movesense, {}, (52, None, "2.3.1")),
    "Movesense at 13 Hz": (Movesense, {"rate_hz": 12.5}, (13, None, "2.3.1")),
    "MetaMotion S": (MetaMotion, {}, (50, 8, "3.1.1")),
    "MetaMotion R": (partial(MetaMotion, chip="BMI160"), {}, (50, 8, "3.1.1")),
    "MetaMotion R, old": (partial(MetaMotion, chip="BMI160", revision=0), {}, (50, 8, "3.1.1")),
}


def test_every_make_has_a_driver():
    assert tuple(DRIVERS) == MAKES


@pytest.mark.parametrize(("make", "options", "expected"), MODELS.values(), ids=MODELS)
async def test_a_model_streams_every_sample_and_is_stopped(bus, now, make, options, expected):
    device = make(now)
    async with recording(bus, now, {"hip": device}, **options) as home:
        await home.until(lambda: home.health().battery_percent)
        await home.run_for(12)
        await home.until_streaming()
        health = home.health()
    assert_all_arrived(home.sink.samples("hip"), device, now)
    run = home.sink.contents("hip")[0]
    assert (health.nominal_rate_hz, run.range_g, health.firmware) == expected
    assert (health.battery_percent, health.rssi_dbm, health.problem) == (77, -60, None)
    assert (health.gaps, health.bad_frames, run.gyro_counts) == (0, 0, None)
    assert (device.violations, device.streams, device.connected) == ([], {}, False)


async def test_witmotion_is_configured_before_its_data_is_believed(bus, now):
    device = WitMotion(now)
    async with recording(bus, now, {"hip": device}, rate_hz=100) as home:
        await home.until(lambda: home.health().battery_percent)
        await home.run_for(12)
    samples = home.sink.samples("hip")
    true_us, values = (column[-len(samples) :] for column in device.all_sent())
    assert len(samples) > 12 * 99
    assert np.abs(samples.acc_g - values[:, :3]).max() < 0.001
    assert np.abs(samples.time_us - now.boot_utc_us - true_us).max() < 100_000
    assert device.registers == {0x03: 9, 0x1F: 3, 0x64: 385, 0x96: 0}
    assert (home.health().battery_percent, device.violations) == (60, [])


@pytest.mark.parametrize(
    ("make", "options", "tolerance_dps"),
    [
        (Movesense, {"rate_hz": 104}, 0.1),  # in two parts
        (WitMotion, {}, 0.1),
        (partial(Polar, model="Sense"), {}, 0.1),
        # Rotation is a stream of its own here, with no clock, and may be paired two samples off.
        (MetaMotion, {}, 10),
        (partial(MetaMotion, chip="BMI160"), {}, 10),
    ],
)
async def test_the_gyroscope_comes_when_configured(bus, now, make, options, tolerance_dps):
    device = make(now)
    async with recording(bus, now, {"hip": device}, gyroscope=True, **options) as home:
        await home.until_streaming()
        await home.run_for(12)
    runs = home.sink.contents("hip")
    values = device.all_sent()[1][-sum(map(len, runs)) :]
    found = np.concatenate([np.full(len(run), run.gyro_counts is not None) for run in runs])
    gyro_dps = np.concatenate([run.gyro_counts for run in runs if run.gyro_counts is not None]) / 16
    assert found.mean() > 0.85
    # The stream that starts second leaves the first sample or two with a neighbour's rotation.
    assert np.abs(gyro_dps - values[found, 3:])[2:-2].max() < tolerance_dps
    assert device.violations == []


async def test_a_model_without_a_gyroscope_streams_and_says_so(bus, now):
    async with recording(bus, now, {"hip": Polar(now)}, gyroscope=True) as home:
        await home.until(lambda: home.health().measured_rate_hz)
        assert home.health().link == "streaming"
        assert "no gyroscope" in home.health().problem


async def test_axes_are_turned_into_the_body_frame(bus, now):
    device = Polar(now)
    async with recording(bus, now, {"hip": device}, axes="-y,x,z") as home:
        await home.until_streaming()
    x, y, z = device.all_sent()[1][:, :3].T
    assert np.abs(home.sink.samples("hip").acc_g - np.c_[-y, x, z]).max() < 0.001


async def test_heart_rate_is_recorded_unless_there_is_no_pulse(bus, now):
    device = Polar(now, bpm=0)
    async with recording(bus, now, {"hip": device}) as home:
        await home.until(lambda: home.health().battery_percent)
        await home.run_for(3)
        device.bpm, first_us = 88, now.clock.utc_us()
        await home.run_for(40)
    batches = home.sink.contents("hip", HeartRates)
    time_us = np.concatenate([rates.time_us for rates in batches])
    assert {int(bpm) for rates in batches for bpm in rates.bpm} == {88}
    assert 37 <= len(time_us) <= 41
    assert first_us <= time_us[0] < time_us[-1] <= now.clock.utc_us()


async def test_old_movesense_firmware_gets_no_command_that_could_erase_it(bus, now):
    device = Movesense(now, stock=False)
    async with recording(bus, now, {"hip": device}) as home:
        await home.until_streaming()
        await home.run_for(5)
    assert_all_arrived(home.sink.samples("hip"), device, now)
    assert (home.health().battery_percent, device.violations) == (None, [])


async def test_a_movesense_out_of_request_slots_is_restarted(bus, now):
    device = Movesense(now)
    device.out_of_slots = True
    async with recording(bus, now, {"hip": device}) as home:
        await home.until_streaming()
    assert device.connections == 2


async def test_a_polar_on_its_charger_says_so_and_starts_later(bus, now):
    device = Polar(now, "Sense")
    device.on_charger = True
    async with recording(bus, now, {"hip": device}) as home:
        await home.until(lambda: "on its charger" in (home.health().problem or ""))
        device.on_charger = False
        await home.until_streaming()
        assert home.health().problem is None


async def test_a_polar_that_ends_its_stream_is_started_again(bus, now):
    device = Polar(now)
    async with recording(bus, now, {"hip": device}) as home:
        await home.until_streaming()
        device.streams.clear()
        device.notify(device.CONTROL, bytes([0x01, 2]))
        await home.until(lambda: home.health().problem)
        assert "ended its stream" in home.health().problem
        await home.until_streaming(reconnects=1)


async def test_a_command_without_an_answer_is_reported(bus, now, monkeypatch):
    monkeypatch.setattr(driver, "ANSWER_TIMEOUT_S", 0.02)
    device = Movesense(now)
    device.write = lambda data: None
    async with recording(bus, now, {"hip": device}) as home:
        await home.until(lambda: "did not answer" in (home.health().problem or ""))


@pytest.mark.parametrize("make", [Polar, Movesense, MetaMotion, WitMotion])
async def test_garbled_frames_are_counted_and_dropped(bus, now, make):
    device = make(now)
    async with recording(bus, now, {"hip": device}) as home:
        await home.until_streaming()
        await home.run_for(1)
        stream = next(iter(device.streams))
        count = device.frame_samples(stream)
        (frame,) = device.encode(stream, np.zeros(count, int), np.full((count, 6), 3.0))
        for garbled in (frame[:7], frame[:13], b"\x7f" * 9):
            device.notify(device.DATA, garbled)
            await home.run_for(1)
    samples = home.sink.samples("hip")
    assert (home.health().bad_frames, device.connections) == (3, 1)
    assert np.abs(samples.acc_g - device.all_sent()[1][-len(samples) :, :3]).max() < 0.001
