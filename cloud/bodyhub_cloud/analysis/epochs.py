"""Samples and patient facts in, epochs out: the one analysis behind workers and `classify`.

An epoch depends only on the samples and wear periods within `MARGIN_US` of it, so the result is
the same however the data is cut into jobs, and however jobs are grouped into calls.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bodyhub_cloud.analysis import sources
from bodyhub_cloud.analysis.arrays import time_bins
from bodyhub_cloud.analysis.energy.calibrations import calibration_of
from bodyhub_cloud.analysis.energy.pricing import price
from bodyhub_cloud.analysis.gait.steps import Windows, count_steps, step_windows
from bodyhub_cloud.analysis.log_rows import EPOCH, Floats, Mask, Rows, blank
from bodyhub_cloud.analysis.patient import PatientFacts
from bodyhub_cloud.analysis.preparation import SensorData, Signal, prepare_signal
from bodyhub_cloud.analysis.recognition import Recogniser, Recognition
from bodyhub_cloud.analysis.signal.counts import vector_counts
from bodyhub_cloud.analysis.signal.metrics import epochs_within
from bodyhub_cloud.analysis.signal.resample import EpochGrid
from bodyhub_cloud.analysis.vocabulary import (
    BEST_FOR_STEPS,
    EPOCH_US,
    LEGS,
    STEP_ACTIVITIES,
    Activity,
    Quality,
    Site,
)
from bodyhub_cloud.core.spans import Span
from bodyhub_shared.placements import Placement

_HAS_STEPS = np.isin(list(Activity), STEP_ACTIVITIES)
_CALM_G = np.float32(0.004)  # on each axis, as of someone who sits still
_EMPTY_EPOCH = blank(EPOCH, 1)
_EMPTY_EPOCH["quality"] = Quality.PARTIAL


@dataclass(frozen=True, slots=True, eq=False)
class Job:
    """A span of one patient. Samples and periods cover it, and `MARGIN_US` on either side."""

    start_us: int
    end_us: int
    sensors: Sequence[SensorData]  # in order of precedence
    patient: PatientFacts


@dataclass(frozen=True, slots=True, eq=False)
class _Gait:
    """Epochs of one job and placement whose steps are still to be counted."""

    table: Rows
    rows: NDArray[np.intp]
    windows: Windows
    on_leg: bool


def analyse(jobs: Sequence[Job], recogniser: Recogniser) -> list[Rows]:
    """For each job, the priced EPOCH rows that start within its span."""
    tables, wearers, shaken = [], [], []
    for job in jobs:
        prepared = [
            (signal, _spans([sensor], "shaken"))
            for sensor in job.sensors
            if (signal := prepare_signal(sensor, job.start_us, job.end_us))
        ]
        signals = [signal for signal, _ in prepared]
        tables.append(_measured_epochs(job, signals))
        shaken.append([_calm(signal.grid, rides) for signal, rides in prepared if rides])
        wearers.append(_grids_by_placement(signals))
    worn = [index for index, grids in enumerate(wearers) if grids]
    recognitions = recogniser.recognise([wearers[index] for index in worn]) if worn else []
    gaits = []
    for index, recognition in zip(worn, recognitions, strict=True):
        _label(tables[index], recognition)
        _mark_vibration(tables[index], shaken[index])
        gaits += _gaits(tables[index], wearers[index])
    _count_steps(gaits)
    return [price(table, job.patient) for table, job in zip(tables, jobs, strict=True)]


def _measured_epochs(job: Job, signals: list[Signal]) -> Rows:
    """A row for each epoch with data, filled in from the sensor that serves it best."""
    first, end = -(-job.start_us // EPOCH_US), -(-job.end_us // EPOCH_US)
    pulses = _heart_rates(job.sensors)
    parts = [signal.metrics.epoch for signal in signals] + [epoch for epoch, *_ in pulses]
    epoch = parts[0] if len(parts) == 1 else np.unique(np.concatenate([[first - 1], *parts]))
    epoch = epoch[slice(*epoch.searchsorted((first, end)))]
    table = _EMPTY_EPOCH.repeat(len(epoch))
    table["time_us"] = epoch * EPOCH_US

    with_counts = calibration_of(job.patient).uses_counts
    best, measurer, monitor = np.zeros((3, len(epoch)), np.int64)
    for signal in sorted(signals, key=lambda signal: signal.site):
        inside = slice(*signal.metrics.epoch.searchsorted((first, end)))
        rows = epoch.searchsorted(signal.metrics.epoch[inside])
        # Worn and usable beats off the body, which beats a faulty signal.
        rank = np.where(signal.worn[inside], 1 + 2 * signal.metrics.usable[inside], 2)
        better = rank > best[rows]
        best[rows[better]], measurer[rows[better]] = rank[better], signal.source
        _fill(table, rows[better], signal, inside.start + np.flatnonzero(better), with_counts)

    for pulse_epoch, bpm, source in reversed(pulses):
        inside = slice(*pulse_epoch.searchsorted((first, end)))
        rows = epoch.searchsorted(pulse_epoch[inside])
        table["heart_rate_bpm"][rows], monitor[rows] = bpm[inside], source
    if len(named := {sensor.source for sensor in job.sensors}) > 1 and len(epoch):
        table["sources"] = sources.spell_columns(
            np.array([measurer, monitor, *_holders(epoch, signals)])
        )
    else:
        table["sources"] = sources.spell(named)
    no_body = epochs_within(epoch, _spans(job.sensors, "no_body"))
    table["quality"][no_body & (table["activity"] == Activity.NON_WEAR.value)] = Quality.NO_BODY
    return table


def _holders(epoch: NDArray[np.int64], signals: list[Signal]) -> list[NDArray[np.int64]]:
    """For each placement, the source whose signal `_grids_by_placement` takes in each epoch."""
    holders: dict[Placement, NDArray[np.int64]] = {}
    for signal in reversed(signals):
        own = holders.setdefault(signal.placement, np.zeros(len(epoch), np.int64))
        own[np.isin(epoch, signal.grid.epoch)] = signal.source
    return list(holders.values())


def _fill(
    table: Rows, rows: NDArray[np.intp], signal: Signal, source: NDArray[np.intp], with_counts: bool
) -> None:
    metrics = signal.metrics
    usable, worn = metrics.usable[source], signal.worn[source]
    table["activity"][rows] = np.where(worn, Activity.UNKNOWN.value, Activity.NON_WEAR.value)
    table["quality"][rows] = metrics.quality[source]
    table["site"][rows] = np.where(usable & worn, signal.site.value, Site.NONE.value)
    table["enmo_mg"][rows] = np.where(usable, metrics.enmo_mg[source], np.nan)
    table["mad_mg"][rows] = np.where(usable, metrics.mad_mg[source], np.nan)
    if with_counts and len(signal.grid):
        measured = usable & worn
        in_grid = signal.grid.epoch.searchsorted(metrics.epoch[source[measured]])
        table["counts"][rows[measured]] = vector_counts(signal.grid)[in_grid]


def _heart_rates(sensors: Sequence[SensorData]) -> list[tuple[NDArray[np.int64], Floats, int]]:
    """Each monitor's epochs, their mean rates, and its source. Zero means no skin contact."""
    pulses = []
    for readings, source in ((sensor.heart_rates, sensor.source) for sensor in sensors):
        if readings is not None and (beating := readings.bpm > 0).any():
            epoch, starts, sizes = time_bins(readings.time_us[beating], EPOCH_US)
            total = np.add.reduceat(readings.bpm[beating], starts, dtype=np.float64)
            pulses.append((epoch, (total / sizes).round(1), source))
    return pulses


