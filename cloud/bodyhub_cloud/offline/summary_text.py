"""A profile as plain text, within 80 columns."""

import textwrap
from collections.abc import Iterator, Sequence

import numpy as np

from bodyhub_cloud.analysis.energy.calibrations import calibration_of
from bodyhub_cloud.analysis.log_rows import ACTIVITY_COLUMNS, INTENSITY_COLUMNS, Rows
from bodyhub_cloud.analysis.patient import PatientFacts
from bodyhub_cloud.analysis.profile.methods import PLACEMENT_NOTE
from bodyhub_cloud.analysis.profile.trends import WHO_WEEKLY_MINUTES, Summary, summarise_by
from bodyhub_cloud.core.clock import to_datetime
from bodyhub_cloud.core.local_days import date_of_key

_DAYS_ACROSS = 4
_UNKNOWN = "-"


def profile_text(days: Rows, patient: PatientFacts) -> str:
    """A column for each day, then a line for each week."""
    blocks = [
        _align(list(_lines(days[first : first + _DAYS_ACROSS], patient.time_zone)))
        for first in range(0, len(days), _DAYS_ACROSS)
    ]
    weeks = [_week_text(week) for week in summarise_by(days, "week") if week.valid_days]
    notes = [
        f"Days are in {patient.time_zone}. A valid day has "
        f"{patient.valid_day_wear_minutes / 60:g} h of wear.",
        f"Calibration: {calibration_of(patient).description}.".replace("–", "-"),
        "Energy covers the time worn." if patient.weights else "Energy needs --weight-kg.",
        PLACEMENT_NOTE,
    ]
    paragraphs = [textwrap.fill(text, 80) for text in (*weeks, " ".join(notes))]
    return "\n\n".join([*blocks, *paragraphs])


def _lines(days: Rows, zone: str) -> Iterator[Sequence[str]]:
    def line(label: str, name: str, unit: int = 1, digits: int = 0) -> list[str]:
        return [label, *(_number(value / unit, digits) for value in days[name].tolist())]

    yield ["", *(date_of_key(key).isoformat() for key in days["time_us"])]
    yield ["Valid day", *("yes" if valid else "no" for valid in days["valid"])]
    yield line("Worn, hours", "wear_s", 3600, 1)
    for label, name in (
        ("No sign of a body, hours", "no_body_s"),
        ("Vibration, hours", "vibration_s"),
    ):
        if days[name].any():
            yield line(label, name, 3600, 1)
    yield line("Not seen, waking hours", "unseen_s", 3600, 1)
    yield ["Activity, minutes"]
    for activity, name in sorted(ACTIVITY_COLUMNS.items(), key=lambda item: item[0] < 2):
        if days[name].any():
            yield line("  " + activity.label.replace("_", " "), name, 60, 1)
    yield line("  no data", "no_data_s", 60, 1)
    yield ["Intensity, minutes"]
    for level, name in INTENSITY_COLUMNS.items():
        yield line("  " + level.label, name, 60, 1)
    yield line("Steps", "steps")
    yield line("  cadence, a minute", "cadence_spm")
    yield line("Energy, kcal", "kcal")
    if not np.isnan(days["kcal"]).all():
        yield line("  resting", "resting_kcal")
        yield line("  active", "active_kcal")
    yield line("Sit-to-stands", "sit_to_stands")
    yield line("Sedentary bouts > 30 min", "sedentary_bouts")
    yield ["Night's rest", *(_rest_text(day, zone) for day in days)]


def _rest_text(day: np.void, zone: str) -> str:
    if np.isnan(day["rest_s"]):
        return _UNKNOWN
    start, end = (to_datetime(int(day[name]), zone) for name in ("rest_start_us", "rest_end_us"))
    return f"{start:%H:%M}-{end:%H:%M}"


def _week_text(week: Summary) -> str:
    verdict = {"met": "met", "not_met": "not met", "unknown": "too few valid days to judge"}
    if week.guideline_reason:
        verdict["unknown"] = f"unknown ({week.guideline_reason})"
    return (
        f"Week of {week.first}: {week.valid_days} of 7 days valid, with "
        f"{'at least ' if week.at_least else ''}"
        f"{_number(week.daily['steps'])} steps on average; {_number(week.mvpa_minutes)} "
        f"moderate-to-vigorous minutes measured. WHO guideline of {WHO_WEEKLY_MINUTES} minutes: "
        f"{verdict[week.guideline]}."
    )


def _number(value: float | None, digits: int = 0) -> str:
    return _UNKNOWN if value is None or np.isnan(value) else f"{value:,.{digits}f}"


def _align(lines: list[Sequence[str]]) -> str:
    return "\n".join(
        (f"{label:<24}" + "".join(f"{cell:>14}" for cell in cells)).rstrip()
        for label, *cells in lines
    )
