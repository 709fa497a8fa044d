"""Pauses between attempts."""

import random


class Backoff:
    """Doubling pauses with jitter, so that gateways which failed together do not retry together."""

    def __init__(self, first_s: float, longest_s: float) -> None:
        self._first_s = first_s
        self._longest_s = longest_s
        self._ceiling_s = first_s

    def next_s(self) -> float:
        pause_s = random.uniform(self._ceiling_s / 2, self._ceiling_s)
        self._ceiling_s = min(2 * self._ceiling_s, self._longest_s)
        return pause_s

    def reset(self) -> None:
        self._ceiling_s = self._first_s
