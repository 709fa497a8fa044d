"""Each verdict passes on a sound emulator, and fails on one with its fault."""

import numpy as np
import pytest

from bodyhub_gateway.check import measures
from bodyhub_gateway.check.report import exit_status
from bodyhub_shared.samples import Samples
from tests.support.checks.desk import at_desk, check
from tests.support.checks.replay import outcomes, replay
from tests.support.wearables import MetaMotion, Movesense, Polar, WitMotion

NO_POSTURES = ("upright",)
ONLY_DESK = {"skips": ("out of range", "pulse"), "stops_at": "Trying its memory"}


def named(tape, outcome):
    return {verdict.name: verdict.text for verdict in tape.verdicts if verdict.outcome == outcome}


@pytest.mark.parametrize("model", [(Movesense, "Flash"), (MetaMotion, "BMI270")], ids=str)
def test_a_sound_logger_passes_everything_and_is_left_as_it_was_found(model):
    person = at_desk(*model)
    tape, memory = check(person, gyroscope=True), person.device.memory
    passed = named(tape, "PASS")
    assert (exit_status(tape.verdicts), len(passed)) == (0, 15 + (model[0] is MetaMotion))
    assert '`axes = "-y,x,z"`' in passed["axes"]
    assert not (memory.logging)
    assert not (len(memory.held()[0]))
    assert not (person.device.violations)
    assert not person.device.streams
    assert not (model[0] is MetaMotion and person.device.sampling(3))


def test_the_time_to_fetch_an_outing_follows_from_the_speed_of_the_link():
    person = at_desk(Movesense, "Flash", skips=NO_POSTURES)
    person.device.memory.bytes_per_s = 5000
    minutes = int(named(check(person), "PASS")["speed"].split()[-2])
    logged_bytes_per_s = 52 / 4 * 54  # and the stream takes as much of the link
    assert minutes == pytest.approx(480 * logged_bytes_per_s / (5000 - logged_bytes_per_s), rel=0.1)


@pytest.mark.parametrize("model", [(Polar, "Sense"), (WitMotion,)], ids=str)
def test_a_make_without_a_log_skips_those_steps_and_the_status_says_so(model):
    tape = check(at_desk(*model), gyroscope=True)
    assert named(tape, "SKIP").keys() == {"log", "fetch"}
    assert "only streams" in named(tape, "SKIP")["log"]
    assert exit_status(tape.verdicts) == 3


def garble(person):
    person.on["Listening"] = lambda: setattr(person.device, "encode", encode)
    sound = person.device.encode

    def encode(*frame):
        return [*sound(*frame), b"\2\1"]


def setting(**values):
    return lambda person: vars(person.device).update(values)


def gains(*factors):
    return lambda person: setattr(person, "gains", np.array(factors))


@pytest.mark.parametrize(
    ("model", "fault", "name", "words"),
    [
        ((Movesense,), setting(in_range=False), "stream", "finger on each stud"),
        ((Polar,), setting(silent=True), "stream", "sends no data"),
        ((Polar,), setting(on_charger=True), "stream", "charger"),
        ((Polar, "Sense"), setting(has_sdk_mode=False), "stream", "no SDK mode"),
        ((Polar,), garble, "stream", "garbled"),
        ((Polar,), setting(rate_factor=0.8), "rate", "when set to 50 Hz"),
        ((Polar,), gains(2, 2, 2, 1, 1, 1), "gravity", "2.00 g"),
        ((Polar,), setting(battery_percent=9), "battery", "Charge"),
        ((Polar,), setting(battery_percent=255), "battery", "tells no charge"),
        ((Polar,), gains(-1, 1, 1, 1, 1, 1), "axes", '"-y,-x,z"`, a mirror image'),
        ((Polar,), setting(), "gyroscope", "sends no rotation"),
        ((MetaMotion,), gains(1, 1, 1, 2, 2, 2), "gyroscope", "degrees"),
    ],
)
def test_a_fault_at_the_desk_fails_its_verdict(model, fault, name, words):
    person = at_desk(*model, **ONLY_DESK)
    fault(person)
    tape = check(person, gyroscope=name == "gyroscope")
    assert named(tape, "FAIL").keys() == {name}
    assert words in named(tape, "FAIL")[name]
    assert exit_status(tape.verdicts) == 1


def test_a_verity_sense_that_powers_off_without_a_pulse_fails():
    person = at_desk(Polar, "Sense", skips=("upright", "out of range"))
    assert named(check(person, sdk_mode=False), "FAIL").keys() == {"stays on"}


def quirk(name):
    return lambda person: person.device.quirks.add(name)


def memory(**values):
    return lambda person: vars(person.device.memory).update(values)


