"""Each make's start-up and stream, through bleak's real BlueZ backend."""

from functools import partial

import numpy as np
import pytest

from bodyhub_gateway import backoff
from bodyhub_gateway.config import MAKES
from bodyhub_gateway.sensors import driver, wearable
from bodyhub_gateway.sensors.makes import DRIVERS
from bodyhub_gateway.sensors.wearable import RETRY_S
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
    "Verity Sense at 26 Hz": (partial(Polar, model="Sense"), {"rate_hz": 25}, (26, 8, "3.1.1")),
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


async def test_a_make_that_cannot_log_streams_and_says_so(bus, now):
    async with recording(bus, now, {"hip": Polar(now)}, logging=True) as home:
        await home.until_streaming()
        assert "records nothing out of range" in home.health().problem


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


async def pass_minutes(home, minutes):
    for _ in range(minutes * 12):
        home.now.boot_us += 5_000_000
        await home.bluez.poll()


async def test_a_verity_sense_without_a_pulse_stays_on_also_without_the_gateway(bus, now):
    device = Polar(now, "Sense", bpm=0)
    async with recording(bus, now, {"hip": device}) as home:
        await home.until_streaming()
        await pass_minutes(home, 11)
        assert (device.on, device.connections, home.health().problem) == (True, 1, None)
    await pass_minutes(home, 11)
    async with recording(bus, now, {"hip": device}) as home:
        assert device.on
        await home.until_streaming()
        assert (home.health().problem, device.violations) == (None, [])


async def test_a_verity_sense_gives_heart_rate_outside_sdk_mode_until_it_powers_off(bus, now):
    device = Polar(now, "Sense", bpm=70)
    device.sdk_mode = True
    async with recording(bus, now, {"hip": device}, sdk_mode=False) as home:
        await home.until(lambda: home.sink.contents("hip", HeartRates))
        device.bpm = 0
        await pass_minutes(home, 11)
        await home.until(lambda: "Press the button" in (home.health().problem or ""))


async def test_streams_left_running_do_not_keep_a_verity_sense_from_sdk_mode(bus, now):
    device = Polar(now, "Sense")
    device.start("acc", 52)
    device.start("gyro", 52)
    async with recording(bus, now, {"hip": device}) as home:
        await home.until_streaming()
        assert (device.sdk_mode, device.connections, home.health().problem) == (True, 1, None)


@pytest.mark.parametrize(
    ("state", "remedy"),
    [({"has_sdk_mode": False}, "Update it"), ({"recording": True}, "off and on")],
)
async def test_a_verity_sense_that_will_power_off_streams_and_says_so(bus, now, state, remedy):
    device = Polar(now, "Sense")
    vars(device).update(state)
    async with recording(bus, now, {"hip": device}) as home:
        await home.until_streaming()
        assert "switches itself off after 10 minutes" in home.health().problem
        assert (remedy in home.health().problem, device.violations) == (True, [])


async def test_a_flapping_movesense_is_reconnected_before_it_powers_off(bus, now, monkeypatch):
    class SimulatedBackoff(backoff.Backoff):
        def next_s(self):
            """The real pauses at their longest, spent on the simulated clock."""
            now.boot_us += round(super().next_s() * 1e6)
            return 0

    monkeypatch.setattr(backoff.random, "uniform", max)
    monkeypatch.setattr(wearable, "RETRY_S", RETRY_S)
    monkeypatch.setattr(wearable, "Backoff", SimulatedBackoff)
    device = Movesense(now, stock=False)
    async with recording(bus, now, {"hip": device}) as home:
        for drops in range(9):
            await home.until(lambda n=drops: not device.on or device.connections > n)
            assert device.on
            await home.until_streaming(reconnects=drops)
            home.bluez.drop(device)


async def test_a_movesense_that_powered_off_while_away_says_how_to_wake_it(bus, now):
    device = Movesense(now, stock=False)
    async with recording(bus, now, {"hip": device}) as home:
        await home.until_streaming()
        device.in_range = False
        home.bluez.drop(device)
        await pass_minutes(home, 2)
        device.in_range = True
        await home.until(lambda: "Not found" in (home.health().problem or ""))
        assert (device.on, "a finger on each stud" in home.health().problem) == (False, True)
        device.switch_on()
        await home.until_streaming(reconnects=1)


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
