"""Energy above rest from the movement measured, by curves fitted to respirometry.

That was measured with a thigh sensor, on 24 adults with a BMI of up to 30 (Slade et al., Nat Commun
12:4312, 2021). `benchmarks/energy_accuracy.py` fits the curves again, and scores them by person.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from bodyhub_cloud.analysis.log_rows import Floats, Ints, Rows
from bodyhub_cloud.analysis.vocabulary import EPOCH_S, Activity, Quality, Site

KCAL_PER_MINUTE_PER_W = 60 / 4184
CYCLIST_KG = 70.0  # the saddle carries the body, so cycling costs anyone what it costs this mass


class Curve(NamedTuple):
    """Straight between its points, from none at no movement, and level beyond the last."""

    of: str  # "thigh_mad_mg" or "cadence_spm"
    at: tuple[float, ...]
    w_per_kg: tuple[float, ...]

    def __call__(self, movement: Floats) -> Floats:
        return np.interp(movement, (0, *self.at), (0, *self.w_per_kg))


# An activity takes the mean of its curves. MAD sees the length of a stride, and cadence does not
# depend on the placement or on the flesh under the sensor.
CURVES = {
    Activity.WALKING: (
        Curve("thigh_mad_mg", (100, 220, 350), (2.05, 2.86, 5.36)),
        Curve("cadence_spm", (85, 110, 135), (1.8, 2.96, 5.29)),
    ),
    Activity.RUNNING: (
        Curve("thigh_mad_mg", (450, 700), (9.1, 11.23)),
        Curve("cadence_spm", (150, 185), (8.8, 11.57)),
    ),
    Activity.STAIRS_UP: (Curve("cadence_spm", (50, 80), (6.51, 9.75)),),
    Activity.CYCLING: (Curve("thigh_mad_mg", (300,), (4.56,)),),
}

# A placement's MAD over the thigh's, worn together by the development people. No set has hip and
# thigh, so the hip takes the back's. A trunk hardly moves in cycling, which is then taken as usual.
_WALKING_RATIO = {Site.HIP: 0.5, Site.LOWER_BACK: 0.5, Site.CHEST: 0.6}
_RUNNING_RATIO = {Site.HIP: 0.8, Site.LOWER_BACK: 0.8, Site.CHEST: 1.2}
_RATIOS = np.ones((len(Activity), len(Site)))
_RATIOS[:, list(_WALKING_RATIO)] = list(_WALKING_RATIO.values())
_RATIOS[Activity.RUNNING, list(_RUNNING_RATIO)] = list(_RUNNING_RATIO.values())
_RATIOS[Activity.CYCLING, list(_WALKING_RATIO)] = np.nan


def movement_of(epochs: Rows) -> dict[str, Floats]:
    """What the curves read. Vibration is no movement of the wearer's."""
    own_mg = np.where(epochs["quality"] == Quality.VIBRATION.value, 0, epochs["mad_mg"])
    return {
        "thigh_mad_mg": own_mg / _RATIOS[epochs["activity"], epochs["site"]],
        "cadence_spm": epochs["steps"] * (60 / EPOCH_S),
    }


def back_mad_mg(movement: Mapping[str, Floats]) -> Floats:
    """What a sensor on the lower back would have measured, in standing or walking."""
    return movement["thigh_mad_mg"] * _WALKING_RATIO[Site.LOWER_BACK]


def active_w(
    activity: Ints,
    movement: Mapping[str, Floats],
    mass_kg: Floats,
    curves: Mapping[Activity, Sequence[Curve]] = CURVES,
) -> Floats:
    """Unknown for an activity that has no curve. Moving on the spot counts as slow walking."""
    w_per_kg = np.full(len(activity), np.nan)
    for kind, own in {Activity.STANDING: curves[Activity.WALKING][:1], **curves}.items():
        rows = np.flatnonzero(activity == kind.value)
        values = np.array([curve(movement[curve.of][rows]) for curve in own])
        known = np.count_nonzero(~np.isnan(values), axis=0)
        usual = own[0].w_per_kg[0]
        w_per_kg[rows] = np.where(known, np.nansum(values, axis=0) / np.maximum(known, 1), usual)
    carried_kg = np.where(activity == Activity.CYCLING.value, CYCLIST_KG, mass_kg)
    return np.asarray(w_per_kg * carried_kg)