def stops_when_away(person):
    person.on["(away)"] = person.device.memory.stop


def stamps_its_log_late(person):
    start = person.device.memory._start

    def late():
        start()
        person.device.memory._open.clock_us += 80_000

    person.device.memory._start = late


def logs_at_another_scale(person):
    person.on["(away)"] = lambda: setattr(person.device, "values", lambda i: 2 * person._motion(i))


@pytest.mark.parametrize(
    ("model", "fault", "names"),
    [
        ((Movesense, "Flash"), quirk("powers_off_while_logging"), {"comes back", "fetch"}),
        ((Movesense, "HR2"), setting(), {"log"}),
        ((Movesense, "Flash"), quirk("compressed"), {"log"}),
        ((Movesense, "Flash"), stops_when_away, {"fetch"}),
        ((Movesense, "Flash"), logs_at_another_scale, {"fetch", "timing"}),
        ((Movesense, "Flash"), stamps_its_log_late, {"timing"}),
        ((Movesense, "Flash"), memory(bytes_per_s=1300), {"speed"}),
        ((Movesense, "Flash"), quirk("stream_pauses"), {"live"}),
        ((Movesense, "Flash"), quirk("busy_while_logging"), {"no pause"}),
        ((Movesense, "Flash"), quirk("busy_after_fetch"), {"no reboot"}),
        ((MetaMotion,), quirk("no_readout_while_logging"), {"no pause"}),
        ((MetaMotion,), quirk("forgets_unconfirmed"), {"page again"}),
        ((MetaMotion,), quirk("no_stream_while_logging"), {"log"}),
        ((MetaMotion,), memory(capacity_entries=8 * 2**20), {"capacity"}),
    ],
)
def test_a_fault_of_the_memory_fails_its_verdict_and_does_so_again_in_a_replay(model, fault, names):
    person = at_desk(*model, skips=NO_POSTURES, away_s=() if "capacity" in names else (80,))
    fault(person)
    tape = check(person)
    assert named(tape, "FAIL").keys() == names
    assert outcomes(replay(tape)) == outcomes(tape.verdicts)


def test_axes_that_differ_from_the_configuration_fail_with_the_value_to_set():
    tape = check(at_desk(Polar, **ONLY_DESK), is_configured=True)
    assert 'Set `axes = "-y,x,z"`' in named(tape, "FAIL")["axes"]
    tape = check(at_desk(Polar, **ONLY_DESK), is_configured=True, axes="-y +x z")
    assert "axes" in named(tape, "PASS")


def test_a_posture_that_is_held_wrongly_is_asked_for_again():
    person = at_desk(Polar, **ONLY_DESK)
    person.postures["upright"].insert(0, (1, -1, 0))
    person.postures["on their back"].insert(0, (0, -1, 0))
    person.postures["left side"].insert(0, (-1, 0, 0))
    assert '"-y,x,z"' in named(check(person), "PASS")["axes"]
    for hint in ("tilted", "same axis", "other side"):
        assert sum(hint in text for text in person.said) == 1


def test_what_the_installer_spoils_is_not_judged():
    person = at_desk(Movesense, "Flash", skips=("wave",), away_s=(0, 40, 40))
    person.postures["upright"] = [(1, 1, 1)]
    person.on["Listening"] = lambda: person.say("Wave it")
    tape = check(person)
    assert named(tape, "SKIP").keys() == {"gravity", "axes", "comes back", "timing"}
    assert sum("Go further" in text for text in person.said) == 3
    assert exit_status(tape.verdicts) == 3


def test_a_second_walk_that_goes_far_enough_passes():
    tape = check(at_desk(Movesense, "Flash", away_s=(30, 80)))
    assert exit_status(tape.verdicts) == 0


def test_a_sensor_that_never_left_is_not_said_to_have_been_fetched():
    tape = check(at_desk(Movesense, "Flash", skips=NO_POSTURES, away_s=(0,)))
    assert {"comes back", "fetch", "timing", "speed"} <= named(tape, "SKIP").keys()


@pytest.mark.parametrize("lag_us", [-400_000, -60_000, 0, 28_000])
def test_the_lag_is_found_in_a_noisy_and_nearly_periodic_movement(lag_us):
    random, time_us = np.random.default_rng(3), np.arange(0, 12_000_000, 20_000)
    phase = np.cumsum(0.25 + 0.02 * np.sin(np.arange(600) / 40))[:, None] + np.arange(3)

    def record(time_us):
        return Samples(time_us, np.sin(phase) + random.normal(0, 0.01, (600, 3)))

    lags_us = measures.lags_us(record(time_us + lag_us)[150:450], record(time_us))
    assert lags_us
    assert lags_us == pytest.approx([lag_us] * len(lags_us), abs=4000)
