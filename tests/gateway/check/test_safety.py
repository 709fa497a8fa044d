"""A check loses nobody's log, shows nobody's log, and can be ended at any moment."""

import pytest

from bodyhub_gateway.check import desk, session
from bodyhub_gateway.check.report import exit_status
from tests.support.checks.desk import at_desk, check
from tests.support.checks.replay import outcomes, replay
from tests.support.wearables import MetaMotion, Movesense

MODELS = pytest.mark.parametrize("model", [(Movesense, "Flash"), (MetaMotion, "BMI270")], ids=str)
BRIEFLY = {"skips": ("Lay the", "upright", "wave", "out of range")}
START = {
    Movesense: [b"\6\1/Meas/Acc/52\0", b"\x09\1\3"],
    MetaMotion: [
        bytes.fromhex(command)
        for command in ("0303a702", "0b020304ff60", "0b020304ff24", "0b0101", "03020100", "030101")
    ],
}
STOP = {Movesense: b"\x09\1\2", MetaMotion: bytes.fromhex("0b0100")}


def from_a_patient(model, *, is_logging=True, **options):
    person = at_desk(*model, **options)
    for command in START[model[0]]:
        person.device.write(command)
    person.now.boot_us += 600_000_000
    if not is_logging:
        person.device.write(STOP[model[0]])
    return person


def heard(tape):
    return [bytes.fromhex(event.data) for event in tape.events if event.kind == "notify"]


@MODELS
@pytest.mark.parametrize("is_logging", [True, False])
def test_a_log_that_is_there_is_neither_read_nor_erased_nor_interrupted(model, is_logging):
    person = from_a_patient(model, is_logging=is_logging, skips=("out of range",))
    tape, memory = check(person), person.device.memory
    refusal = next(verdict for verdict in tape.verdicts if verdict.name == "erase")
    assert (refusal.outcome, exit_status(tape.verdicts)) == ("SKIP", 3)
    assert "--erase" in refusal.text
    assert outcomes(tape.verdicts)["axes"] == "PASS"
    assert (memory.freed, memory.transfers, memory.logging) == ([], 0, is_logging)
    person.now.boot_us += 60_000_000
    times_us = memory.held()[0]
    assert max(times_us[1:] - times_us[:-1]) < 100_000
    assert (person.now() - times_us[-1] < 1_000_000) == is_logging


def test_a_memory_that_cannot_be_asked_is_left_alone():
    person = from_a_patient((Movesense, "Flash"), is_logging=False, **BRIEFLY)
    person.device.memory.get = lambda path: (500, b"")
    assert outcomes(check(person).verdicts)["log"] == "FAIL"
    assert not person.device.memory.freed


def test_another_programs_log_is_left_alone():
    person = from_a_patient((MetaMotion,), is_logging=False, **BRIEFLY)
    person.device.write(bytes.fromhex("0b021304ff60"))
    assert "another program's log" in str(check(person).verdicts[0])
    assert not person.device.memory.freed
    assert len(person.device.memory.loggers) == 3


@MODELS
def test_with_the_flag_it_is_erased_unread_and_the_sensor_logs_afterwards(model):
    person = from_a_patient(model, **BRIEFLY)
    began_us, memory = person.now(), person.device.memory
    transfers = []
    memory.on_free = lambda freed: transfers.append(memory.transfers)
    assert outcomes(check(person, may_erase=True).verdicts)["log"] == "PASS"
    assert (transfers[0], memory.freed[0].cause) == (0, "erased")
    assert memory.freed[0].true_us[-1] > began_us
    person.now.boot_us += 60_000_000
    assert memory.logging
    assert len(memory.held()[0]) == pytest.approx(3100, abs=200)


@MODELS
def test_a_log_that_outlasts_its_erasure_is_not_fetched(model):
    person = from_a_patient(model, **BRIEFLY)
    memory = person.device.memory
    memory._erase, memory._drop = lambda _: 200, lambda _: None
    assert outcomes(check(person, may_erase=True).verdicts)["erase"] == "FAIL"
    assert (memory.transfers, memory.logging) == (0, True)


@pytest.mark.parametrize(
    ("model", "piece"), [((Movesense, "Flash"), b"\2\x6e\0\0\0\0"), ((MetaMotion,), b"\x0b\7")]
)
def test_the_rest_of_an_earlier_download_stays_out_of_the_file(model, piece):
    person = from_a_patient(model, skips=("upright", "out of range"))
    device, sent = person.device, []
    person.on["Listening"] = lambda: sent.append(device.notify(device.DATA, piece + b"a patient"))
    assert not any(b"a patient" in data for data in heard(check(person)))
    assert sent == [True]


@MODELS
@pytest.mark.parametrize("moment", ["Trying its memory", "PASS  erase", "Fetching"])
def test_an_interrupted_check_leaves_a_logging_sensor_logging(model, moment):
    person = from_a_patient(model, skips=("Lay the", "upright", "wave"), stops_at=moment)
    tape = check(person, may_erase=True)
    assert exit_status(tape.verdicts) == 3
    assert outcomes(tape.verdicts)["fetch"] == "SKIP"
    person.now.boot_us += 60_000_000
    assert person.now() - person.device.memory.held()[0][-1] < 1_000_000
    assert outcomes(replay(tape)) == outcomes(tape.verdicts)


def test_an_interruption_in_a_download_that_paused_the_logging_resumes_it():
    person = from_a_patient((Movesense, "Flash"), skips=("upright",), quirks={"busy_while_logging"})
    memory, begin = person.device.memory, person.device.memory.begin_transfer

    def interrupt(pieces):
        begin(pieces)
        person.stop.set()

    person.on["Fetching"] = lambda: setattr(memory, "begin_transfer", interrupt)
    tape = check(person, may_erase=True)
    assert outcomes(tape.verdicts)["fetch"] == "SKIP"
    assert memory.logging


def test_a_memory_that_is_busy_after_a_download_is_restarted_and_put_back():
    person = from_a_patient((Movesense, "Flash"), skips=("upright",), quirks={"busy_after_fetch"})
    person.device.memory._fetched = True
    assert outcomes(check(person, may_erase=True).verdicts)["fetch"] == "PASS"
    assert person.device.memory.logging
    assert len(person.device.memory.held()[0]) < 52


def test_a_sensor_that_is_out_of_reach_at_the_end_logs_on_and_the_installer_is_told():
    person = from_a_patient((Movesense, "Flash"), skips=("Lay the", "upright", "wave"))
    person.on["(away)"] = lambda: (person.stop.set(), setattr(person.device, "on", False))
    check(person, may_erase=True)
    assert person.device.memory.logging
    assert "That failed: Not found" in person.said[-1]


def test_a_forgotten_check_ends(monkeypatch):
    monkeypatch.setattr(session, "LONGEST_S", 10)
    assert set(outcomes(check(at_desk(Movesense)).verdicts).values()) == {"SKIP"}


def test_a_bug_in_a_step_is_a_failure_and_the_sensor_is_still_put_back(monkeypatch):
    monkeypatch.setattr(desk.Desk, "walk", None)
    person = at_desk(Movesense, "Flash", **BRIEFLY)
    assert exit_status(check(person).verdicts) == 1
    assert not person.device.memory.logging
