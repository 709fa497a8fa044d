"""`bodyhub calibrate`, on generated calorimetry whose true equation is known."""

import csv
import json

import numpy as np
import pytest

from bodyhub_cloud.analysis.energy.calibrations import parse_calibration
from bodyhub_cloud.analysis.vocabulary import Intensity, Method
from bodyhub_cloud.cli import main
from bodyhub_cloud.training.calorimetry.fitting import fit
from bodyhub_cloud.training.calorimetry.measurements import read_calorimetry
from bodyhub_cloud.training.calorimetry.validation import agreement, validate
from bodyhub_shared.errors import BodyhubError
from tests.support.recording_files import workbook

TRUE = (-1.2, 0.03, -0.00001, 0.025)
STAGES = {"sitting": 3, "standing": 6, "2 km/h": 55, "3 km/h": 95, "4 km/h": 160, "5 km/h": 260}


def generated(people, *, person_sd=0.1, noise_sd=0.05, seed=1):
    random = np.random.default_rng(seed)
    rows = []
    for person in range(people):
        mass_kg, own = round(random.uniform(95, 150), 1), random.normal(0, person_sd)
        for stage, typical in {**STAGES, "6 km/h": 430}.items():
            mad = round(typical * random.uniform(0.8, 1.2), 2)
            kcal = np.dot(TRUE, (1, mad, mad**2, mass_kg)) + own + random.normal(0, noise_sd)
            vo2 = round(1000 * kcal / (3.941 + 1.106 * 0.85), 2)
            rows.append(
                {"person": f"P{person}", "activity": stage, "mass_kg": mass_kg}
                | {"vo2_ml_min": vo2, "vco2_ml_min": round(0.85 * vo2, 2), "hip_mad_mg": mad}
            )
    return rows


def saved(tmp_path, rows, **dialect):
    path = tmp_path / "calorimetry.csv"
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, rows[0], **dialect)
        writer.writeheader()
        writer.writerows(rows)
    return path


def series(tmp_path, rows):
    return read_calorimetry(saved(tmp_path, rows)).series[0]


def test_known_coefficients_are_recovered(tmp_path):
    result = fit(series(tmp_path, generated(120, person_sd=0.04, noise_sd=0.03)))
    found = np.array(result.equation.coefficients[:4])
    assert (np.abs(found - TRUE) < 3 * result.standard_errors).all()
    assert found == pytest.approx(TRUE, rel=0.1)
    assert found[1] == pytest.approx(TRUE[1], rel=0.01)
    assert result.person_sd_kcal_per_minute == pytest.approx(0.04, rel=0.2)


def test_people_who_do_not_differ_still_give_the_equation(tmp_path):
    result = fit(series(tmp_path, generated(8, person_sd=0, noise_sd=0)))
    assert result.equation.coefficients[:4] == pytest.approx(TRUE, rel=1e-3)


def test_weir_and_levels_follow_the_persons_own_seated_uptake(tmp_path):
    rows = generated(5)
    for row, vo2 in zip(rows, (300, 500, 450, 451, 899, 900, 1800), strict=False):
        row.update(vo2_ml_min=vo2, vco2_ml_min=vo2 * 250 / 300)
    rows[0]["activity"], rows[4]["activity"] = "Seated rest", "sit-to-stand"
    data = series(tmp_path, rows)
    assert data.kcal_per_minute[0] == pytest.approx(1.4588)
    assert data.level[:7].tolist() == [1, 1, 1, 2, 2, 3, 4]  # standing at 1.7 MET is sedentary


def test_cut_points_separate_levels_that_do_not_overlap(tmp_path):
    rows = generated(6)
    for row in rows:
        mad = row["hip_mad_mg"]
        row["vo2_ml_min"] = 300 if mad < 20 else 700 if mad < 120 else 1200 if mad < 330 else 2000
        row["vco2_ml_min"] = 0.85 * row["vo2_ml_min"]
    data = series(tmp_path, rows)
    result = fit(data)
    assert (result.equation.level(data.value) == data.level).all()
    assert 44 > result.cut_points[Intensity.LIGHT].value > 7.2
    assert {cut.area for cut in result.cut_points.values()} == {1}


def test_agreement_by_hand():
    found = agreement(np.array([2.0, 5.0, 3.0]), np.array([1.0, 4.0, 5.0]))
    assert (found.bias, found.mae, found.rmse) == pytest.approx((0, 4 / 3, 2**0.5))
    assert found.upper_limit == pytest.approx(1.96 * 3**0.5)
    assert found.mape_percent == pytest.approx(55)


