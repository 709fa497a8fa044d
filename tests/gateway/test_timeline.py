"""Sensors' clocks, and sample counts, mapped to the gateway's clock."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bodyhub_gateway.sensors.timeline import Counts, Timeline

WRAP_US = 2**32 * 1000
DAY_S = 86_400


class Simulated:
    """A stream whose frames arrive 5 ms to 55 ms late, and now and then much later."""

    def __init__(self, seconds, *, true_hz=50.0, per_frame=36, clock_ppm=0, clock_us=0, seed=0):
        random = np.random.default_rng(seed)
        frames = int(seconds * true_hz / per_frame)
        self.per_frame, self.step_us = per_frame, 1e6 / true_hz
        self.true_us = 1e9 + np.arange(1, frames + 1) * per_frame * self.step_us
        delay_us = random.uniform(5e3, 55e3, frames)
        delay_us += (random.random(frames) < 0.02) * random.exponential(2e5, frames)
        self.arrival_us = self.true_us + delay_us
        self.stamp_us = clock_us + (self.true_us - 1e9) * (1 + clock_ppm / 1e6)
        self.kept = np.ones(frames, bool)
        self.counts = Counts()

    def errors_ms(self, *, stamped=True, wrap_us=None, tick_s=1):
        """Play it as 50 Hz. Return how late the first and last sample of each frame are placed."""
        ends_us = []
        for piece in self._play(Timeline(50, wrap_us, self.counts), stamped, wrap_us, tick_s):
            ends_us.append(piece.time_us.reshape(-1, self.per_frame)[:, [0, -1]])
        ends_us = np.concatenate(ends_us)
        assert (np.diff(ends_us.ravel()) > 0).all()
        true_us = self.true_us[self.kept, None] - [(self.per_frame - 1) * self.step_us, 0]
        return (ends_us - true_us).ravel() / 1000

    def _play(self, timeline, stamped, wrap_us, tick_s):
        values, tick_us = np.zeros((self.per_frame, 1), np.float32), 0
        arrivals = np.maximum.accumulate(self.arrival_us[self.kept]).astype(int).tolist()
        stamps = self.stamp_us[self.kept].astype(int) % (wrap_us or 2**62)
        for arrival_us, stamp_us in zip(arrivals, stamps.tolist(), strict=True):
            if arrival_us > tick_us:
                yield from timeline.take(arrival_us)
                tick_us = arrival_us + tick_s * 1_000_000
            timeline.add(arrival_us, values, stamp_us if stamped else None)
        yield from timeline.take(arrivals[-1], everything=True)


def test_two_sensors_stay_within_100_ms_over_a_week():
    """They start 0.6 s apart and diverge by 20 ppm, which is 12 s by the end. One wraps around.

    For speed, frames hold 5 s, the most that any make sends, and are placed every two minutes.
    """
    options = {"seconds": 7 * DAY_S, "per_frame": 250}
    hip = Simulated(clock_ppm=35, clock_us=WRAP_US - 3 * DAY_S * 10**6, seed=1, **options)
    thigh = Simulated(clock_ppm=15, clock_us=hip.stamp_us[0] + 600_000, seed=2, **options)
    hip_ms = hip.errors_ms(wrap_us=WRAP_US, tick_s=120)
    thigh_ms = thigh.errors_ms(tick_s=120)
    assert np.abs(hip_ms - thigh_ms).max() < 100
    assert max(np.abs(hip_ms).max(), np.abs(thigh_ms).max()) < 100
    assert hip.counts.clock_jumps == hip.counts.gaps == 0


@pytest.mark.parametrize("true_hz", [49.45, 51.3])
@pytest.mark.parametrize(("stamped", "per_frame"), [(True, 36), (True, 4), (False, 3)])
def test_a_true_rate_off_the_nominal_gives_no_overlap_and_no_drift(true_hz, stamped, per_frame):
    stream = Simulated(600, true_hz=true_hz, per_frame=per_frame)
    assert np.abs(stream.errors_ms(stamped=stamped)).max() < 60
    assert stream.counts.gaps == 0


def test_uneven_delays_of_the_first_frames_are_not_taken_for_drift():
    for seed in range(40):
        stream = Simulated(10)
        delay_us = np.random.default_rng(seed).uniform(0, 100_000, len(stream.true_us))
        stream.arrival_us = stream.true_us + delay_us
        assert np.abs(stream.errors_ms()).max() < 60


@pytest.mark.parametrize("clock_ppm", [-24_000, 24_000])
def test_a_clock_that_ticks_1024_times_a_second_is_followed(clock_ppm):
    errors_ms = Simulated(300, per_frame=4, clock_ppm=clock_ppm).errors_ms()
    settled = len(errors_ms) // 20  # 15 s
    assert np.abs(errors_ms[:settled]).max() < 250
    assert np.abs(errors_ms[settled:]).max() < 60


@pytest.mark.parametrize("jump_s", [-3600, -1, 20, 9 * 365 * DAY_S])
def test_a_clock_that_jumps_in_mid_stream_is_counted_and_followed(jump_s):
    stream = Simulated(120, clock_us=10**12)
    stream.stamp_us[80:] += jump_s * 1e6
    assert np.abs(stream.errors_ms()).max() < 100
    assert stream.counts.clock_jumps == 1


def test_a_clock_that_stood_still_is_followed():
    stream = Simulated(200)
    stream.kept[80:150] = False
    stream.stamp_us[150:] -= 70 * 36 * 20_000
    assert np.abs(stream.errors_ms()).max() < 100
    assert stream.counts.clock_jumps == 1


@pytest.mark.parametrize(("stamped", "lost"), [(True, 1), (True, 90), (False, 3), (False, 90)])
def test_lost_frames_leave_a_gap_and_shift_nothing(stamped, lost):
    stream = Simulated(120, true_hz=49.6, per_frame=3)
    stream.kept[500 : 500 + lost] = stream.kept[1200 : 1200 + lost] = False
    assert np.abs(stream.errors_ms(stamped=stamped)).max() < 100
    assert (stream.counts.gaps, stream.counts.clock_jumps) == (2, 0)


def test_steady_loss_in_a_counted_stream_does_not_add_up():
    stream = Simulated(600, per_frame=2)
    stream.kept = np.random.default_rng(3).random(len(stream.kept)) > 0.01
    assert np.percentile(np.abs(stream.errors_ms(stamped=False)), 99) < 100


@pytest.mark.parametrize("stamped", [True, False])
def test_frames_held_up_by_a_stalled_gateway_keep_their_times(stamped):
    stream = Simulated(120, per_frame=3)
    stream.arrival_us[800:1000] = stream.arrival_us[1000]  # 12 s
    assert np.abs(stream.errors_ms(stamped=stamped)).max() < 100
    assert (stream.counts.gaps, stream.counts.clock_jumps) == (0, 0)


@given(
    st.lists(
        st.tuples(st.integers(0, 4_000_000), st.integers(1, 40), st.integers(-(10**6), 10**7)),
        min_size=1,
        max_size=30,
    ),
    st.booleans(),
)
def test_any_frames_come_out_once_and_in_rising_order(frames, stamped):
    timeline, pieces, taken = Timeline(50, None, Counts()), [], 0
    arrival_us = stamp_us = 10**9
    for pause_us, count, stamp_step_us in frames:
        arrival_us, stamp_us = arrival_us + pause_us, stamp_us + stamp_step_us
        values = np.arange(taken, taken + count, dtype=np.float32)[:, None]
        taken += count * timeline.add(arrival_us, values, stamp_us if stamped else None)
        pieces += timeline.take(arrival_us)
    pieces += timeline.take(arrival_us, everything=True)
    assert np.concatenate([piece.values for piece in pieces]).ravel().tolist() == [*range(taken)]
    assert (np.diff(np.concatenate([piece.time_us for piece in pieces])) > 0).all()
