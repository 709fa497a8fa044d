import shutil

import numpy as np
import pytest

from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.training.datasets import DatasetError, cached_arrays, load_public
from bodyhub_shared.placements import Placement
from tests.support.public_sets import copy_part

HARTH_HEADER = "timestamp,back_x,back_y,back_z,thigh_x,thigh_y,thigh_z,label\n"


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)


def harth_rows(milliseconds, label=3, extra=""):
    return "".join(
        f"2019-01-12 00:00:00.{ms:03},{extra}-1,0.25,0.5,-1,0.25,0.5,{label}\n"
        for ms in milliseconds
    )


def median_g(dataset, placement, activity, left=False):
    tracks = [track for _, track in dataset.tracks(placement) if track.left == left]
    return np.median(np.concatenate([t.samples.acc_g[t.activity == activity] for t in tracks]), 0)


@pytest.mark.parametrize(
    ("name", "pattern", "person", "rate_hz"),
    [
        ("hapt", "exp01|labels", "hapt/01", 50),
        ("harth", "S023", "harth/S023", 50),
        ("har70plus", "505", "har70plus/505", 50),
        ("usc_had", "Subject1/a[189]t1", "usc_had/01", 100),
        ("dsads", "a0[129]/p2/s0[12]", "dsads/2", 25),
        ("hugadb", "various_01_0[0-4]", "hugadb/01", 59),
        ("umafall", "Subject_01", "umafall/01", 20),
    ],
)
def test_each_public_set_is_read_in_the_body_frame(
    public_data, tmp_path, name, pattern, person, rate_hz
):
    copy_part(public_data, name, pattern, tmp_path)
    dataset = load_public(name, tmp_path)
    assert list(dataset.people) == [person]
    for track in (track for recording in dataset.recordings for track in recording.tracks):
        assert np.median(np.diff(track.samples.time_us)) == pytest.approx(1e6 / rate_hz, rel=0.05)
        walking = median_g(dataset, track.placement, Activity.WALKING, track.left)
        assert walking[0] == pytest.approx(1, abs=0.2)
        if track.placement is Placement.THIGH:  # seated, the front of the thigh faces up
            assert median_g(dataset, track.placement, Activity.SITTING, track.left)[2] > 0.7


@pytest.mark.parametrize(
    ("name", "pattern", "facts"),
    [("usc_had", "Subject1/a1t1", (164, 43)), ("umafall", "Subject_01", (156, 76))],
)
def test_height_and_mass_come_from_the_files(public_data, tmp_path, name, pattern, facts):
    (person,) = load_public(name, copy_part(public_data, name, pattern, tmp_path)).people.values()
    assert (person.height_cm, person.mass_kg) == facts


def test_hapt_spans_count_from_one_and_rotation_becomes_degrees(tmp_path):
    write(tmp_path / "RawData/acc_exp01_user07.txt", "1 0 0\n" * 6)
    write(tmp_path / "RawData/gyro_exp01_user07.txt", f"{np.pi} 0 0\n" * 6)
    write(tmp_path / "RawData/labels.txt", "1 7 5 2 3\n1 7 8 4 4\n1 7 2 5 6\n2 7 1 1 6\n")
    (track,) = load_public("hapt", tmp_path).recordings[0].tracks
    assert track.source_label.tolist() == [0, 5, 5, 8, 2, 2]
    unknown, standing, up = Activity.UNKNOWN, Activity.STANDING, Activity.STAIRS_UP
    assert track.activity.tolist() == [unknown, standing, standing, unknown, up, up]
    assert track.samples.gyro_dps[0] == pytest.approx([180, 0, 0])


def test_harth_with_an_index_column_another_rate_and_a_clock_that_restarts(tmp_path):
    header = HARTH_HEADER.replace("timestamp", "timestamp,index")
    rows = harth_rows([0, 10, 20], extra="9,") + harth_rows([0, 10], 130, "9,")
    write(tmp_path / "harth/S015.csv", header + rows)
    first, second = load_public("harth", tmp_path).recordings
    back, thigh = first.tracks
    assert back.samples.acc_g.tolist() == [[1, -0.25, 0.5]] * 3
    assert thigh.samples.acc_g.tolist() == [[1, 0.25, -0.5]] * 3
    assert (back.rate_hz, back.activity[0]) == (100, Activity.STANDING)
    assert second.tracks[0].activity.tolist() == [Activity.CYCLING] * 2


