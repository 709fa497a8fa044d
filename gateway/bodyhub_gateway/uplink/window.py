"""Which batches await a receipt, how many may, and when they count as lost."""

from collections.abc import Iterable

MIN_BATCHES = 4
FIRST_BATCHES = 32
MAX_BATCHES = 512
# Live batches may exceed the window by this many, so that a backlog never keeps them waiting.
LIVE_BATCHES = 32
# The window only grows while receipts are this quick. That bounds the queue ahead of live data.
TARGET_DELAY_S = 1.5
MIN_TIMEOUT_S = 4.0
MAX_TIMEOUT_S = 12.0


class Window:
    """Grows while receipts come quickly, and shrinks when they come slowly or not at all."""

    def __init__(self) -> None:
        self._size = float(FIRST_BATCHES)
        self._timeout_s = MIN_TIMEOUT_S
        self._sent_at: dict[int, float] = {}

    def __contains__(self, sequence: int) -> bool:
        return sequence in self._sent_at

    def room(self, *, live: bool = False) -> int:
        size = int(self._size)
        if live:
            size = MAX_BATCHES + LIVE_BATCHES
        return max(0, size - len(self._sent_at))

    def sent(self, sequence: int, now_s: float) -> None:
        self._sent_at[sequence] = now_s

    def answered(self, ranges: Iterable[tuple[int, int]], now_s: float) -> list[int]:
        """Stop waiting for these batches, and return the numbers of those that were awaited."""
        found = []
        for first, last in ranges:
            short = last - first < len(self._sent_at)
            for sequence in range(first, last + 1) if short else list(self._sent_at):
                if first <= sequence <= last and sequence in self._sent_at:
                    self._adapt(now_s - self._sent_at.pop(sequence))
                    found.append(sequence)
        return found

    def wait_s(self, now_s: float) -> float | None:
        """How long until the next batch is overdue; None if none awaits a receipt."""
        oldest_s = next(iter(self._sent_at.values()), None)
        return None if oldest_s is None else max(0.0, oldest_s + self._timeout_s - now_s)

    def take_overdue(self, now_s: float) -> list[int]:
        """Forget the batches whose receipt is overdue, and return their numbers."""
        if self.wait_s(now_s) != 0:
            return []
        # Those sent just after the first were most likely lost with it.
        limit_s = now_s - self._timeout_s / 2
        overdue = [number for number, sent_s in self._sent_at.items() if sent_s <= limit_s]
        for number in overdue:
            del self._sent_at[number]
        self._size = max(MIN_BATCHES, self._size / 8)
        self._timeout_s = min(1.5 * self._timeout_s, MAX_TIMEOUT_S)
        return overdue

    def _adapt(self, delay_s: float) -> None:
        change = 1 if delay_s < TARGET_DELAY_S else -0.5
        self._size = min(max(self._size + change, MIN_BATCHES), MAX_BATCHES)
        self._timeout_s = min(max(3 * delay_s, MIN_TIMEOUT_S), MAX_TIMEOUT_S)