def _grids_by_placement(signals: list[Signal]) -> dict[Placement, EpochGrid]:
    """Of two sensors at one placement, the first holds wherever it is worn and usable."""
    grids: dict[Placement, EpochGrid] = {}
    for signal in signals:
        if signal.placement in grids:
            both = EpochGrid.concatenate([grids[signal.placement], signal.grid])
            grids[signal.placement] = both[np.unique(both.epoch, return_index=True)[1]]
        elif len(signal.grid):
            grids[signal.placement] = signal.grid
    return grids


def _spans(sensors: Sequence[SensorData], condition: str) -> list[Span]:
    periods = (period for sensor in sensors for period in sensor.periods)
    return [(period.start_us, period.end_us) for period in periods if getattr(period, condition)]


def _calm(grid: EpochGrid, rides: Sequence[Span]) -> NDArray[np.int64]:
    """In place, leave little but the posture of the epochs in these rides, and say which."""
    rows = epochs_within(grid.epoch, rides)
    posture_g = grid.acc_g[rows].mean(axis=2, keepdims=True)
    shake_g = grid.acc_g[rows] - posture_g
    size_g = np.sqrt((shake_g * shake_g).mean(axis=2, keepdims=True))
    grid.acc_g[rows] = posture_g + shake_g * (_CALM_G / np.maximum(size_g, _CALM_G))
    return grid.epoch[rows]


def _mark_vibration(table: Rows, shaken: list[NDArray[np.int64]]) -> None:
    """Unless another sensor shows that the wearer is active, as a cyclist's thigh does."""
    for epoch in shaken:
        idle = (table["site"] != 0) & (table["activity"] < Activity.WALKING.value)
        table["quality"][idle & np.isin(table["time_us"] // EPOCH_US, epoch)] = Quality.VIBRATION


def _label(table: Rows, recognition: Recognition) -> None:
    rows = np.flatnonzero(table["site"])
    source = recognition.epoch.searchsorted(table["time_us"][rows] // EPOCH_US)
    activity = recognition.activity[source]
    table["activity"][rows] = activity
    table["confidence"][rows] = recognition.confidence[source].astype(np.float64).round(3)
    table["model"][rows] = recognition.model[source]
    table["steps"][rows[activity != 0]] = 0


def _gaits(table: Rows, grids: dict[Placement, EpochGrid]) -> list[_Gait]:
    waiting = np.flatnonzero(_HAS_STEPS[table["activity"]])
    gaits = []
    for placement in BEST_FOR_STEPS:
        if len(waiting) and placement in grids:
            grid, epoch = grids[placement], table["time_us"][waiting] // EPOCH_US
            source = np.minimum(grid.epoch.searchsorted(epoch), len(grid) - 1)
            found: Mask = grid.epoch[source] == epoch
            windows = step_windows(grid, source[found])
            gaits.append(_Gait(table, waiting[found], windows, placement in LEGS))
            waiting = waiting[~found]
    return gaits


def _count_steps(gaits: list[_Gait]) -> None:
    sizes = [len(gait.rows) for gait in gaits]
    if not sum(sizes):
        return
    steps = count_steps(
        np.concatenate([gait.windows for gait in gaits]),
        np.repeat([gait.on_leg for gait in gaits], sizes),
        np.concatenate([gait.table["activity"][gait.rows] for gait in gaits]) == Activity.RUNNING,
    )
    for gait, own in zip(gaits, np.split(steps, np.cumsum(sizes)[:-1]), strict=True):
        gait.table["steps"][gait.rows] = own
