"""The shipped models' method on people whom it never saw, under the conditions of a home.

    python benchmarks/recognition_accuracy.py --data DATASETS

Each fold's model labels its held-out people through the analysis that `bodyhub classify` runs, one
file a person: as recorded, and at lower rates. The free-living paper's method is scored in the same
folds. Then each set is scored by a model that never saw it.
"""

import argparse
import os
from collections import defaultdict
from functools import cache
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np

from bodyhub_cloud.analysis.patient import PatientFacts
from bodyhub_cloud.analysis.recognition import Recogniser
from bodyhub_cloud.analysis.recognition.model import SENSORS
from bodyhub_cloud.analysis.signal.resample import to_grid
from bodyhub_cloud.analysis.vocabulary import EPOCH_US
from bodyhub_cloud.offline.feeding import Source, profile_recordings
from bodyhub_cloud.training import imbalance
from bodyhub_cloud.training.bmi_groups import by_bmi_group
from bodyhub_cloud.training.classifiers import make_classifier
from bodyhub_cloud.training.datasets import PUBLIC_SETS, load_public
from bodyhub_cloud.training.feature_sets import labelled_windows
from bodyhub_cloud.training.fitting import Method, fit_model, gather_examples
from bodyhub_cloud.training.pooling import GYM, own_uses
from bodyhub_cloud.training.report.text import Table, percent
from bodyhub_cloud.training.runs import Split, wearers
from bodyhub_cloud.training.scores import Predictions, score
from bodyhub_cloud.training.validation import Outcome, Trial, labelled_epochs
from bodyhub_cloud.training.wearings import LabelledEpochs, wearings
from bodyhub_shared.placements import Placement
from bodyhub_shared.runs import cut_runs
from bodyhub_shared.samples import Samples

FREE_LIVING = ("harth", "har70plus")
AS_RECORDED = "As recorded"


def at_rate(rate_hz):
    """Keep the nearest sample, with no filter: the worst that a slow sensor can do."""

    def change(samples):
        tick = np.rint(samples.time_us * rate_hz / 1e6 - 0.01)
        return samples[np.diff(tick, prepend=0) != 0]

    return change


CONDITIONS = {
    AS_RECORDED: lambda samples: samples,
    "25 Hz": at_rate(25),
    "12.5 Hz": at_rate(12.5),
}


