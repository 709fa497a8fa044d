"""Reads what is left of a damaged spool, without changing it."""

import sqlite3
from contextlib import closing
from pathlib import Path

from bodyhub_gateway.sensors import Entry
from bodyhub_gateway.spool.database import read_entries

# A damaged leaf page hides a few batches, a damaged inner page some hundreds. Steps grow so that
# each search is short, and loses at most an eighth more than the damage did.
_STEP_GROWTH = 8
_MAX_SEQUENCE = 2**32


def salvage(path: Path, after: int, count: int) -> list[tuple[int, Entry]]:
    """Up to `count` sound batches that follow `after`; none when there are no more."""
    try:
        db = sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", uri=True)
    except sqlite3.Error:
        return []
    with closing(db):
        db.text_factory = lambda raw: raw.decode(errors="replace")
        skipped = 0
        while after + skipped < _MAX_SEQUENCE:
            try:
                # Without this, SQLite refuses a file that is shorter than its header says.
                db.execute("PRAGMA writable_schema = ON")
                return read_entries(db, after + skipped, count)
            except (sqlite3.Error, UnicodeError):
                if count > 1:
                    count //= 2
                else:
                    skipped += 1 + skipped // _STEP_GROWTH
    return []
