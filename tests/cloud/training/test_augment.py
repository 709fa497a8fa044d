import numpy as np
import pytest

from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.training.augment import Manner, Stretch, vary
from bodyhub_shared.placements import Placement
from bodyhub_shared.samples import Samples
from tests.support.motion import still

HIP, BACK, THIGH, ANKLE, CHEST = Placement


def copies(samples, source, target, stance=None, activity=Activity.STANDING):
    rng = np.random.default_rng(0)
    stretch = Stretch(samples, 50, source, stance, np.full(len(samples), activity, np.uint8))
    return [vary(stretch, target, Manner.draw(rng, {activity}), rng) for _ in range(150)]


def postures(varied):
    return np.array([samples.acc_g.mean(axis=0) for samples, _ in varied])


@pytest.mark.parametrize(("placement", "any_turn"), [(HIP, True), (ANKLE, True), (BACK, False)])
def test_only_belts_and_ankle_straps_take_any_turn(placement, any_turn):
    up = postures(copies(still(0.1, (1, 0, 1), rate_hz=50), placement, placement))
    assert np.median(up[:, 0]) == pytest.approx(0.707, abs=0.04)
    assert (up[:, 2] < 0).mean() == pytest.approx(0.5 if any_turn else 0, abs=0.12)


def test_the_stance_turns_with_the_sensor():
    varied = copies(still(0.1, (0.866, 0, 0.5), rate_hz=50), HIP, HIP, (1, 0, 0, 0, 0, 1))
    known = [copy for copy in varied if copy[1]]
    assert 0.3 < len(known) / len(varied) < 0.9
    leans = np.einsum("nwc,nc->nw", np.reshape([s for _, s in known], (-1, 2, 3)), postures(known))
    assert np.median(leans, axis=0) == pytest.approx([0.866, 0.5], abs=0.04)


def test_pace_and_rate_vary():
    time_us = np.arange(500) * 20_000
    varied = copies(Samples(time_us, np.ones((500, 3), np.float32)), THIGH, THIGH)
    seconds = np.array([samples.time_us[-1] / 1e6 for samples, _ in varied])
    rates_hz = np.array([len(samples) for samples, _ in varied]) / seconds
    assert seconds.min() < 8.5 < 12.5 < seconds.max()
    assert rates_hz.min() == pytest.approx(12.5, abs=0.3)
    assert (rates_hz > 35).mean() > 0.4


def test_borrowed_sensors_lean_as_their_target_does():
    back = still(0.1, (0.94, 0, -0.34), rate_hz=50)
    chest = postures(copies(back, BACK, CHEST, (0.94, 0, -0.34, 0.34, 0, 0.94)))
    assert np.median(chest[:, 2]) == pytest.approx(0.2, abs=0.07)
    shin = postures(
        copies(still(0.1, (0.2, 0, 1), rate_hz=50), THIGH, ANKLE, None, Activity.SITTING)
    )
    assert np.median(shin[:, 0]) > 0.9
