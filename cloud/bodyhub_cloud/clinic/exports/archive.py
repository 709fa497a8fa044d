"""All of a patient's data as a ZIP file, made as it is sent."""

import io
import time
import zipfile
from collections.abc import Iterable, Iterator
from typing import Any

import msgspec

from bodyhub_cloud.clinic.assignments import find_assignments
from bodyhub_cloud.clinic.exports import patient_data, spreadsheet
from bodyhub_cloud.core.clock import FOREVER_US, now_us
from bodyhub_cloud.storage.log import Series
from bodyhub_cloud.storage.stores import Stores

FORMAT_VERSION = 1
_CHUNK_BYTES = 256 * 1024
_README = b"""All that bodyhub holds about one patient.

record.json    Details, weights, goals, notes, labels and consent, sensors, wear periods, alerts and
               the audit log, by table. A name that ends in _us is a time in microseconds since
               1970 (UTC).
days.csv       Daily totals. Durations are in seconds. An empty cell is unknown.
minutes.csv    The same for each minute that has data.
epochs.csv     Activity, intensity, energy and steps for each 5 seconds that have data.
raw/           The measurements as they arrived, as far back as they are kept: a file for each
               assignment in record.json. It is a series of batches, each after its length in
               4 bytes, least significant first. bodyhub's docs/developers/wire-format.md
               specifies a batch.
"""


class _Outbox(io.RawIOBase):
    """Collects what zipfile writes. As it cannot seek, zipfile puts sizes after the data."""

    def __init__(self) -> None:
        self.content = bytearray()

    def write(self, data: Any) -> int:
        self.content += data
        return memoryview(data).nbytes

    def take(self) -> bytes:
        taken, self.content = bytes(self.content), bytearray()
        return taken


def write(stores: Stores, patient_id: str) -> Iterator[bytes]:
    outbox = _Outbox()
    with zipfile.ZipFile(outbox, "w") as archive:
        for name, chunks in _files(stores, patient_id):
            member = zipfile.ZipInfo(name, time.gmtime()[:6])
            packed = name.startswith("raw/")
            member.compress_type = zipfile.ZIP_STORED if packed else zipfile.ZIP_DEFLATED
            with archive.open(member, "w", force_zip64=True) as file:
                for chunk in chunks:
                    file.write(chunk)
                    if len(outbox.content) >= _CHUNK_BYTES:
                        yield outbox.take()
    yield outbox.take()


def _files(stores: Stores, patient_id: str) -> Iterator[tuple[str, Iterable[bytes]]]:
    with stores.database.read() as db:
        tables = patient_data.records(db, patient_id)
        assignments = find_assignments(db, patient_ids=[patient_id])
    record = {"version": FORMAT_VERSION, "exported_us": now_us(), **tables}
    yield "README.txt", [_README]
    yield "record.json", [msgspec.json.format(msgspec.json.encode(record))]
    for series in Series:
        rows = spreadsheet.write_series(stores, series, patient_id, (0, FOREVER_US))
        yield f"{series.value}.csv", rows
    for use in assignments:
        batches = patient_data.batches(stores.database, use)
        framed = (len(batch).to_bytes(4, "little") + batch for batch in batches)
        yield f"raw/{use.id}-{use.placement}.batches", framed
