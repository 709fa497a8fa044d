import numpy as np
import pytest
from scipy import signal, stats
from scipy.spatial.transform import Rotation

from bodyhub_cloud.analysis.recognition.paper_features import free_living_features, gym_features
from bodyhub_cloud.analysis.vocabulary import EPOCH_US, Activity
from bodyhub_cloud.training.datasets import Credit, Dataset, Person, Recording, Track
from bodyhub_cloud.training.feature_sets import body_motion, labelled_windows, uci
from bodyhub_shared.errors import BodyhubError
from bodyhub_shared.placements import Placement
from bodyhub_shared.samples import Samples

HIP, THIGH = Placement.HIP, Placement.THIGH


def noise(*shape):
    return np.random.default_rng(0).gamma(2, 0.1, shape)


def sine(hz, samples, rate_hz=50):
    return np.sin(2 * np.pi * hz * np.arange(samples) / rate_hz + 0.3)


def track(time_s, placement=HIP, rate_hz=50, activity=Activity.WALKING, wave=0):
    acc_g = np.float32(np.tile([1, 0, 0], (len(time_s), 1)) + np.reshape(wave, (-1, 1)))
    labels = np.broadcast_to(np.uint8(activity), len(time_s))
    samples = Samples(np.rint(time_s * 1e6).astype(np.int64), acc_g)
    return Track(placement, samples, labels, labels, rate_hz)


def dataset(fingerprint, *tracks):
    recordings = (Recording(Person("simulated"), "one", tracks),)
    return Dataset("simulated", Credit("Simulated", "", ""), recordings, fingerprint)


def test_free_living_features_match_their_definitions():
    windows = noise(4, 3, 250)
    x, y = windows[0, :2]
    amplitude = np.abs(np.fft.rfft(x))[1:] / 250
    expected = [
        *(x.mean(), x.std(), stats.skew(x), stats.kurtosis(x)),
        np.count_nonzero(np.diff(np.sign(x - x.mean()))) / 5,
        *np.percentile(x, [0, 25, 50, 75, 100]),
        *(np.mean(x**2), np.corrcoef(x, y)[0, 1], amplitude.mean(), amplitude.std()),
    ]
    features = free_living_features(windows, 50)
    assert features.shape == (4, 45)
    assert features[0, :14] == pytest.approx(expected, rel=1e-5)
    assert free_living_features(windows * 0 + sine(3, 250), 50)[0, 14::15] == pytest.approx(3)


def test_gym_features_of_a_circle_a_line_and_a_cosine():
    angle = 2 * np.pi * np.arange(100) / 25
    circle_then_line = np.array([[np.cos(angle), np.sin(angle), 2 * np.sin(angle)]])
    features = gym_features(circle_then_line, 50)[0]
    assert len(features) == 46
    assert features[2:45:15] == pytest.approx([0, 1, np.sqrt(3) / 2], abs=1e-3)
    assert features[45] == pytest.approx(4 * 2 / np.pi, rel=0.01)
    third = np.cos(3 * np.pi * (np.arange(100) + 0.5) / 100) + np.ones((1, 3, 1))
    assert gym_features(third, 50)[0, 5:10] == pytest.approx([0, 0, 1, 0, 0], abs=1e-6)


def test_uci_features_stand_in_the_published_columns():
    swing = 0.3 * sine(50 * 5 / 128, 1280)
    acc_g = np.array([0.6 + swing, 0.8 - swing, noise(1280) / 1000])
    gyro_dps = np.degrees([0 * swing, swing, 0 * swing])
    window = uci.derive_signals(acc_g, gyro_dps)[None, ..., 512:640]
    column = dict(enumerate(uci.uci_features(window)[0], 1))
    assert len(column) == 561
    expected = {
        4: 0.3 / 2**0.5,  # tBodyAcc-std()-X
        38: -1,  # tBodyAcc-correlation()-X,Y
        41: 0.6,  # tGravityAcc-mean()-X
        84: 0.3 / 2**0.5 * 2 * np.pi * 50 * 5 / 128,  # tBodyAccJerk-std()-X
        125: 0.3 / 2**0.5,  # tBodyGyro-std()-Y
        214: 1,  # tGravityAccMag-mean()
        291: 5,  # fBodyAcc-maxInds-X
        303: 0.15**2 / 8,  # fBodyAcc-bandsEnergy()-1,8
        560: 0.8,  # angle(Y,gravityMean)
    }
    assert {i: column[i] for i in expected} == pytest.approx(expected, rel=0.03)


def test_burg_recovers_an_autoregression():
    shocks = np.random.default_rng(1).normal(size=20_000)
    series = signal.lfilter([1], [1, -0.9, 0.5, -0.2, 0.1], shocks)
    assert uci.burg(series) == pytest.approx([0.9, -0.5, 0.2, -0.1], abs=0.02)


def test_gait_features_ignore_how_the_sensor_is_turned():
    windows = noise(3, 5, 3, 128) - 0.2
    windows[:, uci.GRAVITY, 0] += 1
    turned = Rotation.from_rotvec([2, -1, 0.5]).as_matrix() @ windows
    features = body_motion.gait_features(windows)
    assert body_motion.gait_features(turned) == pytest.approx(features, abs=1e-3)
    assert np.abs(features[0] - features[1]).mean() > 0.05


def test_a_motionless_window_has_finite_features():
    still = np.float32([[1], [0], [0]]) * np.ones(128, np.float32)
    derived = uci.derive_signals(still, 0 * still)[None].astype(np.float32)
    for features in (
        free_living_features(still[None], 50),
        gym_features(still[None], 50),
        uci.uci_features(derived),
        body_motion.gait_features(derived),
        body_motion.sway_features(derived),
    ):
        assert np.isfinite(features).all()


def test_windows_keep_to_utc_avoid_gaps_and_take_the_majority_label():
    time_s = np.r_[1:19:0.02, 20:31:0.02]
    labels = np.select([time_s < 9, time_s < 26], [Activity.SITTING, Activity.WALKING], 0)
    both = dataset("gap", track(time_s, activity=labels), track(np.r_[4:40:0.04], THIGH, 25))
    windows = labelled_windows(both, [HIP, THIGH], "free-living")
    assert (windows.start_us / EPOCH_US).tolist() == [1, 1.5, 2, 2.5, 4, 4.5]
    assert windows.activity.tolist() == [Activity.SITTING] + [Activity.WALKING] * 5
    assert windows.features.shape == (6, 90)


def test_vibration_above_the_new_rate_does_not_alias():
    wave = sine(2, 2000, 200) + sine(47, 2000, 200)
    fast = dataset("fast", track(np.r_[0:10:0.005], rate_hz=200, wave=wave))
    assert labelled_windows(fast, [HIP], "gym").features[1:, 1] == pytest.approx(0.5**0.5, abs=0.01)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([HIP], "uci"), "need a gyroscope"),
        (([THIGH], "gym"), "no labelled window from thigh"),
        (([HIP], "gym", 30), "no labelled window from hip"),
        (([HIP], "gym", float("nan")), "out of range"),
        (([HIP], "wavelets"), "not a feature set"),
    ],
)
def test_impossible_requests_are_refused(arguments, message):
    with pytest.raises(BodyhubError, match=message):
        labelled_windows(dataset("short", track(np.r_[0:10:0.02])), *arguments)
