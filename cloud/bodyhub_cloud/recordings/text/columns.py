"""Finds out from a header's names what each column holds."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto

from bodyhub_cloud.recordings.errors import RecordingError, quoted
from bodyhub_cloud.recordings.options import TimeUnit, Units

_BEFORE, _AFTER = r"(?<![a-z0-9])", r"(?![a-z0-9])"
_UNITS = {
    "m/s2": r"m ?(?:[/_.*·⋅]|per|_per_)? ?s(?:ec)?(?:\^?-?2|\*\*2|/s|_2|s|[?\ufffd]+)|mps2|m/sec2",
    "mg": r"mg|milli[-_ ]?g",
    "rad/s": r"rad(?:ians?)?(?:[/_ ]?s(?:ec)?|_per_s)?|rps",
    "deg/s": r"(?:deg(?:rees?)?|d|°|o)[/_ ]s(?:ec)?|dps|°/s",
    "g": r"(?<=[^a-z])g'?s?(?=[^a-z]*$)",
}
_TIME_UNITS: dict[TimeUnit, str] = {
    "ns": r"ns|nanos?|nanosec(?:ond)?s?",
    "us": r"us|μs|micros?|microsec(?:ond)?s?",
    "ms": r"ms|msec|millis?|millisec(?:ond)?s?",
    "s": r"s|secs?|seconds?",
}
_TIME = re.compile(
    r"\b(?:t|ts|date|datum|fecha|data|utc|unix\w*|posix|epoch?|elapsed|\w*time\w*|\w*zeit\w*|temps|"
    r"tiempo|tempo|tijd\w*|tid|hora|heure|horodatage|secs?|seconds|ms|millis\w*|nanos\w*)\b"
)
_ACC = r"a|acc|acce|accl|acc?el\w*|beschleunigung\w*|versnelling|gf|gforce|force"
_GYRO = r"g|w|gyr|gyro\w*|giro\w*|rot|rotation|angular|omega"
_LINEAR = r"lin|linear|lineare?|user|free|dynamic|body"
_OTHER = (
    r"m|b|mag|magn\w*|ut|μt|t|gauss|grav\w*|ori\w*|q|quat\w*|euler|angle|pos\w*|vel\w*|std|sd|sum"
)
_FILLER = {"axis", "achse", "axe", "eje", "value", "values", "raw", "in", "data"}
_COUNTS = re.compile(
    r"counts?\b|\baxis ?[123]\b|vector magnitude|\b(?:enmo|svm\w*|cpm)\b|^steps$|sleep wake"
)
_SOURCE = re.compile(
    r"(?:sensor|device|subject|person|participant|patient)(?: (?:id|name|type))?|placement"
)
_ACTIVITY = ("activity", "activity label", "label")


class Kind(Enum):
    ACCELERATION = auto()
    BARE = auto()  # x, y, z and nothing else
    UNKNOWN = auto()  # such as thigh_x
    LINEAR = auto()  # acceleration with gravity removed
    GYROSCOPE = auto()
    OTHER = auto()


@dataclass(frozen=True, slots=True)
class Axes:
    """Three columns that hold one sensor's x, y and z."""

    columns: tuple[int, ...]
    kind: Kind
    unit: str | None = None

    @property
    def acceleration_units(self) -> Units | None:
        known: dict[str | None, Units] = {"g": "g", "mg": "mg", "m/s2": "m/s2"}
        return known.get(self.unit)


def words(name: str) -> str:
    """A name in lower case without accents, its words parted by single spaces."""
    return " ".join(re.findall(r"[^\W_]+", _folded(name)))


def _folded(name: str) -> str:
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name[:200])
    letters = unicodedata.normalize("NFKD", spaced).replace("−", "-").lower()
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


def split_unit(name: str) -> tuple[str, str | None]:
    """A name without its unit of acceleration or rotation, and that unit."""
    folded = _folded(name)
    for unit, pattern in _UNITS.items():
        rest, found = re.subn(f"{_BEFORE}(?:{pattern}){_AFTER}", " ", folded)
        if found:
            return words(rest), unit
    return words(folded), None


