"""The flags and the report that `bodyhub train` and `bodyhub evaluate` share."""

import argparse
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TypeVar

from bodyhub_cloud.analysis.recognition.inputs import FEATURE_SETS, Inputs
from bodyhub_cloud.analysis.recognition.model import SENSORS
from bodyhub_cloud.analysis.signal.resample import GRID_RATE_HZ
from bodyhub_cloud.analysis.vocabulary import EPOCH_S
from bodyhub_cloud.recordings import add_read_arguments, read_options
from bodyhub_cloud.training.bmi_groups import by_bmi_group
from bodyhub_cloud.training.cards import card_score, score_table
from bodyhub_cloud.training.datasets import PUBLIC_SETS, Dataset, load_folder, load_public
from bodyhub_cloud.training.fitting import Method
from bodyhub_cloud.training.imbalance import Treatment
from bodyhub_cloud.training.pooling import own_uses
from bodyhub_cloud.training.report import write_report
from bodyhub_cloud.training.runs import Split
from bodyhub_cloud.training.scores import score
from bodyhub_cloud.training.validation import DEVELOPMENT_PEOPLE, Outcome
from bodyhub_shared.errors import BodyhubError
from bodyhub_shared.placements import parse_placement

Number = TypeVar("Number", int, float)
_GYM_WINDOW_S = 2


def add_training_arguments(
    parser: argparse.ArgumentParser, feature_sets: Sequence[str], classifiers: Sequence[str]
) -> None:
    data = parser.add_argument_group("labelled recordings")
    data.add_argument(
        "--data",
        type=Path,
        metavar="PATH",
        help="the folder that holds the public sets, or one set's archive "
        "(default: $BODYHUB_DATASETS)",
    )
    data.add_argument(
        "--sets",
        nargs="+",
        choices=[*PUBLIC_SETS, "all"],
        metavar="SET",
        help=f"of {', '.join(PUBLIC_SETS)}, or all (default: all, or none with --recordings alone)",
    )
    data.add_argument(
        "--recordings",
        type=Path,
        metavar="FOLDER",
        help="your own: people.csv, and PERSON/PLACEMENT.csv with an activity column",
    )
    data.add_argument(
        "--sensors",
        nargs="+",
        metavar="MODEL",
        help=f"of {', '.join(SENSORS)} (default: every one that the recordings have)",
    )
    _add_method_arguments(parser, feature_sets, classifiers)

    scoring = parser.add_argument_group("scoring").add_mutually_exclusive_group()
    scoring.add_argument(
        "--folds",
        type=_within(int, 0, 1000),
        metavar="N",
        help=f"score everyone in N folds of people (default: {Split().folds})",
    )
    scoring.add_argument(
        "--test-people",
        nargs="+",
        metavar="ID",
        help="instead, hold out and score these, such as hapt/02 or a whole set, 'usc_had/*'",
    )
    add_read_arguments(parser)


def _add_method_arguments(
    parser: argparse.ArgumentParser, feature_sets: Sequence[str], classifiers: Sequence[str]
) -> None:
    group = parser.add_argument_group("method", "the defaults are those of the shipped models")
    group.add_argument("--features", choices=feature_sets, default="motion")
    group.add_argument(
        "--window",
        type=_within(float, 0.5, 60),
        metavar="SECONDS",
        help="from 1 to 5 for a model that can be served (default: the feature set's own)",
    )
    group.add_argument("--classifier", choices=classifiers, default="mlp")
    group.add_argument(
        "--imbalance", choices=[*map(str, Treatment)], default=str(Treatment.CLASS_WEIGHTS)
    )
    group.add_argument(
        "--no-augment", action="store_true", help="learn from the recordings only as they are"
    )
    group.add_argument("--no-smooth", action="store_true", help="do not smooth over time")
    group.add_argument(
        "--effort",
        type=_within(float, 0.01, 10),
        default=1.0,
        metavar="N",
        help="scales the augmented rows and the training steps; 0.1 is a quick look (default: 1)",
    )
    group.add_argument("--seed", type=_within(int, 0, 2**31 - 1), default=0, metavar="N")


def _within(kind: type[Number], low: Number, high: Number) -> Callable[[str], Number]:
    def number(text: str) -> Number:
        if not low <= (value := kind(text)) <= high:
            raise argparse.ArgumentTypeError(f"give a number from {low} to {high}")
        return value

    return number