def test_nobody_helps_to_predict_themselves(tmp_path):
    rows = generated(5)
    before = validate(series(tmp_path, rows)).predicted_kcal_per_minute
    for row in rows[:7]:
        row["vo2_ml_min"] *= 1.5
    after = validate(series(tmp_path, rows)).predicted_kcal_per_minute
    assert (after[:7] == before[:7]).all()
    assert (after[7:] != before[7:]).all()


def test_the_command_writes_a_usable_calibration_and_its_report(tmp_path, capsys):
    rows = [row | {"back_enmo": 20 + row["hip_mad_mg"] / 2} for row in generated(5)]
    rows = [row for row in rows if row["activity"] not in ("5 km/h", "6 km/h")]
    rows[3]["vco2_ml_min"] = ""
    out = tmp_path / "out"
    arguments = ["--name", "porto-2026", "--out", str(out), "--metric", "enmo"]
    assert main(["calibrate", str(saved(tmp_path, rows)), *arguments]) == 0

    text = (out / "calibration.json").read_text()
    calibration = parse_calibration(text)
    back, hip = calibration.equations
    assert (calibration.name, back.metric, hip.method) == ("porto-2026", "enmo_mg", Method.CLINIC)
    assert hip.kcal_per_minute(np.array(200.0), np.array(120.0)) == pytest.approx(7.4, abs=0.3)
    assert json.loads(text)["equations"][1]["rmse_kcal_per_minute"] < 0.3
    assert (out / "bland-altman-hip-mad.png").read_bytes().startswith(b"\x89PNG")
    report = (out / "report.html").read_text()
    assert report.count("data:image/png") == 2
    assert "1 row(s) with no VO2 or VCO2" in report
    assert "no cut-point for vigorous" in capsys.readouterr().err


def test_other_units_names_and_separators_read_alike(tmp_path):
    rows = generated(5)
    european = [
        {
            "Subject": row["person"],
            "Stage": row["activity"].title(),
            "Weight (kg)": str(row["mass_kg"]).replace(".", ","),
            "VO2 (L/min)": f"{row['vo2_ml_min'] / 1000:.5f}".replace(".", ","),
            "VCO2 (mL/kg/min)": f"{row['vco2_ml_min'] / row['mass_kg']:.6f}".replace(".", ","),
            "Hip MAD (mg)": str(row["hip_mad_mg"]).replace(".", ","),
        }
        for row in rows
    ]
    clean = series(tmp_path, rows)
    other = read_calorimetry(saved(tmp_path, european, delimiter=";")).series[0]
    assert other.kcal_per_minute == pytest.approx(clean.kcal_per_minute)
    assert (other.value == clean.value).all()
    assert (other.level == clean.level).all()


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda rows: rows[:28], "in 4 people"),
        (lambda rows: rows[1:], "'P0' has no seated rest"),
        (lambda rows: [row | {"vo2_ml_min": 0.4} for row in rows], "no person breathes"),
        (lambda rows: [row | {"vo2_ml_min": ""} for row in rows], "no row has"),
        (
            lambda rows: [row | {"vo2_ml_min": 400, "vco2_ml_min": 340} for row in rows],
            "reached 3 MET",
        ),
        (lambda rows: [row | {"mass_kg": 100} for row in rows], "hardly vary"),
        (lambda rows: [row | {"mass_kg": ""} for row in rows], "line 2"),
        (lambda rows: [row | {"hip_mad_mg": row["hip_mad_mg"] / 1e3} for row in rows], "not in mg"),
        (lambda rows: [row | {"hip_mad_mg": 600 - row["hip_mad_mg"]} for row in rows], "rise"),
        (lambda rows: [dict(list(row.items())[:-1]) for row in rows], "movement metric"),
    ],
)
def test_a_table_that_cannot_serve_is_refused(tmp_path, capsys, spoil, cause):
    path = saved(tmp_path, spoil(generated(5)))
    assert main(["calibrate", str(path), "--out", str(tmp_path / "out")]) == 2
    message = capsys.readouterr().err
    assert cause in message
    assert str(path) in message
    assert not (tmp_path / "out").exists()


