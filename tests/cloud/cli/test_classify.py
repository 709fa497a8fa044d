"""The command-line contract of `bodyhub classify`, on simulated recordings."""

import csv
import json
from datetime import datetime

import pytest

from bodyhub_cloud.analysis.recognition import Recogniser
from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.cli import main
from bodyhub_cloud.core.clock import MINUTE_US
from bodyhub_cloud.demo.wearer import Stretch, simulate
from bodyhub_cloud.recordings import write_plain
from bodyhub_shared.placements import Placement
from bodyhub_shared.runs import cut_runs
from tests.support.motion import MONDAY, at, in_turn, still, turned

WALK = simulate([Stretch(0, 2 * MINUTE_US, Activity.WALKING)], Placement.HIP, rate_hz=25)
OBESE = ("--weight-kg", "120", "--height-cm", "170")


@pytest.fixture
def classify(tmp_path, capsys):
    """Runs the command on samples, and gives its JSON and the rows of its CSV."""

    def run(samples, *flags):
        if samples is not None:
            write_plain(cut_runs(samples), tmp_path / "hip.csv")
        files = "--sensor", f"hip={tmp_path / 'hip.csv'}", "--epochs", str(tmp_path / "out.csv")
        assert main(["classify", *files, "--json", *flags]) == 0
        with (tmp_path / "out.csv").open() as file:
            return json.loads(capsys.readouterr().out), list(csv.DictReader(file))

    return run


def test_the_json_and_the_epochs_follow_the_contract(classify):
    result, rows = classify(in_turn(WALK, 3, WALK[:1550]), *OBESE)
    (day,) = result["days"]
    assert list(day)[:7] == [
        *("date", "minutes", "intensity_minutes", "no_data_minutes", "kcal", "steps", "valid")
    ]
    assert (day["date"], day["valid"], day["minutes"]["walking"]) == ("2026-03-02", False, 3)
    assert sum(day["minutes"].values()) + day["no_data_minutes"] == pytest.approx(1440)
    assert day["steps"] == sum(int(row["steps"]) for row in rows[:-1]) == pytest.approx(324, abs=4)
    assert day["kcal"] == pytest.approx(sum(float(row["kcal"]) for row in rows[:-1]), abs=0.01)

    assert ",".join(rows[0]) == "time,activity,confidence,intensity,enmo_mg,mad_mg,kcal,steps"
    times_s = [datetime.fromisoformat(row["time"]).timestamp() - MONDAY / 1e6 for row in rows]
    assert times_s == [*range(0, 120, 5), *range(300, 365, 5)]
    mad = float(rows[5]["mad_mg"])
    by_hand = -2.3840820 + 0.0227323 * mad - 0.0000126 * mad**2 + 0.0385458 * 120
    assert float(rows[5]["kcal"]) == pytest.approx(by_hand / 12, abs=1e-5)
    assert list(rows[-1].values())[1:] == ["unknown", "", "", "", "", "", ""]  # two seconds long


def test_without_a_weight_energy_is_left_unknown(classify):
    result, rows = classify(in_turn(WALK))
    assert result["days"][0]["kcal"] is None
    assert {(row["kcal"], row["intensity"]) for row in rows} == {("", "moderate")}


@pytest.mark.parametrize(
    ("flags", "method"),
    [
        (OBESE, "obesity_hip_mad"),
        (("--weight-kg", "100", "--height-cm", "170"), "general_mad"),
        ((*OBESE, "--calibration", "obesity-2019-counts"), "obesity_hip_counts"),
    ],
)
def test_the_bmi_or_a_flag_chooses_the_calibration(classify, flags, method):
    result, rows = classify(in_turn(WALK), "--details", *flags)
    assert {result["days"][0]["method"], *(row["method"] for row in rows)} == {method}


def test_a_clinics_own_calibration_prices_the_epochs(classify, tmp_path):
    equation = {"site": "hip", "metric": "mad_mg", "intercept": 1, "linear": 0.01, "quadratic": 0}
    equation |= {"per_kg": 0.02, "sedentary_up_to": 5, "moderate_from": 900, "vigorous_from": None}
    path = tmp_path / "calibration.json"
    path.write_text(json.dumps({"version": 1, "name": "own", "people": 9, "equations": [equation]}))
    result, (row, *_) = classify(in_turn(WALK), *OBESE, "--calibration", str(path))
    assert 12 * float(row["kcal"]) == pytest.approx(3.4 + float(row["mad_mg"]) / 100, abs=1e-3)
    assert (result["calibration"], row["intensity"]) == ("own", "light")


