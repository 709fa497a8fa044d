"""`import bodyhub`, on simulated recordings."""

import csv
import doctest
import json
import pickle
from datetime import UTC, datetime
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import bodyhub
from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.cli import main
from bodyhub_cloud.clinic.exports.log_values import field_names
from bodyhub_cloud.core.clock import DAY_US, to_us
from bodyhub_cloud.offline.wording import reword
from bodyhub_cloud.recordings import write_plain
from bodyhub_cloud.storage.log import Series
from tests.support.pipeline import assert_same_rows, simulated_runs

START = datetime(2026, 3, 2, 8, tzinfo=UTC)
PLAN = [(Activity.SITTING, 5), (Activity.WALKING, 5)]
WEARER = {"tz": "Europe/Oslo", "weight_kg": 118, "height_cm": 166}


@pytest.fixture(autouse=True)
def _hip_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_plain(simulated_runs(to_us(START), PLAN), Path("hip.csv"))


def xyz(recording):
    return np.column_stack([recording[axis] for axis in "xyz"])


def local(recording):
    frame = recording.to_pandas(tz="Europe/Oslo")
    return frame.assign(time=frame["time"].dt.tz_localize(None))


def since_1970(recording, unit):
    return (recording["time"] - np.datetime64(0, "us")) / np.timedelta64(1, unit)


def test_the_examples_of_the_manual_run():
    page = Path(__file__).parents[3] / "docs/researchers/python.md"
    outcome = doctest.testfile(str(page), module_relative=False, encoding="utf-8")
    assert (outcome.failed, outcome.attempted) == (0, page.read_text().count(">>> "))


