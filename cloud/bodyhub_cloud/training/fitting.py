"""A method of training, and fitting one model by it."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from bodyhub_cloud.analysis.recognition.classifiers import Tensor
from bodyhub_cloud.analysis.recognition.inputs import Inputs
from bodyhub_cloud.analysis.recognition.model import SENSORS, Model
from bodyhub_cloud.analysis.signal.resample import GRID_RATE_HZ
from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.training import imbalance
from bodyhub_cloud.training.classifiers import Estimator, make_classifier
from bodyhub_cloud.training.datasets import Dataset
from bodyhub_cloud.training.examples import (
    Examples,
    augmented_examples,
    nonsense_examples,
    pedalling_examples,
    plain_examples,
)
from bodyhub_cloud.training.export import export
from bodyhub_cloud.training.imbalance import Treatment
from bodyhub_cloud.training.perceptron import Perceptron
from bodyhub_cloud.training.pooling import Use, borrowed_uses, own_uses
from bodyhub_cloud.training.studies.common import with_progress
from bodyhub_shared.errors import BodyhubError

# Training evens out the classes. These odds give back a little of what a day at home is like.
_HOME_ODDS = {
    Activity.LYING: 0.85,
    Activity.SITTING: 2.4,
    Activity.STANDING: 2.0,
    Activity.WALKING: 2.6,
    Activity.ROWING: 0.5,
    Activity.CROSS_TRAINER: 0.5,
    Activity.STEPPING: 0.5,
    Activity.UNKNOWN: 0.1,
}
_NONSENSE_EPOCHS = 3000
_STEPS = 2400


@dataclass(frozen=True, slots=True, kw_only=True)
class Method:
    """The defaults are the shipped models'."""

    inputs: Inputs = field(default_factory=Inputs)
    classifier: str = "mlp"
    treatment: Treatment = Treatment.CLASS_WEIGHTS
    augment: bool = True  # with it come borrowing between placements, and the class `unknown`
    smooth: bool = True  # with it come the odds of life at home
    effort: float = 1.0  # scales the number of augmented rows and of the perceptrons' steps
    seed: int = 0

    def __str__(self) -> str:
        return (
            f"{self.inputs.feature_set} features over "
            f"{self.inputs.window_samples / GRID_RATE_HZ:g} s, classifier {self.classifier}, "
            f"imbalance treatment {self.treatment}, {'' if self.augment else 'not '}augmented, "
            f"{'' if self.smooth else 'not '}smoothed, effort {self.effort:g}, seed {self.seed}"
        )

    def uses(self, name: str, datasets: Sequence[Dataset]) -> list[Use]:
        own = own_uses(name, datasets)
        return own + borrowed_uses(name, datasets) if own and self.augment else own

    def estimator(self) -> Estimator:
        if self.classifier != "mlp":
            return make_classifier(self.classifier, self.seed)
        members = 2 if self.effort >= 1 else 1
        return Perceptron(members=members, steps=round(_STEPS * self.effort), seed=self.seed)


def gather_examples(name: str, datasets: Sequence[Dataset], method: Method) -> Examples:
    """Everyone's rows. They are cached, and a fold takes its own out of them."""
    parts = [
        augmented_examples(use, method.inputs, method.effort, method.seed)
        if method.augment
        else plain_examples(use, method.inputs)
        for use in with_progress(method.uses(name, datasets), f"{name}: features")
    ]
    if not (parts := [part for part in parts if len(part)]):
        raise BodyhubError(
            f"There is no labelled 5 s epoch from {' with '.join(SENSORS[name])}",
            "Check the placements and the activity labels, and that the rate is 12.5 Hz or more.",
        )
    if method.augment:
        count = max(round(_NONSENSE_EPOCHS * method.effort), 30)
        parts.append(nonsense_examples(len(SENSORS[name]), method.inputs, count, method.seed))
        if name == "ankle" and not any(Activity.CYCLING in part.activity for part in parts):
            parts.append(pedalling_examples(method.inputs, count, method.seed))
    return Examples.concatenate(parts)


def fit_model(name: str, examples: Examples, method: Method) -> Model:
    """A model with no card yet, whose confidence is not tuned."""
    if len(set(np.unique(examples.activity)) - {Activity.UNKNOWN}) < 2:
        raise BodyhubError(
            f"The people who train the {name} model have fewer than two activities between them",
            "Add labelled recordings of other activities.",
        )
    fitted = imbalance.fit(
        method.estimator(), examples.features, examples.activity, method.treatment, method.seed
    )
    classes = [Activity(code) for code in fitted.classes]
    log_prior = np.asarray(fitted.log_offset)
    if method.smooth and method.treatment is not Treatment.NONE:
        log_prior = log_prior + np.log([_HOME_ODDS.get(each, 1.0) for each in classes])
    return Model(
        name=name,
        classes=tuple(each.label for each in classes),
        inputs=method.inputs,
        centre=Tensor.of(fitted.centre),
        scale=Tensor.of(fitted.scale),
        classifier=export(fitted.estimator),
        log_prior=Tensor.of(log_prior),
        smoothed=method.smooth,
    )
