"""Gathers what pages say about how a number came about."""

from typing import NamedTuple

from sqlalchemy import Connection

from bodyhub_cloud.analysis.energy.calibrations import BUILT_IN
from bodyhub_cloud.analysis.log_rows import Rows
from bodyhub_cloud.analysis.profile import methods
from bodyhub_cloud.analysis.profile.methods import Explanation
from bodyhub_cloud.analysis.recognition import Recogniser
from bodyhub_cloud.clinic.calibrations import names as calibration_names
from bodyhub_cloud.clinic.care import adherence
from bodyhub_cloud.core.formats import sentence

NUMBERS = methods.NUMBERS | {
    "adherence": adherence.EXPLANATION,
    "weight": Explanation(
        "Weight",
        "As the clinic recorded it. Each entry is in force until the next. BMI is the weight over "
        "the square of the height. Change is from the last weight on or before the day of surgery, "
        "or else from the first.",
        "The clinic's own entries.",
        "That of the scales.",
        "An old entry overrates energy while weight falls. Before the first, energy is unknown.",
    ),
    "days_with_data": Explanation(
        "Days with data",
        "Days on which any sensor sent anything, worn or not.",
        "A count.",
        "Does not apply.",
        "It is not the number of valid days, and makes no claim about billing.",
    ),
}
ENERGY = {method.label: explanation for method, explanation in methods.ENERGY_METHODS.items()}


class Provenance(NamedTuple):
    """What the rows on a page rest on."""

    energy_methods: list[Explanation]
    models: list[str]
    caveats: list[str]


def provenance(rows: Rows, recogniser: Recogniser) -> Provenance:
    models = sorted(model.decode() for model in set(rows["model"].tolist()) if model)
    caveats = dict.fromkeys(caveat for model in models for caveat in recogniser.caveats(model))
    return Provenance(
        methods.energy_methods(rows),
        models,
        [sentence(each) for each in caveats],
    )


def calibrations(db: Connection) -> dict[str, str]:
    """Descriptions by name."""
    return {
        name: BUILT_IN[name].description if name in BUILT_IN else f"The clinic's own: {name}"
        for name in calibration_names(db)
    }
