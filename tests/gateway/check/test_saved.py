"""Saved checks. A file from real hardware is tested by putting it in the folder `saved`."""

import gzip
import random
from pathlib import Path

import pytest
from msgspec.structs import replace

from bodyhub_gateway.check.tape import encode_tape, read_tape
from bodyhub_gateway.errors import ConfigError
from bodyhub_gateway.sensors import metamotion, movesense
from tests.support.checks.desk import at_desk, check
from tests.support.checks.replay import DivergedError, outcomes, replay
from tests.support.wearables import MetaMotion, Movesense, Polar, WitMotion

SAVED = sorted((Path(__file__).parent / "saved").iterdir())


@pytest.mark.parametrize("path", SAVED, ids=lambda path: path.name)
def test_a_saved_check_gets_the_verdicts_that_it_got_on_the_day(path):
    tape = read_tape(path)
    assert outcomes(tape.verdicts).items() <= outcomes(replay(tape)).items()


@pytest.mark.parametrize(
    "model", [(Movesense, "Flash"), (MetaMotion, "BMI160"), (Polar,), (WitMotion,)], ids=str
)
def test_a_check_on_a_busy_machine_is_saved_and_replayed(model, tmp_path):
    tape = check(at_desk(*model, skips=("pulse",)), late_s=0.02)
    (tmp_path / "file").write_bytes(encode_tape(tape))
    assert "FAIL" not in outcomes(tape.verdicts).values()
    assert outcomes(replay(read_tape(tmp_path / "file"))) == outcomes(tape.verdicts)


def test_a_replay_notices_a_driver_that_decodes_differently(monkeypatch):
    tape = check(at_desk(MetaMotion, stops_at="upright"))
    monkeypatch.setitem(metamotion._COUNTS_PER_FULL_SCALE, metamotion.ACC, 16384)
    assert outcomes(tape.verdicts)["gravity"] == "PASS"
    assert outcomes(replay(replace(tape, verdicts=[])))["gravity"] == "FAIL"


def test_a_replay_notices_a_driver_that_says_something_else(monkeypatch):
    tape = check(at_desk(Movesense, stops_at="upright"))
    monkeypatch.setattr(movesense, "encode_request", lambda code, ref, _: bytes([code, ref]))
    with pytest.raises(DivergedError, match="The tape has"):
        replay(tape)


def test_a_file_that_is_newer_or_damaged_is_refused_with_the_remedy(tmp_path):
    path, tape = tmp_path / "file", check(at_desk(Polar, stops_at="Lay"))
    path.write_bytes(encode_tape(replace(tape, version=2, events=None)))
    with pytest.raises(ConfigError, match=r"version 2.*Upgrade"):
        read_tape(path)
    whole, chance = encode_tape(tape), random.Random(1)
    for _ in range(50):
        cut = chance.randrange(11, len(whole) - 1)
        text = gzip.decompress(whole)[:cut] + chance.randbytes(3)
        for content in (whole[:cut], whole[:cut] + chance.randbytes(9), gzip.compress(text)):
            path.write_bytes(content)
            with pytest.raises(ConfigError, match="Copy it again"):
                read_tape(path)
