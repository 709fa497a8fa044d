import msgspec
import pytest
from sqlalchemy import delete, func, select, update

from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.fleet import health, sensors
from bodyhub_cloud.pipeline.ingest import inbox
from bodyhub_cloud.pipeline.ingest.inbox import Inbox, Message
from bodyhub_cloud.pipeline.ingest.intake import Intake
from bodyhub_cloud.storage.log import Series
from bodyhub_cloud.storage.sql import tables
from bodyhub_shared.messages import Health, SensorHealth, encode_message
from bodyhub_shared.topics import Channel
from tests.support.pipeline import enrol, ingest, messages, settle, simulated_runs

START_US = 1_767_268_800_000_000


@pytest.fixture(scope="module")
def runs():
    return simulated_runs(START_US, [(Activity.WALKING, 1)])


def count(stores, table):
    with stores.database.read() as db:
        return db.scalar(select(func.count()).select_from(table))


def test_a_repeat_is_confirmed_again_and_stored_once(any_stores, runs):
    for _ in range(2):
        ((gateway_id, receipt),) = ingest(any_stores, messages(runs) * 2).receipts()
        assert (gateway_id, receipt.spool, receipt.stored) == ("kit", "00" * 8, ((0, 5),))
    ((_, receipt),) = ingest(any_stores, messages(runs, spool_id=b"salvaged")).receipts()
    assert (receipt.spool, receipt.stored) == (b"salvaged".hex(), ((0, 5),))
    assert count(any_stores, tables.raw_batches) == 6
    assert count(any_stores, tables.arrivals) == 1


def test_what_cannot_be_read_is_quarantined_and_holds_up_nothing(any_stores, runs):
    good = messages(runs)
    good[2] = good[2]._replace(payload=good[2].payload[:-9])
    junk = [Message("kit", Channel.BATCH, b"?"), Message("kit", Channel.HEALTH, b"{" * 40)]
    for _ in range(2):
        receipts = list(ingest(any_stores, good + junk).receipts())
    assert [(name, one.stored, one.rejected) for name, one in receipts] == [
        ("kit", ((0, 1), (3, 5)), ()),
        ("kit", (), ((2, 2),)),
    ]
    with any_stores.database.read() as db:
        kept = {row.payload: row.reason for row in db.execute(select(tables.quarantine))}
    assert len(kept) == 3
    assert "checksum" in kept[good[2].payload]


def test_data_follows_its_sensor_when_a_rewound_database_reuses_the_id(any_stores, runs):
    intake = Intake(any_stores.database, future_limit_s=86_400)
    intake.commit(messages(runs[:1], "walker"))
    with any_stores.database.write() as db:
        db.execute(delete(tables.raw_batches))
        db.execute(delete(tables.arrivals))
        db.execute(update(tables.sensors).values(gateway_id="silent"))
    silent, walker = enrol(any_stores, "silent"), enrol(any_stores, "walker")
    intake.commit(messages(runs, "walker"))
    settle(any_stores)
    assert [len(any_stores.log.read(Series.EPOCHS, one)) for one in (silent, walker)] == [0, 12]


def test_a_gateway_cannot_speak_for_anothers_sensor(stores, runs):
    patient_id = enrol(stores, "kit")
    ingest(stores, messages(runs, "other"))
    settle(stores)
    assert not len(stores.log.read(Series.EPOCHS, patient_id))


def test_health_is_stored_and_a_last_will_only_turns_it_offline(any_stores):
    sensor = SensorHealth(id="hip", make="polar", link="streaming", battery_percent=41)
    will = Health(online=False, software="1", uptime_s=0, clock="unknown")
    beat = msgspec.structs.replace(will, online=True, uptime_s=900, sensors=(sensor,))
    for report in (beat, will):
        ingest(any_stores, [Message("kit", Channel.HEALTH, encode_message(report))])
    with any_stores.database.read() as db:
        assert health.latest(db)["kit"].health == msgspec.structs.replace(beat, online=False)
        assert [one.health.online for one in health.history(db, "kit", 0)] == [True, False]
        assert list(sensors.sensors_of(db, ["kit"])) == [("kit", "hip")]


def test_a_flood_waits_its_turn_and_is_refused_past_its_limit():
    waiting = Inbox()
    flood = [waiting.put(Message("loud", Channel.BATCH, b"x")) for _ in range(3000)]
    assert sum(flood) == inbox.MAX_WAITING_PER_GATEWAY
    assert waiting.put(Message("quiet", Channel.BATCH, b"x"))
    assert not waiting.put(Message("huge", Channel.BATCH, bytes(inbox.MAX_BYTES_PER_GATEWAY + 1)))
    assert [m.gateway_id for m in waiting.take(per_gateway=2, limit=2)] == ["loud", "loud"]
    assert [m.gateway_id for m in waiting.take(per_gateway=2, limit=9)] == ["quiet", "loud", "loud"]