def one_file_each(placements, datasets, people):
    """(person, samples by sensor, labels), a person's trials joined with pauses between them."""
    trials = defaultdict(list)
    for dataset in datasets:
        for wearing in wearings(dataset, placements):
            if wearing.person in people:
                trials[wearing.person, wearing.tracks[0].left].append(wearing.tracks)
    for (person, _), worn in trials.items():
        start_us, moved = int(worn[0][0].samples.time_us[0]), []
        for tracks in worn:
            shift_us = (start_us // EPOCH_US - tracks[0].samples.time_us[0] // EPOCH_US) * EPOCH_US
            moved.append([Samples(t.samples.time_us + shift_us, t.samples.acc_g) for t in tracks])
            start_us = moved[-1][0].time_us[-1] + 2 * EPOCH_US
        sensors = [Samples.concatenate(parts) for parts in zip(*moved, strict=True)]
        yield person, sensors, np.concatenate([tracks[0].activity for tracks in worn])


def classify(model, file, change):
    """Predictions for the labelled epochs."""
    person, sensors, activity = file
    truth = LabelledEpochs.of(person, [*map(to_grid, sensors)], sensors[0].time_us, activity)
    truth = truth[truth.activity != 0]
    sources = map(Source, SENSORS[model.name], (cut_runs(change(each)) for each in sensors))
    profile = profile_recordings(list(sources), PatientFacts(), Recogniser([model]))
    rows = profile.epochs["time_us"].searchsorted(truth.grids[0].epoch * EPOCH_US)
    return Predictions(truth.activity, profile.epochs["activity"][rows], truth.person)


def paper_method(name, datasets, groups):
    """Bach et al.'s features and XGBoost, on the windows that coincide with epochs."""
    sets = [labelled_windows(each, SENSORS[name], "free-living") for each in datasets]
    features, activity, person, start_us = (
        np.concatenate([getattr(windows, column) for windows in sets])
        for column in ("features", "activity", "person", "start_us")
    )
    parts = []
    for group in groups:
        held_out = np.isin(person, list(group))
        if (rows := held_out & (start_us % EPOCH_US == 0)).any():
            fitted = imbalance.fit(
                make_classifier("bach-xgb"), features[~held_out], activity[~held_out]
            )
            parts.append(Predictions(activity[rows], fitted.predict(features[rows]), person[rows]))
    return Predictions.concatenate(parts)


def of_sets(predictions, datasets):
    return predictions.only(np.isin(predictions.person, [p for d in datasets for p in d.people]))


def figures(predictions):
    if not len(predictions.truth):
        return "–"
    scores = score(predictions)
    return f"{percent(scores.accuracy.pooled)} / {percent(scores.macro_f1.pooled)}"


def gym_share(predictions):
    return f"{100 * np.isin(predictions.predicted, list(GYM)).mean():.2f}"


class Run:
    """One model's folds, and the rows that they give each table."""

    def __init__(self, name, datasets, method, folds):
        self.name, self.method = name, method
        self.datasets = [use.dataset for use in own_uses(name, datasets)]
        self.free_living = [each for each in datasets if each.name in FREE_LIVING]
        self.examples = gather_examples(name, datasets, method)
        self.groups = Split(folds).groups(wearers(name, datasets))
        self.models = [fit_model(name, self.examples.without(g), method) for g in self.groups]
        results = defaultdict(list)
        for model, group in zip(self.models, self.groups, strict=True):
            for file in one_file_each(SENSORS[name], self.datasets, group):
                for condition, change in CONDITIONS.items():
                    results[condition].append(classify(model, file, change))
        self.said = {c: Predictions.concatenate(parts) for c, parts in results.items()}

    def conditions(self):
        yield self.name, *map(figures, self.said.values())

    def against_the_paper(self):
        if self.free_living and set(self.free_living) <= set(self.datasets):
            ours = of_sets(self.said[AS_RECORDED], self.free_living)
            theirs = paper_method(self.name, self.free_living, self.groups)
            yield self.name, *(f"{figures(p)} ({len(p.truth):,})" for p in (ours, theirs))

    def gym(self):
        said = self.said[AS_RECORDED]
        in_gym = np.isin(said.truth, list(GYM))
        if not in_gym.any():
            return
        same_set = [each for each in self.datasets if each.name == "dsads"]
        rates = (AS_RECORDED, "25 Hz", "12.5 Hz")
        yield (
            self.name,
            percent((said.truth == said.predicted)[in_gym].mean()),
            gym_share(of_sets(said.only(~in_gym), same_set)),
            *(gym_share(self._free_living(rate)) if self.free_living else "–" for rate in rates),
        )

    def _free_living(self, condition):
        """No free-living set has a chest sensor, so the lower back stands in for one."""
        if self.name != "chest":
            return of_sets(self.said[condition], self.free_living)
        people = Split(1).groups(wearers("lower_back", self.free_living))[0]
        model = self.model_without(frozenset(people))
        files = one_file_each([Placement.LOWER_BACK], self.free_living, people)
        return Predictions.concatenate([classify(model, f, CONDITIONS[condition]) for f in files])

    def bmi_groups(self):
        people = {name: one for dataset in self.datasets for name, one in dataset.people.items()}
        for dataset in self.datasets:
            said = of_sets(self.said[AS_RECORDED], [dataset])
            if len(said.truth) and (groups := by_bmi_group(score(said), people)):
                accuracy = {group: scores.accuracy for group, scores in groups.items()}
                cells = [f"{g} {percent(a.pooled)} ({a.people})" for g, a in accuracy.items()]
                spread = np.ptp([each.pooled for each in accuracy.values()])
                yield self.name, dataset.credit.title, ", ".join(cells), percent(spread)

    def across_sets(self):
        """HARTH and HAR70+ come from one laboratory, so they are left out together."""
        others = [[each] for each in self.datasets if each.name not in FREE_LIVING]
        for left_out in filter(
            None, [[d for d in self.datasets if d in self.free_living], *others]
        ):
            people = frozenset(person for dataset in left_out for person in dataset.people)
            if not self.examples.without(people | {""}).activity.any():
                continue
            model = self.model_without(people)
            scored = people & frozenset().union(*self.groups)
            trial = Trial.of(model, labelled_epochs(self.name, left_out, scored))
            outcome = Outcome.of([trial], [1])[np.isin(trial.truth, model.activities)]
            titles = " and ".join(dataset.credit.title for dataset in left_out)
            yield self.name, titles, figures(outcome.predictions), percent(outcome.whole_accuracy())

    @cache  # noqa: B019
    def model_without(self, people):
        return fit_model(self.name, self.examples.without(people), self.method)


TABLES = {
    "conditions": ("Accuracy % / macro F1", CONDITIONS),
    "against_the_paper": (
        "HARTH and HAR70+: accuracy % / macro F1 (epochs)",
        ("bodyhub", "The paper's method"),
    ),
    "gym": (
        "Gym: accuracy %, then % of other epochs called a gym activity",
        ("Gym accuracy", "Rest of DSADS", "Free living", "At 25 Hz", "At 12.5 Hz"),
    ),
    "bmi_groups": ("Accuracy % by BMI group (people)", ("Set", "Groups", "Spread")),
    "across_sets": (
        "Trained without the laboratory that it is scored on, for the classes that it then knows",
        ("Scored on", "Accuracy % / macro F1", "Whole epochs %"),
    ),
}


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, required=True, help="the public sets' folder")
    parser.add_argument("--sets", nargs="+", choices=PUBLIC_SETS, default=list(PUBLIC_SETS))
    parser.add_argument("--sensors", nargs="+", choices=SENSORS, default=list(SENSORS))
    parser.add_argument("--folds", type=int, default=Split().folds)
    parser.add_argument("--effort", type=float, default=1.0)
    args = parser.parse_args(argv)

    datasets = [load_public(name, args.data) for name in args.sets]
    rows = defaultdict(list)
    for name in args.sensors:
        run = Run(name, datasets, Method(effort=args.effort), args.folds)
        for table in TABLES:
            rows[table] += getattr(run, table)()
    for table, (title, header) in TABLES.items():
        print(Table(title, ("Model", *header), rows[table]).markdown(), end="\n\n")


if __name__ == "__main__":
    main()