def test_days_are_local_and_a_short_absence_is_listed(classify):
    samples = in_turn(WALK, 2 * 1440, WALK, 400 * 1440, WALK, start_us=at("2026-03-28T23:00+01:00"))
    result, _ = classify(samples, "--tz", "Europe/Berlin")
    assert [(day["date"], day["no_data_minutes"], day["steps"]) for day in result["days"]][1] == (
        "2026-03-29",
        1380,
        None,
    )
    assert len(result["days"]) == 5
    assert any("no data between 2026-03-31 and 2027-05-05" in text for text in result["warnings"])


@pytest.mark.parametrize(("day", "utc"), [("2026-01-15", "09:00"), ("2026-07-15", "08:00")])
def test_a_walk_at_nine_local_time_needs_a_zone_and_stays_at_nine(classify, tmp_path, day, utc):
    lines = [
        f"{day} 09:{us // MINUTE_US:02}:{us % MINUTE_US / 1e6:06.3f},{x:.3f},{y:.3f},{z:.3f}"
        for us, (x, y, z) in zip(WALK.time_us, WALK.acc_g, strict=True)
    ]
    (tmp_path / "hip.csv").write_text("\n".join(["time,x,y,z", *lines, ""]))
    _, rows = classify(None, "--tz", "Europe/London")
    assert rows[0]["time"] == f"{day}T{utc}:00+00:00"
    assert main(["classify", "--sensor", f"hip={tmp_path / 'hip.csv'}"]) == 2


@pytest.mark.parametrize(
    ("samples", "flags", "warning"),
    [
        (in_turn(WALK, still(61)), (), "not worn for 1 h 01 min, first at 2026-03-02 00:02"),
        (in_turn(still(5)), (), "too short to tell non-wear from rest"),
        (in_turn(turned(WALK, signs=(-1, -1, 1))), (), "upside down for 2 min"),
        (in_turn(turned(still(2), signs=(1, 1, 1.06))), (), "60 mg from 1 g"),
        (in_turn(WALK), ("--weight-kg", "130"), "the general calibration is used"),
    ],
)
def test_warnings_say_what_a_reader_must_know(classify, samples, flags, warning):
    assert warning in " ".join(classify(samples, *flags)[0]["warnings"])


def test_the_table_is_readable_and_passes_on_the_models_caveats(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(Recogniser, "caveats", lambda *_: ("cannot tell lying from sitting",))
    write_plain(cut_runs(in_turn(WALK)), tmp_path / "hip.csv")
    flags = *OBESE, "--valid-day-hours", "0.02"
    assert main(["classify", "--sensor", f"waist={tmp_path / 'hip.csv'}", *flags]) == 0
    out, err = capsys.readouterr()
    lines = [line.split() for line in out.splitlines()]
    assert ["walking", "2.0"] in lines
    assert ["Valid", "day", "yes"] in lines
    assert max(map(len, out.splitlines())) <= 80
    assert "cannot tell lying from sitting" in err


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--sensor", "wrist=hip.csv"], "not a placement"),
        (["--sensor", "thigh=absent.csv"], "absent.csv"),
        (["--tz", "Mars/Olympus"], "not a time zone"),
        (["--weight-kg", "nan"], "kilograms"),
        (["--weight-kg", "-80"], "kilograms"),
        (["--weight-kg", "80", "--height-cm", "1.7"], "centimetres"),
        (["--calibration", "hip.csv"], "hip.csv: "),
        (["--calibration", "athletes"], "neither a built-in"),
        (["--epochs", "absent/out.csv"], "does not exist"),
        (["--epochs", "hip.csv"], "a recording being read"),
    ],
)
def test_bad_input_gives_status_2_and_a_cause(tmp_path, monkeypatch, capsys, flags, cause):
    monkeypatch.chdir(tmp_path)
    write_plain(cut_runs(in_turn(WALK[:500])), tmp_path / "hip.csv")
    assert main(["classify", "--sensor", "hip=hip.csv", "--json", *flags]) == 2
    out, err = capsys.readouterr()
    assert (out, cause in err) == ("", True)
