"""The batches that the cloud cannot take yet, and when to offer them again."""

import random
from array import array
from bisect import bisect_left

RETRY_S = 60.0
_DRAWN = 3  # offered besides the oldest, since batches may wait for different reasons


class Deferred:
    """A few are offered now and then. Each that the cloud takes frees the next two.

    So a lasting cause costs a few batches a minute, and once it passes the rest follow at speed.
    """

    def __init__(self) -> None:
        self.reason = ""
        self.due: list[int] = []  # to be sent once more
        self._resting = array("I")  # in order; a full spool has half a million
        self._offered: set[int] = set()
        self._retry_at_s = 0.0

    def __len__(self) -> int:
        return len(self._resting)

    def __contains__(self, sequence: int) -> bool:
        index = bisect_left(self._resting, sequence)
        return sequence in self._resting[index : index + 1]

    def add(self, sequence: int, reason: str, now_s: float) -> None:
        if not self._resting and not self._offered:
            self._retry_at_s = now_s + RETRY_S
        self.reason = reason
        self._offered.discard(sequence)
        if sequence not in self:
            self._resting.insert(bisect_left(self._resting, sequence), sequence)

    def gone(self, sequence: int) -> None:
        """A batch has left the spool."""
        if sequence in self._offered:
            self._offered.remove(sequence)
            index = bisect_left(self._resting, sequence)
            self._offer(index)
            self._offer(index)

    def wait_s(self, now_s: float) -> float | None:
        return max(0.0, self._retry_at_s - now_s) if self._resting else None

    def retry(self, now_s: float) -> None:
        """Make a few due, if it is time."""
        if self.wait_s(now_s) == 0:
            self._retry_at_s = now_s + RETRY_S
            self._offer(0)
            for _ in range(min(_DRAWN, len(self._resting))):
                self._offer(random.randrange(len(self._resting)))

    def _offer(self, index: int) -> None:
        if index < len(self._resting):
            self.due.append(self._resting.pop(index))
            self._offered.add(self.due[-1])
