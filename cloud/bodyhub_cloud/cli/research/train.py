"""`bodyhub train`: fit activity models, score them on unseen people, and save them with cards."""

import argparse
from pathlib import Path

from bodyhub_cloud.analysis.recognition.inputs import FEATURE_SETS
from bodyhub_cloud.cli.research import training_options as options
from bodyhub_cloud.training.cards import save_with_card
from bodyhub_cloud.training.export import EXPORTABLE
from bodyhub_cloud.training.runs import train


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", type=Path, required=True, metavar="FOLDER", help="for the models and their cards"
    )
    parser.add_argument(
        "--report",
        type=Path,
        metavar="FOLDER",
        help="for report.html and scores.json (default: the same folder)",
    )
    options.add_training_arguments(parser, list(FEATURE_SETS), EXPORTABLE)


def run(args: argparse.Namespace) -> int:
    method = options.chosen_method(args)
    datasets = options.chosen_datasets(args)
    names, split = options.chosen_names(args, datasets), options.chosen_split(args, datasets)
    for folder in (args.out, args.report or args.out):
        folder.mkdir(parents=True, exist_ok=True)  # fail before the long part, not after it

    outcomes = {}
    for name in names:
        model, outcome = train(name, datasets, method, split)
        path = save_with_card(model, args.out)
        print(f"Saved {model.id} as {path}", flush=True)
        if outcome:
            outcomes[name] = outcome
    if outcomes:
        options.report(
            args.report or args.out, outcomes, datasets, [f"Method: {method}.", str(split)]
        )
    return 0
