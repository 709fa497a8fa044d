"""Classifiers by name, each with scikit-learn's interface."""

from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.ensemble import AdaBoostClassifier, GradientBoostingClassifier, RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.svm import SVC, LinearSVC
from sklearn.tree import DecisionTreeClassifier
from xgboost import XGBClassifier

from bodyhub_shared.errors import BodyhubError

Estimator = Any  # scikit-learn has no types


def _catboost(seed: int) -> Estimator:
    if not has_catboost():
        raise BodyhubError("CatBoost is not installed", "Install bodyhub[catboost].")
    from catboost import CatBoostClassifier

    return CatBoostClassifier(
        depth=10,
        learning_rate=0.15,
        loss_function="MultiClass",
        random_seed=seed,
        verbose=False,
        allow_writing_files=False,
    )


# A name with an author in it has that paper's settings.
CLASSIFIERS: dict[str, Callable[[int], Estimator]] = {
    "lda": lambda _: LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto"),
    "logistic": lambda _: LogisticRegression(max_iter=2000),
    "svm": lambda seed: LinearSVC(C=0.1, max_iter=5000, random_state=seed),
    "forest": lambda seed: RandomForestClassifier(min_samples_leaf=3, random_state=seed),
    "xgboost": lambda seed: XGBClassifier(
        n_estimators=100,
        max_depth=6,
        learning_rate=0.15,
        subsample=0.8,
        colsample_bytree=0.5,
        max_bin=64,
        random_state=seed,
    ),
    "alsareii-svm": lambda _: SVC(kernel="linear", C=1, class_weight="balanced"),
    "alsareii-xgb": lambda seed: XGBClassifier(
        n_estimators=100, max_depth=50, min_child_weight=2, learning_rate=0.16, random_state=seed
    ),
    "alsareii-gb": lambda seed: GradientBoostingClassifier(
        n_estimators=100, max_depth=50, learning_rate=0.1, random_state=seed
    ),
    "alsareii-catboost": _catboost,
    "alsareii-adaboost-dt": lambda seed: AdaBoostClassifier(
        DecisionTreeClassifier(max_depth=10), n_estimators=100, random_state=seed
    ),
    "alsareii-adaboost-rf": lambda seed: AdaBoostClassifier(
        RandomForestClassifier(n_estimators=100), n_estimators=100, random_state=seed
    ),
    "bach-xgb": lambda seed: XGBClassifier(  # the middle of the paper's grid
        n_estimators=50,
        max_depth=20,
        learning_rate=0.1,
        subsample=0.6,
        reg_lambda=1.0,
        random_state=seed,
    ),
    "salford-lda": lambda _: LinearDiscriminantAnalysis(),
}


def make_classifier(name: str, seed: int = 0) -> Estimator:
    if name not in CLASSIFIERS:
        raise BodyhubError(f"{name!r} is not a classifier", f"Use {', '.join(CLASSIFIERS)}.")
    return CLASSIFIERS[name](seed)


def has_catboost() -> bool:
    return find_spec("catboost") is not None
