"""Finds by how many seconds one record of a body's motion is ahead of another.

Routines repeat, and two people can follow one, so the level of motion proves nothing. Only its
change from second to second is compared: every start, stumble and turn, which never recur in step.
"""

from collections.abc import Iterator
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np
from numpy import fft

from bodyhub_cloud.analysis.arrays import Array, stretches
from bodyhub_cloud.analysis.log_rows import Ints, Mask

MAX_LAG_S = 15 * 3600  # any zone against UTC, and a.m. for p.m.
TOLERANCE_S = 1  # a lag is known no better, and so little does no harm
MIN_SIGNIFICANCE = 6.5
MIN_CORRELATION = 0.25
MOST_ECHO = 0.55

_BLOCK_CHANGES = 900  # seconds in which the motion changes clearly; a block has one lag
_CLEAR_CHANGE = 3  # in levels of motion
_MOST_CHANGE = 6  # so that a few great ones do not drown the rest
_DRIFT_S = 30  # the most from one block to the next, unless the clock was set
_PAUSE_S = 3600
_CANDIDATES = 8
_LEAST_SHARE = 0.2
_NEAR_ENOUGH = 6 * _MOST_CHANGE**2  # what a few seconds can add by chance


class Fit(NamedTuple):
    lag_s: int
    significance: float  # of the products' sum, in standard errors; one great jolt gives only 1
    correlation: float
    echo: float  # how nearly a lag some seconds away fits as well, as in steady gait

    @property
    def holds(self) -> bool:
        strong = self.significance >= MIN_SIGNIFICANCE and self.correlation >= MIN_CORRELATION
        return strong and self.echo <= MOST_ECHO


class Stretch(NamedTuple):
    first_s: int
    end_s: int
    lag_s: int


def changes(levels: Array) -> Array:
    """Of the level of motion, over two seconds: one holds part of a stride. Zero is unknown."""
    change = np.zeros(len(levels), np.float32)
    pairs = (levels[1:] + levels[:-1]) / 2 * (np.minimum(levels[1:], levels[:-1]) > 0)
    known = (pairs[2:] > 0) & (pairs[:-2] > 0)
    step = (pairs[2:] - pairs[:-2]).clip(-_MOST_CHANGE, _MOST_CHANGE)
    change[2:-1] = known * (step + 1e-3)  # so a known one is never zero
    return change


def find_lags(own: Array, trusted: Array, recorded: Mask) -> list[Stretch]:
    """From two series of `changes` on one axis, stretches that cover it; none if nothing fits.

    Second `t` of `own` is second `t - lag_s` of `trusted`. `recorded` is where it has samples.
    """
    pair = _Pair(own, trusted)
    fits = pair.explain(range(len(pair.blocks)), (0, len(trusted)))
    if not fits or pair.is_chance(fits):
        return []
    steady = [
        Stretch(pair.blocks[group[0]][0], pair.blocks[group[-1]][1], _lag([fits[n] for n in group]))
        for group in _steady_groups(fits)
    ]
    runs = [list(run) for _, run in groupby(steady, lambda stretch: stretch.lag_s)]
    turns = (pair.turning_point(one[-1], other[0], recorded) for one, other in pairwise(runs))
    edges = [0, *turns, len(own)]
    return [Stretch(*ends, run[0].lag_s) for ends, run in zip(pairwise(edges), runs, strict=True)]


def _steady_groups(fits: dict[int, Fit]) -> list[list[int]]:
    """The blocks in order, parted wherever their lags come to differ by more than the tolerance."""
    groups: list[list[int]] = []
    for block, fit in sorted(fits.items()):
        if groups and all(abs(fit.lag_s - fits[n].lag_s) <= TOLERANCE_S for n in groups[-1]):
            groups[-1].append(block)
        else:
            groups.append([block])
    return groups


def _lag(fits: list[Fit]) -> int:
    lag_s = round(np.average([fit.lag_s for fit in fits], weights=[f.significance for f in fits]))
    return lag_s if abs(lag_s) > TOLERANCE_S else 0


