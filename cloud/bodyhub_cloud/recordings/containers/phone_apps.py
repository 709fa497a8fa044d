"""What phone apps spread over the files of one export: Sensor Logger's, and phyphox's."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bodyhub_cloud.recordings.containers.archives import contents, name_of
from bodyhub_cloud.recordings.errors import RecordingError
from bodyhub_cloud.recordings.options import ReadOptions
from bodyhub_cloud.recordings.rows import Fault, Notes, Reader, Rows
from bodyhub_cloud.recordings.source import Source
from bodyhub_cloud.recordings.text.cells import padded, split_line, strings, to_numbers
from bodyhub_cloud.recordings.text.columns import words
from bodyhub_cloud.recordings.text.decoding import line_blocks
from bodyhub_cloud.recordings.text.delimited import DelimitedReader
from bodyhub_cloud.recordings.text.vendors import Start
from bodyhub_shared.samples import SECOND_US
from bodyhub_shared.wire import MAX_TIME_US

_HAS_ROWS = re.compile(rb"seconds_elapsed.*[\r\n].*\d", re.S)
_MAX_METADATA_BYTES = 2**20
_GRAVITY_REACH_US = SECOND_US // 4  # how far from a sample its gravity may have been measured


def open_sensor_logger(archive: Source, options: ReadOptions) -> Reader | None:
    """Its Accelerometer.csv has no gravity. Android adds a file that has; an iPhone does not."""
    members = {name_of(name): name for name in contents(archive)}
    if len(members) < len(contents(archive)):  # several recordings, each in a folder
        return None
    known = ("total acceleration", "accelerometer", "accelerometer uncalibrated", "gravity")
    files = {key: archive.member(members[key]) for key in known if key in members}
    # A sensor that the phone lacks, or that was switched off, leaves an empty file.
    files = {key: file for key, file in files.items() if _HAS_ROWS.search(file.head(400))}
    choices = (known[:1], ("accelerometer", "gravity"), known[2:3])
    if (chosen := next((keys for keys in choices if files.keys() >= {*keys}), None)) is None:
        return None
    facts = _small_table(archive, members["metadata"])[:1] if "metadata" in members else []
    # iOS gives every axis the opposite sign, unless the app was set to standardise them.
    opposite = any(
        row.get("platform") == "ios" and row.get("standardisation") != "true" for row in facts
    )
    return _SensorLoggerReader([files[key] for key in chosen], options, -1 if opposite else 1)


class _SensorLoggerReader(Reader):
    format = "Sensor Logger export"

    def __init__(self, files: list[Source], options: ReadOptions, sign: int) -> None:
        self._files, self._sign = files, sign
        self._first, *self._gravity = (DelimitedReader(file, options) for file in files)

    def pieces(self, notes: Notes) -> Iterator[Rows]:
        pieces = self._first.pieces(notes)
        for gravity in self._gravity:
            pieces = _with_gravity(pieces, gravity.pieces(Notes()), notes)
        for rows in pieces:
            yield replace(rows, values=rows.values * np.float32(self._sign))
        notes.cut_off |= any(file.cut_off for file in self._files)


def _with_gravity(linear: Iterator[Rows], gravity: Iterator[Rows], notes: Notes) -> Iterator[Rows]:
    held = Rows(np.empty(0, np.int64), np.empty((0, 3), np.float32))
    for rows in filter(len, linear):
        end_us = np.median(rows.time_us[-25:]) + 25 * _GRAVITY_REACH_US
        while not len(held) or held.time_us[len(held) * 9 // 10] < end_us:
            if (more := next(gravity, None)) is None:
                break
            held = Rows.concatenate([held, more]).in_time_order()
        edges_us = np.concatenate([[-MAX_TIME_US], held.time_us, [2 * MAX_TIME_US]])
        after = edges_us.searchsorted(rows.time_us)
        nearest = after - (rows.time_us - edges_us[after - 1] < edges_us[after] - rows.time_us)
        found = abs(edges_us[nearest] - rows.time_us) <= _GRAVITY_REACH_US
        notes.count(Fault.EMPTY, (~found).sum())
        yield Rows(rows.time_us[found], rows.values[found] + held.values[nearest[found] - 1])
        held = held[held.time_us >= end_us - 50 * _GRAVITY_REACH_US]


def phyphox_starts(archive: Source) -> tuple[Start, ...]:
    """Its times count from the start and stand still in a pause. A file beside them dates them."""
    names = [name for name in archive.members if re.search(r"meta/time.csv$|^Metadata Time$", name)]
    rows = [row for name in names[:1] for row in _small_table(archive, name)]
    elapsed_s, unix_s = (
        to_numbers(strings([row.get(column, "") for row in rows if row.get("event") == "start"]))
        for column in ("experiment time", "system time")
    )
    dated = (unix_s > 0) & (unix_s < MAX_TIME_US / SECOND_US) & (abs(elapsed_s) < unix_s)
    if not dated.all() or (np.diff(elapsed_s) < 0).any():
        raise RecordingError(
            "the times at which it was started cannot be read",
            "Unpack it, and give the accelerometer's file with --start.",
        )
    pairs_us = np.rint(np.column_stack([elapsed_s, unix_s]) * SECOND_US).astype(np.int64)
    return tuple(Start(*pair) for pair in pairs_us.tolist())


def _small_table(archive: Source, member: str) -> list[dict[str, str]]:
    text = b"".join(line_blocks([archive.member(member).head(_MAX_METADATA_BYTES)])).decode()
    header, *lines = text.lower().split("\n")
    separator = max("\t;,", key=header.count)
    names = [words(name) for name in split_line(header, separator)[:50]]
    rows = (padded(split_line(line, separator), len(names)) for line in lines if line)
    return [dict(zip(names, row, strict=True)) for row in rows]
