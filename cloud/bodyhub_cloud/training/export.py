"""Turns a fitted estimator into plain numbers that outlive the library that fitted it."""

import json
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bodyhub_cloud.analysis.recognition.classifiers import (
    MAX_TREE_DEPTH,
    Forest,
    Layer,
    Network,
    Tensor,
)
from bodyhub_cloud.training.classifiers import Estimator
from bodyhub_shared.errors import BodyhubError

EXPORTABLE = (
    *("mlp", "lda", "logistic", "svm", "forest", "xgboost"),
    *("alsareii-xgb", "bach-xgb", "salford-lda"),
)


class _Tree(NamedTuple):
    feature: NDArray[Any]
    threshold: NDArray[Any]
    children: NDArray[Any]  # (nodes, 2); negative at a leaf
    value: NDArray[Any]


def export(estimator: Estimator) -> Network | Forest:
    """The estimator must be one of `EXPORTABLE`."""
    if hasattr(estimator, "network_"):
        network: Network = estimator.network_
        return network
    if hasattr(estimator, "get_booster"):
        return _forest(list(_boosted_trees(estimator)), "scores")
    if hasattr(estimator, "estimators_"):
        return _forest(list(_bagged_trees(estimator)), "probabilities")
    weights, bias = estimator.coef_.T, estimator.intercept_
    if len(bias) == 1:  # two classes share one score
        weights, bias = np.pad(weights, ((0, 0), (1, 0))), np.pad(bias, (1, 0))
    return Network(((Layer(Tensor.of(weights), Tensor.of(bias)),),))


def _bagged_trees(estimator: Estimator) -> Iterator[_Tree]:
    for tree in (each.tree_ for each in estimator.estimators_):
        shares = tree.value[:, 0] / tree.value[:, 0].sum(axis=1, keepdims=True)
        children = np.column_stack([tree.children_left, tree.children_right])
        threshold = tree.threshold.astype(np.float32)
        threshold = np.where(threshold > tree.threshold, _just_below(threshold), threshold)
        yield _Tree(tree.feature, threshold, children, shares / len(estimator.estimators_))


def _boosted_trees(estimator: Estimator) -> Iterator[_Tree]:
    trees = json.loads(estimator.get_booster().save_raw("json"))["learner"]["gradient_booster"]
    class_count = int(estimator.n_classes_)
    at_zero = np.zeros(class_count)
    for tree, column in zip(trees["model"]["trees"], trees["model"]["tree_info"], strict=True):
        children = np.column_stack([tree["left_children"], tree["right_children"]])
        split = np.array(tree["split_conditions"], np.float32)  # at a leaf, this is its value
        value = np.zeros((len(split), class_count))
        value[:, 1 if class_count == 2 else column] = np.where(children[:, 0] < 0, split, 0)
        node = 0
        while children[node, 0] >= 0:
            node = children[node, int(split[node] <= 0)]
        at_zero += value[node]
        yield _Tree(np.array(tree["split_indices"]), _just_below(split), children, value)
    # XGBoost's intercept, whose stored form varies by version: what the trees leave unexplained.
    margin = estimator.predict(np.zeros((1, estimator.n_features_in_)), output_margin=True).ravel()
    intercept = np.pad(margin, (class_count - len(margin), 0)) - at_zero
    yield _Tree(np.zeros(1, int), np.zeros(1), np.full((1, 2), -1), intercept[None])


def _just_below(values: NDArray[np.float32]) -> NDArray[np.float32]:
    return np.asarray(np.nextafter(values, np.float32(-np.inf)))


def _forest(trees: list[_Tree], sums_to: Literal["scores", "probabilities"]) -> Forest:
    sizes = [len(tree.feature) for tree in trees]
    roots = np.cumsum([0, *sizes[:-1]])
    feature, threshold, children, value = map(np.concatenate, zip(*trees, strict=True))
    leaf = children[:, 0] < 0
    own = np.arange(len(leaf))[:, None]
    children = np.where(leaf[:, None], own, children + roots.repeat(sizes)[:, None])
    depth, level = 0, roots
    while len(level := children[level[~leaf[level]]].ravel()):
        depth += 1
    if depth > MAX_TREE_DEPTH:
        raise BodyhubError(f"A tree is {depth} levels deep", "Choose another classifier.")
    return Forest(
        Tensor.of(roots, "<i4"),
        Tensor.of(np.where(leaf, 0, feature), "<i4"),
        Tensor.of(threshold),
        Tensor.of(children, "<i4"),
        Tensor.of(value, "<f4" if sums_to == "scores" else "<f2"),
        depth,
        sums_to,
    )
