"""Energy against respirometry, and whether two placements agree on one person's walking.

    python -m benchmarks.energy_accuracy DATASETS

Each trial goes through the whole analysis as a thigh sensor. Its person's energy comes from curves
that were fitted on the other people. The curves fitted on everyone are the ones that ship.
"""

import argparse
from datetime import date
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from benchmarks.recognition_accuracy import one_file_each
from bodyhub_cloud.analysis.energy import movement, pricing
from bodyhub_cloud.analysis.energy.calibrations import KCAL_PER_MET_MINUTE_KG
from bodyhub_cloud.analysis.energy.movement import CURVES, KCAL_PER_MINUTE_PER_W
from bodyhub_cloud.analysis.log_rows import Rows
from bodyhub_cloud.analysis.patient import PatientFacts, Weight
from bodyhub_cloud.analysis.vocabulary import Activity, Intensity
from bodyhub_cloud.training.datasets import load_public
from bodyhub_cloud.training.report.text import Table
from bodyhub_cloud.training.validation import DEVELOPMENT_PEOPLE
from bodyhub_shared.placements import Placement
from bodyhub_shared.samples import SECOND_US, Samples
from tests.support import more_sets
from tests.support.motion import MONDAY, profiled

ACTIVITIES = {
    "walk": Activity.WALKING,
    "run": Activity.RUNNING,
    "stairs": Activity.STAIRS_UP,
    "cycle": Activity.CYCLING,
}
PAIRS = {
    "harth": Placement.LOWER_BACK,
    "har70plus": Placement.LOWER_BACK,
    "dsads": Placement.CHEST,
    "hugadb": Placement.ANKLE,
}
_WEIGHED = date(2026, 1, 1)


class Trial(NamedTuple):
    person: str
    activity: Activity
    epochs: Rows
    mass_kg: float
    seated_w: float
    measured_w: float


def trials(data):
    for name, arrays in more_sets.people(data, "slade"):
        mass_kg = float(arrays["mass_kg"])
        facts = PatientFacts(
            weights=(Weight(_WEIGHED, mass_kg),),
            sex="male" if arrays["male"] else "female",
            birth_year=_WEIGHED.year - int(arrays["age_years"]),
        )
        time_s = np.arange(len(arrays["thigh"])) / arrays["rate_hz"]
        samples = Samples(MONDAY + (time_s * SECOND_US).astype(np.int64), arrays["thigh"])
        epochs = profiled(facts, thigh=samples).epochs
        epochs = epochs[~np.isnan(epochs["kcal"])]
        seated_w = _watts(pricing.resting_kcal(epochs, facts))
        activity = ACTIVITIES[str(arrays["activity"])]
        yield Trial(name.split("_")[0], activity, epochs, mass_kg, seated_w, float(arrays["watts"]))


def fit(among):
    """Each curve alone, to the least squared relative error, and never falling."""
    return {
        activity: tuple(_fit_curve(c, [t for t in among if t.activity is activity]) for c in own)
        for activity, own in CURVES.items()
    }


def _fit_curve(curve, among):
    rises = [curve._replace(w_per_kg=step) for step in np.tri(len(curve.at)).T]
    design, wanted = [], []
    for trial in among:
        moved = movement.movement_of(trial.epochs[trial.epochs["activity"] == trial.activity])
        mass_kg = movement.CYCLIST_KG if trial.activity is Activity.CYCLING else trial.mass_kg
        design.append([rise(moved[curve.of]).mean() * mass_kg / trial.measured_w for rise in rises])
        wanted.append(1 - trial.seated_w / trial.measured_w)
    return curve._replace(w_per_kg=tuple(nnls(design, wanted)[0].cumsum().round(2).tolist()))


def estimated_w(trial, curves):
    """As priced, but for the curves."""
    epochs, mass_kg = trial.epochs, np.full(len(trial.epochs), trial.mass_kg)
    own_w, shipped_w = (
        movement.active_w(epochs["activity"], movement.movement_of(epochs), mass_kg, each)
        for each in (curves, CURVES)
    )
    return _watts(epochs["kcal"]) + np.nan_to_num(own_w - shipped_w).mean()


def errors(among):
    """Each trial's relative error with its person left out; and that of a MET value."""
    people = {trial.person for trial in among}
    curves = {person: fit([t for t in among if t.person != person]) for person in people}
    ours = [estimated_w(trial, curves[trial.person]) for trial in among]
    met_w = KCAL_PER_MET_MINUTE_KG / KCAL_PER_MINUTE_PER_W
    flat = [pricing.ACTIVITY_MET[trial.activity] * met_w * trial.mass_kg for trial in among]
    return np.array([ours, flat]) / [trial.measured_w for trial in among] - 1


def _watts(kcal):
    return float(kcal.mean()) * pricing.EPOCHS_PER_MINUTE / KCAL_PER_MINUTE_PER_W


def agreement(data, name, calibration):
    """For each person: active minutes and active kcal, on the thigh and at the other placement."""
    dataset, placement = load_public(name, data), PAIRS[name]
    facts = PatientFacts(weights=(Weight(_WEIGHED, 110),), calibration=calibration)
    people = dataset.people.keys() - DEVELOPMENT_PEOPLE
    for _, sensors, activity in one_file_each([Placement.THIGH, placement], [dataset], people):
        figures, walks = [], activity == Activity.WALKING
        for where, samples in zip((Placement.THIGH, placement), sensors, strict=True):
            walking = samples[np.interp(samples.time_us, sensors[0].time_us, walks) == 1]
            shift_us = (MONDAY - walking.time_us[0]) // 10**9 * 10**9
            moved = Samples(walking.time_us + shift_us, walking.acc_g)
            epochs = profiled(facts, **{where: moved}).epochs
            active_kcal = np.nansum(epochs["kcal"] - pricing.resting_kcal(epochs, facts))
            figures.append([(epochs["intensity"] >= Intensity.MODERATE).sum() / 12, active_kcal])
        yield np.transpose(figures)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="the public sets' folder")
    data = parser.parse_args(argv).data

    among = list(trials(data))
    found, rows = errors(among), []
    for label, activity in {**ACTIVITIES, "all": None}.items():
        own = found[:, [activity in (None, trial.activity) for trial in among]]
        cells = (f"{100 * np.abs(one).mean():.1f} ({100 * one.mean():+.1f})" for one in own)
        rows.append((label, str(own.shape[1]), *cells))
    header = ("Activity", "Trials", "bodyhub", "A MET value for the true activity")
    print(Table("Mean error (bias), %", header, rows).markdown(), end="\n\n")
    for activity, curves in fit(among).items():
        print(activity.label, *curves, sep="\n  ")

    rows = []
    for name, placement in PAIRS.items():
        for calibration in ("general", "obesity"):
            minutes, kcal = np.array(list(agreement(data, name, calibration))).transpose(1, 2, 0)
            cells = (
                f"{thigh.sum():.0f}, {other.sum():.0f} ({np.abs(thigh - other).max():.1f})"
                for thigh, other in (minutes, kcal)
            )
            rows.append((name, placement.value, calibration, *cells))
    header = ("Set", "Beside the thigh", "Calibration", "Active minutes", "Active kcal at 110 kg")
    print("\n" + Table("Walking: thigh, other (the widest gap in a file)", header, rows).markdown())


if __name__ == "__main__":
    main()
