"""The verdicts of a check. What was not judged is never a pass."""

from collections.abc import Callable, Sequence
from enum import StrEnum

from msgspec import Struct


class Outcome(StrEnum):
    PASS = "PASS"
    FAIL = "FAIL"
    SKIP = "SKIP"


class Verdict(Struct, frozen=True):
    name: str
    outcome: Outcome
    text: str

    def __str__(self) -> str:
        return f"{self.outcome}  {self.name:<11}  {self.text}"


class Report:
    """Each of `names` gets one verdict: the first that is given."""

    def __init__(self, names: Sequence[str], say: Callable[[str], None]) -> None:
        self.verdicts: list[Verdict] = []
        self.open = list(names)
        self._say = say

    def judge(self, name: str, works: object, fact: str, remedy: str) -> None:
        if works:
            self.add(name, Outcome.PASS, fact)
        else:
            self.fail(name, f"{fact} {remedy}")

    def fail(self, name: str, text: str) -> None:
        self.add(name, Outcome.FAIL, text)

    def skip(self, reason: str, *names: str) -> None:
        for name in names:
            self.add(name, Outcome.SKIP, reason)

    def add(self, name: str, outcome: Outcome, text: str) -> None:
        if name in self.open:
            self.open.remove(name)
            self.verdicts.append(Verdict(name, outcome, text.strip()))
            self._say(str(self.verdicts[-1]))


def exit_status(verdicts: Sequence[Verdict]) -> int:
    outcomes = {verdict.outcome for verdict in verdicts}
    return 1 if Outcome.FAIL in outcomes else 0 if outcomes == {Outcome.PASS} else 3
