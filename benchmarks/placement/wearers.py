"""Every public recording as one sensor on one person, and as others might have recorded it."""

from collections import defaultdict
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.signal import resample_poly
from scipy.spatial.transform import Rotation

from bodyhub_cloud.analysis.signal.resample import EPOCH_SAMPLES, GRID_RATE_HZ, to_grid
from bodyhub_cloud.analysis.vocabulary import EPOCH_US, Activity, Region
from bodyhub_cloud.demo.wearer import Stretch, simulate
from bodyhub_cloud.training.datasets import PUBLIC_SETS, load_public
from bodyhub_cloud.training.validation import DEVELOPMENT_PEOPLE
from bodyhub_shared.placements import Placement
from bodyhub_shared.samples import Samples
from tests.support.more_sets import SITES, people

CONVERTED = ("realworld", "sisfall", "sens", "pdiot_chest", "pdiot_pocket", "selfback_wrist")
CONVERTED += ("mex", "slade")
ONLY_SCORED = ("voisard", "patients", "mobilised", "oxford")  # too small, or under the AGPL
_LABORATORIES = {"har70plus": "harth", "pdiot_pocket": "pdiot_chest", "mex": "selfback_wrist"}
_LABORATORIES["patients"] = "voisard"
_GAITS = ("walk", "stairs", "shuffle_walking")
_REGIONS = {"thigh": Region.THIGH, "ankle": Region.ANKLE, "wrist": Region.WRIST}
DEMO = "demo"
OTHER, WALKING, UNLABELLED = range(3)


class Wearer(NamedTuple):
    dataset: str
    person: str
    site: str
    development: bool  # the method was chosen on these, so they are not scored
    trials: list[tuple[np.ndarray, float, np.ndarray]]  # acceleration in g, rate, kind of sample

    @property
    def region(self):
        return _REGIONS.get(self.site.split()[0], Region.TRUNK)

    @property
    def laboratory(self):
        return _LABORATORIES.get(self.dataset, self.dataset)


def load(folder):
    found = []
    for name in (*PUBLIC_SETS, *CONVERTED, *ONLY_SCORED):
        trials = defaultdict(list)
        for person, site, trial in (_public if name in PUBLIC_SETS else _converted)(folder, name):
            trials[person, site].append(trial)
        chosen = {person.partition("/")[2] for person in DEVELOPMENT_PEOPLE if f"{name}/" in person}
        if name in CONVERTED:
            chosen = set(sorted({person for person, _ in trials})[::3])
        found += [Wearer(name, *key, key[0] in chosen, own) for key, own in trials.items()]
    return found


def demo_wearers():
    """The demo's simulated walkers, whom the shipped network must not take for misplaced."""
    for placement, pace in product((Placement.HIP, Placement.THIGH), (0.5, 0.7, 1.0, 1.3)):
        acc_g = simulate([Stretch(0, 40 * EPOCH_US, Activity.WALKING, pace)], placement).acc_g
        yield Wearer(DEMO, str(pace), placement, True, [(acc_g, 50, np.full(len(acc_g), WALKING))])


def _public(folder, name):
    gaits = (Activity.WALKING, Activity.STAIRS_UP, Activity.STAIRS_DOWN)
    for recording in load_public(name, folder).recordings:
        for track in recording.tracks:
            time_us = track.samples.time_us
            even_us = np.arange(time_us[0], time_us[-1] - 1, 1e6 / track.rate_hz)
            nearest = time_us.searchsorted(even_us)
            covered = time_us[nearest] - even_us < 5e5
            even_us, nearest = even_us[covered], nearest[covered]
            acc_g = np.column_stack([np.interp(even_us, time_us, x) for x in track.samples.acc_g.T])
            kind = np.where(np.isin(track.activity, gaits), WALKING, OTHER).astype(np.uint8)
            kind[track.source_label == 0] = UNLABELLED
            trial = acc_g.astype(np.float32), track.rate_hz, kind[nearest]
            yield recording.person.id.split("/")[1], track.placement + " left" * track.left, trial


