"""A server whose clock is ahead or behind, and is then mended."""

import time
from types import SimpleNamespace

import pytest
from sqlalchemy import event, insert, select

from bodyhub_cloud.alerts import register, transitions
from bodyhub_cloud.alerts.delivery import outbox
from bodyhub_cloud.alerts.engine import check_fleet
from bodyhub_cloud.alerts.kinds import Audience, Kind
from bodyhub_cloud.alerts.register import Finding, Search
from bodyhub_cloud.alerts.rules import operator_rules
from bodyhub_cloud.clinic import erasure
from bodyhub_cloud.clinic.accounts import audit, login, sessions, users
from bodyhub_cloud.clinic.accounts.roles import Role
from bodyhub_cloud.core import clock
from bodyhub_cloud.core.clock import DAY_US, HOUR_US, MINUTE_US, now_us
from bodyhub_cloud.core.errors import ConflictError
from bodyhub_cloud.core.settings import Settings
from bodyhub_cloud.core.settings.alerts import AlertSettings
from bodyhub_cloud.core.settings.web import WebSettings
from bodyhub_cloud.fleet import kits
from bodyhub_cloud.pipeline import retention
from bodyhub_cloud.pipeline.dispatch.dispatcher import Dispatcher
from bodyhub_cloud.pipeline.imports import ledger
from bodyhub_cloud.pipeline.ingest.inbox import Message
from bodyhub_cloud.storage.log import Series
from bodyhub_cloud.storage.sql import tables
from bodyhub_cloud.storage.stores import Stores
from bodyhub_cloud.storage.work import pauses, pending
from bodyhub_shared.placements import Placement
from bodyhub_shared.topics import Channel
from tests.support import fleet
from tests.support.corrections import change, count, days_ago, doing
from tests.support.pipeline import enrol, ingest, messages, settle

YEAR_US = 365 * DAY_US
WALK = doing(days_ago(1))
UNDATED = [
    *messages(doing(30_000_000), placed=False),
    Message("kit", Channel.BATCH, b"not a batch"),
]


@pytest.fixture
def turn(monkeypatch):
    """Sets by how much the server's clock is ahead of this machine's."""

    def to(ahead_us):
        turned = SimpleNamespace(time_ns=lambda: time.time_ns() + ahead_us * 1000)
        monkeypatch.setattr(clock, "time", turned)

    return to


def walked(stores):
    patient_id = enrol(stores)
    ingest(stores, messages(WALK))
    settle(stores)
    return patient_id


def kept(stores, settings=None):
    """How many raw batches a pass of retention leaves."""
    list(retention.expire(stores, settings or Settings(), now_us()))
    return count(stores, tables.raw_batches)


def tell(stores, name, behind_us, **more):
    fleet.report(stores, name, now_us(), time_us=now_us() - behind_us, **more)


def findings(stores):
    with stores.database.read() as db:
        return {
            one.kind for one in operator_rules.find(db, AlertSettings(), now_us()) if one.detail
        }


def is_held(stores):
    return "retention_held" in findings(stores)


@pytest.mark.parametrize(("with_ntp", "echoing"), [(0, 0), (0, 1), (5, 1), (1, 5)])
def test_a_clock_that_jumps_ahead_expires_nothing_and_the_operator_is_told(
    settings, turn, with_ntp, echoing
):
    settings = settings.model_copy(update={"epoch_retention_days": 90})
    with Stores.open(settings) as stores:
        stores.migrate()
        patient_id = walked(stores)
        turn(YEAR_US)
        for number in range(with_ntp):
            tell(stores, f"ntp-{number}", YEAR_US)
        for number in range(echoing):
            tell(stores, f"echo-{number}", 0, asked_us=5)
        assert (kept(stores, settings), is_held(stores)) == (len(WALK), True)
        assert len(stores.log.read(Series.EPOCHS, patient_id))
        turn(0)
        assert (kept(stores, settings), is_held(stores)) == (len(WALK), False)


def test_one_gateway_that_is_as_wrong_does_not_outvote_the_others(any_stores, turn):
    walked(any_stores)
    turn(YEAR_US)
    for name, behind_us in (("a", YEAR_US), ("b", YEAR_US), ("c", 0)):
        tell(any_stores, name, behind_us)
    assert kept(any_stores) == len(WALK)


def test_a_clock_is_not_believed_for_as_long_as_gateways_contradict_it(stores, turn):
    walked(stores)
    for days in range(0, 20, 2):
        turn(YEAR_US + days * DAY_US)
        assert kept(stores) == len(WALK), "they need not be heard at every pass"
        tell(stores, "kit", YEAR_US)
        assert kept(stores) == len(WALK)


