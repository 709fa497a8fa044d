"""Chooses a day's correction of gain and offset, and notices when it is another unit's.

Nothing may say that a sensor was replaced, so each fit is held against the still windows in time
order. The first contradiction stands whatever follows it, so a live day does not waver.
"""

from collections.abc import Iterable

import numpy as np

from bodyhub_cloud.analysis.log_rows import Floats, Ints, Rows, between
from bodyhub_cloud.analysis.signal.sphere import (
    Correction,
    distances_g,
    first_of_each_posture,
    fit_sphere,
)
from bodyhub_cloud.analysis.wear.sensor_minutes import WINDOW_US, still_points_g, still_times_us
from bodyhub_cloud.core.clock import DAY_US

LOOK_BACK_US = 3 * DAY_US  # the postures that a fit needs are rare
CONTRADICTION_G = 0.025  # an unchanged sensor was seen to stray by up to 23 mg
CONTRADICTING_WINDOWS = 30  # five minutes, with none between that bears the correction out
_SUPPORT_G = 0.01  # a window bears it out if it ends this near to 1 g, and gains as much
_SAME_POSTURE_COSINE = 0.97  # 14 degrees


def find_corrections(minutes: Rows, day_us: int) -> list[tuple[int, Correction]]:
    """Each correction of a UTC day and the time from which it holds, from SENSOR_MINUTE rows.

    The days before are used alone if they suffice, so that the day's own data changes nothing.
    """
    minutes = between(minutes, day_us - LOOK_BACK_US, day_us + DAY_US)
    points_g, time_us = still_points_g(minutes), still_times_us(minutes)
    firsts = np.unique(time_us.searchsorted(range(day_us - LOOK_BACK_US, day_us + 1, DAY_US)))
    today = int(firsts[-1])
    inherited, basis_g = _first_sound_fit(points_g[first:today] for first in firsts)
    if inherited is None:
        own, _ = _first_sound_fit(points_g[first:] for first in firsts)
        return [(day_us, own or Correction())]
    held = _holds_for(inherited, basis_g, points_g[today:])
    if held is None:
        return [(day_us, inherited)]
    own, _ = _first_sound_fit([points_g[today + held :]])
    kept = [(day_us, inherited)] if held else []
    dropped_us = int(time_us[today + held - 1]) + WINDOW_US if held else day_us
    return [*kept, (dropped_us, own or Correction())]


def _first_sound_fit(choices: Iterable[Floats]) -> tuple[Correction | None, Floats]:
    """The first fit that its own points do not contradict, as two units' would; and the points."""
    for points_g in choices:
        if (fit := fit_sphere(points_g)) and _holds_for(fit, points_g, points_g) is None:
            return fit, points_g
    return None, np.zeros((0, 3))


def _holds_for(correction: Correction, basis_g: Floats, points_g: Floats) -> int | None:
    """None, unless the points contradict it; then how many lead up to the last that bore it out.

    In a posture that the fit never saw, an error may be the fit's own. There it counts only if
    the correction makes the reading worse.
    """
    left_g = distances_g(correction.apply(points_g))
    wrong: Ints = np.flatnonzero(left_g > CONTRADICTION_G)
    if len(wrong) < CONTRADICTING_WINDOWS:
        return None
    raw_g = distances_g(points_g)
    postures = _directions(basis_g[first_of_each_posture(basis_g)])
    seen = (_directions(points_g[wrong]) @ postures.T).max(axis=1) > _SAME_POSTURE_COSINE
    wrong = wrong[seen | (left_g[wrong] > raw_g[wrong])]
    borne_out = np.flatnonzero((left_g < _SUPPORT_G) & (raw_g > left_g + _SUPPORT_G))
    held = np.append(0, borne_out + 1)
    against = np.bincount(borne_out.searchsorted(wrong), minlength=len(held))
    contradicted = held[against >= CONTRADICTING_WINDOWS]
    return int(contradicted[0]) if len(contradicted) else None


def _directions(points_g: Floats) -> Floats:
    return np.asarray(points_g / np.linalg.norm(points_g, axis=1, keepdims=True))