def chosen_datasets(args: argparse.Namespace) -> list[Dataset]:
    names = args.sets or ([] if args.recordings and not args.data else ["all"])
    data = args.data or os.environ.get("BODYHUB_DATASETS")
    if names and not data:
        raise BodyhubError(
            "There are no labelled recordings to use",
            "Give the public sets' folder with --data, or your own with --recordings.",
        )
    datasets = []
    for name in PUBLIC_SETS:
        if name in names or "all" in names:
            try:
                datasets.append(load_public(name, Path(str(data))))
            except BodyhubError as error:
                hint = "" if name in names else " To use only some sets, name them with --sets."
                raise BodyhubError(error.cause, error.remedy + hint) from None
    if args.recordings:
        own = load_folder(args.recordings, read_options(args))
        if own.name in PUBLIC_SETS:
            raise BodyhubError(
                f"{args.recordings} is named like a public set", "Rename the folder."
            )
        datasets.append(own)
    return datasets


def chosen_names(args: argparse.Namespace, datasets: Sequence[Dataset]) -> list[str]:
    possible = [name for name in SENSORS if own_uses(name, datasets)]
    names = list(dict.fromkeys(map(_model_name, args.sensors or possible)))
    if missing := [name for name in names if name not in possible]:
        raise BodyhubError(
            f"No recording has the sensors of the {missing[0]} model",
            f"Choose from {', '.join(possible)}, or add recordings.",
        )
    return names


def _model_name(text: str) -> str:
    if text in SENSORS:
        return text
    placements = {parse_placement(part) for part in text.split("+")}
    for name, sensors in SENSORS.items():
        if placements == set(sensors):
            return name
    raise BodyhubError(f"No model combines {text}", f"Use one of: {', '.join(SENSORS)}.")


def chosen_method(args: argparse.Namespace, *, served: bool = True) -> Method:
    inputs = Inputs()
    if served:
        window_s = args.window or (_GYM_WINDOW_S if args.features == "gym" else EPOCH_S)
        if args.features not in FEATURE_SETS or not 1 <= window_s <= EPOCH_S:
            raise BodyhubError(
                f"A window of {window_s:g} s cannot be served", f"Use 1 to {EPOCH_S} seconds."
            )
        inputs = Inputs(args.features, round(window_s * GRID_RATE_HZ))
    return Method(
        inputs=inputs,
        classifier=args.classifier,
        treatment=Treatment(args.imbalance),
        augment=not args.no_augment,
        smooth=not args.no_smooth,
        effort=args.effort,
        seed=args.seed,
    )


def chosen_split(args: argparse.Namespace, datasets: Sequence[Dataset]) -> Split:
    if args.test_people:
        return Split.matching(args.test_people, datasets)
    if args.folds == 1:
        raise BodyhubError("One fold leaves nobody to train on", "Use --folds 2 or more.")
    return Split() if args.folds is None else Split(args.folds)


def report(
    folder: Path,
    outcomes: Mapping[str, Outcome],
    datasets: Sequence[Dataset],
    notes: Sequence[str],
) -> None:
    """Write the report with its plots, and print its main table."""
    parts = {}
    for name, outcome in outcomes.items():
        parts[name] = outcome
        if len(by_dataset := outcome.by_dataset(datasets)) > 1:
            parts |= {f"{name} on {title}": part for title, part in by_dataset.items()}
    results = {subject: score(part.predictions) for subject, part in parts.items()}
    people = {name: person for each in datasets for name, person in each.people.items()}
    scored = {name for scores in results.values() for name in scores.person_confusion}
    if (people.keys() & DEVELOPMENT_PEOPLE) - scored:
        notes = [*notes, "The public sets' development people are left out of the scores."]
    table = score_table("Scores", [card_score(subject, part) for subject, part in parts.items()])
    page = write_report(
        folder,
        "Activity recognition",
        results,
        people=people,
        placements=[name for name in outcomes if by_bmi_group(results[name], people)],
        notes=notes,
        tables=[table],
        credit=[dataset.credit for dataset in datasets],
    )
    print("\n".join(notes), table.markdown(), f"Report: {page}", sep="\n\n")