def _converted(folder, name):
    for stem, arrays in people(folder, name):
        for site in sorted(arrays.keys() & SITES):
            acc_g = arrays[site]
            names = arrays.get("names", [arrays.get("activity", "walk")])
            kinds = [UNLABELLED if n == "unlabelled" else str(n).startswith(_GAITS) for n in names]
            kind = np.array(kinds, np.uint8)[arrays.get("label", np.zeros(len(acc_g), int))]
            slow = name == "slade" and bool(arrays.get("speed_m_s", 1) < 1)
            starts = arrays.get("starts", [0])[1:]
            for own_g, own in zip(np.split(acc_g, starts), np.split(kind, starts), strict=True):
                yield (
                    stem.split("_")[0],
                    site + " slowly" * slow,
                    (own_g, float(arrays["rate_hz"]), own),
                )


def epochs(wearer, rate_hz=None, *, pace=1.0, filtered=False):
    """The wearer's epochs in order, and the kind of each, from a sensor of at most this rate."""
    grids, kinds = [np.zeros((0, 3, EPOCH_SAMPLES), np.float32)], [np.zeros(0, np.uint8)]
    for acc_g, own_hz, kind in wearer.trials:
        time_us = np.arange(len(acc_g)) * 1e6 / (own_hz * pace)
        if rate_hz and (step := round(own_hz * pace / rate_hz - 0.25)) > 1:
            acc_g = resample_poly(acc_g, 1, step, padtype="edge") if filtered else acc_g[::step]
            time_us, kind = time_us[::step], kind[::step]
        grid = to_grid(Samples(time_us.astype(np.int64), acc_g))
        edges = time_us.searchsorted(np.add.outer([0, EPOCH_US], grid.epoch * EPOCH_US))
        grids.append(grid.acc_g)
        kinds.append(np.array([_kind(kind[first:end]) for first, end in edges.T], np.uint8))
    return np.concatenate(grids), np.concatenate(kinds)


def _kind(kinds):
    counts = np.bincount(kinds)
    return counts.argmax() if counts.max() > 0.8 * len(kinds) else UNLABELLED


def varied(wearer, random):
    """Epochs as a slower or quicker walker, who may shuffle or waddle, would give them."""
    pace = random.uniform(0.55, 1.15)
    rate_hz = random.choice([12.5, 100])
    acc_g, kinds = epochs(wearer, rate_hz, pace=pace, filtered=random.random() < 0.5)
    count = len(acc_g)
    mean_g = acc_g.mean(axis=2, keepdims=True)
    if wearer.region is Region.TRUNK:
        bounce_g, sway_g = _bounce_and_sway(acc_g, 1.3 * pace)
        shuffle, waddle = random.uniform(-0.5, 1, (2, count, 1, 1)).clip(0)
        acc_g = acc_g - 0.6 * shuffle * bounce_g + 2 * waddle * sway_g
    size = pace ** random.uniform(0.5, 1.7, (count, 1, 1)) * random.lognormal(
        0, 0.12, (count, 1, 1)
    )
    turn = Rotation.random(count, rng=random).as_matrix()
    stretch = turn * random.lognormal(0, 0.18, (count, 1, 3)) @ turn.swapaxes(1, 2)
    acc_g = mean_g * random.normal(1, 0.02, (count, 3, 1)) + size * (stretch @ (acc_g - mean_g))
    acc_g += random.normal(0, 1, acc_g.shape) * random.uniform(0, 0.012, (count, 1, 1))
    return acc_g, kinds


def _bounce_and_sway(acc_g, step_hz):
    """The vertical movement, and the level movement that is slower than the steps."""
    mean_g = acc_g.mean(axis=2, keepdims=True)
    up = mean_g / np.linalg.norm(mean_g, axis=1, keepdims=True)
    bounce_g = up * (up * (acc_g - mean_g)).sum(axis=1, keepdims=True)
    spectrum = np.fft.rfft(acc_g - mean_g - bounce_g)
    spectrum *= np.fft.rfftfreq(EPOCH_SAMPLES, 1 / GRID_RATE_HZ) < step_hz
    return bounce_g, np.fft.irfft(spectrum, EPOCH_SAMPLES)