def find_axes(names: Sequence[str]) -> list[Axes]:
    """Every complete set of x, y and z among the names."""
    found: dict[tuple[str, Kind], dict[str, list[tuple[int, str | None]]]] = defaultdict(dict)
    for index, name in enumerate(names):
        rest, unit = split_unit(name)
        if parts := _split_axis(rest):
            axis, stem = parts
            found[stem, _kind(stem, unit)].setdefault(axis, []).append((index, unit))
    sets = []
    for (_, kind), axes in found.items():
        for columns in zip(*(axes.get(axis, []) for axis in "xyz"), strict=False):
            units = {unit for _, unit in columns if unit}
            if len(units) > 1:
                raise RecordingError(
                    f"the three axes have different units ({', '.join(sorted(units))})",
                    "Write all three in one unit.",
                )
            sets.append(Axes(tuple(index for index, _ in columns), kind, next(iter(units), None)))
    return sets


def _split_axis(name: str) -> tuple[str, str] | None:
    known = f"(?:{_LINEAR})?(?:{_ACC})|{_GYRO}|{_OTHER}|axis"
    if not re.search(r"\b[xyz]\b", name):
        name = re.sub(rf"\b({known})([xyz])\b", r"\1 \2", name)
        name = re.sub(rf"\b([xyz])({known})\b", r"\1 \2", name)
    parts = [part for part in name.split() if part not in _FILLER]
    axes = [part for part in parts if part in ("x", "y", "z")]
    if len(axes) != 1:
        return None
    return axes[0], " ".join(part for part in parts if part != axes[0])


def _kind(stem: str, unit: str | None) -> Kind:
    def has(pattern: str) -> bool:
        return re.search(rf"\b(?:{pattern})\b", stem) is not None

    if unit in ("rad/s", "deg/s") or (has(_GYRO) and not has(_ACC) and unit is None):
        return Kind.GYROSCOPE
    if has(r"counts?") or (has(_OTHER) and not has(_ACC)):
        return Kind.OTHER
    if has(f"(?:{_LINEAR}) ?(?:{_ACC})|(?:{_ACC}) (?:{_LINEAR})"):
        return Kind.LINEAR
    if has(_ACC):
        return Kind.ACCELERATION
    return Kind.UNKNOWN if stem else Kind.BARE


def choose_acceleration(sets: Sequence[Axes], names: Sequence[str]) -> Axes | None:
    """The one set that holds acceleration. Whether it includes gravity, the values show."""
    for kinds in ((Kind.ACCELERATION, Kind.BARE), (Kind.UNKNOWN,), (Kind.LINEAR,)):
        fitting = [axes for axes in sets if axes.kind in kinds]
        if len(fitting) > 1:
            firsts = " and ".join(quoted(names[axes.columns[0]]) for axes in fitting[:3])
            raise RecordingError(
                f"it has more than one set of axes, such as {firsts}",
                "Name the columns to read with --columns TIME,X,Y,Z.",
            )
        if fitting:
            return fitting[0]
    return None


def names_time(name: str) -> bool:
    return _TIME.search(words(name)) is not None


def time_unit_of(name: str) -> TimeUnit | None:
    text = words(name)
    return next((u for u, p in _TIME_UNITS.items() if re.search(rf"\b(?:{p})\b", text)), None)


def names_counts(names: Sequence[str]) -> bool:
    return any(_COUNTS.search(words(name)) for name in names)


def find_sources(names: Sequence[str]) -> list[int]:
    """Columns that say whose sample, or which sensor's, a row is."""
    return [index for index, name in enumerate(names) if _SOURCE.fullmatch(words(name))]


def find_activity(names: Sequence[str]) -> int | None:
    plain = [words(name) for name in names]
    return next((plain.index(name) for name in _ACTIVITY if name in plain), None)
