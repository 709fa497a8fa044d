"""One recording given twice is refused by its content. Counts are read by their scale."""

import gzip

import pytest

import bodyhub
from bodyhub_cloud.cli import main
from tests.support.recording_files import START, as_counts, signal, table

SIGNAL = signal(30, 25, per_g=200)
WHEN = {"start": START, "rate_hz": 25}


@pytest.fixture
def saved(tmp_path):
    def save(name, text):
        (tmp_path / name).write_bytes(gzip.compress(text.encode()))
        return tmp_path / name

    return save


@pytest.mark.parametrize("second", ["hip", "thigh"])
def test_a_copy_in_any_form_is_refused(saved, second):
    path = saved("a", table(SIGNAL))
    resaved = saved(
        "b", table(SIGNAL, "t;x;y;z", lambda m: m.timestamp(), scale=1000, separator=";")
    )
    for copy in (path, resaved, bodyhub.read(path), SIGNAL.acc_g):
        with pytest.raises(bodyhub.BodyhubError, match=r"same recording.* given twice"):
            bodyhub.classify([("hip", path), (second, copy)], **WHEN)


def test_the_command_refuses_it_too(saved, capsys):
    path = saved("a", table(SIGNAL))
    assert main(["classify", "--sensor", f"hip={path}", "--sensor", f"thigh={path}"]) == 2
    assert "given twice, for the placements hip and thigh" in capsys.readouterr().err


def test_an_interim_download_may_share_the_full_one_s_placement_only():
    interim, full = SIGNAL.acc_g[:400], SIGNAL.acc_g
    assert len(bodyhub.classify([("hip", interim), ("hip", full)], **WHEN).epochs) == 6
    with pytest.raises(bodyhub.BodyhubError, match="given twice"):
        bodyhub.classify({"thigh": interim, "hip": full}, **WHEN)


def test_two_sensors_that_only_start_alike_are_both_read():
    other = SIGNAL.acc_g.copy()
    other[-20:] += 0.01
    assert len(bodyhub.classify({"hip": SIGNAL.acc_g, "thigh": other}, **WHEN).epochs) == 6


def test_scale_and_offset_reach_the_command_and_both_functions(saved, capsys):
    counts = as_counts(SIGNAL, 200, 2048)
    path, in_g = saved("counts", table(counts, number="{:.0f}")), saved("g", table(SIGNAL))
    assert (bodyhub.read(path, scale=200, offset=[2048] * 3) == bodyhub.read(in_g)).all()
    profile = bodyhub.classify({"hip": counts.acc_g}, scale=200, offset=2048, **WHEN)
    assert profile.to_dict()["days"] == bodyhub.classify({"hip": in_g}).to_dict()["days"]
    assert main(["classify", "--sensor", f"hip={in_g}"]) == 0
    expected = capsys.readouterr().out
    assert main(["classify", "--sensor", f"hip={path}", "--scale", "200", "--offset", "2048"]) == 0
    assert capsys.readouterr().out == expected


@pytest.mark.parametrize("scale", [0, "1,5", "nan", [], {}])
def test_a_scale_that_is_no_number_is_refused(scale):
    with pytest.raises(bodyhub.BodyhubError, match="`scale` is"):
        bodyhub.read("absent.csv", scale=scale)
