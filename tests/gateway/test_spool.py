import asyncio
import resource
import shutil
import sqlite3
from contextlib import closing, contextmanager

import pytest

from bodyhub_gateway.config import Config
from bodyhub_gateway.spool import keeper as keeper_module
from bodyhub_gateway.spool import recorder as recorder_module
from bodyhub_gateway.spool.keeper import SpoolKeeper
from bodyhub_shared.errors import BodyhubError
from bodyhub_shared.messages import Receipt
from bodyhub_shared.wire import decode_batch
from tests.support.gateway import entry, eventually
from tests.support.home import MONDAY_US, Time

AMPLE = 10**9


def opened(folder, limit_bytes=AMPLE):
    return closing(SpoolKeeper(folder, limit_bytes))


def add(keeper, numbers, **options):
    return keeper.append([entry(number, **options) for number in numbers], {})


def waiting(keeper, boot="first"):
    page = keeper.use(lambda spool: spool.outgoing(0, 10**6, boot))
    return [decode_batch(message) for message in page.messages.values()]


def slots(keeper):
    return sorted((b.content.first_us - MONDAY_US) // 10_000_000 for b in waiting(keeper))


def mend(keeper):
    while keeper.mend():
        pass


@contextmanager
def files_limited_to(size_bytes):
    """Writes past this size fail, as they do on a full disk."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size_bytes, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def test_only_a_receipt_for_this_spool_removes_a_batch_and_numbers_never_repeat(tmp_path):
    with opened(tmp_path) as keeper:
        spool_id, _ = add(keeper, range(5))
        for name in ("0" * 16, spool_id.hex()):
            assert slots(keeper) == [0, 1, 2, 3, 4]
            receipt = Receipt(spool=name, stored=((1, 2), (5, 9)), rejected=((4, 4),))
            keeper.use(lambda spool, receipt=receipt: spool.confirm(receipt))
    with opened(tmp_path) as keeper:
        assert (slots(keeper), keeper.depth().batches, keeper.depth().rejected) == ([2], 1, 1)
        assert add(keeper, [5]) == (spool_id, [6])


def test_a_power_cut_in_mid_write_keeps_every_earlier_group_whole(tmp_path):
    live, log = tmp_path / "live", "spool.sqlite-wal"
    with opened(live) as keeper:
        assert keeper.use(lambda spool: spool._one("PRAGMA synchronous")) == 2  # fsync each commit
        keeper.append([entry(0), entry(1)], {"hip": "two"})
        synced = (live / log).stat().st_size
        keeper.append([entry(2), entry(3)], {"hip": "four"})
        written = (live / log).read_bytes()
        for cut in range(synced, len(written) - 100, 3001):
            copy = shutil.copytree(live, tmp_path / str(cut))
            (copy / log).write_bytes(written[:cut].ljust(len(written), b"\xff"))
            with opened(copy) as after:
                assert (slots(after), after.bookmark("hip"), after.problems()) == (
                    [0, 1],
                    "two",
                    [],
                )


def test_the_default_limit_holds_30_days_of_two_sensors(tmp_path):
    with opened(tmp_path) as keeper:
        add(keeper, range(720))
        hour_bytes = keeper.depth().size_bytes
    assert 30 * 24 * hour_bytes < Config(broker=None).spool_limit_mb * 1e6


def test_past_the_limit_the_oldest_batches_go_and_are_counted(tmp_path):
    with opened(tmp_path, 200_000) as keeper:
        for first in range(0, 400, 2):
            add(keeper, [first, first + 1])
    with opened(tmp_path, 200_000) as keeper:
        depth = keeper.depth()
        assert slots(keeper) == list(range(depth.dropped, 400))
    assert depth.batches + depth.dropped == 400
    assert 180_000 < depth.size_bytes <= (tmp_path / "spool.sqlite").stat().st_size < 210_000


def test_on_a_nearly_full_disk_the_spool_stops_growing_and_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr(keeper_module, "MEMORY_LIMIT_BYTES", 0)
    with opened(tmp_path) as keeper:
        add(keeper, range(100))
        size_bytes = keeper.depth().size_bytes
        monkeypatch.setattr(keeper_module, "RESERVE_BYTES", 2**62)
        for number in range(100, 300):
            add(keeper, [number])
        assert keeper.use(lambda spool: spool.file_bytes()) < 1.05 * size_bytes
        assert slots(keeper) == list(range(keeper.depth().dropped, 300))
        assert "nearly full" in keeper.problems()[0]


def test_on_a_full_disk_recording_goes_on_in_memory_and_returns_to_disk(tmp_path, now):
    with opened(tmp_path) as keeper:
        with files_limited_to(300_000):
            for first in range(0, 400, 20):
                add(keeper, range(first, first + 20))
                keeper.mend()
            problems, depth, sendable = keeper.problems(), keeper.depth(), slots(keeper)
        assert "disk cannot be written" in problems[0]
        assert (depth.batches, depth.dropped, sendable[-1]) == (400, 0, 399)
        mend(keeper)
        assert keeper.problems() == []
    with opened(tmp_path) as keeper:
        assert slots(keeper) == list(range(400))


def test_a_gateway_starts_on_a_full_disk(tmp_path, now):
    with files_limited_to(1000):
        keeper = SpoolKeeper(tmp_path, AMPLE)
        add(keeper, range(3))
        problems = keeper.problems()
    keeper.close()
    assert "disk cannot be written" in problems[0]
    with opened(tmp_path) as keeper:
        assert (slots(keeper), keeper.problems()) == ([0, 1, 2], [])


@pytest.mark.parametrize(
    ("damage", "at_least"),
    [
        (lambda data: b"\xff" * 100 + data[100:], 0),
        (lambda data: data[:409_600] + b"\xff" * 8192 + data[417_792:], 590),
        (lambda data: data[: len(data) // 2], 280),
    ],
    ids=["header", "two pages", "cut in half"],
)
def test_a_damaged_spool_is_kept_salvaged_and_replaced(tmp_path, damage, at_least):
    with opened(tmp_path) as keeper:
        old_id, _ = add(keeper, range(600))
    damaged = damage((tmp_path / "spool.sqlite").read_bytes())
    (tmp_path / "spool.sqlite").write_bytes(damaged)
    with opened(tmp_path) as keeper:
        waiting(keeper)
        new_id, _ = add(keeper, [600])
        keeper.mend()
        assert "damaged and is kept as damaged-001.sqlite" in keeper.problems()[0]
    with opened(tmp_path) as keeper:  # a restart goes on where the salvage was
        mend(keeper)
        found = slots(keeper)
    assert new_id != old_id
    assert at_least < len(found) == len(set(found))
    assert found[-1] == 600
    assert (tmp_path / "damaged-001.sqlite").read_bytes() == damaged


@pytest.mark.parametrize(
    "garbling",
    [
        "UPDATE state SET last_sequence = -5",
        "UPDATE state SET id = 7, dropped = 'x'",
        "DELETE FROM state",
        "UPDATE boots SET offset_us = 'x'",
        "UPDATE boots SET offset_us = 1 << 60",
        "INSERT INTO bookmarks VALUES ('hip', x'00')",
    ],
)
def test_garbled_values_that_sqlite_does_not_notice_count_as_damage(tmp_path, garbling):
    with opened(tmp_path) as keeper:
        add(keeper, range(3), boot="earlier")
        keeper.place("earlier", 0)
    with closing(sqlite3.connect(tmp_path / "spool.sqlite")) as db, db:
        db.execute(garbling)
    with opened(tmp_path) as keeper:
        mend(keeper)
        assert slots(keeper) == [0, 1, 2]
        assert {batch.placed for batch in waiting(keeper)} == {"boots" not in garbling}
        assert "damaged" in keeper.problems()[0]


async def test_batches_that_come_close_together_are_one_write(tmp_path, monkeypatch):
    keeper, writes = SpoolKeeper(tmp_path, AMPLE), []
    append = keeper.append
    keeper.append = lambda entries, marks: writes.append(len(entries)) or append(entries, marks)
    monkeypatch.setattr(recorder_module, "GROUP_WAIT_S", 3600)
    recorder = recorder_module.Recorder(keeper, Time().clock)
    task = asyncio.create_task(recorder.run())
    await eventually(recorder.is_empty)
    for name in ("hip", "thigh", "ankle"):
        recorder.add(entry(0, name))
        await asyncio.sleep(0.02)
    task.cancel()
    await recorder.close()
    assert [count for count in writes if count] == [3]


def test_a_batch_whose_number_is_damaged_cannot_block_the_rest(tmp_path):
    with opened(tmp_path) as keeper:
        add(keeper, range(3))
    with closing(sqlite3.connect(tmp_path / "spool.sqlite")) as db, db:
        db.execute("UPDATE batches SET message = zeroblob(99) WHERE sequence = 2")
    with opened(tmp_path) as keeper:
        assert (slots(keeper), keeper.depth().dropped) == ([0, 2], 1)


def test_a_spool_from_a_newer_release_is_refused_and_left_alone(tmp_path):
    with closing(sqlite3.connect(tmp_path / "spool.sqlite")) as db:
        db.execute("PRAGMA user_version = 2")
    with pytest.raises(BodyhubError, match="version 2, and this release reads 1"):
        SpoolKeeper(tmp_path, AMPLE)
    assert not list(tmp_path.glob("damaged*"))


def test_two_gateways_cannot_share_a_spool(tmp_path):
    with opened(tmp_path), pytest.raises(BodyhubError, match="Another gateway is using"):
        SpoolKeeper(tmp_path, AMPLE)
