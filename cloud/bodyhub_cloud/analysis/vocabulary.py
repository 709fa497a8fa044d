"""The words, and the epoch, that every result is stated in."""

from enum import IntEnum

from bodyhub_shared.placements import Placement
from bodyhub_shared.samples import SECOND_US

EPOCH_S = 5
EPOCH_US = EPOCH_S * SECOND_US


class Coded(IntEnum):
    """A word that arrays hold as a small number. Files and stores hold its `label`."""

    @property
    def label(self) -> str:
        return self.name.lower()


class Activity(Coded):
    UNKNOWN = 0
    NON_WEAR = 1
    LYING = 2
    SITTING = 3
    STANDING = 4
    WALKING = 5
    STAIRS_UP = 6
    STAIRS_DOWN = 7
    RUNNING = 8
    CYCLING = 9
    ROWING = 10
    CROSS_TRAINER = 11
    STEPPING = 12
    SIDE_STEPPING = 13
    SIDE_STRETCHING = 14


class Intensity(Coded):
    UNKNOWN = 0
    SEDENTARY = 1
    LIGHT = 2
    MODERATE = 3
    VIGOROUS = 4


class Quality(Coded):
    """The state of an epoch's signal. `good` and `clipped` epochs are analysed in full."""

    GOOD = 0
    CLIPPED = 1  # at the end of the sensor's range, so movement is underrated
    PARTIAL = 2  # cut by a gap, or by the start or end of a recording
    FROZEN = 3  # one value repeated by a fault, zeros included
    LOW_RATE = 4  # too few samples a second
    VIBRATION = 5  # shaken, as in a vehicle: the posture counts, and the movement does not
    NO_BODY = 6  # moved about for hours with no sign of a wearer, as in the post


class Site(Coded):
    """The placement whose sensor gave an epoch's metrics, best for energy first."""

    NONE = 0
    HIP = 1
    LOWER_BACK = 2
    CHEST = 3
    THIGH = 4
    ANKLE = 5


class Region(Coded):
    """The parts of the body that a sensor's signal tells apart."""

    NONE = 0
    TRUNK = 1  # hip, lower back or chest
    THIGH = 2
    ANKLE = 3
    WRIST = 4

    @classmethod
    def of(cls, placement: Placement) -> "Region":
        return cls[placement.name] if placement in LEGS else cls.TRUNK


class Method(Coded):
    """What an energy figure and its intensity rest on."""

    NONE = 0
    RESTING = 1
    ACTIVITY_MET = 2
    GENERAL_MAD = 3
    GENERAL_ENMO = 4
    GENERAL_COUNTS = 5
    OBESITY_HIP_MAD = 6
    OBESITY_HIP_ENMO = 7
    OBESITY_HIP_COUNTS = 8
    OBESITY_BACK_MAD = 9
    OBESITY_BACK_ENMO = 10
    OBESITY_BACK_COUNTS = 11
    CLINIC = 12
    RESPIROMETRY = 13


STILL_ACTIVITIES = (Activity.LYING, Activity.SITTING, Activity.STANDING)
STEP_ACTIVITIES = (
    *(Activity.WALKING, Activity.STAIRS_UP, Activity.STAIRS_DOWN, Activity.RUNNING),
    *(Activity.STEPPING, Activity.SIDE_STEPPING),
)
LEVELS = (Intensity.SEDENTARY, Intensity.LIGHT, Intensity.MODERATE, Intensity.VIGOROUS)
LEGS = (Placement.THIGH, Placement.ANKLE)
BEST_FOR_STEPS = (
    Placement.THIGH,
    Placement.ANKLE,
    Placement.LOWER_BACK,
    Placement.HIP,
    Placement.CHEST,
)

_WORDS = {"non_wear": "Not worn", "unknown": "Unrecognised", "cross_trainer": "Cross-trainer"}


def words(name: object) -> str:
    """A vocabulary's word as a label: `stairs_up` is "Stairs up"."""
    text = str(getattr(name, "label", name))
    return _WORDS.get(text) or text.replace("_", " ").capitalize()
