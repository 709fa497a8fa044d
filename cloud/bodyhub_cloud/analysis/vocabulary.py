"""The words and units of time that every result is stated in."""

from enum import IntEnum

from bodyhub_shared.samples import SECOND_US

EPOCH_S = 5
EPOCH_US = EPOCH_S * SECOND_US
MINUTE_US = 60 * SECOND_US
HOUR_US = 60 * MINUTE_US
DAY_US = 24 * HOUR_US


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
