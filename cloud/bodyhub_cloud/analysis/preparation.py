"""Makes one sensor's samples ready for analysis: corrected, checked, and in the body frame."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bodyhub_cloud.analysis.log_rows import Mask
from bodyhub_cloud.analysis.signal.metrics import Axes, EpochMetrics, measure_epochs, without_zeros
from bodyhub_cloud.analysis.signal.resample import STANCE_WIDTH, EpochGrid, to_grid
from bodyhub_cloud.analysis.vocabulary import EPOCH_US, Quality, Site
from bodyhub_cloud.analysis.wear.periods import MARGIN_US, WearPeriod
from bodyhub_shared.placements import Placement
from bodyhub_shared.samples import HeartRates, Samples


@dataclass(frozen=True, slots=True, eq=False)
class SensorData:
    """Where no period is given, the sensor is taken to be worn, as it should be, and true."""

    placement: Placement
    samples: Samples
    periods: tuple[WearPeriod, ...] = ()
    range_g: int | None = None
    heart_rates: HeartRates | None = None
    source: int = 0  # for the epochs to name; 0 is none


@dataclass(frozen=True, slots=True, eq=False)
class Signal:
    placement: Placement
    site: Site
    metrics: EpochMetrics
    worn: Mask  # for each epoch of `metrics`
    grid: EpochGrid  # the epochs that are worn and usable
    source: int


def prepare_signal(sensor: SensorData, start_us: int, end_us: int) -> Signal | None:
    """The span with its margins, or None if the sensor has no samples there."""
    start_us, end_us = start_us - MARGIN_US, end_us + MARGIN_US + -end_us % EPOCH_US
    received = sensor.samples.between(start_us, end_us)
    if not len(received):
        return None
    periods = [each for each in sensor.periods if each.start_us < end_us and each.end_us > start_us]
    samples = without_zeros(Samples(received.time_us, received.acc_g))
    grid = to_grid(samples)
    metrics = _measure(samples if len(samples) else received, grid, periods, sensor.range_g)
    keep = metrics.usable[metrics.epoch.searchsorted(grid.epoch)]
    if len(samples) < len(received):
        metrics = _with_zeroed_epochs(metrics, received)

    worn = np.ones(len(metrics.epoch), np.bool_)
    stance = np.zeros((len(grid), STANCE_WIDTH), np.float32)
    for period in periods:
        bounds = period.start_us // EPOCH_US, period.end_us // EPOCH_US
        rows = slice(*grid.epoch.searchsorted(bounds))
        if period.worn:
            _set_right(grid.acc_g[rows], period)
            stance[rows] = period.stance or 0
        else:
            worn[slice(*metrics.epoch.searchsorted(bounds))] = keep[rows] = False
    grid = EpochGrid(grid.epoch, grid.acc_g, stance)
    site = Site[sensor.placement.name]
    grid = grid if keep.all() else grid[keep]
    return Signal(sensor.placement, site, metrics, worn, grid, sensor.source)


def _measure(
    samples: Samples, grid: EpochGrid, periods: Sequence[WearPeriod], range_g: int | None
) -> EpochMetrics:
    raw_g = corrected_g = np.ascontiguousarray(samples.acc_g.T)
    corrected = [period for period in periods if period.corrected]
    if corrected:
        corrected_g = raw_g.copy()
    for period in corrected:
        first, end = samples.time_us.searchsorted((period.start_us, period.end_us))
        _correct(corrected_g[:, first:end], period)
    holding = [(period.start_us, period.end_us) for period in periods if period.holding]
    return measure_epochs(samples.time_us, raw_g, corrected_g, grid.epoch, range_g, holding)


def _correct(acc_g: Axes, period: WearPeriod) -> None:
    """In place. The axes are the last dimension but one."""
    acc_g += np.array(period.offset_g, np.float32)[:, None]
    acc_g *= np.array(period.gain, np.float32)[:, None]


def _set_right(acc_g: Axes, period: WearPeriod) -> None:
    if period.corrected:
        _correct(acc_g, period)
    if period.turned or period.rotation:
        # Spelt out, since a matrix product rounds differently with the number of epochs.
        x, y, z = period.to_body_frame.T.astype(np.float32)[:, :, None]
        acc_g[:] = x * acc_g[:, :1] + y * acc_g[:, 1:2] + z * acc_g[:, 2:]


def _with_zeroed_epochs(metrics: EpochMetrics, received: Samples) -> EpochMetrics:
    """Mark as frozen the epochs that readings of 0, 0, 0 have emptied or spoilt."""
    zeroed = np.unique(received.time_us[~received.acc_g.any(axis=1)] // EPOCH_US)
    epoch = np.union1d(metrics.epoch, zeroed)
    rows = epoch.searchsorted(metrics.epoch)
    enmo_mg, mad_mg = np.full((2, len(epoch)), np.nan)
    quality, usable = np.zeros(len(epoch), np.uint8), np.zeros(len(epoch), np.bool_)
    enmo_mg[rows], mad_mg[rows] = metrics.enmo_mg, metrics.mad_mg
    quality[rows], usable[rows] = metrics.quality, metrics.usable
    quality[np.isin(epoch, zeroed) & ~usable] = Quality.FROZEN
    return EpochMetrics(epoch, enmo_mg, mad_mg, quality, usable)
