"""Tells from walking which region of the body a sensor is on, and when that is not as declared.

Each epoch of gait votes for a region, by features that no turn of the sensor changes.
`python -m benchmarks.placement` fits the network and scores the whole check.
"""

from collections.abc import Iterator
from functools import cache
from itertools import pairwise
from pathlib import Path

import msgspec
import numpy as np
from numpy.typing import NDArray

from bodyhub_cloud.analysis.arrays import Array, group_starts
from bodyhub_cloud.analysis.log_rows import Floats, Ints, Mask
from bodyhub_cloud.analysis.vocabulary import Region
from bodyhub_cloud.analysis.wear.gait_evidence import GaitNetwork
from bodyhub_cloud.core.clock import MINUTE_US

NETWORK_FILE = Path(__file__).with_name("regions.network")

_SURE = 0.7
_DECLARED_WEIGHT = 3.0  # a vote for the declared region outweighs so many against it
_WRIST_ON_TRUNK_WEIGHT = 0.6  # a trunk that sways moves much as an arm that hangs
_NO_GAIT_WEIGHT = 0.1  # a stray vote among other movement is no walk
# The net votes that it takes to believe in a move, at 12 for a minute of walking.
_PUT_ON_VOTES, _WORN_VOTES = 18, 48
_PAUSE_US = 3 * MINUTE_US  # after so long without data, the sensor may have been off


@cache
def shipped_network() -> GaitNetwork:
    return msgspec.msgpack.decode(NETWORK_FILE.read_bytes(), type=GaitNetwork)


def vote(features: Array, network: GaitNetwork | None = None) -> NDArray[np.intp]:
    """The Region that each epoch's movement shows: NONE if it is no gait, or an unclear one."""
    chances = (network or shipped_network()).chances(features)
    return np.asarray(chances.argmax(axis=1) * (chances.max(axis=1) > _SURE))


def find_misplacements(
    time_us: Ints, votes: Ints, off: Mask, declared: Region
) -> list[tuple[int, Region]]:
    """Where a sensor seems to be, from each time on; NONE while nothing speaks against `declared`.

    `votes` has each minute's count for each Region. A finding lasts until walking shows otherwise,
    and the first holds before its time too.
    """
    votes = votes * ~off[:, None]
    against = votes.astype(np.float64)
    against[:, [Region.NONE, declared]] = 0
    total = against.sum(axis=1) - _NO_GAIT_WEIGHT * votes[:, Region.NONE]
    if declared is Region.TRUNK:
        total -= (1 - _WRIST_ON_TRUNK_WEIGHT) * against[:, Region.WRIST]
    net = total.clip(0) - _DECLARED_WEIGHT * votes[:, declared]
    rows = np.flatnonzero(net)
    running = np.append(0, net[rows].cumsum())
    if (running - np.minimum.accumulate(running)).max() <= _PUT_ON_VOTES:
        return [(int(time_us[0]), Region.NONE)]

    put_on = np.append(True, (off[:-1] & ~off[1:]) | (np.diff(time_us) > _PAUSE_US))
    wear_began = np.maximum.accumulate(np.where(put_on, np.arange(len(off)), 0))[rows]
    anew = np.append(True, np.diff(wear_began) > 0)
    wrong = _likeliest(net[rows], np.where(anew, _PUT_ON_VOTES, _WORN_VOTES))
    # A move is dated to when the sensor was last put on, or else to the first walk that shows it.
    starts = group_starts(wrong.astype(np.uint8))
    firsts = [0, *np.where(anew, wear_began, rows)[starts[1:]].tolist(), len(off)]
    found: list[tuple[int, Region]] = []
    for is_wrong, (first, end) in zip(wrong[starts], pairwise(firsts), strict=True):
        found += _named(against, put_on, first, end) if is_wrong else [(first, Region.NONE)]
    return [(int(time_us[row]), region) for row, region in found]


def _likeliest(net: Floats, costs: Ints) -> Mask:
    """Viterbi's path: the rows that together gain most, when each change has its cost."""
    leads, lead = [], -np.inf  # of being misplaced, over being in place
    for gain, cost in zip(net.tolist(), costs.tolist(), strict=True):
        lead = min(max(lead, -cost), cost) + gain
        leads.append(lead)
    wrong, state = np.zeros(len(net), np.bool_), lead > 0
    for row in range(len(net) - 1, -1, -1):
        wrong[row] = state
        if row and abs(leads[row - 1]) > costs[row]:
            state = leads[row - 1] > 0
    return wrong


def _named(against: Floats, put_on: Mask, first: int, end: int) -> Iterator[tuple[int, Region]]:
    """The region with most votes, until a later wear period plainly shows another."""
    starts = np.union1d([0], np.flatnonzero(put_on[first:end]))
    totals = np.add.reduceat(against[first:end], starts)
    plain = totals.max(axis=1) > np.maximum(_PUT_ON_VOTES, 0.8 * totals.sum(axis=1))
    regions = totals.argmax(axis=1)[plain] if plain.any() else totals.sum(axis=0).argmax()[None]
    for index in group_starts(regions).tolist():
        yield first + (int(starts[plain][index]) if index else 0), Region(regions[index])