@pytest.mark.parametrize("version", ["v1_going_up", "v2_various"])
def test_hugadb_with_all_its_columns(tmp_path, version):
    sites = ("rf", "rs", "rt", "lf", "ls", "lt")
    names = [f"{kind}_{site}_{a}" for site in sites for kind in ("acc", "gyro") for a in "xyz"]
    row = "\t".join(str(1024 * (i // 3 + 1) + i % 3) for i in range(36)) + "\t127\t127\t3\r\n"
    header = "#Activity\tgoing_up\r\n#ActivityID\t3\r\n#Date 01\r\n" + "\t".join(names)
    write(tmp_path / f"HuGaDB_{version}_03_00.txt", f"{header}\tEMG_r\tEMG_l\tact\r\n{row * 2}")
    shin, thigh, left_shin = load_public("hugadb", tmp_path).recordings[0].tracks
    assert (shin.samples.acc_g[0] * 16384).tolist() == [-3072, -3073, 3074]
    assert (thigh.samples.acc_g[0, 0], left_shin.samples.acc_g[0, 0]) == (-5 / 16, -9 / 16)
    assert (left_shin.left, shin.left, shin.activity[0]) == (True, False, Activity.STAIRS_UP)


def test_dsads_leaves_gaps_for_padding_and_for_missing_segments(tmp_path):
    row, padding = ",".join(map(str, range(1, 46))) + "\n", ",".join("0" * 45) + "\n"
    write(tmp_path / "data/a17/p1/s01.txt", row * 100 + padding * 25)
    write(tmp_path / "data/a17/p1/s03.txt", row * 125)
    chest, right, left = load_public("dsads", tmp_path).recordings[0].tracks
    assert (len(chest.samples), np.diff(chest.samples.time_us).max()) == (225, 6_040_000)
    assert right.samples.acc_g[0] * 9.80665 == pytest.approx([-28, 30, 29])
    assert left.samples.acc_g[0] * 9.80665 == pytest.approx([-37, -39, -38])
    assert set(right.activity) == {Activity.ROWING}


def test_umafall_with_other_sensors_falls_and_an_upside_down_trial(tmp_path):
    rows = "".join(
        f"{50 * i};{i};{-1 if kind == 0 else 9};0.25;0.5;{kind};{sensor}\n"
        for sensor in range(5)
        for kind in range(3)
        for i in range(40)
    )
    for trial in ("ADL_Jogging_1_2016", "Fall_forwardFall_1_2016"):
        write(tmp_path / f"UMAFall_Subject_05_{trial}.csv", f"% Height(cm): 170 \n\n{rows}")
    (recording,) = load_public("umafall", tmp_path).recordings
    assert [track.placement for track in recording.tracks] == [Placement.HIP, Placement.ANKLE]
    assert recording.tracks[1].samples.acc_g.tolist() == [[1, -0.25, 0.5]] * 40
    assert (recording.person.height_cm, recording.person.bmi) == (170, None)


def test_a_set_is_found_under_its_download_name_and_litter_is_ignored(tmp_path):
    write(tmp_path / "unpacked/har70plus/501.csv", HARTH_HEADER + harth_rows([0, 20]))
    write(tmp_path / "unpacked/__MACOSX/har70plus/502.csv", "litter")
    archive = tmp_path / "downloads/HAR70 (1).zip"
    shutil.make_archive(archive.with_suffix(""), "zip", tmp_path / "unpacked")
    for path in (archive, archive.parent, tmp_path / "unpacked"):
        assert list(load_public("har70plus", path).people) == ["har70plus/501"]


def test_changed_files_are_read_again(tmp_path):
    for count in (2, 3):
        write(tmp_path / "S001.csv", HARTH_HEADER + harth_rows(range(0, 20 * count, 20)))
        assert len(load_public("harth", tmp_path).recordings[0].tracks[0].samples) == count


@pytest.mark.parametrize(
    ("name", "file", "content", "message"),
    [
        ("harth", "S001.csv", "", "cannot read S001.csv"),
        ("harth", "S001.csv", HARTH_HEADER, "no timed samples"),
        ("harth", "S001.csv", "timestamp,x\n2019-01-12,1\n", "back_x"),
        ("harth", "S001.csv", HARTH_HEADER + harth_rows([0, 20], 999), "label outside"),
        ("harth", "notes.txt", "", "does not hold the HARTH data set"),
        ("harth", "harth.zip", "PK cut short", "not a whole zip"),
        ("hapt", "acc_exp01_user01.txt", "1 0 0\n", "lacks labels.txt"),
        ("usc_had", "Subject1/a1t1.mat", "not MATLAB" * 30, "cannot read Subject1/a1t1.mat"),
        ("usc_had", "Subject1/a1t1.mat", "", "cannot read Subject1/a1t1.mat"),
        ("dsads", "a01/p1/s01.txt", "1," * 44 + "1\n", "1 rows instead of 125"),
        ("dsads", "a01/p1/s01.txt", ("nan," * 44 + "1\n") * 125, "not numbers"),
        ("hugadb", "HuGaDB_v2_various_01_00.txt", "act\n1\n", "no column acc_rs_x"),
        ("umafall", "UMAFall_Subject_01_ADL_Walking_1_x.csv", "% empty\n", "no samples"),
        ("pamap", "notes.txt", "", "not a public set"),
    ],
    ids=lambda value: value[:24],
)
def test_a_damaged_set_is_refused_with_the_cause(tmp_path, name, file, content, message):
    write(tmp_path / file, content)
    with pytest.raises(DatasetError, match=message) as refusal:
        load_public(name, tmp_path)
    assert refusal.value.remedy


def test_the_cache_is_used_and_survives_damage(tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("BODYHUB_CACHE", str(tmp_path))
    calls = iter(range(9))

    def fetch(key):
        return cached_arrays("test", key, lambda: {"call": np.array(next(calls))})["call"]

    assert [fetch("a"), fetch("a")] == [0, 0]
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(entry.read_bytes()[:100])
    assert [fetch("a"), fetch("a"), fetch("b")] == [1, 1, 2]
    np.savez(entry, call=np.array({"pickled": True}, dtype=object))
    assert fetch("a") == 3
    monkeypatch.setenv("BODYHUB_CACHE", str(entry))
    assert fetch("a") == 4
    assert "Set BODYHUB_CACHE" in caplog.text
