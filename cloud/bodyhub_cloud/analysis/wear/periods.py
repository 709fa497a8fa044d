"""A sensor's day as periods: worn or not, how it is mounted, and how it is corrected."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

from bodyhub_cloud.analysis.log_rows import Floats, Rows, between
from bodyhub_cloud.analysis.recognition import CONTEXT_US
from bodyhub_cloud.analysis.signal.sphere import Correction, Vector
from bodyhub_cloud.analysis.vocabulary import EPOCH_US, Region
from bodyhub_cloud.analysis.wear import correcting
from bodyhub_cloud.analysis.wear.conditions import Condition, find_conditions
from bodyhub_cloud.analysis.wear.mounting import Fit, Mounting, Rotation, Stance, matrix_of
from bodyhub_cloud.analysis.wear.regions import find_misplacements
from bodyhub_cloud.analysis.wear.remounting import find_fits
from bodyhub_cloud.core.clock import DAY_US, FOREVER_US, HOUR_US, MINUTE_US
from bodyhub_cloud.core.spans import Span, overlap
from bodyhub_shared.placements import Placement

WEAR_LOOK_BACK_US = DAY_US  # for non-wear and mounting
LOOK_BACK_US = max(WEAR_LOOK_BACK_US, correcting.LOOK_BACK_US)
LOOK_AHEAD_US = 12 * HOUR_US
MARGIN_US = max(-(-CONTEXT_US // EPOCH_US), 4) * EPOCH_US  # counts look back three epochs


@dataclass(frozen=True, slots=True)
class WearPeriod:
    """A sensor's state between two epoch edges. Corrected = (raw + offset_g) * gain."""

    start_us: int
    end_us: int
    worn: bool = True
    mounting: Mounting = Mounting.UNKNOWN
    offset_g: Vector = (0.0, 0.0, 0.0)
    gain: Vector = (1.0, 1.0, 1.0)
    stance: Stance | None = None
    rotation: Rotation | None = None  # None where `mounting` says it all
    provisional: bool = False  # no walking since the sensor was put on has confirmed the mounting
    holding: bool = False  # it repeats one value while still, so that is no fault
    shaken: bool = False  # its movement is a vehicle's or a machine's
    no_body: bool = False  # not worn, though it is moved about
    looks_like: Region = Region.NONE  # where it seems to be, if that is not its placement

    @property
    def corrected(self) -> bool:
        return (self.offset_g, self.gain) != Correction()

    @property
    def turned(self) -> bool:
        return self.mounting not in (Mounting.UNKNOWN, Mounting.UPRIGHT)

    @property
    def to_body_frame(self) -> Floats:
        return matrix_of(self.mounting, self.rotation)


def derive_periods(
    minutes: Rows, placement: Placement, day_us: int, swaps_us: Sequence[int] = ()
) -> tuple[WearPeriod, ...]:
    """Periods that cover the UTC day starting at `day_us`, from SENSOR_MINUTE rows in order.

    At each of `swaps_us`, in order, another unit took the sensor's place. Each unit is judged by
    its own minutes alone, and one in which a swap falls is nobody's.
    """
    periods: list[WearPeriod] = []
    for since_us, until_us in pairwise((-FOREVER_US, *swaps_us, FOREVER_US)):
        edges = since_us // EPOCH_US * EPOCH_US, until_us // EPOCH_US * EPOCH_US
        if span := overlap(edges, (day_us, day_us + DAY_US)):
            own = between(minutes, since_us, until_us - MINUTE_US + 1)
            periods += _unit_periods(own, placement, day_us, span)
    return tuple(periods)


def _unit_periods(
    minutes: Rows, placement: Placement, day_us: int, span: Span
) -> Iterator[WearPeriod]:
    corrections = correcting.find_corrections(minutes, day_us)
    longer = between(minutes, day_us - LOOK_BACK_US, day_us + DAY_US + LOOK_AHEAD_US)
    minutes = between(longer, day_us - WEAR_LOOK_BACK_US, FOREVER_US)
    wearing, fits = [(day_us, Condition())], [(day_us, Fit())]
    regions = [(day_us, Region.NONE)]
    if len(minutes):
        wearing, off, riding = find_conditions(minutes, placement)
        fits = find_fits(minutes, off, riding, placement)
        if len(longer) > len(minutes) and all(fit.provisional for _, fit in fits):
            # After days in bed, an earlier walk is all that there is to go by.
            fits = find_fits(longer, *find_conditions(longer, placement)[1:], placement)
        votes = minutes["regions"] * ~riding[:, None]
        regions = find_misplacements(minutes["time_us"], votes, off, Region.of(placement))
    changes_us = {time_us for time_us, _ in (*wearing, *fits, *corrections, *regions)}
    inner = sorted(time_us for time_us in changes_us if span[0] < time_us < span[1])
    for start_us, end_us in pairwise((span[0], *inner, span[1])):
        condition = wearing[_in_force(wearing, start_us)][1]
        fit = fits[_in_force(fits, start_us)][1]
        correction = corrections[_in_force(corrections, start_us)][1]
        yield WearPeriod(
            *(start_us, end_us, condition.worn, fit.mounting, *correction),
            *(fit.stance, fit.rotation, fit.provisional),
            *(condition.holding, condition.shaken, condition.no_body),
            regions[_in_force(regions, start_us)][1],
        )


def carry_forward(previous: Sequence[WearPeriod], day_us: int) -> tuple[WearPeriod, ...]:
    """The periods to use for a new day until it is derived: the last state goes on."""
    return tuple(replace(last, start_us=day_us, end_us=day_us + DAY_US) for last in previous[-1:])


def changed_spans(
    old: Sequence[WearPeriod], new: Sequence[WearPeriod], day_us: int
) -> list[tuple[int, int]]:
    """The spans to analyse again when a day's periods change, MARGIN_US either side included."""
    edges = {day_us, day_us + DAY_US}
    edges.update(edge for period in (*old, *new) for edge in (period.start_us, period.end_us))
    spans: list[tuple[int, int]] = []
    for start_us, end_us in pairwise(sorted(e for e in edges if day_us <= e <= day_us + DAY_US)):
        if _effect(old, start_us) != _effect(new, start_us):
            joins = spans and spans[-1][1] >= start_us - MARGIN_US
            spans.append((spans.pop()[0] if joins else start_us - MARGIN_US, end_us + MARGIN_US))
    return spans


def _effect(periods: Sequence[WearPeriod], time_us: int) -> tuple[object, ...]:
    """All that the analysis takes from the period in force."""
    found = (period for period in periods if period.start_us <= time_us < period.end_us)
    period = next(found, WearPeriod(0, 0))
    fit = (period.to_body_frame.tolist(), period.stance) if period.worn else None
    return fit, period.offset_g, period.gain, period.holding, period.shaken, period.no_body


def _in_force(changes: Sequence[tuple[int, object]], time_us: int) -> int:
    return max(bisect_right(changes, time_us, key=lambda change: change[0]) - 1, 0)
