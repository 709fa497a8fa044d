"""A batch that cannot be stored now has a holder until it can."""

import zlib

import pytest
from sqlalchemy import select

from bodyhub_cloud.alerts.kinds import Kind
from bodyhub_cloud.alerts.rules import operator_rules
from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.cli import main
from bodyhub_cloud.core.clock import DAY_US, HOUR_US, now_us
from bodyhub_cloud.core.settings.alerts import AlertSettings
from bodyhub_cloud.fleet import deferrals
from bodyhub_cloud.fleet.deferrals import Cause
from bodyhub_cloud.pipeline.ingest import intake
from bodyhub_cloud.pipeline.ingest.inbox import Message
from bodyhub_cloud.pipeline.ingest.intake import Intake
from bodyhub_cloud.storage.raw import boots, quarantine
from bodyhub_cloud.storage.raw.quarantine import Rejected
from bodyhub_cloud.storage.sql import tables
from bodyhub_shared.messages import encode_message
from bodyhub_shared.topics import Channel
from bodyhub_shared.wire import retime
from tests.support.fleet import heartbeat
from tests.support.pipeline import (
    assert_log_is_that_of_files,
    enrol,
    ingest,
    messages,
    settle,
    simulated_runs,
)

ALL = ((0, 5),)


@pytest.fixture(scope="module")
def runs():
    return simulated_runs((now_us() // HOUR_US - 2) * HOUR_US, [(Activity.WALKING, 1)])


def changed(sent, change):
    return [message._replace(payload=change(message.payload)) for message in sent]


def years_ahead(runs):
    return changed(messages(runs), lambda payload: retime(payload, 999 * DAY_US, placed=True))


def verdicts(stores, sent):
    return [(r.stored, r.rejected, r.deferred) for _, r in ingest(stores, sent).receipts()]


def alerts(stores):
    with stores.database.read() as db:
        found = operator_rules.find(db, AlertSettings(), now_us())
    return [one.detail for one in found if one.kind == Kind.BATCHES_DEFERRED and one.detail]


def quarantined(stores):
    with stores.database.read() as db:
        return set(db.scalars(select(tables.quarantine.c.payload)))


def report(**changes):
    return [Message("kit", Channel.HEALTH, encode_message(heartbeat(**changes)))]


def test_nothing_is_confirmed_while_the_servers_clock_is_behind(any_stores, runs, monkeypatch):
    patient_id, behind_us = enrol(any_stores), now_us() - 3 * DAY_US
    with monkeypatch.context() as patch:
        patch.setattr(intake, "now_us", lambda: behind_us)
        ingest(any_stores, report(time_us=behind_us))  # the last before the machine was paused
        for _ in range(2):
            assert verdicts(any_stores, messages(runs)) == [((), (), ALL)]
            ingest(any_stores, report(time_us=now_us()))
    (detail,) = alerts(any_stores)
    assert "in the future" in detail
    assert verdicts(any_stores, messages(runs)) == [(ALL, (), ())]
    settle(any_stores)
    assert_log_is_that_of_files(any_stores, patient_id, hip=runs)


def test_a_cause_that_befalls_many_gateways_is_one_alert(stores, runs):
    ingest(stores, [years_ahead(runs)[0]._replace(gateway_id=f"kit-{n}") for n in range(9)])
    (detail,) = alerts(stores)
    assert detail.startswith("From 9 gateways. Batches are dated")


@pytest.mark.parametrize("way_out", ["its clock is mended", "an operator"])
def test_a_gateway_that_was_years_ahead_has_a_way_out(stores, runs, way_out):
    sent = years_ahead(runs)
    ingest(stores, sent + report(time_us=now_us(), asked_us=1))  # only an echo of the server's
    assert verdicts(stores, sent) == [((), (), ALL)]
    if way_out == "an operator":
        with stores.database.write() as db:
            deferrals.take_in(db, "kit", Cause.FUTURE)
    else:
        ingest(stores, report(time_us=now_us()))
    assert verdicts(stores, sent) == [(ALL, (), ())]
    with stores.database.read() as db:
        assert boots.unplaced_counts(db) == {"kit": 6}
    assert alerts(stores) == []


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda payload: b"\x02" + payload[1:], "format version 2"),
        (lambda payload: sealed(payload[:13] + b"\x40" + payload[14:-4]), "unknown flags"),
    ],
)
def test_a_newer_format_waits_unless_it_is_taken_in(stores, runs, change, words):
    enrol(stores)
    sent = changed(messages(runs), change)
    assert verdicts(stores, sent) == [((), (), ALL)]
    assert (words in alerts(stores)[0], quarantined(stores)) == (True, set())
    with stores.database.write() as db:
        deferrals.take_in(db, "kit", Cause.NEWER_FORMAT)
    assert verdicts(stores, sent) == [((), ALL, ())]
    assert quarantined(stores) == {message.payload for message in sent}