def _blocks(clear_s: Ints) -> Iterator[tuple[int, int]]:
    """Spans with enough to tell each. They end at long pauses if they can, as clocks drift on."""
    cuts, least = [0], _BLOCK_CHANGES // 4
    for cut in (np.flatnonzero(np.diff(clear_s) > _PAUSE_S) + 1).tolist():
        if cuts[-1] + least <= cut <= len(clear_s) - least:
            cuts.append(cut)
    for session in np.split(clear_s, cuts[1:]) if len(clear_s) else ():
        for part in np.array_split(session, max(len(session) // _BLOCK_CHANGES, 1)):
            yield int(part[0]), int(part[-1]) + 1


class _Pair:
    def __init__(self, own: Array, trusted: Array) -> None:
        self._own, self._trusted = own, trusted
        self.blocks = list(_blocks(np.flatnonzero(np.abs(own) >= _CLEAR_CHANGE)))

    def explain(self, blocks: range, window: tuple[int, int]) -> dict[int, Fit]:
        """Those of these blocks that fit the trusted seconds of `window`, in their order."""
        fits = self._best_track(blocks, window)
        unexplained = np.array([block not in fits for block in blocks], np.bool_)
        for first, end in stretches(unexplained) if fits else ():  # a clock may have been set
            rest, (start_s, end_s) = blocks[first:end], window
            if before := fits.get(rest[0] - 1):
                start_s = max(self.blocks[rest[0] - 1][1] - before.lag_s, start_s)
            if after := fits.get(rest[-1] + 1):
                end_s = min(self.blocks[rest[-1] + 1][0] - after.lag_s, end_s)
            fits |= self.explain(rest, (start_s, end_s))
        return fits

    def turning_point(self, one: Stretch, other: Stretch, recorded: Mask) -> int:
        """The second at which one lag gives way to the other, amid stillness if there is any.

        A clock that gains skips some seconds from there, which should be ones without samples.
        """
        first, end, whole = one.first_s, other.end_s, (0, len(self._trusted))
        skip_s = min(max(other.lag_s - one.lag_s, 0), end - first - 1)
        earlier, later = (
            np.cumsum(self._own[first:end] * self._seen(first - lag_s, end - lag_s, whole))
            for lag_s in (one.lag_s, other.lag_s)
        )
        count, sampled = end - first - skip_s, np.cumsum(recorded[first:end])
        gain = earlier[:count] - later[skip_s:]
        skipped: Ints = sampled[skip_s:] - sampled[:count]
        good = np.flatnonzero(gain >= gain.max() - _NEAR_ENOUGH)
        best = good[skipped[good] == skipped[good].min()]
        return first + 1 + int(best[len(best) // 2])

    def is_chance(self, fits: dict[int, Fit]) -> bool:
        """Whether they are a few among many blocks that the other sensor saw, and saw otherwise."""
        lag_s, seen = max(fits.values(), key=lambda fit: fit.significance).lag_s, 0
        for first, end in self.blocks:
            own, whole = self._own[first:end], (0, len(self._trusted))
            other = self._seen(first - lag_s, end - lag_s, whole)
            seen += bool(2 * np.count_nonzero(own * other) > np.count_nonzero(own))
        return len(fits) < _LEAST_SHARE * seen

    def _best_track(self, blocks: range, window: tuple[int, int]) -> dict[int, Fit]:
        """Clocks that fit as they are, are right. Else the lag that explains the most holds."""
        for block in blocks:
            if self._fit(block, 0, TOLERANCE_S, window).holds:
                return self._follow(block, 0, blocks, window)
        for block in blocks:
            if lags_s := self._search(block, window):
                tracks = [self._follow(block, lag_s, blocks, window) for lag_s in lags_s]
                return max(tracks, key=self._explained)
        return {}

    def _explained(self, track: dict[int, Fit]) -> float:
        return sum(fit.significance**2 * fit.correlation for fit in track.values())

    def _follow(
        self, seed: int, seed_lag_s: int, blocks: range, window: tuple[int, int]
    ) -> dict[int, Fit]:
        """Outwards from a block that fits, as far as the clocks drift."""
        fits = {}
        for way in (range(seed, blocks.stop), range(seed, blocks.start - 1, -1)):
            lag_s = seed_lag_s
            for block in way:
                for reach_s in (2 * TOLERANCE_S, _DRIFT_S):
                    if (fit := self._fit(block, lag_s, reach_s, window)).holds:
                        fits[block] = fit = self._fit(block, fit.lag_s, 2 * TOLERANCE_S, window)
                        lag_s = fit.lag_s
                        break
        return fits

    def _fit(self, block: int, lag_s: int, reach_s: int, window: tuple[int, int]) -> Fit:
        """The best within reach of a lag."""
        first, end = self.blocks[block]
        own, most_s = self._own[first:end], lag_s + _DRIFT_S
        near = self._seen(first - most_s, end - lag_s + _DRIFT_S, window)
        totals, nearest = np.correlate(near, own), _DRIFT_S - reach_s
        at = nearest + int(totals[nearest : _DRIFT_S + reach_s + 1].argmax())
        echo = float(totals[np.abs(np.arange(len(totals)) - at) > 3].max())
        other = near[at : at + len(own)]
        products, both = own * other, (own != 0) & (other != 0)
        total, spread = float(products.sum()), float(products @ products)
        powers = float(own[both] @ own[both]) * float(other[both] @ other[both])
        return Fit(
            most_s - at,
            total / max(spread, 1) ** 0.5,
            total / max(powers, 1) ** 0.5,
            echo / max(total, 1),
        )

    def _search(self, block: int, window: tuple[int, int]) -> list[int]:
        """The lags at which a block fits. Of many, those nearest to equal starts and to none."""
        first, end = self.blocks[block]
        window = max(window[0], first - MAX_LAG_S), min(window[1], end + MAX_LAG_S)
        found = [
            fit.lag_s
            for lag_s in self._peaks(block, window)
            if (fit := self._fit(block, lag_s, TOLERANCE_S, window)).holds
        ]
        if len(found) <= _CANDIDATES:
            return sorted(found, key=abs)
        apart_s = int((self._own != 0).argmax() - (self._trusted != 0).argmax())
        likeliest = sorted(found, key=lambda lag_s: min(abs(lag_s), abs(lag_s - apart_s)))
        return sorted(likeliest[:_CANDIDATES], key=abs)

    def _peaks(self, block: int, window: tuple[int, int]) -> Iterator[int]:
        """The lags that are significant, out of all at once."""
        first, end = self.blocks[block]
        own, other = self._own[first:end], self._trusted[window[0] : max(window)]
        if not other.any():
            return
        size = -(-(len(own) + len(other)) // 4096) * 4096  # with small factors, for speed
        series = (np.array([one, one * one], np.float64) for one in (own[::-1], other))
        total, spread = fft.irfft(np.multiply(*(fft.rfft(one, size) for one in series)), size)
        significance = total / np.sqrt(np.maximum(spread, 1))
        for start, stop in stretches(significance >= MIN_SIGNIFICANCE):
            yield end - 1 - window[0] - start - int(total[start:stop].argmax())

    def _seen(self, first: int, end: int, window: tuple[int, int]) -> Array:
        """These seconds of the trusted series, unknown outside the window."""
        seen = np.zeros(end - first, np.float32)
        start, stop = max(first, window[0]), min(end, window[1])
        if start < stop:
            seen[start - first : stop - first] = self._trusted[start:stop]
        return seen
