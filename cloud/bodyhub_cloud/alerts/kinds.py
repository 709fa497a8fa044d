"""The kinds of alert, whom each is for, and what to do about it."""

from enum import StrEnum
from typing import NamedTuple


class Audience(StrEnum):
    OPERATOR = "operator"
    CARE_TEAM = "care_team"


class Kind(StrEnum):
    FLEET_SILENT = "fleet_silent"
    PIPELINE_LATE = "pipeline_late"
    PIPELINE_FAILING = "pipeline_failing"
    RETENTION_HELD = "retention_held"
    DATA_DROPPED = "data_dropped"
    BATCHES_DEFERRED = "batches_deferred"
    GATEWAY_SILENT = "gateway_silent"
    BACKLOG_GROWING = "backlog_growing"
    SENSOR_RATE_LOW = "sensor_rate_low"
    MEMORY_FILLING = "memory_filling"
    NOT_LOGGING = "not_logging"
    SENSOR_LOST = "sensor_lost"
    MEMORY_UNREAD = "memory_unread"
    DATA_UNPLACED = "data_unplaced"
    BATCHES_REJECTED = "batches_rejected"
    DISK_LOW = "disk_low"
    GATEWAY_PROBLEM = "gateway_problem"
    BATTERY_LOW = "battery_low"
    DELIVERY_FAILING = "delivery_failing"
    TEST = "test"

    LOW_ACTIVITY = "low_activity"
    NOT_WORN = "not_worn"
    NO_DATA = "no_data"
    GOAL_MISSED = "goal_missed"
    OUT_OF_RANGE = "out_of_range"

    @property
    def heading(self) -> str:
        return _WORDS[self].heading

    @property
    def advice(self) -> str:
        return _WORDS[self].advice

    @property
    def audience(self) -> Audience:
        return Audience.CARE_TEAM if self in PATIENT_KINDS else Audience.OPERATOR

    @property
    def rank(self) -> int:
        """0 for the gravest kind."""
        return _RANKS[self]


class _Words(NamedTuple):
    heading: str
    advice: str


PATIENT_KINDS = (
    Kind.LOW_ACTIVITY,
    Kind.NOT_WORN,
    Kind.NO_DATA,
    Kind.GOAL_MISSED,
    Kind.OUT_OF_RANGE,
)
_RANKS = {kind: rank for rank, kind in enumerate(Kind)}
_WORDS = {
    Kind.FLEET_SILENT: _Words(
        "Fleet silent",
        "Check the broker, its certificate and the ingest. Gateways keep their data meanwhile.",
    ),
    Kind.PIPELINE_LATE: _Words(
        "Pipeline late", "Check the dispatcher, Redis, the workers and the activity log's store."
    ),
    Kind.PIPELINE_FAILING: _Words(
        "Analysis failing", "Read the workers' logs. The spans are kept and tried again."
    ),
    Kind.RETENTION_HELD: _Words(
        "Retention held back",
        "Check the server's date now. After a week it is believed, and data expires by it.",
    ),
    Kind.DATA_DROPPED: _Words(
        "Data dropped", "Restore the gateway's connection, free its disk or raise its spool limit."
    ),
    Kind.BATCHES_DEFERRED: _Words(
        "Batches deferred",
        "Gateways keep them meanwhile. Mend the cause, or take them in on the pipeline page.",
    ),
    Kind.DATA_UNPLACED: _Words(
        "Data without a time",
        "Find out when it was recorded, and place it from the pipeline page before it expires.",
    ),
    Kind.GATEWAY_SILENT: _Words(
        "Gateway silent", "Ask the household to check the gateway's power and their network."
    ),
    Kind.BACKLOG_GROWING: _Words(
        "Backlog growing", "Check that the ingest stores data, then the household's upload speed."
    ),
    Kind.SENSOR_RATE_LOW: _Words(
        "Sensor rate collapsed", "Have the sensor restarted. Replace it if the rate stays low."
    ),
    Kind.SENSOR_LOST: _Words(
        "Sensor lost", "Have the sensor charged, switched on and brought near the gateway."
    ),
    Kind.MEMORY_FILLING: _Words(
        "Sensor memory filling",
        "Have the sensor brought near the gateway, or plugged in. Once full, it records no more.",
    ),
    Kind.NOT_LOGGING: _Words(
        "Sensor not logging",
        "Time away from the gateway is lost. Have the sensor charged and brought near, or plugged "
        "in, and read its problem on the gateway's page.",
    ),
    Kind.MEMORY_UNREAD: _Words(
        "Sensor memory unread", "Have the sensor charged and brought near, or plugged in."
    ),
    Kind.BATCHES_REJECTED: _Words(
        "Batches rejected", "Read the reasons in the quarantine, and check the gateway's version."
    ),
    Kind.DISK_LOW: _Words("Disk nearly full", "Free space on the gateway, or replace its card."),
    Kind.GATEWAY_PROBLEM: _Words(
        "Gateway reports a problem", "Read the gateway's own words on its page."
    ),
    Kind.BATTERY_LOW: _Words("Battery low", "Have the sensor charged, or its battery changed."),
    Kind.DELIVERY_FAILING: _Words(
        "Notifications failing", "Check the receiver and the alert settings. Sending is retried."
    ),
    Kind.TEST: _Words("Test alert", "Nothing is wrong. This alert closes by itself."),
    Kind.LOW_ACTIVITY: _Words(
        "Activity well below baseline", "Ask the patient about pain, illness and mood."
    ),
    Kind.NOT_WORN: _Words("Not worn", "Ask the patient whether the sensor is uncomfortable."),
    Kind.NO_DATA: _Words(
        "Too little data", "Activity is unknown. Ask whether the kit is charged and plugged in."
    ),
    Kind.GOAL_MISSED: _Words("Goal missed", "Review the prescription with the patient."),
    Kind.OUT_OF_RANGE: _Words(
        "Often out of range",
        "Unseen exercise is not counted. Ask whether the sensor is charged and on all day.",
    ),
}
