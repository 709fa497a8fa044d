"""Finds rides, in which a sensor is only shaken, and journeys that it makes with no body."""

from collections.abc import Iterator, Sequence

import numpy as np

from bodyhub_cloud.analysis.arrays import stretches
from bodyhub_cloud.analysis.log_rows import Floats, Ints, Mask, Rows
from bodyhub_cloud.analysis.signal.shaking import RHYTHM, TRAITS
from bodyhub_cloud.analysis.wear.gait_evidence import WALKED
from bodyhub_cloud.analysis.wear.sensor_minutes import (
    BREATHING_SHARE,
    STRIDING_RHYTHM,
    WINDOW_COUNTS_PER_G,
    WINDOW_US,
    orientations,
    striding_windows,
    window_starts_us,
)
from bodyhub_cloud.core.clock import HOUR_US, MINUTE_US
from bodyhub_cloud.core.spans import Span

# Chosen on the development people and on simulated vehicles: see docs/evidence/wear.md.
GAIT_LIMIT, SWAY_LIMIT, LEVEL_LIMIT = 31, 42, 38  # of the traits' means over two minutes
IMPACT_WEIGHT = 0.15
EDGE_ALLOWANCE = 1.35  # one window alone varies so much more
MEAN_WINDOWS = 13
SHORTEST_RIDE_WINDOWS = 12
JOLTING_RIDE_US, JOLT_LIMIT = 6 * MINUTE_US, 22  # shorter jolting may be a restless wearer's
LONGEST_STOP_US = 2 * MINUTE_US
BEND_G = 0.5  # a greater change from window to window is one of posture

# The signs of a wearer. A walk is so many windows of strides within so many minutes.
LIVELY_MINUTES = (6, 15)  # so many of so many, with a body's kind of movement
ANY_WALK = ((2, 1),)
WALKS = ((9, 3), (12, 241))  # more than a courier's: 90 s at once, or getting up every hour
BREATHING_MINUTES = 31
# Lesser signs, which must recur: a shift of posture, a turn in bed, a few steps.
FEWEST_SIGNS, MINUTES_A_SIGN = 3, 180
SHIFT_G = 0.04  # more than a knock moves a sensor on a table
ON_END_G, ON_END_SHARE = 0.6, 0.04
LIFELESS_US = 16 * HOUR_US  # longer than anyone sleeps
JOURNEY_US, TUMBLED_JOURNEY_US = 10 * HOUR_US, 2 * HOUR_US
JOURNEY_RIDE_MINUTES = 60
TUMBLED_COSINE = 0.5  # a passenger's rides are within 60 degrees of one posture


def find_rides(minutes: Rows) -> list[Span]:
    """When a sensor was only shaken, from its minutes in time order. Stops are included."""
    traits = minutes["shaking"].reshape(-1, len(TRAITS))
    shaken = np.flatnonzero(traits[:, RHYTHM])
    time_us, traits = window_starts_us(minutes)[shaken], np.abs(traits[shaken].astype(float))
    striding = traits[:, RHYTHM] >= STRIDING_RHYTHM
    striding[1:-1] &= striding[:-2] | striding[2:]  # one such window alone may be chance
    posture_g = minutes["window_mean"].reshape(-1, 3)[shaken] / WINDOW_COUNTS_PER_G
    kept = np.linalg.norm(np.diff(posture_g, axis=0), axis=1) < BEND_G
    return [
        ride
        for first, end in stretches(~striding, kept & (np.diff(time_us) <= LONGEST_STOP_US))
        if end - first >= SHORTEST_RIDE_WINDOWS
        for ride in _rides(time_us[first:end], traits[first:end])
    ]


def _rides(time_us: Ints, traits: Floats) -> Iterator[Span]:
    """Amid a ride, a doubtful two minutes belong to it."""
    means = np.column_stack([_sums(trait, MEAN_WINDOWS) for trait in traits.T])
    means /= _sums(np.ones(len(traits)), MEAN_WINDOWS)[:, None]
    rows = np.flatnonzero((_bodiliness(means) < 1) & (_bodiliness(traits) < EDGE_ALLOWANCE))
    for first, end in stretches(rows >= 0, np.diff(rows) <= MEAN_WINDOWS):
        own_us = time_us[rows[first:end]]
        # Twitches come singly, and a road does not let up.
        sustained = np.count_nonzero(np.diff(own_us) == WINDOW_US)
        start_us, end_us = int(own_us[0]), int(own_us[-1]) + WINDOW_US
        jolts = traits[rows[first:end], TRAITS.index("impact")].mean() > JOLT_LIMIT
        if jolts and end_us - start_us < JOLTING_RIDE_US:
            continue
        if sustained >= max(SHORTEST_RIDE_WINDOWS - 1, (end_us - start_us) / WINDOW_US / 3):
            yield start_us, end_us


def _bodiliness(traits: Floats) -> Floats:
    """Under 1 for vibration."""
    rhythm, impact, sway, level = np.moveaxis(traits, -1, 0)
    shares = (rhythm + IMPACT_WEIGHT * impact) / GAIT_LIMIT, sway / SWAY_LIMIT, level / LEVEL_LIMIT
    return np.asarray(np.max(shares, axis=0))


