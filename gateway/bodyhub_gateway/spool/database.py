"""One spool: numbered batches in one SQLite file."""

import secrets
import sqlite3
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from bodyhub_gateway.sensors import Entry
from bodyhub_shared.errors import BodyhubError, WireError
from bodyhub_shared.messages import Receipt
from bodyhub_shared.samples import HeartRates, Run
from bodyhub_shared.wire import (
    BOOT_GAP,
    MAX_TIME_US,
    SPOOL_ID_BYTES,
    Batch,
    BatchKey,
    decode_batch,
    encode_batch,
    peek_key,
)

VERSION = 1
_SCHEMA = f"""
BEGIN;
CREATE TABLE state (
    id BLOB NOT NULL, last_sequence INTEGER NOT NULL DEFAULT 0,
    batches INTEGER NOT NULL DEFAULT 0, dropped INTEGER NOT NULL DEFAULT 0,
    rejected INTEGER NOT NULL DEFAULT 0
);
CREATE TABLE batches (
    sequence INTEGER PRIMARY KEY, boot TEXT, first_us INTEGER NOT NULL, message BLOB NOT NULL
);
CREATE TABLE boots (boot TEXT PRIMARY KEY, offset_us INTEGER NOT NULL) WITHOUT ROWID;
CREATE TABLE bookmarks (name TEXT PRIMARY KEY, value TEXT NOT NULL) WITHOUT ROWID;
INSERT INTO state (id) VALUES (x'{{id}}');
PRAGMA user_version = {VERSION};
COMMIT;
"""
# SQLite notices damage to its own structures, but not to values. A message has its checksum.
_IS_SOUND = f"""
SELECT (
    SELECT count(*) = 1 FROM state WHERE typeof(id) = 'blob' AND length(id) = {SPOOL_ID_BYTES}
    AND min(last_sequence, batches, dropped, rejected) >= 0
    AND max(last_sequence, batches, dropped, rejected) < {2**31}
) AND NOT EXISTS (
    SELECT 1 FROM bookmarks WHERE typeof(name) != 'text' OR typeof(value) != 'text'
) AND NOT EXISTS (
    SELECT 1 FROM boots WHERE typeof(offset_us) != 'integer' OR abs(offset_us) > {MAX_TIME_US}
)
"""
_OUTGOING = """
SELECT sequence, offset_us, message FROM batches LEFT JOIN boots USING (boot)
WHERE sequence > ? AND (boot IS NOT ? OR offset_us IS NOT NULL) ORDER BY sequence LIMIT ?
"""


@dataclass(frozen=True, slots=True)
class Depth:
    batches: int = 0
    size_bytes: int = 0
    dropped: int = 0
    rejected: int = 0
    # The time of the first batch: UTC, or from the start of `oldest_boot` if that is set.
    oldest_us: int | None = None
    oldest_boot: str | None = None


@dataclass(frozen=True, slots=True)
class Page:
    """Batches to send, by sequence number, and the number up to which the spool was searched."""

    spool_id: bytes
    messages: dict[int, bytes]
    searched_to: int


