"""Reads recordings and small tables as clinics have them. See docs/researchers/recordings.md."""

from bodyhub_cloud.recordings.errors import RecordingError
from bodyhub_cloud.recordings.options import (
    ReadOptions,
    add_read_arguments,
    parse_sensor_argument,
    parse_time_zone,
    read_options,
)
from bodyhub_cloud.recordings.plain import write_plain
from bodyhub_cloud.recordings.progress import Progress, progress_bar
from bodyhub_cloud.recordings.recording import Recording, open_recording, read_labelled
from bodyhub_cloud.recordings.sheets import Row, Table, read_table

__all__ = [
    "Progress",
    "ReadOptions",
    "Recording",
    "RecordingError",
    "Row",
    "Table",
    "add_read_arguments",
    "open_recording",
    "parse_sensor_argument",
    "parse_time_zone",
    "progress_bar",
    "read_labelled",
    "read_options",
    "read_table",
    "write_plain",
]