def slipped(lines, **factors):
    """The header is line 1."""
    rows = generated(8)
    for line in lines:
        row = rows[line - 2]
        row |= {k: f if isinstance(f, str) else row[k] * f for k, f in factors.items()}
    return rows


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (slipped([5], mass_kg=2), r"line 5: the body mass is .* on line 2"),
        (slipped([9], mass_kg=0.9), r"line 9: the body mass is .* on line 10"),
        (slipped([5], vco2_ml_min=0.1), r"line 5: the respiratory ratio, .* 0\.0\d"),
        (slipped([20], vo2_ml_min=0.1), r"line 20: the respiratory ratio"),
        (slipped(range(2, 16), hip_mad_mg=0.001), r"line 4: hip_mad_mg .* in g .*line 13"),
        (slipped(range(2, 56), hip_mad_mg=0.001), r"line 4: hip_mad_mg .* in g"),
        (slipped([29], hip_mad_mg=0.001), r"line 29: hip_mad_mg .* in g"),
        (slipped([12], person="p1"), r"line 12: person 'p1' is written 'P1' on line 9"),
        (slipped([9], person="P 01"), r"line 9: person 'P 01' is written 'P1' on line 10"),
        (slipped([12], person="Q1"), r"line 12: person 'Q1' has no seated rest"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_slip_that_cannot_be_right_is_refused_with_its_line(tmp_path, rows, cause):
    with pytest.raises(BodyhubError, match=cause):
        series(tmp_path, rows)


@pytest.mark.parametrize(
    ("rows", "warning"),
    [
        (slipped([5], mass_kg=1.02), "line 5: the body mass"),
        (slipped(range(9, 16), mass_kg=2.2046), "line 9: VO2 and the body mass"),
        (slipped([5], vo2_ml_min=0.85, vco2_ml_min=1 / 0.85), "line 5: the respiratory ratio"),
        (slipped(range(2, 58), mass_kg=2.2046), "may be in pounds"),
        (slipped([5], hip_mad_mg=10), "line 5: hip_mad_mg"),
        (slipped([7], hip_mad_mg=0.1), "line 7: hip_mad_mg"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_unlikely_value_is_warned_of_with_its_line(tmp_path, rows, warning):
    assert warning in read_calorimetry(saved(tmp_path, rows)).warnings[0]


def test_a_seated_stage_of_any_name_may_have_a_metric_below_1_mg(tmp_path):
    rows = slipped(range(3, 58, 7), activity="reading", hip_mad_mg=0.05)
    assert read_calorimetry(saved(tmp_path, rows)).warnings == ()


def test_a_sound_table_gives_no_warning_and_may_be_a_workbook(tmp_path):
    rows = slipped(range(3, 58, 7), activity="Standing at rest", vo2_ml_min=1.5, vco2_ml_min=1.5)
    (path := tmp_path / "a.xlsx").write_bytes(
        workbook({"data": [list(rows[0]), *(list(row.values()) for row in rows)], "notes": []})
    )
    found = read_calorimetry(path)
    assert found.warnings == ()
    assert set(found.series[0].level[1::7]) == {Intensity.SEDENTARY}


@pytest.mark.parametrize("name", ["obesity", "../up", "Porto", "a\n"])
def test_a_name_that_is_taken_or_unsafe_is_refused(name, capsys):
    assert main(["calibrate", "absent.csv", "--name", name]) == 2
    assert "cannot name a calibration" in capsys.readouterr().err


EQUATION = {"site": "hip", "metric": "mad_mg", "intercept": -1, "linear": 0.03, "quadratic": 0}
EQUATION |= {"per_kg": 0.03, "sedentary_up_to": 9, "moderate_from": 90, "vigorous_from": 300}
FILE = {"version": 1, "name": "own", "people": 9, "equations": [EQUATION]}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (json.dumps(FILE | {"version": 2}), "format version 2"),
        (json.dumps(FILE | {"name": "general"}), "built-in"),
        (json.dumps(FILE | {"equations": []}), "equations"),
        (json.dumps(FILE | {"equations": [EQUATION | {"moderate_from": 5}]}), "do not rise"),
        (json.dumps(FILE | {"equations": [EQUATION | {"linear": -1}]}), "does not rise"),
        (json.dumps(FILE | {"equations": [EQUATION | {"per_kg": 1e300}]}), "per_kg"),
        ('{"version": 1, "x": ' + "[" * 30_000, "not a valid"),
        (" " * 70_000, "at most 64 kB"),
        (b"\xff\xfe{", "not a valid"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_calibration_file_that_is_not_sound_is_refused(text, cause):
    assert parse_calibration("\ufeff" + json.dumps(FILE)).name == "own"
    with pytest.raises(BodyhubError, match=cause):
        parse_calibration(text)