class SpoolDatabase:
    """Only `append` and `commit` reach the disk. Losing a confirmation merely costs a resend."""

    def __init__(self, path: Path | None) -> None:
        """Open or create the spool at `path`; with None, a new one in memory."""
        self._db = sqlite3.connect(path or ":memory:", check_same_thread=False)
        self._last_boot: str | None = None  # of the latest entry without a time
        try:
            self._prepare(path)
            self.id: bytes = self._one("SELECT id FROM state")
            self._page_bytes: int = self._one("PRAGMA page_size")
        except BaseException:
            self._db.close()
            raise

    def _prepare(self, path: Path | None) -> None:
        version = self._one("PRAGMA user_version")
        if version > VERSION:
            raise BodyhubError(
                f"The spool {path} is in version {version}, and this release reads {VERSION}",
                "Upgrade the gateway again, or move the file away.",
            )
        # Exclusive locking does without the shared-memory file, which a full disk would break.
        self._db.executescript(
            "PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;"
            "PRAGMA secure_delete = FAST; PRAGMA cache_size = -256;"
            "PRAGMA wal_autocheckpoint = 250;"
        )
        if not version:
            self._db.executescript(_SCHEMA.format(id=secrets.token_hex(SPOOL_ID_BYTES)))
        if not self._one(_IS_SOUND):
            raise sqlite3.DatabaseError("the spool's counters are garbled")

    def append(
        self, entries: Sequence[Entry], bookmarks: Mapping[str, str], limit_bytes: int
    ) -> list[int]:
        """Store all or nothing, durably. Past the limit the oldest batches go, and are counted."""
        last = self._one("SELECT last_sequence FROM state")
        numbers = list(self._numbers(last, entries))
        rows = [
            (number, entry.boot, entry.content.first_us, self._encode(number, entry))
            for number, entry in zip(numbers, entries, strict=True)
        ]
        with self._db:
            self._shrink_to(limit_bytes - sum(len(row[-1]) for row in rows))
            self._db.executemany("INSERT INTO batches VALUES (?, ?, ?, ?)", rows)
            self._db.executemany("REPLACE INTO bookmarks VALUES (?, ?)", bookmarks.items())
            self._add_to("last_sequence", max(numbers, default=last) - last)
            self._add_to("batches", len(rows))
            self._shrink_to(limit_bytes)
        return numbers

    def outgoing(self, after: int, count: int, boot: str) -> Page:
        """The next batches. Those of the current `boot` stay back while its time is unknown."""
        rows = self._db.execute(_OUTGOING, (after, boot, count)).fetchall()
        messages = {}
        for sequence, offset_us, stored in rows:
            try:
                messages[sequence] = self._outgoing_message(sequence, offset_us, stored)
            except WireError:
                self._add_to("dropped", self._delete([(sequence, sequence)]))
        end = rows[-1][0] if len(rows) == count else self._one("SELECT last_sequence FROM state")
        return Page(self.id, messages, end)

    def confirm(self, *receipts: Receipt) -> None:
        ours = [receipt for receipt in receipts if receipt.spool == self.id.hex()]
        self._delete(bounds for receipt in ours for bounds in receipt.stored)
        rejected = self._delete(bounds for receipt in ours for bounds in receipt.rejected)
        self._add_to("rejected", rejected)

    def place(self, boot: str, offset_us: int) -> None:
        """Note when a boot began. The first answer stands, so that a resend is the same batch."""
        with self._db:
            self._db.execute("INSERT OR IGNORE INTO boots VALUES (?, ?)", (boot, offset_us))

    def boot_offset_us(self, boot: str) -> int | None:
        row = self._db.execute("SELECT offset_us FROM boots WHERE boot = ?", (boot,)).fetchone()
        return int(row[0]) if row else None

    def bookmarks(self) -> dict[str, str]:
        return dict(self._db.execute("SELECT name, value FROM bookmarks"))

    def count_losses(self, dropped: int, rejected: int) -> None:
        self._add_to("dropped", dropped)
        self._add_to("rejected", rejected)

    def depth(self) -> Depth:
        batches, dropped, rejected = (
            self._one(f"SELECT {name} FROM state") for name in ("batches", "dropped", "rejected")
        )
        oldest = self._db.execute(
            "SELECT first_us + coalesce(offset_us, 0), CASE WHEN offset_us IS NULL THEN boot END "
            "FROM batches LEFT JOIN boots USING (boot) ORDER BY sequence LIMIT 1"
        ).fetchone()
        size_bytes = self._used_bytes() if batches else 0
        return Depth(batches, size_bytes, dropped, rejected, *(oldest or ()))

    def entries(self, after: int, count: int) -> list[tuple[int, Entry]]:
        """Batches as entries again, to move them to another spool."""
        return read_entries(self._db, after, count)

    def forget(self, up_to: int) -> None:
        """Remove batches that have been moved."""
        self._delete([(0, up_to)])

    def file_bytes(self) -> int:
        return int(self._one("PRAGMA page_count")) * self._page_bytes

    def commit(self) -> None:
        self._db.commit()

    def close(self) -> None:
        self._db.close()

    def _numbers(self, last: int, entries: Sequence[Entry]) -> Iterator[int]:
        """A gap lets the cloud tell two boots apart, should neither ever learn the time."""
        newest = self._db.execute("SELECT boot FROM batches ORDER BY sequence DESC LIMIT 1")
        (boot,) = newest.fetchone() or (None,)  # this boot's would still be here, as they wait
        for entry in entries:
            if last and entry.boot and entry.boot != (self._last_boot or boot):
                last += BOOT_GAP
            self._last_boot, last = entry.boot or self._last_boot, last + 1
            yield last

    def _encode(self, sequence: int, entry: Entry) -> bytes:
        key = BatchKey(self.id, sequence)
        return encode_batch(Batch(key, entry.sensor_id, entry.content, placed=entry.boot is None))

    def _outgoing_message(self, sequence: int, offset_us: int | None, stored: object) -> bytes:
        if not isinstance(stored, bytes) or peek_key(stored) != (self.id, sequence):
            raise WireError("The batch's number is damaged, so no receipt could ever confirm it")
        if offset_us is None:
            return stored
        batch = decode_batch(stored)
        return encode_batch(replace(batch, content=_shift(batch.content, offset_us), placed=True))

    def _shrink_to(self, limit_bytes: int) -> None:
        while (excess_bytes := self._used_bytes() - limit_bytes) > 0:
            first = self._one("SELECT min(sequence) FROM batches")
            if first is None:
                return
            # No batch of a wearable takes four pages, so this drops no more than it must.
            count = excess_bytes // (4 * self._page_bytes)
            self._add_to("dropped", self._delete([(first, first + count)]))

    def _delete(self, ranges: Iterable[tuple[int, int]]) -> int:
        query = "DELETE FROM batches WHERE sequence BETWEEN ? AND ?"
        count = sum(self._db.execute(query, bounds).rowcount for bounds in ranges)
        self._add_to("batches", -count)
        return count

    def _add_to(self, counter: str, amount: int) -> None:
        if amount:
            self._db.execute(f"UPDATE state SET {counter} = max({counter} + ?, 0)", (amount,))

    def _used_bytes(self) -> int:
        return self.file_bytes() - int(self._one("PRAGMA freelist_count")) * self._page_bytes

    def _one(self, query: str) -> Any:
        row = self._db.execute(query).fetchone()
        if row is None:
            raise sqlite3.DatabaseError("the spool's state is missing")
        return row[0]