def riding_minutes(minutes: Rows, rides: Sequence[Span]) -> Mask:
    """Which minutes a ride touches."""
    riding = np.zeros(len(minutes), np.bool_)
    for start_us, end_us in rides:
        riding[slice(*minutes["time_us"].searchsorted((start_us - MINUTE_US + 1, end_us)))] = True
    return riding


def find_no_body(minutes: Rows, riding: Mask, off: Mask) -> Mask:
    """The minutes in which a sensor is moved about for hours with no sign of a wearer.

    `off` are those in which it is already known to lie on furniture.
    """
    free = ~riding & ~off
    stirred = (minutes["moved"] > 0) & free
    # A slow or uneven walk has little rhythm, but is known by its shape: two epochs a window.
    strides = np.maximum(striding_windows(minutes) * ~off, minutes["gait"][:, WALKED] // 2 * free)
    no_body = np.zeros(len(minutes), np.bool_)
    for first, end in _lifeless(minutes, stirred, strides, ANY_WALK):
        own = slice(first, end)
        # Beside a night stand, a shorter stretch may be a sleeper's.
        if np.count_nonzero(~off[own]) * MINUTE_US >= LIFELESS_US:
            shifts, turns = _changes_of_posture(minutes[own], free[own])
            in_bed = not _on_both_ends(minutes[own])
            no_body[own] = not _often(shifts + turns * in_bed, free[own])
    if riding.sum() >= JOURNEY_RIDE_MINUTES:
        # Between a journey's rides, faint or brief shaking is no sign of anyone.
        bodily = _bodiliness(np.abs(minutes["shaking"].astype(float))).max(axis=1) > EDGE_ALLOWANCE
        bodily |= np.ptp(minutes["window_mean"] / WINDOW_COUNTS_PER_G, axis=1).max(axis=1) > BEND_G
        for first, end in _lifeless(minutes, stirred & bodily, strides * ~riding, WALKS):
            own = slice(first, end)
            no_body[own] |= _travels_alone(minutes[own], riding[own], free[own], strides[own])
    return no_body


def _travels_alone(minutes: Rows, riding: Mask, free: Mask, strides: Floats) -> bool:
    if riding.sum() < JOURNEY_RIDE_MINUTES:
        return False
    tumbled = _tumbled(minutes[riding])
    if len(minutes) * MINUTE_US < (TUMBLED_JOURNEY_US if tumbled else JOURNEY_US):
        return False
    shifts, _ = _changes_of_posture(minutes, free)
    walks = 0 if tumbled else len(stretches(strides > 1))  # a tumbled sensor's are a courier's
    return not _often(shifts + walks, free)


def _changes_of_posture(minutes: Rows, free: Mask) -> tuple[int, int]:
    """How often a sensor comes to rest a little otherwise than it lay, and quite otherwise.

    A wearer keeps settling. A parcel stays as it lies, or is put on another side.
    """
    up_g, known = orientations(minutes)
    rows = np.flatnonzero(free & known & ((minutes["moved"] == 0) | (minutes["steady"] & 1 > 0)))
    undisturbed = np.diff((~free).cumsum()[rows]) == 0
    change_g = np.linalg.norm(np.diff(up_g[rows], axis=0), axis=1)[undisturbed]
    turns = int((change_g >= BEND_G).sum())
    return int((change_g >= SHIFT_G).sum()) - turns, turns


def _often(signs: int, free: Mask) -> bool:
    return bool(signs >= max(FEWEST_SIGNS, free.sum() / MINUTES_A_SIGN))


def _on_both_ends(minutes: Rows) -> bool:
    """Whether it rests with x up and with x down. Whichever way it is worn, one is a headstand."""
    x_g = orientations(minutes)[0][:, 0]
    return bool(min((x_g > ON_END_G).mean(), (x_g < -ON_END_G).mean()) >= ON_END_SHARE)


def _lifeless(
    minutes: Rows, stirred: Mask, strides: Floats, walks: Sequence[tuple[int, int]]
) -> list[tuple[int, int]]:
    """The stretches with no spell of movement, no walk and no breathing."""
    alive = stirred & (_sums(stirred, LIVELY_MINUTES[1]) >= LIVELY_MINUTES[0])
    for windows, within in walks:
        alive |= (strides > 1) & (_sums(strides, within) >= windows)
    breaths = _sums(minutes["breathing"], BREATHING_MINUTES)
    return stretches(~alive & (breaths < BREATHING_SHARE * BREATHING_MINUTES))


def _tumbled(minutes: Rows) -> bool:
    up, _ = orientations(minutes)
    usual = np.median(up, axis=0)
    return bool((up @ usual < TUMBLED_COSINE * np.linalg.norm(usual)).mean() > 0.2)


def _sums(values: Floats | Ints | Mask, width: int) -> Floats:
    """Over an odd number of values around each."""
    return np.convolve(values, np.ones(width))[width // 2 :][: len(values)]
