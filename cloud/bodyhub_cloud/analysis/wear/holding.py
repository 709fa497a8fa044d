"""Tells a sensor that repeats one value because it is still from one that is stuck.

A coarse sensor slips in and out of such holds all day, and gently. A fine one never holds, and one
that sticks does so whatever its wearer is doing.
"""

import numpy as np
from numpy.typing import NDArray

from bodyhub_cloud.analysis.arrays import Array, stretches
from bodyhub_cloud.analysis.log_rows import Ints, Mask, Rows

HELD, CHANGED, TORN = 1, 2, 4  # a hold began gently; a value changed; a hold had an abrupt edge
FEWEST_HOLDS = 3  # minutes in which one began
HOLDING_SHARE = 0.1  # of the minutes with both calm and change
BUSY_G = 0.1  # the range within a half second
JUMP_G = 0.5
_EDGE = np.arange(1, 5)  # the half seconds beside a hold that show how it began or ended


def hold_marks(acc_g: Array, number: Ints, starts: NDArray[np.intp]) -> NDArray[np.uint8]:
    """The marks of each half second, given its number and its first sample in `acc_g` (3, n)."""
    marks = np.full(len(starts), CHANGED, np.uint8)
    first_g = acc_g[:, starts]
    same = (first_g[:, 1:] == first_g[:, :-1]).all(axis=0) & (np.diff(number) == 1)
    if not same.any():
        return marks
    range_g = np.maximum.reduceat(acc_g, starts, axis=1) - np.minimum.reduceat(
        acc_g, starts, axis=1
    )
    range_g = range_g.max(axis=0)
    linked = same & (range_g[1:] == 0) & (range_g[:-1] == 0)
    before, after = np.append(False, linked), np.append(linked, False)
    marks[before | after] = 0
    for side, edge in ((-1, after & ~before), (1, before & ~after)):
        at = np.flatnonzero(edge)
        beside = (at[:, None] + side * _EDGE).clip(0, len(starts) - 1)
        seen = number[beside[:, -1]] - number[at] == side * _EDGE[-1]
        jump_g = np.abs(first_g[:, beside[:, 1]] - first_g[:, at]).max(axis=0)
        torn = (range_g[beside[:, 1:]].min(axis=1) > BUSY_G) | (jump_g > JUMP_G)
        marks[at] |= (seen * np.where(torn, TORN, HELD * (side < 0))).astype(np.uint8)
    return marks


def find_holding(minutes: Rows) -> Mask:
    """For each of a sensor's minutes, in time order, whether a repeated value means stillness."""
    marks = minutes["holds"]
    changed, held = marks & CHANGED > 0, np.count_nonzero(marks & HELD)
    calm = np.count_nonzero(changed & (minutes["steady"] > 0))
    holding = np.full(len(minutes), held >= max(FEWEST_HOLDS, HOLDING_SHARE * calm))
    for first, end in stretches(~changed & holding):
        around = slice(max(first - 1, 0), end + 1)
        # A value that is not near 1 g is never steady.
        if (marks[around] & TORN).any() or not minutes["steady"][first:end].any():
            holding[around] = False
    return holding
