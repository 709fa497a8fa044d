"""Data from a gateway that had no NTP: timed by the cloud, or else placed by hand."""

from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from sqlalchemy import select, update

from bodyhub_cloud.alerts.kinds import Kind
from bodyhub_cloud.alerts.rules import operator_rules
from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.cli import main
from bodyhub_cloud.clinic import assignments, erasure, patients
from bodyhub_cloud.core.clock import DAY_US, HOUR_US, MINUTE_US, now_us, to_datetime
from bodyhub_cloud.core.errors import ConflictError, InvalidError, NotFoundError
from bodyhub_cloud.core.settings.alerts import AlertSettings
from bodyhub_cloud.fleet import kits
from bodyhub_cloud.pipeline.ingest import placing, service
from bodyhub_cloud.pipeline.ingest.inbox import Message
from bodyhub_cloud.storage.log import Series
from bodyhub_cloud.storage.raw import boots
from bodyhub_cloud.storage.sql import tables
from bodyhub_gateway.clock import MAX_ROUND_TRIP_US, HostClock
from bodyhub_gateway.sensors import Entry
from bodyhub_gateway.spool.database import SpoolDatabase
from bodyhub_shared.placements import Placement
from bodyhub_shared.samples import HeartRates
from bodyhub_shared.topics import Channel
from tests.support.corrections import count, days_ago, doing, expire_at, expire_samples
from tests.support.gateway import Feed, entry, eventually, running, write_config
from tests.support.pipeline import (
    assert_log_is_that_of_files,
    enrol,
    ingest,
    ingesting,
    messages,
    settle,
    simulated_runs,
)
from tests.support.servers import mosquitto

