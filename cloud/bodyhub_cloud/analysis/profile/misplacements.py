"""The stretches in which sensors seem not to be where they were declared, and how to say so."""

from collections.abc import Iterator, Sequence
from itertools import groupby, permutations
from typing import NamedTuple

from bodyhub_cloud.analysis.vocabulary import Region
from bodyhub_cloud.analysis.wear.periods import WearPeriod
from bodyhub_cloud.core import spans
from bodyhub_cloud.core.clock import FOREVER_US, HOUR_US, to_datetime
from bodyhub_shared.placements import Placement

_TOGETHER_US = 3 * HOUR_US  # two sensors need not show one swap in the same walk
_REGIONS = {Region.TRUNK: "trunk (hip, lower back or chest)"}


class Misplacement(NamedTuple):
    """One sensor that looks like another region, or two that each look like the other's."""

    span: spans.Span
    sensors: tuple[int, ...]  # their numbers, as given to `stretches`
    declared: tuple[Placement, ...]
    looks_like: tuple[Region, ...]

    @property
    def is_swap(self) -> bool:
        return len(self.sensors) == 2

    @property
    def is_beyond_repair(self) -> bool:
        """The placement has been corrected, but too late for these figures."""
        return self.looks_like == (Region.of(self.declared[0]),)

    @property
    def likely(self) -> tuple[Placement | None, ...]:
        """None for a wrist, and for a trunk, on which the signal does not show the place."""
        if self.is_swap:
            return self.declared[::-1]
        limb = self.looks_like[0] in (Region.THIGH, Region.ANKLE)
        return (Placement(self.looks_like[0].label) if limb else None,)

    def text(self, zone: str) -> str:
        start, end = (f"{to_datetime(time_us, zone):%Y-%m-%d %H:%M}" for time_us in self.span)
        when = f"since {start}" if self.span[1] == FOREVER_US else f"from {start} to {end}"
        first, *other = (placement.replace("_", " ") for placement in self.declared)
        region = self.looks_like[0]
        if self.is_swap:
            return (
                f"the placements seem to be swapped {when}: the {first} sensor moves like one on "
                f"the {other[0]}, and the other like one on the {first}. Figures for that time "
                "are wrong if so; check and correct the placements."
            )
        if self.is_beyond_repair:
            return (
                f"the figures {when} were worked out for another placement than the {first}, "
                "and their samples have expired. They are likely to be wrong."
            )
        seen = (
            f"the placement is given as {first}, but {when} the sensor moves like one on the "
            f"{_REGIONS.get(region, region.label)}"
        )
        if region is Region.WRIST:
            return f"{seen}, which bodyhub cannot analyse. If so, use no figure of that time."
        return f"{seen}. Figures for that time are wrong if so; check and correct the placement."


def stretches(
    number: int, placement: Placement, periods: Sequence[WearPeriod], worn: spans.Span
) -> Iterator[Misplacement]:
    """Of one sensor's periods in order. The last finding lasts for as long as it is `worn`."""
    for region, group in groupby(periods, lambda period: period.looks_like):
        own = list(group)
        end_us = FOREVER_US if own[-1] is periods[-1] else own[-1].end_us
        if region and (span := spans.overlap((own[0].start_us, end_us), worn)):
            yield Misplacement(span, (number,), (placement,), (region,))


def with_swaps(singles: Sequence[Misplacement]) -> list[Misplacement]:
    """The latest first, with a swap in the place of each two findings that make one."""
    swaps: list[Misplacement] = []
    taken: dict[Misplacement, list[spans.Span]] = {each: [] for each in singles}
    for one, other in permutations(singles, 2):
        crossed = tuple(map(Region.of, other.declared + one.declared))
        if (
            one.sensors < other.sensors
            and crossed[0] != crossed[1]
            and crossed == one.looks_like + other.looks_like
            and spans.overlap(one.span, other.span)
        ):
            starts_us, ends_us = map(sorted, zip(one.span, other.span, strict=True))
            span = (
                starts_us[starts_us[1] - starts_us[0] > _TOGETHER_US],
                ends_us[ends_us[1] - ends_us[0] <= _TOGETHER_US],
            )
            declared = one.declared + other.declared
            swaps.append(Misplacement(span, one.sensors + other.sensors, declared, crossed))
            taken[one].append(span)
            taken[other].append(span)
    left = [
        each._replace(span=span)
        for each, holes in taken.items()
        for span in spans.subtract([each.span], holes)
    ]
    return sorted(swaps + left, key=lambda each: -each.span[0])
