"""Whether a patient moves much less than they used to. Missing data never says so.

A day with enough wear to be valid can still lack the very hour of the daily walk, which tends to
lie out of the gateway's range. So time without a reading counts as the patient's usual activity at
that time of day, or as the exercise that it had room for, and the day must be low either way. Gaps
that the baseline had too are left out of both sides, or one standing engagement would hide any
decline for good.

Models and placements read the same wearer differently, so a day is compared only with days that
were measured as it was.
"""

from collections.abc import Callable
from datetime import date, timedelta
from typing import Literal, NamedTuple

import msgspec
import numpy as np

from bodyhub_cloud.alerts.register import Alert
from bodyhub_cloud.alerts.thresholds import Thresholds
from bodyhub_cloud.analysis.log_rows import Floats, Rows, between
from bodyhub_cloud.analysis.profile import unseen
from bodyhub_cloud.analysis.vocabulary import Site
from bodyhub_cloud.clinic.patients import Patient
from bodyhub_cloud.core.clock import MINUTE_US
from bodyhub_cloud.core.formats import recent_dates
from bodyhub_cloud.core.local_days import date_key_us, date_of_key, day_bounds_us, local_date

BASELINE_DAYS = 28
MIN_BASELINE_DAYS = 7
RECOVERY_DAYS = 2
# Steps, and minutes at moderate intensity or more. A smaller baseline has no room to fall.
_FLOOR = np.array([500.0, 10.0])
_PROFILE_DAYS = 14
_DAY_MINUTES = 1440

ReadMinutes = Callable[[int, int], Rows]


class Setup(NamedTuple):
    """What a day was measured with. Models can be shared: a thigh's also serves thigh and hip."""

    model: str
    site: int = Site.NONE  # that gave the intensity; only the minutes know it

    def matches(self, other: "Setup") -> bool:
        return self.model == other.model and (
            self.site == other.site or Site.NONE in (self.site, other.site)
        )


class Baseline(msgspec.Struct, frozen=True):
    """The medians of one setup's valid days. An open alert keeps its own, or it would wear off."""

    steps: float | None
    active_minutes: float
    setup: Setup | None = None
    version: Literal[1] = 1

    def levels(self) -> Floats:
        return np.array([np.nan if self.steps is None else self.steps, self.active_minutes])


class Decline(NamedTuple):
    detail: str
    baselines: str  # for the alert to keep


