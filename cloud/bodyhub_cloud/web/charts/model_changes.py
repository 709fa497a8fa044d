"""Where the activity model behind stored days changes, which a trend must not hide."""

from datetime import date
from itertools import pairwise
from typing import NamedTuple

from bodyhub_cloud.analysis.log_rows import Rows
from bodyhub_cloud.core import formats
from bodyhub_cloud.core.local_days import date_of_key

_MOST_NAMED = 3


class ModelChange(NamedTuple):
    day: date  # the first that rests mostly on the later model
    before: str
    after: str

    @property
    def text(self) -> str:
        same_sensors = self.before.rpartition("-")[0] == self.after.rpartition("-")[0]
        return f"Model {self.before} to {self.after}{'' if same_sensors else ', for other sensors'}"


def find(days: Rows) -> list[ModelChange]:
    """A day with no wear has no model, and changes nothing."""
    named = days[days["model"] != b""][["time_us", "model"]].tolist()
    return [
        ModelChange(date_of_key(key), before.decode(), after.decode())
        for (_, before), (key, after) in pairwise(named)
        if before != after
    ]


def note(days: Rows) -> str | None:
    if not (changes := find(days)):
        return None
    when = f"{len(changes)} times in these dates"
    if len(changes) <= _MOST_NAMED:
        when = "on " + " and ".join(formats.day(change.day) for change in changes)
    return f"The activity model changed {when}. A difference across that may be the model’s."
