"""What `classify` gives back."""

from collections.abc import Iterable, Sequence
from datetime import timedelta
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from bodyhub_cloud.analysis.energy.calibrations import calibration_of
from bodyhub_cloud.analysis.patient import PatientFacts
from bodyhub_cloud.analysis.profile import export
from bodyhub_cloud.analysis.profile.days import profile_days
from bodyhub_cloud.analysis.profile.methods import PLACEMENT_NOTE
from bodyhub_cloud.analysis.profile.trends import summarise_by
from bodyhub_cloud.core.local_days import date_of_key
from bodyhub_cloud.offline.feeding import Analysed
from bodyhub_cloud.offline.records import Records, day_records, log_records
from bodyhub_cloud.offline.summary_text import profile_text
from bodyhub_cloud.offline.wording import reword
from bodyhub_shared.errors import BodyhubError

LISTED_GAP_DAYS = 14  # days without data are listed, up to so many in a row


class Profile:
    """Made by `classify`. Printing it gives the command's tables."""

    warnings: list[str]  # what a reader must know before trusting the figures

    def __init__(
        self,
        analysed: Analysed,
        wearer: PatientFacts,
        warnings: Iterable[str],
        inputs: Sequence[Path],
    ) -> None:
        self._analysed, self._wearer = analysed, wearer
        self._inputs = [path.resolve() for path in inputs]
        self.warnings = [reword(warning) for warning in warnings]
        empty = []
        for before, after in pairwise(map(date_of_key, analysed.days["time_us"])):
            if (length := (after - before).days) - 1 <= LISTED_GAP_DAYS:
                empty += [before + timedelta(offset) for offset in range(1, length)]
            else:
                self.warnings.append(
                    f"There is no data between {before} and {after}; those days are not listed."
                )
        days = np.concatenate([analysed.days, profile_days(analysed.minutes, empty, wearer)])
        self._days = days[days["time_us"].argsort()]

    @cached_property
    def epochs(self) -> Records:
        """Every 5 s with data, in the columns of `bodyhub classify --epochs --details`."""
        names = (*export.EPOCH_CSV_COLUMNS, *export.EPOCH_DETAIL_COLUMNS)
        return log_records(self._analysed.epochs, names)

    @cached_property
    def minutes(self) -> Records:
        """Every minute with data, in the columns of the HTTP API's minutes."""
        minutes = self._analysed.minutes
        return log_records(
            minutes,
            [name.removesuffix("_us") for name in minutes.dtype.names or () if name != "sources"],
        )

    @cached_property
    def days(self) -> Records:
        """The wearer's local days, in the keys of `bodyhub classify --json`."""
        return day_records(self.to_dict()["days"])

    def to_dict(self) -> dict[str, Any]:
        """What `bodyhub classify --json` prints: days, warnings, weeks and the calibration."""
        return {
            "days": [export.day_json(day, self._wearer.time_zone) for day in self._days],
            "warnings": list(self.warnings),
            "weeks": [export.summary_json(week) for week in summarise_by(self._days, "week")],
            "calibration": calibration_of(self._wearer).name,
            "intensity_note": PLACEMENT_NOTE,
        }

    def write_epochs(self, path: str | Path, *, details: bool = False) -> None:
        """Write the CSV file of `bodyhub classify --epochs`."""
        check_output(path := Path(path).expanduser(), self._inputs)
        export.write_epochs_csv(self._analysed.epochs, path, details=details)

    def __str__(self) -> str:
        return reword(profile_text(self._days, self._wearer))

    def __repr__(self) -> str:
        """What a notebook shows, where nobody would think to ask for the warnings."""
        return "\n".join([str(self), *(f"warning: {warning}" for warning in self.warnings)])


def check_output(path: Path, inputs: Sequence[Path]) -> None:
    """Fail before the long work, and never write over a recording."""
    if path.is_dir() or not path.parent.is_dir():
        cause = "this is a folder" if path.is_dir() else "its folder does not exist"
        raise BodyhubError(f"{path}: {cause}", "Write the epochs to a file in an existing folder.")
    if path.exists() and any(one.exists() and path.samefile(one) for one in inputs):
        raise BodyhubError(
            f"{path}: this is a recording being read", "Give the epochs another name."
        )
