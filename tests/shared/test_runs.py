import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from bodyhub_shared.runs import JITTER_US, MAX_RUN_SAMPLES, RunCutter, cut_runs, join_runs
from bodyhub_shared.samples import Run, Samples

NOON_US = 1_767_268_800_000_000


def samples_at(time_us):
    acc_g = np.random.default_rng(0).integers(-4000, 4000, (len(time_us), 3)) / 1000
    return Samples(NOON_US + np.asarray(time_us, np.int64), acc_g.astype(np.float32))


def shape(runs):
    return [(run.first_us, run.last_us, run.acc_mg.tolist()) for run in runs]


uneven = st.lists(
    st.tuples(
        st.sampled_from([5_000, 20_000, 21_000, 80_000, 700_000, 10**9]), st.integers(1, 400)
    ),
    min_size=1,
    max_size=8,
).map(lambda parts: samples_at(np.cumsum(np.repeat(*np.array(parts).T))))


@given(uneven, st.integers(1, 900))
def test_cuts_do_not_depend_on_the_chunks(samples, size):
    cutter = RunCutter()
    runs = [
        run for at in range(0, len(samples), size) for run in cutter.push(samples[at : at + size])
    ]
    assert shape(runs + cutter.flush()) == shape(cut_runs(samples))


@given(uneven)
def test_every_sample_comes_back_near_its_time(samples):
    runs = cut_runs(samples)
    joined = join_runs(runs)
    np.testing.assert_array_equal(joined.acc_g, samples.acc_g)
    period_us = [(run.last_us - run.first_us) / max(len(run) - 1, 1) for run in runs]
    allowed_us = np.repeat(np.maximum(JITTER_US, 2 * np.array(period_us)), list(map(len, runs)))
    assert (np.abs(joined.time_us - samples.time_us) <= allowed_us + 1).all()


def test_a_gap_is_never_smoothed_over():
    time_us = np.delete(np.arange(500) * 20_000, slice(200, 210))
    assert join_runs(cut_runs(samples_at(time_us))).time_us.tolist() == (NOON_US + time_us).tolist()


def test_repeats_and_overlaps_in_any_order_give_the_clean_stream():
    samples = samples_at(np.arange(2000) * 20_000)
    clean = cut_runs(samples)
    acc_mg = np.concatenate([run.acc_mg for run in clean])
    with_previous_second = [
        Run(
            int(samples.time_us[start]),
            int(samples.time_us[start + 549]),
            acc_mg[start : start + 550],
        )
        for start in (1450, 450, 950)
    ]
    joined = join_runs([*with_previous_second, clean[0], clean[0]])
    np.testing.assert_array_equal(joined.time_us, samples.time_us)
    np.testing.assert_array_equal(joined.acc_g, samples.acc_g)


def test_a_fast_sensor_fits_the_wire_and_large_values_saturate():
    samples = samples_at(np.arange(20_000) * 400)
    samples.acc_g[0] = (40, -40, 1)
    runs = cut_runs(samples)
    assert max(map(len, runs)) == MAX_RUN_SAMPLES
    assert sum(map(len, runs)) == len(samples)
    assert runs[0].acc_mg[0].tolist() == [32767, -32767, 1000]
