"""Alsareii et al. 2022: six classifiers as more and more activities lose their training data."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from bodyhub_cloud.training.classifiers import has_catboost, make_classifier
from bodyhub_cloud.training.datasets import Dataset, DatasetError, cached_arrays
from bodyhub_cloud.training.datasets.hapt import TEST_PEOPLE
from bodyhub_cloud.training.feature_sets import FEATURES_VERSION, features_at
from bodyhub_cloud.training.feature_sets.uci import uci_features
from bodyhub_cloud.training.imbalance import Treatment, fit
from bodyhub_cloud.training.report import Table
from bodyhub_cloud.training.report.text import UNDEFINED, percent
from bodyhub_cloud.training.scores import Predictions, Scores, score
from bodyhub_cloud.training.studies import staged_lda
from bodyhub_cloud.training.studies.common import Outcome, with_progress
from bodyhub_cloud.training.studies.hapt_windows import (
    EXPERIMENTS,
    LENGTH,
    HaptWindows,
    Rows,
    cut_windows,
    keep_first,
)

OURS = "staged-lda"
# name: (title, the paper's macro F1 in E1 to E7, what a reduced run changes)
_PAPER: dict[str, tuple[str, str, dict[str, object]]] = {
    "svm": ("SVM", "96.38 90.21 80.32 87.88 81.70 85.03 84.97", {}),
    "xgb": ("XGB", "92.62 72.83 70.59 77.39 75.01 71.39 75.24", {"max_bin": 32}),
    "gb": (
        "GB",
        "93.82 72.41 59.44 62.96 62.65 72.02 62.40",
        {"n_estimators": 25, "max_features": "sqrt"},
    ),
    "catboost": (
        "CatBoost",
        "85.99 68.02 72.52 77.46 70.05 76.23 77.14",
        {"iterations": 60, "border_count": 16, "rsm": 0.1},
    ),
    "adaboost-dt": (
        "AdaBoost (DT)",
        f"93.39 76.50 71.80 83.34 69.09 {UNDEFINED} 73.87",
        {"estimator__max_features": "sqrt"},
    ),
    "adaboost-rf": ("AdaBoost (RF)", "92.13 77.76 75.69 83.49 78.02 80.25 83.15", {}),
}
METHODS = (*_PAPER, OURS)
_RESAMPLED = ("svm", "xgb")
_RESAMPLING = {
    Treatment.OVERSAMPLE: "over-sampling",
    Treatment.UNDERSAMPLE: "under-sampling",
    Treatment.SMOTE: "SMOTE",
    Treatment.ADASYN: "ADASYN",
}
_FOLDS = 7
_DESIGN = (
    "The test people are UCI HAR's nine. E1 trains on all windows of the other people. E2 keeps "
    "only the first 100 of walking, and each later experiment also cuts the next of stairs up, "
    "stairs down, sitting, standing and lying."
)

Method = Callable[[Rows, Rows], NDArray[np.uint8]]  # trains on some rows and predicts others
Splits = Sequence[tuple[Rows, Rows]]


def run(
    hapt: Dataset,
    *,
    methods: Sequence[str] = METHODS,
    experiments: Sequence[str] = tuple(EXPERIMENTS),
    full: bool = False,
    seed: int = 0,
) -> Outcome:
    windows = cut_windows(hapt)
    official = [_official_split(windows)]
    notes = [_DESIGN, *([] if full else _reductions(methods))]
    if "catboost" in methods and not has_catboost():
        methods = [name for name in methods if name != "catboost"]
        notes.append("CatBoost was left out: install bodyhub[catboost] to include it.")
    results: dict[str, Scores] = {}
    compared, resampled = [], []

    def row(
        title: str, method: Method, splits: Splits = official, detail: bool = False
    ) -> list[str]:
        scored = {e: _score(windows, method, splits, e) for e in with_progress(experiments, title)}
        if detail:
            results.update({f"{title}, {name}": scores for name, scores in scored.items()})
        return [title, *(percent(scores.macro_f1.pooled) for scores in scored.values())]

    features = _uci_features(hapt, windows)
    for name in (name for name in _PAPER if name in methods):
        title, published, reduction = _PAPER[name]
        method = partial(_paper, name, {} if full else reduction, features, windows.activity, seed)
        ours = row(title, partial(method, Treatment.NONE), detail=name == "svm")
        by_experiment = dict(zip(EXPERIMENTS, published.split(), strict=True))
        compared += [ours, [f"{title}, paper", *(by_experiment[each] for each in experiments)]]
        if name in _RESAMPLED:
            resampled.append(ours)
            resampled += [row(f"{title}, {t}", partial(method, k)) for k, t in _RESAMPLING.items()]
    staged = []
    if OURS in methods:
        ours_method = _staged_lda(windows, seed)
        folds = list(_training_folds(windows, official[0][0]))
        staged.append(row("Staged LDA", ours_method, detail=True))
        staged.append(row("Staged LDA, within the training people", ours_method, folds))
    tables = {
        "Macro F1 % of the paper's classifiers": compared,
        "Macro F1 % with resampling": resampled,
        "Macro F1 % of our method": staged,
    }
    return Outcome(
        title="Daily activities under class imbalance",
        notes=notes,
        tables=[Table(t, ["Method", *experiments], rows) for t, rows in tables.items() if rows],
        results=results,
        credit=[hapt.credit],
    )


def _score(windows: HaptWindows, method: Method, splits: Splits, experiment: str) -> Scores:
    parts = [
        Predictions(
            windows.activity[test],
            method(keep_first(training, windows.activity, EXPERIMENTS[experiment]), test),
            windows.person[test],
        )
        for training, test in splits
    ]
    return score(Predictions.concatenate(parts))


def _official_split(windows: HaptWindows) -> tuple[Rows, Rows]:
    is_test = np.isin(windows.person, list(TEST_PEOPLE))
    if not is_test.any() or len(np.unique(windows.person[~is_test])) < 2:
        raise DatasetError("This copy of HAPT lacks too many people", "Download the whole set.")
    return np.flatnonzero(~is_test), np.flatnonzero(is_test)


def _training_folds(windows: HaptWindows, training: Rows) -> Iterator[tuple[Rows, Rows]]:
    """Training starts after the people held out, so each fold has another "first 100"."""
    people = np.unique(windows.person[training])
    for held_out in np.array_split(people, min(_FOLDS, len(people))):
        is_out = np.isin(windows.person[training], held_out)
        yield np.roll(training[~is_out], -int(is_out.argmax())), training[is_out]


def _uci_features(hapt: Dataset, windows: HaptWindows) -> NDArray[np.float32]:
    compute = partial(features_at, windows.signals, windows.start, LENGTH, uci_features)
    key = FEATURES_VERSION, hapt.fingerprint
    return cached_arrays("uci", key, lambda: {"features": compute()})["features"]


def _paper(
    name: str,
    changes: Mapping[str, object],
    features: NDArray[np.float32],
    activity: NDArray[np.uint8],
    seed: int,
    treatment: Treatment,
    training: Rows,
    test: Rows,
) -> NDArray[np.uint8]:
    classifier = make_classifier(f"alsareii-{name}", seed).set_params(**changes)
    model = fit(classifier, features[training], activity[training], treatment, seed, "range")
    return model.predict(features[test])


def _staged_lda(windows: HaptWindows, seed: int) -> Method:
    rows = np.arange(len(windows.start))
    seeds = [None, *(seed * staged_lda.COPIES + copy for copy in range(staged_lda.COPIES))]
    described = [staged_lda.describe(windows, rows, s) for s in with_progress(seeds, "Features")]
    copies = staged_lda.Features(*map(np.stack, zip(*described, strict=True)))
    plain = staged_lda.Features(*(each[0] for each in copies))

    def method(training: Rows, test: Rows) -> NDArray[np.uint8]:
        model = staged_lda.train(copies.take(training), windows.activity[training])
        return model.predict(plain.take(test))

    return method


def _reductions(methods: Sequence[str]) -> list[str]:
    changes = [
        f"{title}: {', '.join(f'{key}={value}' for key, value in reduction.items())}"
        for name, (title, _, reduction) in _PAPER.items()
        if reduction and name in methods
    ]
    return [f"Reduced for speed ({'; '.join(changes)}). --full lifts this."] if changes else []