class _Comparison(NamedTuple):
    day: Rows  # one row
    setup: Setup
    earlier: Rows  # the days of its baseline

    def baseline(self) -> Baseline:
        steps, active_minutes = np.median(_measures(self.earlier), axis=0).tolist()
        return Baseline(None if np.isnan(steps) else steps, active_minutes, self.setup)

    def may_be_low(self, share: float) -> bool:
        """Against the highest median that enough of the earlier days could have."""
        ranked = np.sort(_measures(self.earlier), axis=0)
        return _is_low(_measures(self.day)[0], ranked[-(MIN_BASELINE_DAYS + 1) // 2], share)


def find_decline(
    days: Rows, today: date, patient: Patient, limits: Thresholds, read_minutes: ReadMinutes
) -> Decline | None:
    """Whether the last whole days were all valid, and all low even with their gaps filled."""
    count, share = limits.low_activity_days, limits.low_activity_percent / 100
    start = today - timedelta(2 * count + BASELINE_DAYS)
    if patient.surgery_date and patient.surgery_date < today:
        start = max(start, patient.surgery_date)  # nobody is held to their pace before surgery
    days = _valid_days(days, start, today)
    # The DAY rows alone clear nearly everyone, which spares reading weeks of minutes.
    rough = _compare(days, [Setup(model.decode()) for model in days["model"]], today, count)
    if not rough or not all(one.may_be_low(share) for one in rough):
        return None
    worn = _worn_minutes(days, patient.time_zone, read_minutes)
    recent = _compare(days, _setups(days, worn), today, count)
    if not recent or not all(_stays_low(one, worn, patient.time_zone, share) for one in recent):
        return None
    baselines = {one.setup: one.baseline() for one in recent}
    return Decline(_describe(recent), msgspec.json.encode([*baselines.values()]).decode())


def is_over(
    alert: Alert, days: Rows, today: date, zone: str, limits: Thresholds, read_minutes: ReadMinutes
) -> bool:
    """Whether the last comparable days are a third of the way from the threshold to the baseline.

    Or whether none has been comparable for so long that another setup can have its own baseline.
    """
    days = _valid_days(days, date(1970, 1, 1), today)
    baselines = _kept_baselines(alert, days, zone)
    days = days[-_PROFILE_DAYS:]
    if not len(days):
        return False
    setups = _setups(days, _worn_minutes(days, zone, read_minutes))
    own = [
        next((one for one in baselines if one.setup is None or one.setup.matches(setup)), None)
        for setup in setups
    ]
    if own[-MIN_BASELINE_DAYS:] == [None] * MIN_BASELINE_DAYS:
        return True
    share = limits.low_activity_percent / 100
    low = [
        _is_low(measures, baseline.levels(), share + (1 - share) / 3)
        for measures, baseline in zip(_measures(days), own, strict=True)
        if baseline
    ]
    return low[-RECOVERY_DAYS:] == [False] * RECOVERY_DAYS


def _kept_baselines(alert: Alert, days: Rows, zone: str) -> list[Baseline]:
    kept: Baseline | list[Baseline]
    kept = msgspec.json.decode(str(alert.baseline), type=Baseline | list[Baseline])
    if isinstance(kept, list):
        return kept
    # An earlier release kept one, with no setup. The day that opened the alert shows its model.
    models = between(days, 0, date_key_us(local_date(alert.opened_us, zone)))["model"]
    return [
        msgspec.structs.replace(kept, setup=Setup(models[-1].decode()) if len(models) else None)
    ]


def _compare(days: Rows, setups: list[Setup], today: date, count: int) -> list[_Comparison]:
    """The last `count` days that have a baseline, of an unbroken run of valid ones to yesterday.

    As many again may be passed over for having none, as when a second sensor drops out.
    """
    for length in range(count, min(2 * count, len(days)) + 1):
        first, split = today - timedelta(length), len(days) - length
        if days["time_us"][split] != date_key_us(first):
            break
        in_reach = days["time_us"][:split] >= date_key_us(first - timedelta(BASELINE_DAYS))
        found = []
        for index in range(split, len(days)):
            alike = np.array([setup == setups[index] for setup in setups[:split]], np.bool_)
            if len(earlier := days[:split][in_reach & alike]) >= MIN_BASELINE_DAYS:
                found.append(_Comparison(days[index : index + 1], setups[index], earlier))
        if len(found) >= count:
            return found
    return []


def _stays_low(one: _Comparison, worn: dict[int, Rows], zone: str, share: float) -> bool:
    """With the time that its setup did not see filled in."""
    keys_us = [*one.earlier["time_us"][-_PROFILE_DAYS:].tolist(), *one.day["time_us"].tolist()]
    profiles = np.array([_by_minute(worn[key_us], one.setup, key_us, zone) for key_us in keys_us])
    wear_s, amounts = profiles[..., :1], profiles[..., 1:]
    if not wear_s.any(axis=1).all():
        return False  # the minutes have expired, or are being rewritten
    usual_per_s = amounts[:-1].sum(axis=0) / np.maximum(wear_s[:-1].sum(axis=0), 1)
    unseen_s = np.maximum(wear_s[:-1].mean(axis=0) - wear_s[-1], 0)
    room = unseen.room_minutes(one.day, beyond=one.earlier)[0] * np.array([unseen.BRISK_SPM, 1])
    filled = _measures(one.day)[0] + np.maximum((unseen_s * usual_per_s).sum(axis=0), room)
    return _is_low(filled, one.baseline().levels(), share)


def _describe(recent: list[_Comparison]) -> str:
    days = np.concatenate([one.day for one in recent])
    steps, active_minutes = _measures(days).mean(axis=0)
    usual_steps, usual_minutes = np.mean([one.baseline().levels() for one in recent], axis=0)
    first, last = (date_of_key(key_us) for key_us in days["time_us"][[0, -1]])
    now, usual = f"{active_minutes:.0f} active min", f"{usual_minutes:.0f}"
    if not np.isnan(steps + usual_steps):
        now, usual = f"{steps:,.0f} steps and {now}", f"{usual_steps:,.0f} and {usual}"
    detail = f"{recent_dates(first, last)}: {now} a day, against a usual {usual}."
    if unseen.understates(days):
        detail += f" Both count only the time seen, with {unseen.Gaps.of(days).words}."
    return detail


def _worn_minutes(days: Rows, zone: str, read_minutes: ReadMinutes) -> dict[int, Rows]:
    """By each day's key."""
    keys_us = days["time_us"].tolist()
    bounds = [day_bounds_us(date_of_key(key_us), zone) for key_us in keys_us]
    minutes = read_minutes(bounds[0][0], bounds[-1][1])
    minutes = minutes[minutes["wear_s"] > 0]
    return {key_us: between(minutes, *day) for key_us, day in zip(keys_us, bounds, strict=True)}


def _setups(days: Rows, worn: dict[int, Rows]) -> list[Setup]:
    """Each day's commonest model, and the commonest site that went with it."""
    setups = []
    for key_us, model in days[["time_us", "model"]].tolist():
        sites = worn[key_us]["site"][worn[key_us]["model"] == model]
        setups.append(Setup(model.decode(), int(np.bincount(sites, minlength=1).argmax())))
    return setups


def _valid_days(days: Rows, start: date, end: date) -> Rows:
    rows = between(days, date_key_us(start), date_key_us(end))
    return rows[rows["valid"] > 0]


def _measures(rows: Rows) -> Floats:
    active_s = rows["moderate_s"].astype(float) + rows["vigorous_s"]
    return np.column_stack([rows["steps"], active_s / 60])


def _is_low(measures: Floats, levels: Floats, share: float) -> bool:
    """Low on every measure that is known: someone who swaps walking for cycling is not inactive."""
    known = ~np.isnan(measures) & ~np.isnan(levels)
    low = measures < share * np.fmax(levels, _FLOOR)
    return bool((known & (levels >= _FLOOR)).any() and (low | ~known).all())


def _by_minute(minutes: Rows, setup: Setup, key_us: int, zone: str) -> Floats:
    """Seconds worn and each measure, as one setup saw them, for every minute of a local day."""
    own = minutes[(minutes["model"] == setup.model.encode()) & (minutes["site"] == setup.site)]
    start_us, _ = day_bounds_us(date_of_key(key_us), zone)
    minute = np.minimum((own["time_us"] - start_us) // MINUTE_US, _DAY_MINUTES - 1)
    columns = (own["wear_s"], *np.nan_to_num(_measures(own)).T)
    return np.column_stack([np.bincount(minute, column, _DAY_MINUTES) for column in columns])
