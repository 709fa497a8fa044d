"""Which class of static/charts.css stands for what."""

from collections.abc import Iterable

from bodyhub_cloud.analysis import vocabulary
from bodyhub_cloud.analysis.vocabulary import STILL_ACTIVITIES, Activity, Intensity

NO_DATA = ("no-data", "No data")
AWAITED = ("awaited", "Awaited")
# The order of stacks and legends: movement, stillness, then what says nothing of either.
ACTIVITIES = (
    *(activity for activity in Activity if activity >= Activity.WALKING),
    *reversed(STILL_ACTIVITIES),
    Activity.UNKNOWN,
    Activity.NON_WEAR,
)


def style(word: Activity | Intensity) -> str:
    return f"{'a' if isinstance(word, Activity) else 'i'}-{word.label}"


def legend(words: Iterable[Activity | Intensity]) -> list[tuple[str, str]]:
    return [(style(word), vocabulary.words(word)) for word in words]


def activity_legend(present: Iterable[int]) -> list[tuple[str, str]]:
    """The activities that occur. Non-wear and missing data are always there to compare with."""
    codes = {*present, Activity.NON_WEAR}
    return [*legend(activity for activity in ACTIVITIES if activity in codes), NO_DATA]