def test_the_columns_and_figures_are_the_command_s(capsys):
    write_plain(simulated_runs(to_us(START) + 2 * DAY_US, PLAN), Path("later.csv"))
    profile = bodyhub.classify([("hip", "hip.csv"), ("Waist", Path("later.csv"))], **WEARER)
    flags = "--tz Europe/Oslo --weight-kg 118 --height-cm 166 --json --epochs out.csv --details"
    sensors = "--sensor hip=hip.csv --sensor hip=later.csv"
    assert main(["classify", *sensors.split(), *flags.split()]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert profile.to_dict() == printed

    with Path("out.csv").open() as file:
        header, *rows = csv.reader(file)
    assert profile.epochs.columns == tuple(header)
    for name, cells in zip(header, zip(*rows, strict=True), strict=True):
        column = profile.epochs[name]
        if name == "time":
            cells = [cell.removesuffix("+00:00") for cell in cells]
        elif column.dtype.kind == "f":
            cells = [cell or "nan" for cell in cells]
        np.testing.assert_array_equal(column, np.array(cells).astype(column.dtype), name)

    first, empty, _ = profile.days
    assert (first["steps"], first["kcal"]) == tuple(
        printed["days"][0][k] for k in ("steps", "kcal")
    )
    assert first["walking_minutes"] == printed["days"][0]["minutes"]["walking"] == 5
    assert (str(empty["date"]), empty["no_data_minutes"]) == ("2026-03-03", 1440)
    assert np.isnan([empty["steps"], empty["kcal"], empty["rest_minutes"]]).all()
    assert np.isnat(empty["rest_start"])
    assert (*profile.minutes.columns, "sources") == tuple(field_names(Series.MINUTES))
    assert (profile.minutes["wear_s"] * 100).max() == 6000


def test_results_are_one_call_from_a_frame_and_can_cross_processes():
    profile = pickle.loads(pickle.dumps(bodyhub.classify({"hip": "hip.csv"})))
    for records in (profile.epochs, profile.minutes, profile.days):
        for frame in (records.to_pandas(), pd.DataFrame(records)):
            assert (tuple(frame.columns), len(frame)) == (records.columns, len(records))
    assert profile.epochs.to_pandas()["time"][0] == START
    assert profile.epochs.to_pandas(tz="Asia/Tokyo")["time"][0].hour == 17
    assert profile.epochs.to_pandas()["kcal"].isna().all()
    assert type(profile.days["steps"].sum()) is np.float64


@pytest.mark.parametrize(
    ("held", "options"),
    [
        (lambda r: r, {}),
        (lambda r: r, {"units": "mg", "columns": "1,2,3,4"}),  # those are for another sensor's file
        (lambda r: r.to_pandas(), {}),
        (lambda r: r.to_pandas(tz="Asia/Tokyo").set_index("time"), {}),
        (local, {}),
        (lambda r: local(r).set_index("time").add_prefix("acc_") * 9.80665, {}),
        (lambda r: r.to_pandas().set_axis(list("tabc"), axis=1), {"columns": list("tabc")}),
        (lambda r: pa.Table.from_pandas(r.to_pandas()), {}),
        (lambda r: r.to_pandas().rename(columns={"time": "Timestamp"}), {}),
        (lambda r: r.to_pandas().rename(columns={"time": "when"}), {}),
        (lambda r: r.to_pandas()[list("xyz")].set_index(since_1970(r, "ms").astype(int)), {}),
        (lambda r: r.to_pandas().set_index("time").add_prefix("a"), {"columns": "time,ax,ay,az"}),
        (lambda r: r.to_pandas().add_prefix("a"), {"columns": [1, 2, 3, 4]}),
        (lambda r: pa.Table.from_pandas(local(r)), {}),
        (lambda r: local(r).convert_dtypes(dtype_backend="pyarrow").set_index("time"), {}),
        (lambda r: (np.arange(len(r)) * 40, xyz(r)), {"start": START}),
        (np.asarray, {}),
        (lambda r: {name.upper(): r[name] for name in r.columns}, {}),
        (lambda r: (r["time"].astype("M8[ns]"), xyz(r)), {}),
        (lambda r: (since_1970(r, "s"), r["x"], r["y"], r["z"]), {}),
        (lambda r: (since_1970(r, "ms").astype(int), xyz(r) * 1000), {}),
        (lambda r: (r["time"] - r["time"][0], xyz(r)), {"start": START}),
        (lambda r: (np.arange(len(r)) * 40, xyz(r)), {"start": START, "time_unit": "ms"}),
        (xyz, {"start": "2026-03-02 09:00", "rate_hz": 25}),
        (lambda r: xyz(r).tolist(), {"start": pd.Timestamp(START), "rate_hz": np.int64(25)}),
        (lambda r: r.to_pandas()[list("xyz")], {"start": START, "rate_hz": 25}),
    ],
)
def test_samples_in_memory_give_the_epochs_of_their_file(held, options):
    expected = bodyhub.classify({"hip": "hip.csv"}, **WEARER)
    found = bodyhub.classify({"hip": held(bodyhub.read("hip.csv"))}, **WEARER, **options)
    assert_same_rows(found.epochs, expected.epochs)


def test_times_with_no_zone_are_never_guessed_in_silence():
    recording, zone = bodyhub.read("hip.csv"), ZoneInfo("Europe/Oslo")

    def said(given):
        return " ".join(bodyhub.classify({"hip": given}, tz=zone).warnings)

    assert "taken to be in Europe/Oslo" in said(local(recording))
    assert "taken to be in UTC" in said((recording["time"], xyz(recording)))
    assert "taken to be" not in said(recording) + said(recording.to_pandas())


@pytest.mark.parametrize("start", ["2026-03-29 01:58", "2026-10-25 01:30"])
def test_a_logger_s_frame_across_a_clock_change_is_read_as_its_file_is(start):
    frame = pd.concat([bodyhub.read("hip.csv").to_pandas()] * 10)[::2]
    frame["time"] = pd.date_range(start, periods=len(frame), freq="80ms")
    frame.to_csv("local.csv", index=False, date_format="%Y-%m-%d %H:%M:%S.%f")
    found, expected = (bodyhub.classify({"hip": one}, **WEARER) for one in (frame, "local.csv"))
    assert_same_rows(found.epochs, expected.epochs)
    assert "the recording's did not" in " ".join(found.warnings)


def test_a_recording_keeps_its_zone_and_range_even_in_another_process():
    recording = bodyhub.read("hip.csv", tz="Pacific/Honolulu")
    recording.range_g = 4
    copy = pickle.loads(pickle.dumps(recording[:3000]))
    assert (copy.format, copy.range_g, copy.tobytes()) == (
        "plain CSV",
        4,
        recording[:3000].tobytes(),
    )
    assert str(bodyhub.classify({"hip": copy}).days["date"][0]) == "2026-03-01"
    assert str(bodyhub.classify({"hip": copy}, tz="UTC").days["date"][0]) == "2026-03-02"
    with pytest.raises(bodyhub.BodyhubError, match="different zones"):
        bodyhub.classify({"hip": copy, "thigh": bodyhub.read("hip.csv", tz="UTC")})


def test_slips_after_classifying_are_refused_and_spare_the_recording():
    profile = bodyhub.classify({"hip": "hip.csv"})
    for slip in (
        lambda: profile.write_epochs("hip.csv"),
        lambda: profile.write_epochs("absent/out.csv"),
        lambda: profile.days.to_pandas(tz="Europe/Olso"),
        lambda: bodyhub.read(profile.epochs),
    ):
        with pytest.raises(bodyhub.BodyhubError):
            slip()
    assert len(bodyhub.read("hip.csv")) == 15_000


def test_what_was_mended_is_told_and_the_caller_s_samples_are_left_alone():
    lines = Path("hip.csv").read_text().splitlines()
    Path("hip.csv").write_text("\n".join([*lines[:100], "oops,1,2,3", *lines[100:]]))
    recording = bodyhub.read("hip.csv")
    assert "1 unreadable row" in recording.warnings[0]
    recording["x"][250:500] = np.nan
    before = recording.tobytes()
    profile = bodyhub.classify({"hip": recording[:-1]})
    assert profile.warnings[:2] == [
        recording.warnings[0],
        "the hip samples: 250 rows with a missing value left out",
    ]
    assert len(profile.epochs) == 118
    assert recording.tobytes() == before
    assert all(warning in repr(profile) for warning in profile.warnings)


@pytest.mark.parametrize(
    ("sensors", "options", "said"),
    [
        (lambda r: "hip.csv", {}, "needs its placement"),
        (lambda r: r, {}, "needs its placement"),
        (lambda r: {}, {}, "needs its placement"),
        (lambda r: {"wrist": r}, {}, "not a placement"),
        (lambda r: {"hip": "absent.csv"}, {}, "absent.csv: no such file"),
        (lambda r: {"hip": None}, {}, "not (n, 3)"),
        (lambda r: {"hip": ["a.csv", "b.csv"]}, {}, "give pairs"),
        (lambda r: {"hip": xyz(r).T}, {}, "(3, 15000), not (n, 3)"),
        (lambda r: {"hip": r[:0]}, {}, "no measured samples"),
        (lambda r: {"hip": (r["time"][1:], xyz(r))}, {}, "14,999 times for 15,000"),
        (lambda r: {"hip": (r["time"].astype(str), xyz(r))}, {}, "pandas.to_datetime"),
        (lambda r: {"hip": (r["time"], xyz(r) - xyz(r)[:7000].mean(0))}, {}, "gravity"),
        (lambda r: {"hip": r.to_pandas().add_prefix("a")}, {}, 'columns="TIME,X,Y,Z"'),
        (lambda r: {"hip": xyz(r)}, {"rate_hz": 25}, 'start="2026-03-02T09:00+01:00"'),
        (lambda r: {"hip": xyz(r)}, {"rate_hz": 25, "start": "2026-03-02"}, "which time zone"),
        (lambda r: {"hip": pd.read_csv("hip.csv", index_col="time")}, {}, "pandas.to_datetime"),
        (lambda r: {"hip": r}, {"progress": True}, "not a function"),
        (lambda r: {"hip": "hip.csv"}, {"units": "mg"}, 'give units="g"'),
        (lambda r: {"hip": r}, {"units": "G"}, "`units` is 'G'"),
        (lambda r: {"hip": r}, {"tz": "Olso"}, "Give `tz` an IANA name"),
        (lambda r: {"hip": r}, {"height_cm": 1.66}, "`height_cm` 1.66 is not between"),
        (lambda r: {"hip": r}, {"weight_kg": "118"}, "not a number"),
        (lambda r: {"hip": r}, {"weight_kg": np.nan}, "`weight_kg` nan"),
        (lambda r: {"hip": r}, {"sex": "F"}, "female or male"),
    ],
)
def test_a_slip_is_refused_in_the_caller_s_terms(sensors, options, said):
    with pytest.raises(bodyhub.BodyhubError) as refusal:
        bodyhub.classify(sensors(bodyhub.read("hip.csv")), **options)
    assert said in str(refusal.value)
    assert "--" not in str(refusal.value)


def test_python_is_told_of_arguments_and_the_command_of_flags(capsys):
    profile = bodyhub.classify({"hip": "hip.csv"}, height_cm=166)
    assert "Without `weight_kg`, energy" in repr(profile)
    assert "--" not in repr(profile)
    assert main(["classify", "--sensor", "hip=hip.csv", "--height-cm", "166"]) == 0
    printed = capsys.readouterr()
    assert "--weight-kg" in printed.out
    assert "Without --weight-kg, energy" in printed.err


@pytest.mark.parametrize(
    ("flags", "arguments"),
    [
        ("Give --tz, such as --tz Etc/GMT+1.", 'Give `tz`, such as tz="Etc/GMT+1".'),
        ("--date-order dmy or --date-order mdy.", 'date_order="dmy" or date_order="mdy".'),
        ("columns (--columns).", "columns (`columns`)."),
        ("give --units m/s2.", 'give units="m/s2".'),
        ("a--b.csv: --start was not used", "a--b.csv: `start` was not used"),
    ],
)
def test_rewording(flags, arguments):
    assert reword(flags) == arguments


def test_the_surface_is_small_and_all_there():
    assert all(hasattr(bodyhub, name) for name in dir(bodyhub))
    assert not hasattr(bodyhub, "analyse")