THEN_US = (now_us() // DAY_US - 3) * DAY_US
FIRST = "0000000000000000-0"


@pytest.fixture(scope="module")
def walk():
    """A minute of it, on a boot's clock."""
    return simulated_runs(MINUTE_US, [(Activity.WALKING, 1)])


def at(start_us, runs):
    by_us = start_us - runs[0].first_us
    return [replace(r, first_us=r.first_us + by_us, last_us=r.last_us + by_us) for r in runs]


def found(stores):
    with stores.database.read() as db:
        return boots.find(db, "kit")


def place(stores, start_us, boot_id=FIRST):
    with stores.database.write() as db:
        placing.place(db, stores.log, "kit", boot_id, start_us)
    settle(stores)


def raw(stores):
    column = tables.raw_batches.c
    with stores.database.read() as db:
        return set(db.execute(select(column.first_us, column.placed, column.payload)).all())


def alerts(stores):
    with stores.database.read() as db:
        findings = operator_rules.find(db, AlertSettings(), now_us())
    return [one.detail for one in findings if one.kind == Kind.DATA_UNPLACED]


@pytest.mark.parametrize(
    ("clock", "has_ntp", "tells"),
    [("ntp", True, True), ("trusted", False, True), ("ntp", False, False)],
)
async def test_a_gateway_takes_the_time_from_a_cloud_that_knows_it(
    stores, settings, tmp_path, monkeypatch, caplog, clock, has_ntp, tells
):
    monkeypatch.setattr(service, "system_is_synchronised", lambda: has_ntp)
    monkeypatch.setattr(service, "_RETRY_S", 0)
    pi = HostClock("boot", lambda: False, read_system_us=lambda: now_us() - 9 * DAY_US)
    taken_us, feed = now_us(), Feed([entry(0, origin_us=pi.boot_us(), boot="boot")])
    with mosquitto(tmp_path) as broker:
        own = settings.model_copy(update={"mqtt_port": broker.port, "clock": clock})
        with ingesting(own, stores.database) as cloud:
            await eventually(lambda: cloud.subscribed)
            async with running(write_config(tmp_path, broker.port), feed, clock=pi):
                await eventually(lambda: raw(stores) or "BODYHUB_CLOCK" in caplog.text)
    assert (pi.offset_us is not None) == tells
    assert [(placed, abs(us - taken_us) < MAX_ROUND_TRIP_US) for us, placed, _ in raw(stores)] == (
        [(True, True)] if tells else []
    )


def test_a_boot_is_alerted_placed_corrected_and_taken_back(any_stores, walk):
    stores = any_stores
    with stores.database.write() as db:
        first, second = enrol_in_turn(db)
    sent = messages(walk, placed=False)
    ingest(stores, sent)
    unplaced = raw(stores)
    assert alerts(stores) == ["6 batches cannot be filed under any day."]

    place(stores, THEN_US - HOUR_US)
    assert_log_is_that_of_files(stores, first, hip=at(THEN_US - HOUR_US, walk))
    ingest(stores, sent)  # as after a lost receipt
    assert (alerts(stores), len(raw(stores))) == ([], 6)

    for start_us in (THEN_US + HOUR_US, THEN_US + HOUR_US + 20_000_000):
        place(stores, start_us)
        assert_log_is_that_of_files(stores, second, hip=at(start_us, walk))
    place(stores, None)
    assert [len(stores.log.read(Series.EPOCHS, one)) for one in (first, second)] == [0, 0]
    assert (raw(stores), len(alerts(stores))) == (unplaced, 1)


def enrol_in_turn(db):
    """Two patients, of whom the first hands the kit to the second at THEN_US."""
    ids = [patients.enrol(db, name="Test patient").id for _ in range(2)]
    assignments.assign(db, ids[0], "kit", "hip", Placement.HIP, 0, THEN_US)
    assignments.assign(db, ids[1], "kit", "hip", Placement.HIP, THEN_US)
    return ids


def test_a_placing_that_cannot_be_right_changes_nothing(any_stores, walk):
    stores = any_stores
    with stores.database.write() as db:
        erasure.erase_patient(db, enrol_in_turn(db)[0])
    ingest(stores, messages(at(THEN_US + DAY_US, walk), sensor_id="thigh", first=50))
    ingest(stores, messages(at(THEN_US + HOUR_US, walk)))
    with stores.database.write() as db:  # unplaced data that an erasure has left alone
        hip = tables.raw_batches.c.first_us < THEN_US + DAY_US
        db.execute(update(tables.raw_batches).where(hip).values(placed=False))
    place(stores, THEN_US + 2 * HOUR_US)
    before = raw(stores)
    for start_us, error, words in (
        (now_us() - 1, InvalidError, "future"),
        (THEN_US + DAY_US - 30_000_000, ConflictError, "other data"),
        (THEN_US - 30_000_000, ConflictError, "erased"),
    ):
        with pytest.raises(error, match=words):
            place(stores, start_us)
    with pytest.raises(NotFoundError):
        place(stores, THEN_US, "another")
    assert raw(stores) == before


def test_a_boot_stays_between_the_dated_data_before_and_after_it(stores, walk):
    after_us, before_us = THEN_US + 8 * HOUR_US, THEN_US + 18 * HOUR_US
    ingest(stores, messages(walk, placed=False, first=500))
    ingest(stores, messages(at(after_us - MINUTE_US, walk)))
    boot_id = found(stores)[0].id
    with pytest.raises(ConflictError, match=r"ran after [^,]*, 0[78]:\d\d UTC, "):
        place(stores, THEN_US - DAY_US, boot_id)
    ingest(stores, messages(at(before_us, walk), first=1000))
    for right_us in (after_us + HOUR_US, before_us + 2 * MINUTE_US):  # clocks differ a little
        before = raw(stores)
        for wrong_us in (THEN_US - DAY_US, before_us + HOUR_US):
            with pytest.raises(ConflictError, match=r"ran after .* and before .*18:00 UTC"):
                place(stores, wrong_us, boot_id)
        assert raw(stores) == before
        place(stores, right_us, boot_id)
        assert found(stores)[0].span[0] == right_us


def test_a_damaged_batch_does_not_keep_its_boot_from_being_placed(stores, walk):
    ingest(stores, sent := messages(walk, placed=False))
    with stores.database.write() as db:
        third = tables.raw_batches.c.payload == sent[2].payload
        db.execute(update(tables.raw_batches).where(third).values(payload=sent[2].payload[:-1]))
    place(stores, THEN_US)
    with stores.database.read() as db:
        assert (kits.quarantine_counts(db), len(raw(stores))) == ({"kit": 1}, 5)


def test_overlapping_boots_of_an_earlier_gateway_are_told_apart(any_stores, walk):
    """It numbers them without a gap. Each boot has two sensors, and one with a heart rate."""
    sent = messages(at(THEN_US, walk))
    for start_us in (MINUTE_US, MINUTE_US + 1000, 90_002_000):
        for run in at(start_us, walk) + at(start_us + 2 * HOUR_US, walk[:1]):
            pulse = HeartRates(np.array([run.first_us - 500]), np.array([70], np.uint8))
            for name, content in (("hip", run), ("thigh", run), ("hip", pulse)):
                sent += messages([content], sensor_id=name, placed=False, first=len(sent))
    sent += messages(at(THEN_US + DAY_US, walk), first=len(sent))
    ingest(any_stores, sent[::-1])
    assert [len(boot.batches) for boot in found(any_stores)] == [21, 21, 21]
    place(any_stores, THEN_US + 5 * HOUR_US, found(any_stores)[1].id)
    first, second, _ = found(any_stores)
    assert (first.shift_us, second.span[0]) == (None, THEN_US + 5 * HOUR_US)
    with any_stores.database.read() as db:
        after_us, before_us = boots.bounds(db, first)[:2]
    assert after_us == at(THEN_US, walk)[-1].last_us
    assert 0 <= before_us - second.span[0] < 1000


def test_boots_whose_times_happen_to_follow_each_other_are_told_apart(stores, walk, tmp_path):
    for boot, part in (("one", walk[:2]), ("one", walk[2:4]), ("two", walk[4:])):
        with closing(SpoolDatabase(tmp_path / "spool")) as spool:
            spool.append([Entry("hip", run, boot) for run in part], {}, 10**9)
            page = spool.outgoing(0, 99, "three")
    ingest(stores, [Message("kit", Channel.BATCH, one) for one in page.messages.values()])
    assert [len(boot.batches) for boot in found(stores)] == [4, 2]


def test_the_commands(stores, settings, walk, monkeypatch, capsys):
    monkeypatch.setenv("BODYHUB_DATA_DIR", str(settings.data_dir))
    ingest(stores, messages(walk, placed=False))
    start = f"{to_datetime(THEN_US):%Y-%m-%d}T09:00+01:00"
    for words, status, said in (
        (f"place kit {FIRST} {start}", 2, "would change up to 2 days"),
        ("list", 0, f"kit: boot {FIRST} is unplaced"),
        (f"place kit {FIRST} {start} --yes", 0, "08:00 UTC"),
        ("list", 0, "is placed at"),
        (f"take-back kit {FIRST} --yes", 0, "Taken back"),
        (f"take-back kit {FIRST} --yes", 2, "is not placed"),
    ):
        assert main(["intake", *words.split()]) == status
        assert said in "".join(capsys.readouterr())


@pytest.mark.parametrize("yes", [[], ["--yes"]])
def test_the_command_says_whose_log_a_boot_goes_to(
    stores, settings, walk, monkeypatch, capsys, yes
):
    monkeypatch.setenv("BODYHUB_DATA_DIR", str(settings.data_dir))
    patient_id = enrol(stores, start_us=THEN_US)
    ingest(stores, messages(walk, placed=False))
    for start_us, said in ((THEN_US - 365 * DAY_US, "nobody had"), (THEN_US, patient_id)):
        main(["intake", "place", "kit", FIRST, to_datetime(start_us).isoformat(), *yes])
        assert said in capsys.readouterr().err


def test_a_boot_cannot_be_placed_over_epochs_whose_samples_have_expired(stores, walk):
    patient_id, old = enrol(stores), doing(days_ago(40), Activity.SITTING)
    ingest(stores, messages(old, spool_id=b"previous"))
    settle(stores)
    expire_samples(stores)
    ingest(stores, messages(walk, placed=False))
    with pytest.raises(ConflictError, match="other data"):
        place(stores, days_ago(40))
    for start_us in (
        days_ago(39),
        days_ago(39) + 20_000_000,
        None,
    ):  # the second overlaps the first
        place(stores, start_us)
    assert_log_is_that_of_files(stores, patient_id, hip=old)
    assert count(stores, tables.shelved_rows) == count(stores, tables.retractions) == 0


def test_a_batch_dated_years_ahead_expires_by_its_arrival(stores, settings, walk):
    ingest(stores, messages(at(now_us() + 900 * DAY_US, walk), placed=False))
    expire_at(stores, settings, now_us() + 40 * DAY_US)
    assert raw(stores) == set()


def test_another_sensors_dated_data_bounds_a_boot(stores, walk):
    ingest(stores, messages(at(THEN_US, walk)))
    ingest(stores, messages(walk, sensor_id="thigh", placed=False, first=100))
    (boot,) = found(stores)
    with pytest.raises(ConflictError, match="going by the order"):
        place(stores, THEN_US - 365 * DAY_US, boot.id)
    place(stores, THEN_US + DAY_US, boot.id)
