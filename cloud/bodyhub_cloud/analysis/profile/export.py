"""Epochs and days in the forms that the command line promises: CSV and JSON."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from bodyhub_cloud.analysis.log_rows import (
    ACTIVITY_COLUMNS,
    CODED,
    FAULT_COLUMNS,
    INTENSITY_COLUMNS,
    Rows,
)
from bodyhub_cloud.analysis.profile.trends import Summary
from bodyhub_cloud.analysis.vocabulary import Coded, Method
from bodyhub_cloud.core.clock import to_datetime
from bodyhub_cloud.core.local_days import date_of_key

EPOCH_CSV_COLUMNS = (
    *("time", "activity", "confidence", "intensity", "enmo_mg", "mad_mg", "kcal", "steps"),
)
EPOCH_DETAIL_COLUMNS = ("counts", "heart_rate_bpm", "method", "quality", "site")
_ROWS_PER_WRITE = 20_000
_Word = TypeVar("_Word", bound=Coded)


def write_epochs_csv(epochs: Rows, path: Path, *, details: bool = False) -> None:
    """What is unknown is left empty. The details say how each figure came about."""
    columns = (*EPOCH_CSV_COLUMNS, *(EPOCH_DETAIL_COLUMNS if details else ()))
    with path.open("w", encoding="utf-8", newline="") as out:
        out.write(",".join(columns) + "\n")
        for first in range(0, len(epochs), _ROWS_PER_WRITE):
            rows = epochs[first : first + _ROWS_PER_WRITE]
            cells = zip(*(_cells(rows, name) for name in columns), strict=True)
            out.write("\n".join(map(",".join, cells)) + "\n")


def column_words(name: str) -> list[str]:
    """A coded column's words, by their codes. Where there is no value, the word is empty."""
    words = [word.label for word in CODED[name]]
    return ["", *words[1:]] if name in ("intensity", "method", "site") else words


def _cells(epochs: Rows, name: str) -> list[str]:
    if name == "time":
        seconds = epochs["time_us"].astype("datetime64[us]").astype("datetime64[s]")
        return [f"{text}+00:00" for text in np.datetime_as_string(seconds).tolist()]
    if name in CODED:
        words = column_words(name)
        return [words[code] for code in epochs[name].tolist()]
    return ["" if value != value else f"{value:.10g}" for value in epochs[name].tolist()]


def day_json(day: np.void, zone: str = "UTC") -> dict[str, Any]:
    """One DAY row. Its `minutes` and `no_data_minutes` add up to its length exactly."""
    *minutes, no_data = _adding_up(
        [int(day[name]) for name in (*ACTIVITY_COLUMNS.values(), "no_data_s")]
    )
    return {
        "date": date_of_key(day["time_us"]).isoformat(),
        "minutes": dict(zip((word.label for word in ACTIVITY_COLUMNS), minutes, strict=True)),
        "intensity_minutes": _minutes_by_word(day, INTENSITY_COLUMNS),
        "no_data_minutes": no_data,
        "kcal": _number(day["kcal"]),
        "steps": _count(day["steps"]),
        "valid": bool(day["valid"]),
        "wear_minutes": _minutes(day["wear_s"]),
        "flagged_minutes": _minutes_by_word(day, FAULT_COLUMNS),
        "resting_kcal": _number(day["resting_kcal"]),
        "active_kcal": _number(day["active_kcal"]),
        "method": Method(day["method"]).label if day["method"] else None,
        "cadence_spm": _number(day["cadence_spm"]),
        "peak_30_cadence_spm": _number(day["peak_30_cadence_spm"]),
        "sit_to_stands": _count(day["sit_to_stands"]),
        "sedentary_bouts": _count(day["sedentary_bouts"]),
        "sedentary_bout_minutes": _minutes(day["sedentary_bout_s"]),
        "waking_sedentary_minutes": _minutes(day["waking_sedentary_s"]),
        "rest": None if np.isnan(day["rest_s"]) else _rest_json(day, zone),
        "unseen_minutes": _minutes(day["unseen_s"]),
    }


def summary_json(summary: Summary) -> dict[str, Any]:
    """A week, month or year. Daily figures are means over its valid days."""
    daily = summary.daily
    return {
        "first": summary.first.isoformat(),
        "last": summary.last.isoformat(),
        "days_with_data": summary.days_with_data,
        "valid_days": summary.valid_days,
        "daily_steps": daily["steps"],
        "daily_kcal": daily["kcal"],
        "daily_active_kcal": daily["active_kcal"],
        "activity_share": {key.label: round(n, 4) for key, n in summary.activity_share.items()},
        "intensity_share": {key.label: round(n, 4) for key, n in summary.intensity_share.items()},
        "mvpa_minutes": summary.mvpa_minutes,
        "weekly_who_minutes": summary.weekly_who_minutes,
        "who_guideline": summary.guideline,
        "who_guideline_reason": summary.guideline_reason,
        "at_least": summary.at_least,
    }


def _rest_json(day: np.void, zone: str) -> dict[str, Any]:
    return {
        "start": to_datetime(int(day["rest_start_us"]), zone).isoformat(),
        "end": to_datetime(int(day["rest_end_us"]), zone).isoformat(),
        "minutes": _minutes(day["rest_s"]),
    }


def _adding_up(seconds: list[int]) -> list[float]:
    """Minutes to two decimals, rounded so that their sum is that of the seconds."""
    hundredths = np.diff(np.rint(np.cumsum(seconds) * 100 / 60), prepend=0)
    return [value / 100 for value in hundredths.tolist()]


def _minutes_by_word(day: np.void, columns: Mapping[_Word, str]) -> dict[str, float]:
    minutes = _adding_up([int(day[name]) for name in columns.values()])
    return dict(zip((word.label for word in columns), minutes, strict=True))


def _minutes(seconds: float) -> float | None:
    return _number(round(seconds / 60, 2))


def _number(value: float) -> float | None:
    return None if np.isnan(value) else float(value)


def _count(value: float) -> int | None:
    return None if np.isnan(value) else int(value)
