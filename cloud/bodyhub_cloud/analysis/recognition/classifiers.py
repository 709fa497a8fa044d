"""Fitted classifiers as plain numbers, and the NumPy that applies them.

Sums are taken in double precision, so that their order, which BLAS chooses by the size of the
batch, cannot show in a rounded confidence.
"""

from functools import cached_property
from math import prod
from typing import Any, Literal, Self

import msgspec
import numpy as np
from numpy.typing import NDArray

MAX_TREE_DEPTH = 200
_BLOCK_ROWS = 512


class Tensor(msgspec.Struct, frozen=True):
    """An array in little-endian bytes. Not NumPy's format: a model's id is a hash of these."""

    dtype: Literal["<f2", "<f4", "<i4"]
    shape: tuple[int, ...]
    data: bytes

    def __post_init__(self) -> None:
        size = prod(self.shape) * np.dtype(self.dtype).itemsize
        if len(self.shape) not in (1, 2) or min(self.shape) < 1 or size != len(self.data):
            raise ValueError("an array's shape does not match its data")
        if not np.isfinite(self.values).all():
            raise ValueError("an array holds a number that is not finite")

    @classmethod
    def of(cls, values: NDArray[Any], dtype: Literal["<f2", "<f4", "<i4"] = "<f4") -> Self:
        return cls(dtype, values.shape, values.astype(dtype).tobytes())

    @property
    def values(self) -> NDArray[Any]:
        return np.frombuffer(self.data, self.dtype).reshape(self.shape)


class Layer(msgspec.Struct, frozen=True):
    weights: Tensor  # (inputs, outputs)
    bias: Tensor


class Network(msgspec.Struct, frozen=True, dict=True, tag="network"):
    """Perceptrons with rectified hidden layers, whose scores are averaged.

    A linear classifier is one member with one layer.
    """

    members: tuple[tuple[Layer, ...], ...]
    input_limit: float = float("inf")  # inputs are clipped to this size

    def check(self, feature_count: int, class_count: int) -> None:
        fits = bool(self.members) and all(self.members) and self.input_limit > 0
        for member in self.members:
            width = feature_count
            for layer in member:
                fits &= layer.weights.shape == (width, *layer.bias.shape)
                width = layer.bias.shape[0]
            fits &= width == class_count
        if not fits:
            raise ValueError("the network does not fit its features and classes")

    def scores(self, features: NDArray[np.float32]) -> NDArray[np.float64]:
        """Log-probabilities, each row up to a constant."""
        total = np.zeros((len(features), self.members[0][-1].bias.shape[0]))
        for at in range(0, len(features), _BLOCK_ROWS):
            inputs = features[at : at + _BLOCK_ROWS].astype(np.float64)
            np.clip(inputs, -self.input_limit, self.input_limit, out=inputs)
            for *hidden, last in self._layers:
                signal = inputs
                for weights, bias in hidden:
                    signal = signal @ weights
                    signal += bias
                    np.maximum(signal, 0, out=signal)
                total[at : at + _BLOCK_ROWS] += signal @ last[0] + last[1]
        return total / len(self.members)

    @cached_property
    def _layers(self) -> list[list[tuple[NDArray[np.float64], NDArray[np.float64]]]]:
        return [
            [(one.weights.values.astype(float), one.bias.values.astype(float)) for one in member]
            for member in self.members
        ]


class Forest(msgspec.Struct, frozen=True, tag="forest"):
    """Decision trees in one table of nodes. A leaf is its own left and right child."""

    roots: Tensor
    feature: Tensor
    threshold: Tensor  # go left if the feature is at most this
    children: Tensor  # (nodes, 2)
    value: Tensor  # (nodes, classes), summed over the trees
    depth: int
    sums_to: Literal["scores", "probabilities"]

    def check(self, feature_count: int, class_count: int) -> None:
        nodes = self.feature.shape[0]
        limits = ((self.roots, nodes), (self.children, nodes), (self.feature, feature_count))
        if not (
            len(self.roots.shape) == 1
            and self.roots.shape[0] <= nodes
            and self.feature.shape == self.threshold.shape == (nodes,)
            and self.children.shape == (nodes, 2)
            and self.value.shape == (nodes, class_count)
            and 0 <= self.depth <= MAX_TREE_DEPTH
            and all(
                index.dtype == "<i4" and index.values.min() >= 0 and index.values.max() < limit
                for index, limit in limits
            )
        ):
            raise ValueError("the trees do not fit their features and classes")

    def scores(self, features: NDArray[np.float32]) -> NDArray[np.float64]:
        """Log-probabilities, each row up to a constant."""
        total = np.zeros((len(features), self.value.shape[1]))
        feature, threshold = self.feature.values, self.threshold.values
        children, value = self.children.values, self.value.values
        for at in range(0, len(features), _BLOCK_ROWS):
            block = features[at : at + _BLOCK_ROWS]
            node = np.tile(self.roots.values, (len(block), 1))
            for _ in range(self.depth):
                right = np.take_along_axis(block, feature[node], axis=1) > threshold[node]
                node = children[node, right.astype(np.intp)]
            total[at : at + _BLOCK_ROWS] = value[node].sum(axis=1, dtype=np.float64)
        return total if self.sums_to == "scores" else np.log(np.maximum(total, 0) + 1e-3)