def test_a_clinic_that_was_switched_off_expires_once_a_gateway_vouches(stores, turn):
    walked(stores)
    turn(40 * DAY_US)
    assert kept(stores) == len(WALK)
    tell(stores, "kit", 0)
    assert (kept(stores), is_held(stores)) == (0, False)


def test_a_clinic_without_gateways_expires_after_a_week_of_warning(stores, turn):
    walked(stores)
    for days in range(40, 47):
        turn(days * DAY_US)
        assert (kept(stores), is_held(stores)) == (len(WALK), True)
    turn(47 * DAY_US + HOUR_US)
    assert (kept(stores), is_held(stores)) == (0, False)


def test_a_server_that_is_on_for_moments_expires_in_the_end(stores, turn):
    walked(stores)
    left = []
    for weeks in range(1, 14):
        turn(weeks * 7 * DAY_US)
        left.append(kept(stores))
    assert (left[5], left[-1]) == (len(WALK), 0)


def test_a_weekend_switched_off_holds_nothing_back(stores, turn):
    walked(stores)
    turn(64 * HOUR_US)
    assert not is_held(stores)


def test_what_has_no_date_gets_its_full_time_after_a_clock_that_was_behind(any_stores, turn):
    turn(-60 * DAY_US)
    ingest(any_stores, UNDATED)
    settle(any_stores)
    left = {}
    for days in range(0, 33, 2):
        turn(days * DAY_US)
        tell(any_stores, "kit", 0)
        left[days] = kept(any_stores) + count(any_stores, tables.quarantine)
    assert (left[0], left[28], left[32]) == (len(UNDATED), len(UNDATED), 0)


def test_what_arrived_while_the_clock_was_ahead_expires_too(stores, turn):
    turn(YEAR_US)
    ingest(stores, UNDATED + messages(doing(days_ago(40)), first=100))
    settle(stores)
    for days in range(0, 33, 2):
        turn(days * DAY_US)
        tell(stores, "kit", 0)
        left = kept(stores) + count(stores, tables.quarantine)
        assert left or days > 28
    assert not left


@pytest.mark.parametrize("since_installing", [False, True])
def test_a_clock_that_is_ahead_keeps_no_fresh_epoch_out_of_influxdb(
    production_settings, turn, since_installing
):
    with Stores.open(production_settings.model_copy(update={"epoch_retention_days": 90})) as stores:
        stores.migrate()
        if not since_installing:
            settle(stores)
        turn(YEAR_US)
        if since_installing:
            tell(stores, "kit", YEAR_US)
        assert len(stores.log.read(Series.EPOCHS, walked(stores))) == 24


def test_retention_does_not_read_the_batches_that_stay(stores, monkeypatch):
    monkeypatch.setattr(retention, "system_is_synchronised", lambda: True, raising=False)
    walked(stores)
    with stores.database.write() as db:
        row = db.execute(select(tables.raw_batches)).first()._asdict()
        rows = [row | {"first_us": days_ago(9) + number} for number in range(20_000)]
        db.execute(insert(tables.raw_batches), rows)
    thousands = []

    @event.listens_for(stores.database.engine, "checkout")
    def count_instructions(connection, *_):
        connection.set_progress_handler(lambda: thousands.append(1), 1000)

    list(retention.expire(stores, Settings(), now_us()))
    assert len(thousands) < 10


@pytest.mark.parametrize("leased", [False, True])
def test_work_from_while_the_clock_was_ahead_is_done(any_stores, turn, leased):
    patient_id = enrol(any_stores)
    settle(any_stores)
    turn(YEAR_US)
    ingest(any_stores, messages(WALK))
    lost = Dispatcher(any_stores.database, Settings(analysis_delay_s=0 if leased else 9), print)
    assert lost.tick() == leased
    turn(0)
    lost.tick()
    turn(10 * MINUTE_US)
    assert Kind.PIPELINE_LATE in findings(any_stores)
    settle(any_stores)
    assert len(any_stores.log.read(Series.EPOCHS, patient_id)) == 24


def test_a_dead_backup_s_pause_and_a_dead_worker_s_lease_hold_nothing_up(stores, turn, monkeypatch):
    turn(YEAR_US)
    with stores.database.write() as db:
        db.execute(insert(tables.pauses).values(holder="dead", until_us=now_us() + MINUTE_US))
        pending.mark(db, "p", pending.Stage.CLEAR)
        pending.lease(db, pending.due(db, [pending.Stage.CLEAR], limit=1), "dead", MINUTE_US)
    turn(0)
    with stores.database.read() as db:
        assert not pauses.is_paused(db)
    monkeypatch.setattr(pauses, "time", SimpleNamespace(sleep=lambda _: pytest.fail("It waits")))
    with pauses.clearing_paused(stores.database, 60), stores.database.read() as db:
        assert pauses.is_paused(db)


