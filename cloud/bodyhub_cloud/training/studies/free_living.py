"""Bach et al. 2021: postures and activities from the thigh and lower back, on HARTH."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
from sklearn.metrics import f1_score
from sklearn.model_selection import GroupKFold

from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.training.classifiers import make_classifier
from bodyhub_cloud.training.datasets import Dataset
from bodyhub_cloud.training.feature_sets import Windows, labelled_windows
from bodyhub_cloud.training.imbalance import Fitted, fit
from bodyhub_cloud.training.report import Table
from bodyhub_cloud.training.report.text import decimal, percent
from bodyhub_cloud.training.scores import Scores, score
from bodyhub_cloud.training.studies.common import Outcome, Predictor, leave_one_out
from bodyhub_shared.placements import Placement

WINDOWS_S = (1, 3, 5)
SENSORS = {
    "Thigh and back": (Placement.THIGH, Placement.LOWER_BACK),
    "Thigh": (Placement.THIGH,),
    "Back": (Placement.LOWER_BACK,),
}
_PAPER = {  # accuracy % (kappa) at 1, 3 and 5 s
    "Thigh and back": ("95 (0.91)", "96 (0.92)", "96 (0.92)"),
    "Thigh": ("92 (0.82)", "93 (0.85)", "93 (0.85)"),
    "Back": ("80 (0.69)", "84 (0.74)", "84 (0.74)"),
}
_DEPTHS = (15, 20, 25)
_TREES = (20, 30, 40, 50, 60, 70)
_REDUCED_BINS = 64
_REDUCED_WINDOWS = 10_000
_METHOD = (
    "The paper's 45 features for each sensor with XGBoost, leaving one person out. "
    "Six classes: stairs count as walking. The paper's people differ from these, "
    "so its figures are a guide."
)
_REDUCTION = (
    f"Reduced for speed: depth 20 and 50 trees in place of the grid search, {_REDUCED_BINS} "
    f"histogram bins, and at most {_REDUCED_WINDOWS:,} evenly spaced training windows. "
    "Every window is scored. --full lifts this."
)


def run(
    harth: Dataset, *, windows_s: Sequence[int] = WINDOWS_S, full: bool = False, seed: int = 0
) -> Outcome:
    train = partial(_train_full if full else _train_reduced, seed=seed)
    results = {}
    for (name, placements), window_s in product(SENSORS.items(), windows_s):
        windows = _six_classes(labelled_windows(harth, placements, "free-living", window_s))
        label = f"{name}, {window_s} s"
        results[label] = score(leave_one_out(windows, train, label))
    return Outcome(
        title="Free living with thigh and back sensors",
        notes=[_METHOD] if full else [_METHOD, _REDUCTION],
        tables=[_comparison(results, windows_s)],
        results=results,
        credit=[harth.credit],
    )


def search_grid(training: Windows, seed: int) -> dict[str, int]:
    """The depth and number of trees with the best macro F1, in three folds of these people."""
    totals = dict.fromkeys(product(_DEPTHS, _TREES), 0.0)
    folds = GroupKFold(min(3, len(set(training.person))))
    for inner, outer in folds.split(training.features, groups=training.person):
        for depth in _DEPTHS:
            model = _fit(training[inner], seed, max_depth=depth, n_estimators=max(_TREES))
            scaled = (training.features[outer] - model.centre) / model.scale
            for trees in _TREES:
                called = model.classes[model.estimator.predict(scaled, iteration_range=(0, trees))]
                totals[depth, trees] += f1_score(training.activity[outer], called, average="macro")
    depth, trees = max(totals, key=totals.__getitem__)
    return {"max_depth": depth, "n_estimators": trees}


def _train_full(training: Windows, seed: int) -> Predictor:
    return _fit(training, seed, **search_grid(training, seed)).predict


def _train_reduced(training: Windows, seed: int) -> Predictor:
    rows = np.linspace(0, len(training) - 1, min(len(training), _REDUCED_WINDOWS)).astype(np.intp)
    return _fit(training[rows], seed, max_bin=_REDUCED_BINS).predict


def _fit(training: Windows, seed: int, **settings: int) -> Fitted:
    classifier = make_classifier("bach-xgb", seed).set_params(**settings)
    return fit(classifier, training.features, training.activity)


def _six_classes(windows: Windows) -> Windows:
    stairs = np.isin(windows.activity, (Activity.STAIRS_UP, Activity.STAIRS_DOWN))
    return replace(windows, activity=np.where(stairs, np.uint8(Activity.WALKING), windows.activity))


def _comparison(results: dict[str, Scores], windows_s: Sequence[int]) -> Table:
    rows = []
    for name in SENSORS:
        row = [name]
        for window_s in windows_s:
            scores = results[f"{name}, {window_s} s"]
            ours = f"{percent(scores.accuracy.pooled)} ({decimal(scores.kappa.pooled)})"
            row += [ours, _PAPER[name][WINDOWS_S.index(window_s)]]
        rows.append(row)
    header = [text for window_s in windows_s for text in (f"{window_s} s", "paper")]
    return Table("Accuracy % (kappa)", ["Sensors", *header], rows)
