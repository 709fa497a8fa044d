import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bodyhub_cloud.analysis.signal.resample import (
    EPOCH_SAMPLES,
    GRID_RATE_HZ,
    RESAMPLE_CONTEXT_US,
    to_grid,
)
from bodyhub_cloud.analysis.vocabulary import EPOCH_US
from bodyhub_shared.samples import Samples

FIRST = 354_000_000
START_US = FIRST * EPOCH_US


def tone(rate_hz, tone_hz, seconds=30, phase_us=3_000):
    offset_us = phase_us + np.rint(np.arange(round(seconds * rate_hz)) * 1e6 / rate_hz)
    wave = np.sin(2 * np.pi * tone_hz * offset_us / 1e6)
    acc_g = np.column_stack([1 + wave, -wave, 0 * wave]).astype(np.float32)
    return Samples(START_US + offset_us.astype(np.int64), acc_g)


def without(samples, *spans_s):
    time_s = (samples.time_us - START_US) / 1e6
    return samples[~np.any([(time_s >= start) & (time_s < end) for start, end in spans_s], axis=0)]


@pytest.mark.parametrize(
    ("rate_hz", "error_g"),
    [(12.5, 0.12), (20, 0.05), (25, 0.04), (32, 0.02), (51.3, 0.01), (100, 0.01), (200, 0.01)],
)
def test_a_step_rhythm_keeps_its_size_and_timing_at_any_rate(rate_hz, error_g):
    grid = to_grid(tone(rate_hz, 2))
    wave = np.sin(2 * np.pi * 2 * np.arange(EPOCH_SAMPLES) / GRID_RATE_HZ)
    assert grid.epoch.tolist() == list(range(FIRST, FIRST + 6))
    assert np.abs(grid.acc_g[1:-1] - [1 + wave, -wave, 0 * wave]).max() < error_g


@pytest.mark.parametrize(
    ("rate_hz", "tone_hz"),
    [(50, 23), (60, 27), (100, 23), (100, 48), (200, 27), (200, 48), (200, 73), (200, 98)],
)
def test_vibration_does_not_fold_into_a_step_rhythm(rate_hz, tone_hz):
    assert to_grid(tone(rate_hz, tone_hz)).acc_g[1:-1, 1].std() < 0.05  # from 0.71


@pytest.mark.parametrize(
    ("gaps_s", "kept"),
    [
        ([(7, 7.3)], [0, 1, 2, 3, 4, 5]),
        ([(7, 7.6)], [0, 2, 3, 4, 5]),
        ([(9, 16)], [0, 4, 5]),
        ([(10, 15)], [0, 1, 3, 4, 5]),
        ([(6, 6.4), (7, 7.4), (8, 8.4)], [0, 2, 3, 4, 5]),
        ([(0, 1), (29, 30)], [1, 2, 3, 4]),
    ],
)
def test_no_epoch_spans_a_gap(gaps_s, kept):
    assert (to_grid(without(tone(50, 2), *gaps_s)).epoch - FIRST).tolist() == kept


def test_nothing_leaks_over_a_gap():
    samples = without(tone(50, 0), (10, 15))
    samples.acc_g[samples.time_us > START_US + 2 * EPOCH_US] = 5
    assert np.allclose(to_grid(samples).acc_g[:2, 0], 1)


@pytest.mark.parametrize("samples", [tone(0.2, 0, 600), tone(8, 1), tone(50, 1, 3), tone(50, 1, 0)])
def test_too_slow_or_too_short_gives_no_epochs(samples):
    assert to_grid(samples).acc_g.shape == (0, 3, EPOCH_SAMPLES)


@given(
    rates_hz=st.lists(st.floats(5, 210), min_size=1, max_size=4),
    gap_s=st.floats(0, 7),
    epoch=st.integers(0, 8),
)
def test_an_epoch_is_the_same_however_the_recording_is_cut(rates_hz, gap_s, epoch):
    rng = np.random.default_rng(0)
    steps_s = [[*rng.uniform(0.8, 1.2, round(12 * rate)) / rate, gap_s] for rate in rates_hz]
    time_us = START_US + (np.concatenate(steps_s).cumsum() * 1e6).astype(np.int64)
    samples = Samples(time_us, rng.standard_normal((len(time_us), 3), np.float32))
    start_us = START_US + epoch * EPOCH_US
    near = samples.between(
        start_us - RESAMPLE_CONTEXT_US, start_us + EPOCH_US + RESAMPLE_CONTEXT_US
    )
    whole = to_grid(samples)
    assert np.array_equal(to_grid(near).acc_g, whole.acc_g[whole.epoch == FIRST + epoch])
