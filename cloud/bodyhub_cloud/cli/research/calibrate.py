"""`bodyhub calibrate`: a calorimetry table in, a calibration and its validation report out."""

import argparse
import re
import sys
from collections.abc import Sequence
from itertools import count
from pathlib import Path

import msgspec

from bodyhub_cloud.analysis.energy.calibrations import (
    BUILT_IN,
    FILE_VERSION,
    NAME_PATTERN,
    CalibrationFile,
    parse_calibration,
)
from bodyhub_cloud.analysis.vocabulary import Intensity
from bodyhub_cloud.recordings import progress_bar
from bodyhub_cloud.training.calorimetry.measurements import Observations, read_calorimetry
from bodyhub_cloud.training.calorimetry.report import bland_altman_png, report_html
from bodyhub_cloud.training.calorimetry.validation import Validation, validate
from bodyhub_shared.errors import BodyhubError

_METRICS = {"mad": "mad_mg", "enmo": "enmo_mg", "counts": "counts"}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "table",
        type=Path,
        metavar="TABLE.csv",
        help="with the columns person, activity, mass_kg, vo2_ml_min and vco2_ml_min, and metrics "
        "such as hip_mad_mg, lower_back_enmo_mg or hip_counts",
    )
    parser.add_argument("--name", default="clinic", help="what to call it (default: %(default)s)")
    parser.add_argument(
        "--out", type=Path, metavar="FOLDER", help="where to write (default: calibration-NAME)"
    )
    parser.add_argument(
        "--metric",
        type=str.lower,
        choices=_METRICS,
        default="mad",
        help="which one patients get, where the table has several (default: %(default)s)",
    )


def run(args: argparse.Namespace) -> int:
    if not re.match(NAME_PATTERN, args.name) or args.name in BUILT_IN:
        raise BodyhubError(
            f"{args.name!r} cannot name a calibration",
            "Give --name up to 40 lower-case letters, digits, dots and dashes, and not a "
            "built-in calibration's name.",
        )
    calorimetry = read_calorimetry(args.table)
    series = sorted(calorimetry.series, key=lambda data: data.metric != _METRICS[args.metric])
    try:
        results = _validate_all(series)
        people = max(data.people for data in series)
        equations = tuple(result.for_file() for result in results)
        document = msgspec.json.encode(CalibrationFile(FILE_VERSION, args.name, people, equations))
        parse_calibration(document)
    except BodyhubError as error:
        raise BodyhubError(f"{args.table}: {error.cause}", error.remedy) from None

    warnings = [*calorimetry.warnings] + [
        f"Nobody reached 6 MET, so {result.title} has no cut-point for vigorous activity."
        for result in results
        if Intensity.VIGOROUS not in result.fit.cut_points
    ]
    folder = args.out or Path(f"calibration-{args.name}")
    _write(folder, args.name, document, results, warnings)
    _print_summary(folder, results)
    for warning in warnings:
        print(f"warning: {warning}", file=sys.stderr)
    return 0


def _validate_all(series: Sequence[Observations]) -> list[Validation]:
    done, total = count(1), sum(data.people for data in series)
    with progress_bar("Leaving out each person") as progress:
        return [validate(data, lambda: progress(next(done) / total)) for data in series]


def _write(
    folder: Path, name: str, document: bytes, results: list[Validation], warnings: list[str]
) -> None:
    plots = [bland_altman_png(result) for result in results]
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "calibration.json").write_bytes(msgspec.json.format(document) + b"\n")
    (folder / "report.html").write_text(report_html(name, results, plots, warnings), "utf-8")
    for result, png in zip(results, plots, strict=True):
        (folder / f"bland-altman-{result.title.lower().replace(' ', '-')}.png").write_bytes(png)


def _print_summary(folder: Path, results: list[Validation]) -> None:
    print(f"{'Each person left out':<22}{'people':>7}{'bias':>7}{'RMSE':>7}{'MAPE':>8}{'kappa':>7}")
    for result in results:
        error = result.agreement
        print(
            f"{result.title:<22}{result.data.people:>7}{error.bias:>+z7.2f}{error.rmse:>7.2f}"
            f"{error.mape_percent:>7.1f}%{result.kappa:>7.2f}"
        )
    print(
        f"\nBias and RMSE are in kcal/min. Read {folder / 'report.html'}, then assign it with\n"
        f"  bodyhub patient calibration {folder / 'calibration.json'} PATIENT..."
    )
