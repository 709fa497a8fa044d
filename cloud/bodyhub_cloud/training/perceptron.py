"""A small multilayer perceptron, trained with AdamW and dropout.

scikit-learn's has no dropout, which is what carries these models to unseen people.
"""

from itertools import pairwise
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator

from bodyhub_cloud.analysis.arrays import Array
from bodyhub_cloud.analysis.recognition.classifiers import Layer, Network, Tensor
from bodyhub_cloud.analysis.recognition.smoothing import softmax

_INPUT_LIMIT_SD = 6.0
_BATCH_ROWS = 256
_PEAK_RATE = 4e-3
_WEIGHT_DECAY = 0.05
_INPUT_DROPOUT = 0.1
_HIDDEN_DROPOUT = 0.1
_LABEL_SMOOTHING = 0.02
_MASK_POOL_ROWS = 4096


class Perceptron(BaseEstimator):  # type: ignore[misc]
    """An ensemble for standardised features. Row weights set how often a row is drawn."""

    def __init__(
        self,
        hidden: tuple[int, ...] = (128, 64),
        members: int = 1,
        steps: int = 2000,
        seed: int = 0,
    ) -> None:
        self.hidden, self.members, self.steps, self.seed = hidden, members, steps, seed

    def fit(
        self, features: Array, labels: NDArray[Any], sample_weight: NDArray[Any] | None = None
    ) -> Self:
        self.classes_, target = np.unique(labels, return_inverse=True)
        rng = np.random.default_rng(self.seed)
        chance = None if sample_weight is None else sample_weight / sample_weight.sum()
        inputs = features.astype(np.float32, copy=False).clip(-_INPUT_LIMIT_SD, _INPUT_LIMIT_SD)
        widths = (features.shape[1], *self.hidden, len(self.classes_))
        members = []
        for _ in range(self.members):
            batches = rng.choice(len(inputs), (self.steps, _BATCH_ROWS), p=chance)
            members.append(_train(inputs, target, batches, widths, rng))
        self.network_ = Network(tuple(members), _INPUT_LIMIT_SD)
        return self

    def predict_proba(self, features: Array) -> NDArray[np.float64]:
        return softmax(self.network_.scores(features))


def _train(
    inputs: Array,
    target: NDArray[np.intp],
    batches: NDArray[np.int64],
    widths: tuple[int, ...],
    rng: np.random.Generator,
) -> tuple[Layer, ...]:
    size = sum((rows + 1) * columns for rows, columns in pairwise(widths))
    values, gradient, momentum, power = np.zeros((4, size), np.float32)
    layers, slopes = _as_layers(values, widths), _as_layers(gradient, widths)
    for weights, _ in layers:
        weights[:] = rng.normal(0, len(weights) ** -0.5, weights.shape)
    rates = (_INPUT_DROPOUT, *[_HIDDEN_DROPOUT] * (len(widths) - 2))
    pools = [
        ((rng.random((_MASK_POOL_ROWS, width)) >= rate) / (1 - rate)).astype(np.float32)
        for width, rate in zip(widths, rates, strict=False)
    ]
    wanted = np.eye(widths[-1], dtype=np.float32) * (1 - _LABEL_SMOOTHING)
    wanted += _LABEL_SMOOTHING / widths[-1]

    for step, rows in enumerate(batches, 1):
        starts = rng.integers(_MASK_POOL_ROWS - len(rows), size=len(pools))
        masks = [pool[at : at + len(rows)] for pool, at in zip(pools, starts, strict=True)]
        _backpropagate(layers, slopes, masks, inputs[rows], wanted[target[rows]])
        done = step / len(batches)
        rate = _PEAK_RATE * min(done / 0.05, (1 - done) / 0.95)
        momentum += 0.1 * (gradient - momentum)
        gradient *= gradient
        power += 0.01 * (gradient + 1e-16 - power)
        values *= 1 - rate * _WEIGHT_DECAY
        values -= rate * (1 - 0.99**step) ** 0.5 / (1 - 0.9**step) * momentum / np.sqrt(power)
        if step % 100 == 0:
            momentum[np.abs(momentum) < 1e-20] = 0  # denormal numbers are slow
    return tuple(Layer(Tensor.of(weights, "<f2"), Tensor.of(bias)) for weights, bias in layers)


def _as_layers(flat: Array, widths: tuple[int, ...]) -> list[tuple[Array, Array]]:
    """Views of one vector as each layer's weights and bias."""
    layers, at = [], 0
    for rows, columns in pairwise(widths):
        block = flat[at : at + (rows + 1) * columns].reshape(rows + 1, columns)
        layers.append((block[:-1], block[-1]))
        at += block.size
    return layers


def _backpropagate(
    layers: list[tuple[Array, Array]],
    slopes: list[tuple[Array, Array]],
    masks: list[Array],
    signal: Array,
    wanted: Array,
) -> None:
    """Write the gradient of the cross-entropy into `slopes`."""
    seen: list[Array] = []
    for (weights, bias), mask in zip(layers, masks, strict=True):
        seen.append((np.maximum(signal, 0) if seen else signal) * mask)
        signal = seen[-1] @ weights + bias
    odds = np.exp(signal - signal.max(axis=1, keepdims=True))
    error = (odds / odds.sum(axis=1, keepdims=True) - wanted) / len(wanted)
    for depth in reversed(range(len(layers))):
        np.matmul(seen[depth].T, error, out=slopes[depth][0])
        error.sum(axis=0, out=slopes[depth][1])
        if depth:
            error = (error @ layers[depth][0].T) * masks[depth] * (seen[depth] > 0)