def read_entries(db: sqlite3.Connection, after: int, count: int) -> list[tuple[int, Entry]]:
    """Up to `count` sound batches that follow `after`, with their times in UTC if it is known."""
    found: list[tuple[int, Entry]] = []
    rows = db.execute(
        "SELECT sequence, boot, offset_us, message FROM batches LEFT JOIN boots USING (boot) "
        "WHERE sequence > ? ORDER BY sequence",
        (after,),
    )
    for sequence, boot, offset_us, message in rows:
        if sequence <= after:  # only a damaged file is out of order
            continue
        with suppress(WireError):
            batch = decode_batch(message if isinstance(message, bytes) else b"")
            found.append((sequence, _to_entry(batch, str(boot), offset_us)))
            after = sequence
        if len(found) == count:
            break
    return found


def _to_entry(batch: Batch, boot: str, offset_us: object) -> Entry:
    if batch.placed:
        return Entry(batch.sensor_id, batch.content)
    if isinstance(offset_us, int) and 0 <= batch.content.first_us + offset_us < MAX_TIME_US:
        return Entry(batch.sensor_id, _shift(batch.content, offset_us))
    return Entry(batch.sensor_id, batch.content, boot)


def _shift(content: Run | HeartRates, by_us: int) -> Run | HeartRates:
    if isinstance(content, HeartRates):
        return HeartRates(content.time_us + by_us, content.bpm)
    return replace(content, first_us=content.first_us + by_us, last_us=content.last_us + by_us)