def test_alerts_open_and_are_sent_though_their_timers_were_set_ahead(stores, turn):
    def check():
        with stores.database.write() as db:
            transitions.apply(db, [Finding(Kind.TEST, detail="Test")], AlertSettings(), now_us())

    def claim():
        with stores.database.write() as db:
            to = outbox.Destination.OPERATOR_EMAIL
            return len(outbox.claim(db, to, now_us(), limit=9, lease_us=MINUTE_US))

    for ahead_us in (YEAR_US, 0, 3 * MINUTE_US):
        turn(ahead_us)
        check()
    turn(YEAR_US)
    assert (claim(), claim()) == (1, 0)
    turn(0)
    assert (claim(), claim()) == (1, 0)


def test_a_jump_drops_no_closed_alert_and_no_notification(stores, turn):
    with stores.database.write() as db:
        opened = register.open_all(db, [Finding(Kind.TEST, detail="Test")], now_us())
        register.close_all(db, opened, now_us())
    settle(stores)
    turn(2 * YEAR_US)
    check_fleet(stores.database, AlertSettings(), [outbox.Destination.OPERATOR_EMAIL], now_us())
    with stores.database.read() as db:
        assert register.count(db, Search(Audience.OPERATOR, closed=True)) == 1
        assert [queue.waiting for queue in outbox.queues(db).values()] == [2]


def test_what_was_last_heard_in_the_future_does_not_count_as_alive(stores, turn):
    with stores.database.write() as db:
        fleet.issue_kit(db, "kit-1", days_ago(9))
    patient_id = enrol(stores)
    turn(YEAR_US)
    tell(stores, "kit-1", 0)
    with stores.database.write() as db:
        ledger.start(db, patient_id, Placement.HIP, "a.csv")
    turn(0)
    with stores.database.read() as db:
        assert not kits.kit(db, "kit-1", now_us()).is_online(now_us())
        silent = operator_rules.find(db, AlertSettings(), now_us())
        assert any(one.detail for one in silent if one.subject.gateway_id == "kit-1")
        assert ledger.find(db, patient_id)[0].state is ledger.State.FAILED


def test_no_lock_out_session_or_audit_entry_lasts_until_a_wrong_date_comes(stores, turn):
    password, act = "a long enough password", audit.Act("ann", "read", change=False)
    patient_id = enrol(stores)
    change(stores, users.create, "ann", Role.ADMINISTRATOR, password)
    turn(YEAR_US)
    for _ in range(login.PER_ACCOUNT_AND_ADDRESS):
        login.check_password(stores.database, "ann", "wrong", "here")
    with stores.database.write() as db:
        secret = sessions.start(db, "ann")
        audit.record(db, act, patient_id)
    turn(0)
    assert login.check_password(stores.database, "ann", password, "here")
    with stores.database.read() as db:
        assert sessions.identify(db, secret, WebSettings().session_lifetime) is None
        assert audit.not_lately_recorded(db, act, [patient_id]) == {patient_id}


@pytest.mark.parametrize("ahead_us", [YEAR_US, -YEAR_US])
def test_no_erasure_is_dated_by_a_clock_that_the_gateways_contradict(stores, turn, ahead_us):
    wearer, kitless = walked(stores), enrol(stores, placements=())
    turn(ahead_us)
    tell(stores, "kit", ahead_us)
    with stores.database.read() as db:
        erasure.check_spares_others(db, stores.log, kitless)
        with pytest.raises(ConflictError, match="clock"):
            erasure.check_spares_others(db, stores.log, wearer)


@pytest.mark.parametrize("mended_by", ["retention", "dispatcher"])
def test_an_erasure_dated_ahead_does_not_shut_out_the_next_wearer(stores, turn, mended_by):
    patient_id = walked(stores)
    turn(YEAR_US)
    change(stores, erasure.erase_patient, patient_id)
    turn(0)
    tell(stores, "kit", 0)
    (kept if mended_by == "retention" else settle)(stores)
    assert count(stores, tables.raw_batches) == 0
    turn(HOUR_US)
    theirs = doing(now_us() - 10 * MINUTE_US)
    ingest(stores, messages(WALK + theirs))
    assert count(stores, tables.raw_batches) == len(theirs)
