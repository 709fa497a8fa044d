"""`bodyhub evaluate`: score a method by folds of people, or score finished models."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from bodyhub_cloud.analysis.recognition.inputs import FEATURE_SETS
from bodyhub_cloud.analysis.recognition.model_file import SHIPPED_FOLDER, load_folder, load_model
from bodyhub_cloud.cli.research import training_options as options
from bodyhub_cloud.training import runs
from bodyhub_cloud.training.classifiers import CLASSIFIERS
from bodyhub_cloud.training.datasets import Dataset
from bodyhub_cloud.training.export import EXPORTABLE
from bodyhub_cloud.training.feature_sets import FEATURE_SETS as PAPER_FEATURE_SETS
from bodyhub_cloud.training.validation import Outcome
from bodyhub_shared.errors import BodyhubError

_Results = tuple[dict[str, Outcome | None], list[str]]


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--models",
        metavar="PATH",
        help="score finished models instead of a method: a folder, a file, or `shipped`",
    )
    parser.add_argument(
        "--report",
        type=Path,
        default=Path("reports", "evaluate"),
        metavar="FOLDER",
        help="for report.html and scores.json (default: %(default)s)",
    )
    feature_sets = list(dict.fromkeys([*FEATURE_SETS, *PAPER_FEATURE_SETS]))
    options.add_training_arguments(parser, feature_sets, ["mlp", *CLASSIFIERS])


def run(args: argparse.Namespace) -> int:
    datasets = options.chosen_datasets(args)
    names, split = options.chosen_names(args, datasets), options.chosen_split(args, datasets)
    args.report.mkdir(parents=True, exist_ok=True)  # fail before the long part, not after it
    found, notes = (_score_models if args.models else _score_method)(args, names, datasets, split)
    if not (outcomes := {name: outcome for name, outcome in found.items() if outcome}):
        raise BodyhubError(
            "There is nobody to score",
            "Check that the people chosen wore the models' sensors, and that --folds is not 0. "
            "A development person is scored only when named in full.",
        )
    options.report(args.report, outcomes, datasets, notes)
    return 0


def _score_models(
    args: argparse.Namespace, names: Sequence[str], datasets: Sequence[Dataset], split: runs.Split
) -> _Results:
    path = SHIPPED_FOLDER if args.models == "shipped" else Path(args.models)
    models = [load_model(path)] if path.is_file() else load_folder(path)
    models = [model for model in models if model.name in names]
    notes = [f"Models: {', '.join(model.id for model in models)}."]
    for model in models:
        titles = {source.title for source in model.card.sources}
        if seen := [each.credit.title for each in datasets if each.credit.title in titles]:
            notes.append(
                f"Warning: {model.id} was trained on people of {', '.join(seen)}. "
                "Scores on those people say nothing about strangers."
            )
    return {model.name: runs.score_model(model, datasets, split) for model in models}, notes


def _score_method(
    args: argparse.Namespace, names: Sequence[str], datasets: Sequence[Dataset], split: runs.Split
) -> _Results:
    if args.features in FEATURE_SETS and args.classifier in EXPORTABLE:
        method = options.chosen_method(args)
        outcomes = {name: runs.cross_validate(name, datasets, method, split) for name in names}
        return outcomes, [f"Method: {method}.", str(split)]
    if args.features not in PAPER_FEATURE_SETS:
        raise BodyhubError(
            f"{args.classifier} cannot be served, and so cannot use the {args.features} features",
            f"Choose --features from {', '.join(PAPER_FEATURE_SETS)}.",
        )
    method, windows = options.chosen_method(args, served=False), (args.features, args.window)
    note = (
        f"Method: {args.features} features, classifier {args.classifier}, imbalance treatment "
        f"{args.imbalance}. It cannot be served, so each window is scored, with no augmentation "
        "or smoothing."
    )
    return (
        {n: runs.cross_validate_windows(n, datasets, method, split, windows) for n in names},
        [note, str(split)],
    )
