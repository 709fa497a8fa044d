"""`bodyhub study`: run a published study again and set our figures beside the paper's."""

import argparse
import os
import textwrap
from pathlib import Path

from bodyhub_cloud.training.bmi_groups import group_by_placement_anova
from bodyhub_cloud.training.datasets import load_public
from bodyhub_cloud.training.report import anova_table, summary_table, write_report
from bodyhub_cloud.training.studies import free_living, gym, imbalance
from bodyhub_cloud.training.studies.common import Outcome
from bodyhub_cloud.training.studies.hapt_windows import EXPERIMENTS
from bodyhub_shared.errors import BodyhubError

_STUDIES = {
    "imbalance": "daily activities under class imbalance (Alsareii et al. 2022), on HAPT",
    "free-living": "thigh and back sensors in free living (Bach et al. 2021), on HARTH",
    "gym": "gym exercise across BMI groups (University of Salford), on DSADS and UMAFall",
}


def configure(parser: argparse.ArgumentParser) -> None:
    subparsers = parser.add_subparsers(dest="study", metavar="STUDY", required=True)
    studies = {n: subparsers.add_parser(n, help=s, description=s) for n, s in _STUDIES.items()}
    for name, study in studies.items():
        study.add_argument(
            "--data",
            type=Path,
            default=os.environ.get("BODYHUB_DATASETS") or None,
            metavar="PATH",
            help="the folder that holds the public sets (default: $BODYHUB_DATASETS)",
        )
        study.add_argument(
            "--report",
            type=Path,
            default=Path("reports", name),
            metavar="FOLDER",
            help="where to write report.html and scores.json (default: %(default)s)",
        )
        study.add_argument("--seed", type=_seed, default=0, help="for random choices (default: 0)")
        if name != "gym":
            study.add_argument(
                "--full", action="store_true", help="use the paper's settings unreduced: hours"
            )
    for flag, choices in (("--methods", imbalance.METHODS), ("--experiments", tuple(EXPERIMENTS))):
        studies["imbalance"].add_argument(
            flag,
            nargs="+",
            choices=choices,
            default=choices,
            metavar="NAME",
            help=f"any of {', '.join(choices)} (default: all)",
        )
    studies["free-living"].add_argument(
        "--windows",
        type=int,
        nargs="+",
        choices=free_living.WINDOWS_S,
        default=free_living.WINDOWS_S,
        help="window lengths in seconds (default: all)",
    )


def run(args: argparse.Namespace) -> int:
    if args.data is None:
        raise BodyhubError(
            "The study needs public data sets",
            "Give the folder that holds them with --data, or set BODYHUB_DATASETS.",
        )
    args.report.mkdir(parents=True, exist_ok=True)  # fail before the long part, not after it
    outcome = _run_study(args)
    page = write_report(
        args.report,
        outcome.title,
        outcome.results,
        people=outcome.people,
        placements=outcome.placements,
        notes=outcome.notes,
        tables=outcome.tables,
        credit=outcome.credit,
    )
    tables = [*outcome.tables, *([summary_table(outcome.results)] if outcome.results else [])]
    compared = [outcome.results[name] for name in outcome.placements]
    if anova := group_by_placement_anova(compared, outcome.people):
        tables.append(anova_table(anova))
    notes = [textwrap.fill(note, 100) for note in outcome.notes]
    print(outcome.title, *notes, *(t.markdown() for t in tables), f"Report: {page}", sep="\n\n")
    return 0


def _run_study(args: argparse.Namespace) -> Outcome:
    if args.study == "imbalance":
        return imbalance.run(
            load_public("hapt", args.data),
            methods=args.methods,
            experiments=sorted(set(args.experiments)),
            full=args.full,
            seed=args.seed,
        )
    if args.study == "free-living":
        harth = load_public("harth", args.data)
        windows_s = sorted(set(args.windows))
        return free_living.run(harth, windows_s=windows_s, full=args.full, seed=args.seed)
    dsads, umafall = load_public("dsads", args.data), load_public("umafall", args.data)
    return gym.run(dsads, umafall, seed=args.seed)


def _seed(text: str) -> int:
    if not text.isdecimal() or int(text) >= 2**31:
        raise argparse.ArgumentTypeError("give a whole number from 0 to 2147483647")
    return int(text)
