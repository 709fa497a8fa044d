"""Finds rides, in which a sensor is only shaken, and journeys that it makes with no body."""

from collections.abc import Iterator, Sequence

import numpy as np

from bodyhub_cloud.analysis.arrays import stretches
from bodyhub_cloud.analysis.log_rows import Floats, Ints, Mask, Rows
from bodyhub_cloud.analysis.signal.shaking import RHYTHM, TRAITS
from bodyhub_cloud.analysis.wear.sensor_minutes import (
    BREATHING_SHARE,
    STRIDING_RHYTHM,
    WINDOW_COUNTS_PER_G,
    WINDOW_US,
    WINDOWS,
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
LONGEST_STOP_US = 2 * MINUTE_US
BEND_G = 0.5  # a greater change from window to window is one of posture

LIVELY_MINUTES = (6, 15)  # so many of so many with a body's kind of movement show a wearer,
WALK_WINDOWS = 9  # as do 90 s of strides within three minutes,
BREATHING_MINUTES = 31  # and breathing over so long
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
    stirred = (minutes["moved"] > 0) & ~riding & ~off
    no_body = np.zeros(len(minutes), np.bool_)
    for first, end in _lifeless(minutes, stirred):
        # Beside a night stand, a shorter stretch may be a sleeper's.
        no_body[first:end] = np.count_nonzero(~off[first:end]) * MINUTE_US >= LIFELESS_US
    if riding.sum() >= JOURNEY_RIDE_MINUTES:
        # Between a journey's rides, faint or brief shaking is no sign of anyone.
        bodily = _bodiliness(np.abs(minutes["shaking"].astype(float))).max(axis=1) > EDGE_ALLOWANCE
        bodily |= np.ptp(minutes["window_mean"] / WINDOW_COUNTS_PER_G, axis=1).max(axis=1) > BEND_G
        for first, end in _lifeless(minutes, stirred & bodily):
            rides = minutes[first:end][riding[first:end]]
            if len(rides) >= JOURNEY_RIDE_MINUTES:
                needed_us = TUMBLED_JOURNEY_US if _tumbled(rides) else JOURNEY_US
                no_body[first:end] |= (end - first) * MINUTE_US >= needed_us
    return no_body


def _lifeless(minutes: Rows, stirred: Mask) -> list[tuple[int, int]]:
    """The stretches with no spell of movement, no walk and no breathing."""
    strides = striding_windows(minutes) * stirred
    alive = stirred & (_sums(stirred, LIVELY_MINUTES[1]) >= LIVELY_MINUTES[0])
    alive |= (strides > WINDOWS // 3) & (_sums(strides, 3) >= WALK_WINDOWS)
    breaths = _sums(minutes["breathing"], BREATHING_MINUTES)
    return stretches(~alive & (breaths < BREATHING_SHARE * BREATHING_MINUTES))


def _tumbled(minutes: Rows) -> bool:
    up, _ = orientations(minutes)
    usual = np.median(up, axis=0)
    return bool((up @ usual < TUMBLED_COSINE * np.linalg.norm(usual)).mean() > 0.2)


def _sums(values: Floats | Ints | Mask, width: int) -> Floats:
    """Over an odd number of values around each."""
    return np.convolve(values, np.ones(width))[width // 2 :][: len(values)]
