"""Results that a release got wrong. Its records stay as it wrote them, so the mends stand here."""

from functools import reduce
from operator import getitem

CORRECTED = {
    "2345d6a": {
        # Running had a flat 7 MET, a quarter under respirometry.
        ("classified", 12, "kcal"): 1.57724,
        ("classified", 13, "kcal"): 1.51008,
        ("classified", 14, "kcal"): 1.51103,
        ("classified", 15, "kcal"): 1.57639,
        ("carried_on", "reweighed", "days", 1, "kcal"): 25.51,
        ("carried_on", "drained", "days", 0, "kcal"): 39.62,
    },
}


def right_outcomes(release):
    outcomes = release.read("outcomes")
    for (*path, name), value in CORRECTED.get(release.name, {}).items():
        reduce(getitem, path, outcomes)[name] = value
    return outcomes
