"""The Salford gym study: exercise classes on DSADS, and BMI group by placement on UMAFall."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from bodyhub_cloud.analysis.vocabulary import STILL_ACTIVITIES
from bodyhub_cloud.training.bmi_groups import BmiGroup, by_bmi_group
from bodyhub_cloud.training.classifiers import make_classifier
from bodyhub_cloud.training.datasets import Dataset, Person
from bodyhub_cloud.training.feature_sets import Windows, labelled_windows
from bodyhub_cloud.training.imbalance import fit
from bodyhub_cloud.training.report import Table
from bodyhub_cloud.training.report.text import UNDEFINED, percent
from bodyhub_cloud.training.scores import Scores, score
from bodyhub_cloud.training.studies.common import Outcome, Predictor, leave_one_out
from bodyhub_shared.placements import Placement

MOVING_FROM_G = 0.1  # signal magnitude area without gravity; the paper gives no value
WINDOWS_PER_CLASS = 30
_GROUPS = (BmiGroup.NORMAL, BmiGroup.OVERWEIGHT, BmiGroup.OBESE)
_PAPER = {
    Placement.HIP: ("85.0 (50)", "84.5 (17)", "90.0 (14)", "81.9 (19)"),
    Placement.ANKLE: ("93.9 (50)", "91.6 (17)", "95.2 (14)", "95.0 (19)"),
}
_NOTES = (
    f"Windows of 2 s are moving from a signal magnitude area of {MOVING_FROM_G} g. At most "
    f"{WINDOWS_PER_CLASS} moving windows for each person and class go to LDA on the paper's 46 "
    "features, leaving one person out.",
    "The paper's recordings are not available. DSADS has eight of its ten classes, but at the "
    "thigh and chest. UMAFall has the hip and ankle with height and mass, but four classes and "
    "few people in each BMI group: too few to show or rule out an effect of BMI.",
    "The paper's ANOVA gave p = 0.15 for group, p < 0.001 for placement and p = 0.15 for their "
    "interaction.",
)


def run(dsads: Dataset, umafall: Dataset, *, seed: int = 0) -> Outcome:
    results, thresholds = {}, []
    for dataset, placement in (
        (dsads, Placement.THIGH),
        (dsads, Placement.CHEST),
        (umafall, Placement.HIP),
        (umafall, Placement.ANKLE),
    ):
        name = f"{dataset.credit.title}, {placement}"
        windows = labelled_windows(dataset, [placement], "gym")
        moving, exercise = is_moving(windows.features), ~np.isin(windows.activity, STILL_ACTIVITIES)
        thresholds.append((name, _share(~moving[~exercise]), _share(moving[exercise])))
        results[name] = score(leave_one_out(draw(windows[moving & exercise], seed), _train, name))
    compared = {placement: f"{umafall.credit.title}, {placement}" for placement in _PAPER}
    threshold_table = Table(
        "Still or moving",
        ("Sensor", "Postures called still %", "Exercise called moving %"),
        thresholds,
        "UMAFall labels whole trials, which may start and end at rest.",
    )
    return Outcome(
        title="Gym exercise across BMI groups",
        notes=_NOTES,
        tables=[
            threshold_table,
            _comparison({at: results[name] for at, name in compared.items()}, umafall.people),
        ],
        results=results,
        credit=[dsads.credit, umafall.credit],
        people=umafall.people,
        placements=list(compared.values()),
    )


def is_moving(features: NDArray[np.float32]) -> NDArray[np.bool_]:
    return features[:, -1] >= MOVING_FROM_G


def draw(windows: Windows, seed: int) -> Windows:
    """At most 30 windows at random for each person and class."""
    random = np.random.default_rng(seed)
    groups = (
        np.flatnonzero((windows.person == person) & (windows.activity == activity))
        for person in np.unique(windows.person)
        for activity in np.unique(windows.activity)
    )
    drawn = [random.permutation(rows)[:WINDOWS_PER_CLASS] for rows in groups]
    return windows[np.sort(np.concatenate(drawn))] if drawn else windows


def _train(training: Windows) -> Predictor:
    return fit(make_classifier("salford-lda"), training.features, training.activity).predict


def _share(flags: NDArray[np.bool_]) -> str:
    return percent(float(flags.mean())) if len(flags) else UNDEFINED


def _comparison(results: Mapping[Placement, Scores], people: Mapping[str, Person]) -> Table:
    rows = []
    for placement, scores in results.items():
        groups = by_bmi_group(scores, people)
        cells = [
            f"{percent(each.accuracy.mean)} ({each.accuracy.people})" if each else UNDEFINED
            for each in (scores, *map(groups.get, _GROUPS))
        ]
        rows += [(f"UMAFall, {placement}", *cells), (f"Paper, {placement}", *_PAPER[placement])]
    header = ("Sensor", "All", *(group.capitalize() for group in _GROUPS))
    return Table("Mean accuracy % (people) by BMI group", header, rows)