def sealed(body):
    return body + zlib.crc32(body).to_bytes(4, "little")


def test_a_sensor_past_the_limit_waits_and_holds_up_no_other(stores, runs, monkeypatch):
    monkeypatch.setattr(intake, "MAX_SENSORS_PER_GATEWAY", 2)
    sent = [messages(runs[:1], sensor_id=f"s{n}", first=n)[0] for n in range(6)]
    assert verdicts(stores, sent) == [(((0, 1),), (), ()), ((), (), ((2, 5),))]
    assert "2 sensors" in alerts(stores)[0]


def test_a_full_quarantine_drops_nothing_that_it_confirmed(any_stores, runs, monkeypatch):
    monkeypatch.setattr(quarantine, "MAX_QUARANTINED_PER_GATEWAY", 4)
    cut = changed(messages(runs), lambda payload: payload[:-9])
    for _ in range(2):
        sent = [*cut, Message("kit", Channel.HEALTH, b"junk")]
        assert verdicts(any_stores, sent) == [((), ((0, 3),), ()), ((), (), ((4, 5),))]
    assert "quarantine is full" in alerts(any_stores)[0]
    with any_stores.database.write() as db:
        quarantine.put_in_quarantine(db, [Rejected("kit", b"the only copy", "Damaged")])
    assert quarantined(any_stores) == {b"the only copy", *(one.payload for one in cut[:4])}
    with any_stores.database.write() as db:
        assert quarantine.discard(db, "kit") == 5
    assert verdicts(any_stores, cut[4:]) == [((), ((4, 5),), ())]


def fill_quarantine(stores, payloads):
    with stores.database.write() as db:
        quarantine.put_in_quarantine(db, [Rejected("kit", one, "Earlier") for one in payloads])


def test_a_replay_stores_what_it_can_and_keeps_the_rest(any_stores, runs, monkeypatch):
    monkeypatch.setattr(intake, "_REPLAYED_AT_ONCE", 3)
    patient_id, stuck = enrol(any_stores), [b"junk", years_ahead(runs)[0].payload]
    fill_quarantine(any_stores, stuck + [message.payload for message in messages(runs)])
    again = Intake(any_stores.database, future_limit_s=86_400)
    assert (again.replay("other"), again.replay()) == ((0, 0), (6, 2))
    assert quarantined(any_stores) == set(stuck)
    settle(any_stores)
    assert_log_is_that_of_files(any_stores, patient_id, hip=runs)


def test_the_commands(stores, settings, runs, monkeypatch, capsys):
    monkeypatch.setenv("BODYHUB_DATA_DIR", str(settings.data_dir))
    enrol(stores)
    ingest(stores, years_ahead(runs))
    fill_quarantine(stores, [b"junk", years_ahead(runs)[0].payload])
    for words, status, said in (
        ("list", 0, "kit: deferred (future)"),
        ("replay", 0, "Stored 0 batches. Still in quarantine: 2"),
        ("take-in kti future", 2, "No gateway has that id"),
        ("take-in kit future", 0, "For a day"),
        ("replay kit", 0, "Stored 1 batch. Still in quarantine: 1"),
        ("discard kit", 2, "would delete 1 message"),
        ("discard kit --yes", 0, "Deleted 1 message"),
    ):
        assert main(["intake", *words.split()]) == status
        assert said in "".join(capsys.readouterr())
