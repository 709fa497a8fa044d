"""Tells a sensor that repeats one value because it is still from one that is stuck.

A coarse sensor slips in and out of such holds all day, and gently. A fine one never holds, and one
that sticks does so whatever its wearer is doing.
"""

import numpy as np
from numpy.typing import NDArray

from bodyhub_cloud.analysis.arrays import Array, stretches
from bodyhub_cloud.analysis.log_rows import Ints, Mask, Rows

# The marks of a half second, or of any in a minute.
CHANGED = 1  # it does not carry on a hold, which is a second or more at one value
HELD = 2  # a hold begins gently
SEIZED = 4  # a long one begins in the midst of movement
TORN = 8  # a long one begins or ends with a jump, or ends in the midst of movement

FEWEST_HOLDS = 4
HOLDING_SHARE = 0.1  # of the minutes with both calm and change
TORN_MINUTES = 5  # recordings that were cut and joined have shorter torn holds
BUSY_G = 0.1  # the range within a half second
JUMP_G = 0.5
_EDGE = np.arange(1, 5)  # the half seconds beside a hold that show how it began or ended
_LONG = 30  # half seconds; the margin around a minute shows so many


def hold_marks(acc_g: Array, number: Ints, starts: NDArray[np.intp]) -> NDArray[np.uint8]:
    """The marks of each half second, given its number and its first sample in `acc_g` (3, n)."""
    marks = np.full(len(starts), CHANGED, np.uint8)
    first_g = acc_g[:, starts]
    same = (first_g[:, 1:] == first_g[:, :-1]).all(axis=0) & (np.diff(number) == 1)
    at = np.flatnonzero(same)
    same[at] = (acc_g[:, starts[at + 1] - 1] == first_g[:, at]).all(axis=0)
    if not same.any():  # as with any fine sensor, which is spared the rest
        return marks
    highest_g, lowest_g = (f.reduceat(acc_g, starts, axis=1) for f in (np.maximum, np.minimum))
    range_g = (highest_g - lowest_g).max(axis=0)
    linked = same & (range_g[1:] == 0) & (range_g[:-1] == 0)
    before, after = np.append(False, linked), np.append(linked, False)
    marks[before | after] = 0
    begins, ends = np.flatnonzero(after & ~before), np.flatnonzero(before & ~after)
    marks[begins] = CHANGED * (number[begins] - number[begins - 1] == 1)
    long = ends - begins >= _LONG
    for side, at, if_busy, if_gentle in ((-1, begins, SEIZED, HELD), (1, ends, TORN, 0)):
        beside = (at[:, None] + side * _EDGE).clip(0, len(starts) - 1)
        seen = number[beside[:, -1]] - number[at] == side * _EDGE[-1]
        busy = range_g[beside[:, 1:]].min(axis=1) > BUSY_G
        jumps = np.abs(first_g[:, beside[:, 1]] - first_g[:, at]).max(axis=0) > JUMP_G
        mark = np.select([busy, jumps], [if_busy * long, TORN * long], if_gentle)
        marks[at] |= (seen * mark).astype(np.uint8)
    return marks


def find_holding(minutes: Rows) -> Mask:
    """For each of a sensor's minutes, in time order, whether a repeated value means stillness."""
    marks, holds = minutes["hold_marks"], minutes["holds"]
    changed = marks & CHANGED > 0
    calm = np.count_nonzero(changed & (minutes["steady"] > 0))
    coarse = holds.sum() >= FEWEST_HOLDS and np.count_nonzero(holds) >= HOLDING_SHARE * calm
    holding = np.full(len(minutes), coarse)
    for first, end in stretches(~changed & holding):
        around = slice(max(first - 1, 0), end + 1)
        if (
            (marks[around.start : first + 1] & SEIZED).any()
            or (end - first >= TORN_MINUTES and (marks[around] & TORN).any())
            or not minutes["steady"][first:end].any()  # so the value is far from 1 g
        ):
            holding[around] = False
    return holding
