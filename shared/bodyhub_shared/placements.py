"""Where on the body a sensor is worn."""

from enum import StrEnum

from bodyhub_shared.errors import BodyhubError


class Placement(StrEnum):
    HIP = "hip"
    LOWER_BACK = "lower_back"
    THIGH = "thigh"
    ANKLE = "ankle"
    CHEST = "chest"


_SYNONYMS = {"waist": Placement.HIP, "shin": Placement.ANKLE, "back": Placement.LOWER_BACK}


def parse_placement(text: str) -> Placement:
    """Read a placement as a person types it: any letter case, spaces or a synonym."""
    name = "_".join(text.lower().replace("-", " ").split())
    try:
        return _SYNONYMS.get(name) or Placement(name)
    except ValueError:
        raise BodyhubError(
            f"{text!r} is not a placement", f"Use one of: {', '.join(Placement)}."
        ) from None
