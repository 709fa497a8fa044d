"""Where stored energy does not rest on the weights and the calibration that are recorded now.

A correction reaches a day only while its epochs are kept.
"""

import numpy as np

from bodyhub_cloud.analysis.energy.calibrations import calibration_of
from bodyhub_cloud.analysis.energy.pricing import mass_on
from bodyhub_cloud.analysis.log_rows import Mask, Rows
from bodyhub_cloud.analysis.patient import PatientFacts
from bodyhub_cloud.analysis.vocabulary import Method
from bodyhub_cloud.core.formats import number, plural
from bodyhub_cloud.core.local_days import date_of_key

_IN_ANY_CALIBRATION = (Method.NONE, Method.RESTING, Method.ACTIVITY_MET, Method.RESPIROMETRY)
_SAME_KG = 0.051  # a day's mass may be rounded to 0.1 kg


def note(days: Rows, facts: PatientFacts) -> str | None:
    """A few words to stand beside these days' energy, if they need any."""

    def say(chosen: Mask, words: str) -> str:
        return words if len(days) == 1 else f"{plural(int(chosen.sum()), 'day')} {words}"

    recorded_kg = np.array([mass_on(date_of_key(key), facts) for key in days["time_us"].tolist()])
    priced, parts = ~np.isnan(days["kcal"]), []
    same = np.isclose(days["mass_kg"], recorded_kg, rtol=0, atol=_SAME_KG, equal_nan=True)
    if (other := priced & ~same).any():
        used_kg = days["mass_kg"][other]
        mass = number(used_kg[0], 1, "kg") if np.ptp(used_kg) == 0 else "other weights"
        parts.append(say(other, f"worked out for {mass}, not the recorded weight"))
    own = (*_IN_ANY_CALIBRATION, *(each.method for each in calibration_of(facts).equations))
    if (earlier := priced & ~np.isin(days["method"], own)).any():
        parts.append(say(earlier, "from an earlier calibration"))
    if (left := ~priced & (days["wear_s"] > 0) & ~np.isnan(recorded_kg)).any():
        parts.append(say(left, "not worked out for the recorded weight"))
    text = "; ".join(parts)
    return text[:1].upper() + text[1:] or None
