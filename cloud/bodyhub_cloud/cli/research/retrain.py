"""`bodyhub retrain`: train on the clinic's labels with the public sets, compare, and install."""

import argparse
import sys
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path

from bodyhub_cloud.analysis.recognition.inputs import FEATURE_SETS
from bodyhub_cloud.analysis.recognition.model import Model
from bodyhub_cloud.cli.research import training_options as options
from bodyhub_cloud.core.formats import plural
from bodyhub_cloud.core.settings import Settings
from bodyhub_cloud.storage.stores import Stores
from bodyhub_cloud.training import retraining
from bodyhub_cloud.training.cards import save_with_card
from bodyhub_cloud.training.datasets import Dataset, clinic
from bodyhub_cloud.training.export import EXPORTABLE
from bodyhub_cloud.training.report import write_report
from bodyhub_cloud.training.retraining.comparison import Comparison
from bodyhub_shared.errors import BodyhubError


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("reports", "retrain"),
        metavar="FOLDER",
        help="for the models, their cards and the report (default: %(default)s)",
    )
    parser.add_argument(
        "--install", action="store_true", help="put each model to use, unless it scores worse"
    )
    parser.add_argument("--force", action="store_true", help="with --install: even if it does")
    options.add_training_arguments(parser, list(FEATURE_SETS), EXPORTABLE)
    parser.epilog = "The exit status is 1 if --install held a model back."


def run(args: argparse.Namespace) -> int:
    settings, method = Settings.load(), options.chosen_method(args)
    target = _checked_folders(args, settings)
    current = retraining.in_use(settings.install_dir).models
    with Stores.for_command(settings, changes_log=False) as stores:
        _warn_of_withdrawals(stores, current.values())
        own, left_out = _labels(stores, settings)
        names = options.chosen_names(args, [own])
        others = _others(args)
        split = options.chosen_split(args, [*others, own])
        if not (split.folds or split.held_out & own.people.keys()):
            raise BodyhubError(
                "No patient would be left out to compare the models on",
                "Use --folds 2 or more, or name patients with --test-people, as clinic/ID.",
            )
        comparisons = []
        for name in names:
            with stores.database.read() as db:
                taught = retraining.taught_by(db, current[name], own)
            found = retraining.retrain(current[name], taught, own, others, method, split)
            with stores.database.write() as db:
                retraining.record_training(db, found.new, own.people.keys() - split.held_out)
            path = save_with_card(found.new, args.out)
            print(f"Saved {found.new.id} as {path}. Now in use: {found.current.id}.")
            print("", *(table.markdown() for table in found.tables()), sep="\n\n", end="\n\n")
            comparisons.append(found)
    notes = [f"Method: {method}.", str(split), *(f"Left out: {line}" for line in left_out)]
    page = write_report(
        args.out,
        "The clinic's new models beside those in use",
        {each.new.id: each.after for each in comparisons},
        people=own.people,
        notes=[*notes, *map(_verdict, comparisons)],
        tables=[table for each in comparisons for table in each.tables()],
        credit=[each.credit for each in (*others, own)],
    )
    print(split, *map(_verdict, comparisons), f"Report: {page}", sep="\n")
    if not target:
        print("Nothing was installed. Add --install for that.")
        return 0
    return _install(comparisons, target, force=args.force)


def _checked_folders(args: argparse.Namespace, settings: Settings) -> Path | None:
    """Where to install, if at all. It fails before the long part, not after it."""
    target = settings.install_dir
    if args.force and not args.install:
        raise BodyhubError("--force only goes with --install", "Add it, or leave out --force.")
    if args.install and not target:
        raise BodyhubError(
            "It is not known where the services look for models",
            "Set BODYHUB_MODELS_DIR to that folder, here and for them.",
        )
    if target and target.resolve() == args.out.resolve():
        raise BodyhubError(
            "--out is the folder of the models in use", "Choose another, and use --install."
        )
    target = target if args.install else None
    for folder in filter(None, (args.out, target)):
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    return target


def _warn_of_withdrawals(stores: Stores, models: Iterable[Model]) -> None:
    """Such a model stays if its successor is held back, or its sensors have no label left."""
    with stores.database.read() as db:
        for model in models:
            if count := retraining.count_withdrawn(db, model):
                print(
                    f"{model.id}, in use, learnt from {plural(count, 'patient')} whose consent "
                    "has gone. If no new model replaces it, delete it to use the shipped one.",
                    file=sys.stderr,
                )


def _labels(stores: Stores, settings: Settings) -> tuple[Dataset, list[str]]:
    own, left_out = clinic.load_clinic(stores.database, settings.raw_retention_days)
    for line in left_out:
        print(f"Left out: {line}", file=sys.stderr)
    if not own.recordings:
        raise BodyhubError(
            "The clinic has no usable label",
            "Record a patient's consent, and label a visit. "
            "Check that BODYHUB_DATA_DIR or BODYHUB_DATABASE_URL is the clinic's.",
        )
    with stores.database.write() as db:
        retraining.record_reading(db, own)
    return own, left_out


def _others(args: argparse.Namespace) -> list[Dataset]:
    """The public sets, even beside --recordings: a few visits alone make a poor model."""
    args.sets = args.sets or ["all"]
    others = options.chosen_datasets(args)
    if any(each.name == clinic.NAME for each in others):
        raise BodyhubError(f"{args.recordings} is named like the labels' set", "Rename the folder.")
    return others


def _verdict(found: Comparison) -> str:
    objections = "; ".join(found.objections())
    return f"{found.new.id} is {f'in doubt: {objections}' if objections else 'fit to install'}."


def _install(comparisons: Sequence[Comparison], folder: Path, *, force: bool) -> int:
    chosen = [each.new for each in comparisons if force or not any(each.objections())]
    for model in chosen:
        retraining.install(model, folder)
        print(f"Installed {model.id} in {folder}.")
    if chosen:
        print(
            "Restart the services to use it. Stored days keep their figures until "
            "`bodyhub reprocess`, and trends mark where the model changed."
        )
    if len(chosen) < len(comparisons):
        print("What is in doubt was not installed. Label more, or add --force.", file=sys.stderr)
    return int(len(chosen) < len(comparisons))
