"""Sensors resampled onto one 50 Hz clock, in stretches without gaps."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from bodyhub_cloud.analysis.recognition.paper_features import Signal
from bodyhub_cloud.training.datasets import Track
from bodyhub_shared.samples import SECOND_US

RATE_HZ = 50.0
STEP_US = round(SECOND_US / RATE_HZ)
_LONGEST_PAUSE_US = SECOND_US // 4
_SHORTEST_US = SECOND_US // 2
_BANDWIDTH_HZ = 20


@dataclass(frozen=True, slots=True, eq=False)
class Stretch:
    first_tick: int  # the first sample's time, in steps since 1970
    acc_g: tuple[Signal, ...]  # (3, samples) for each sensor
    gyro_dps: tuple[Signal | None, ...]
    activity: NDArray[np.uint8]


def stretches(tracks: Sequence[Track]) -> Iterator[Stretch]:
    """The times at which every track has data. Labels come from the first track."""
    spans = _unbroken(tracks[0])
    for track in tracks[1:]:
        others = _unbroken(track)
        spans = [(max(a, c), min(b, d)) for a, b in spans for c, d in others if c < b and a < d]
    for start_us, end_us in spans:
        if end_us - start_us >= _SHORTEST_US:
            ticks = np.arange(-(-start_us // STEP_US), end_us // STEP_US + 1)
            time_us = ticks * STEP_US
            yield Stretch(
                int(ticks[0]),
                tuple(_resample(track, track.samples.acc_g, time_us) for track in tracks),
                tuple(_resample_gyro(track, time_us) for track in tracks),
                tracks[0].activity[_nearest(tracks[0], time_us)],
            )


def low_pass(values: Signal, rate_hz: float = RATE_HZ) -> Signal:
    """A fourth-order Butterworth filter at 20 Hz, forwards and backwards, along the last axis."""
    sections = signal.butter(4, _BANDWIDTH_HZ, fs=rate_hz, output="sos")
    return np.asarray(signal.sosfiltfilt(sections, values, padlen=min(15, values.shape[-1] - 1)))


def _unbroken(track: Track) -> list[tuple[int, int]]:
    time_us = track.samples.time_us
    parts = np.split(time_us, np.flatnonzero(np.diff(time_us) > _LONGEST_PAUSE_US) + 1)
    return [(int(part[0]), int(part[-1])) for part in parts if len(part)]


def _nearest(track: Track, time_us: NDArray[np.int64]) -> NDArray[np.intp]:
    own_us = track.samples.time_us
    after = own_us.searchsorted(time_us).clip(1, len(own_us) - 1)
    return np.asarray(after - (time_us - own_us[after - 1] <= own_us[after] - time_us))


def _resample_gyro(track: Track, time_us: NDArray[np.int64]) -> Signal | None:
    gyro_dps = track.samples.gyro_dps
    return None if gyro_dps is None else _resample(track, gyro_dps, time_us)


def _resample(track: Track, values: Signal, time_us: NDArray[np.int64]) -> Signal:
    nearest = _nearest(track, time_us)
    if round(track.rate_hz) == RATE_HZ:  # interpolating would only dull the high frequencies
        return values[nearest].T
    rows = slice(nearest[0], nearest[-1] + 1)
    axes = low_pass(values[rows].T, track.rate_hz) if track.rate_hz > RATE_HZ else values[rows].T
    return np.stack([np.interp(time_us, track.samples.time_us[rows], axis) for axis in axes])
