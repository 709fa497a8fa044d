"""The engine against stored health reports, on a clock that the tests turn."""

import pytest
from sqlalchemy import delete, insert, update

from bodyhub_cloud.alerts import register
from bodyhub_cloud.alerts.engine import check_fleet
from bodyhub_cloud.alerts.kinds import Audience, Kind
from bodyhub_cloud.alerts.register import Search
from bodyhub_cloud.clinic import assignments
from bodyhub_cloud.core.clock import DAY_US, HOUR_US, MINUTE_US, now_us
from bodyhub_cloud.core.settings.alerts import AlertSettings
from bodyhub_cloud.fleet import gateways, health
from bodyhub_cloud.storage.raw import quarantine
from bodyhub_cloud.storage.raw.quarantine import Rejected
from bodyhub_cloud.storage.sql import tables
from tests.support.fleet import heartbeat, issue_kit, logging_sensor, report, sensor_health

SETTINGS = AlertSettings()


class Fleet:
    def __init__(self, stores, size=1):
        self.stores = stores
        self.time_us = now_us()
        self.names = [f"kit-{number}" for number in range(size)]
        with stores.database.write() as db:
            self.assignments = [
                issue_kit(db, name, self.time_us - 9 * DAY_US) for name in self.names
            ]
        self.run(1)

    def run(self, checks, *, minutes_each=1, silent=(), **changes):
        """Time passes, and the gateways that are not silent report."""
        for _ in range(checks):
            self.time_us += minutes_each * MINUTE_US
            reports = {name: heartbeat(**changes) for name in self.names if name not in silent}
            with self.stores.database.write() as db:
                health.record(db, reports, self.time_us)
            check_fleet(self.stores.database, SETTINGS, (), self.time_us)

    def alerts(self):
        with self.stores.database.read() as db:
            return register.find(db, Search(Audience.OPERATOR, closed=None))

    def states(self):
        return [(alert.kind, alert.state) for alert in self.alerts()]


@pytest.fixture
def fleet(stores):
    return Fleet(stores)


def test_a_silent_gateway_opens_one_alert_which_is_acknowledged_and_closes(any_stores):
    fleet = Fleet(any_stores)
    fleet.run(6, minutes_each=5, silent=fleet.names)
    assert fleet.states() == []
    fleet.run(4, minutes_each=5, silent=fleet.names)
    (alert,) = fleet.alerts()
    assert (alert.kind, alert.gateway_id) == (Kind.GATEWAY_SILENT, "kit-0")
    assert alert.detail == "Nothing heard for 35 min."

    with any_stores.database.write() as db:
        register.acknowledge(db, alert.id, "first")
        register.acknowledge(db, alert.id, "second")
    fleet.run(5)
    assert fleet.states() == [(Kind.GATEWAY_SILENT, "acknowledged")]
    fleet.run(1)
    assert [(one.state, one.acknowledged_by) for one in fleet.alerts()] == [("closed", "first")]

    fleet.run(2, minutes_each=40, silent=fleet.names)
    assert fleet.states() == [(Kind.GATEWAY_SILENT, "open"), (Kind.GATEWAY_SILENT, "closed")]


def test_a_gateway_that_comes_and_goes_keeps_its_one_alert(fleet):
    fleet.run(2, minutes_each=40, silent=fleet.names)
    for _ in range(4):
        fleet.run(2)
        fleet.run(1, online=False)
        fleet.run(3, minutes_each=4, silent=fleet.names)
    assert fleet.states() == [(Kind.GATEWAY_SILENT, "open")]


def test_gateways_that_reconnect_just_after_our_own_outage_raise_nothing(fleet):
    fleet.run(1, minutes_each=600, silent=fleet.names)
    fleet.run(3)
    assert fleet.states() == []


def test_returned_revoked_and_spare_kits_are_not_watched(stores):
    fleet = Fleet(stores, 2)
    fleet.run(2, minutes_each=40, silent=fleet.names)
    with stores.database.write() as db:
        gateways.add(db, "spare", "", "no password")
        gateways.revoke(db, "kit-0")
        returned = fleet.assignments[1]
        assignments.set_period(db, returned.id, returned.start_us, fleet.time_us)
    fleet.run(3, minutes_each=40, silent=fleet.names)
    assert fleet.states() == [(Kind.GATEWAY_SILENT, "closed")] * 2


def test_a_new_kit_has_a_day_to_get_home(fleet):
    with fleet.stores.database.write() as db:
        issue_kit(db, "new", fleet.time_us)
        db.execute(delete(tables.pending_spans))
    fleet.run(2, minutes_each=11 * 60)
    assert fleet.states() == []
    fleet.run(2, minutes_each=3 * 60)
    assert [(one.gateway_id, one.detail) for one in fleet.alerts()] == [("new", "Never connected.")]


def test_an_outage_of_the_broker_is_one_alert_and_not_one_for_each_gateway(stores):
    fleet = Fleet(stores, 12)
    fleet.run(5, minutes_each=20, silent=fleet.names)
    assert [alert.detail for alert in fleet.alerts()] == ["12 of 12 gateways are offline."]
    fleet.run(7, silent=["kit-3"])
    assert fleet.states() == [(Kind.GATEWAY_SILENT, "open"), (Kind.FLEET_SILENT, "closed")]


def sensor(**changes):
    return {"sensors": (sensor_health(**changes),)}


@pytest.mark.parametrize(
    ("kind", "bad", "between", "detail"),
    [
        (Kind.BATTERY_LOW, sensor(battery_percent=15), sensor(battery_percent=24), "at 15%"),
        (Kind.BATTERY_LOW, sensor(battery_percent=0), sensor(battery_percent=None), "at 0%"),
        (
            Kind.SENSOR_RATE_LOW,
            sensor(measured_rate_hz=0.2, link="connecting"),
            sensor(measured_rate_hz=30.0),
            "0.2 samples a second instead of 50. That is too few to analyse.",
        ),
        (
            Kind.SENSOR_RATE_LOW,
            sensor(measured_rate_hz=20.0),
            sensor(measured_rate_hz=None),
            "20 sam",
        ),
        (Kind.DISK_LOW, {"disk_free_bytes": 50_000_000}, {"disk_free_bytes": 300_000_000}, "50 MB"),
    ],
)
def test_a_value_that_wavers_around_its_limit_does_not_flap(fleet, kind, bad, between, detail):
    fleet.run(3, minutes_each=5, **between)
    fleet.run(2, **bad)
    fleet.run(1)
    assert fleet.states() == []
    for _ in range(2):
        fleet.run(3, **bad)
        fleet.run(3, minutes_each=5, **between)
    assert fleet.states() == [(kind, "open")]
    assert detail in fleet.alerts()[0].detail
    fleet.run(2, minutes_each=5)
    assert fleet.states() == [(kind, "closed")]


def test_silence_does_not_mend_a_battery(fleet):
    fleet.run(3, **sensor(battery_percent=5))
    fleet.run(4, minutes_each=30, silent=fleet.names)
    assert fleet.states() == [(Kind.GATEWAY_SILENT, "open"), (Kind.BATTERY_LOW, "open")]


def test_a_sensor_is_lost_only_after_a_whole_day_away(fleet):
    for _ in range(2):
        fleet.run(3, minutes_each=8 * 60, **sensor(link="searching"))
        fleet.run(1)
    assert fleet.states() == []
    fleet.run(4, minutes_each=8 * 60, **sensor(link="searching"))
    assert [(one.kind, one.sensor) for one in fleet.alerts()] == [(Kind.SENSOR_LOST, "hip")]


def test_a_gateways_own_words_stay_out_of_its_alert(fleet):
    fleet.run(3, problems=("The spool was damaged.",))
    assert [(one.kind, one.detail) for one in fleet.alerts()] == [
        (Kind.GATEWAY_PROBLEM, "It reports 1 problem.")
    ]


def test_a_growing_backlog_alerts_until_it_is_gone(any_stores):
    fleet = Fleet(any_stores)
    for minutes in range(5, 50, 5):
        fleet.run(1, minutes_each=5, spool_batches=6 * minutes, spool_age_s=60.0 * minutes)
    fleet.run(3, minutes_each=15, spool_batches=60, spool_age_s=600.0)
    assert fleet.states() == [(Kind.BACKLOG_GROWING, "open")]
    fleet.run(2, minutes_each=5, spool_batches=1, spool_age_s=4.0)
    assert fleet.states() == [(Kind.BACKLOG_GROWING, "closed")]


def test_a_backlog_that_drains_slowly_after_an_outage_raises_nothing(fleet):
    fleet.time_us += DAY_US
    for left in range(8600, 0, -430):
        fleet.run(1, minutes_each=3, spool_batches=left, spool_age_s=10.0 * left)
    assert fleet.states() == []


def test_dropped_data_alerts_while_the_count_rises(fleet):
    fleet.time_us += 3 * DAY_US
    fleet.run(3, dropped_batches=40)
    assert [alert.detail for alert in fleet.alerts()] == ["40 batches dropped for lack of room."]
    fleet.run(4, minutes_each=30, dropped_batches=40)
    assert fleet.states() == [(Kind.DATA_DROPPED, "closed")]


def test_rejected_batches_alert_for_an_hour(fleet):
    with fleet.stores.database.write() as db:
        quarantine.put_in_quarantine(db, [Rejected("kit-0", b"garbage", "It is too short")])
    fleet.run(3)
    assert fleet.states() == [(Kind.BATCHES_REJECTED, "open")]
    fleet.run(3, minutes_each=30)
    assert fleet.states() == [(Kind.BATCHES_REJECTED, "closed")]


def test_one_failing_span_does_not_hide_a_late_pipeline(fleet):
    with fleet.stores.database.write() as db:
        assignments.set_period(db, fleet.assignments[0].id, 0, fleet.time_us + HOUR_US)
        db.execute(update(tables.pending_spans).values(attempts=5))
    fleet.run(3, minutes_each=5)
    assert fleet.states() == [(Kind.PIPELINE_FAILING, "open")]

    arrival = {"sensor_id": 1, "start_us": 0, "end_us": 1, "received_us": fleet.time_us}
    with fleet.stores.database.write() as db:
        db.execute(insert(tables.arrivals), arrival)
    fleet.run(3, minutes_each=3)
    assert fleet.states() == [(Kind.PIPELINE_LATE, "open"), (Kind.PIPELINE_FAILING, "open")]

    with fleet.stores.database.write() as db:
        db.execute(delete(tables.arrivals))
        db.execute(delete(tables.pending_spans))
    fleet.run(2, minutes_each=5)
    assert {state for _, state in fleet.states()} == {"closed"}


def test_closed_alerts_expire_and_open_ones_do_not(fleet):
    fleet.run(3, disk_free_bytes=0, **sensor(battery_percent=5))
    fleet.run(2, minutes_each=5, disk_free_bytes=0)
    fleet.time_us += 366 * DAY_US
    report(fleet.stores, "kit-0", fleet.time_us, disk_free_bytes=0)
    fleet.run(1, disk_free_bytes=0)
    assert fleet.states() == [(Kind.DISK_LOW, "open")]


def reporting(fleet, checks, minutes_each, mark_us, **memory):
    fleet.run(checks, minutes_each=minutes_each, sensors=(logging_sensor(mark_us, **memory),))
    return fleet.states()


@pytest.mark.parametrize("used", [(72.0, 77.8), (None, None)], ids=["reported", "projected"])
def test_a_memory_alerts_before_it_overflows_and_closes_once_it_is_read(fleet, used):
    left_us = fleet.time_us
    three_hours = {"mark_us": left_us, "full_us": left_us + 3 * HOUR_US}
    assert reporting(fleet, 2, 65, used_percent=used[0], **three_hours) == []
    assert reporting(fleet, 2, 5, used_percent=used[1], **three_hours) == [
        (Kind.MEMORY_FILLING, "open")
    ]
    assert fleet.alerts()[0].detail == "It is 77% full, with room for 40 min more."
    # Its log is stopped while it is read.
    fetching = {"fetching": True, "recording": False, "used_percent": 10.0}
    assert reporting(fleet, 3, 5, left_us, **fetching) == [(Kind.MEMORY_FILLING, "open")]
    assert reporting(fleet, 3, 5, fleet.time_us, link="streaming") == [
        (Kind.MEMORY_FILLING, "closed")
    ]


@pytest.mark.parametrize(("by_cable", "days"), [(False, 7), (True, 14)])
def test_a_logging_sensor_is_not_lost_while_away_but_is_missed_in_the_end(fleet, by_cable, days):
    left_us = fleet.time_us
    assert reporting(fleet, days, 24 * 60, left_us, by_cable=by_cable) == []
    assert reporting(fleet, 2, 5, left_us, by_cable=by_cable) == [(Kind.MEMORY_UNREAD, "open")]
    assert fleet.alerts()[0].detail == f"It has not been read for {days} days."
    assert reporting(fleet, 2, 5, fleet.time_us, by_cable=by_cable) == [
        (Kind.MEMORY_UNREAD, "closed")
    ]


@pytest.mark.parametrize(
    ("by_cable", "kinds"),
    [(False, {Kind.NOT_LOGGING, Kind.SENSOR_LOST}), (True, {Kind.NOT_LOGGING})],
)
def test_a_sensor_that_should_log_and_does_not_alerts(fleet, by_cable, kinds):
    stopped = {"mark_us": fleet.time_us, "recording": False, "by_cable": by_cable}
    assert reporting(fleet, 2, 5, **stopped) == [(Kind.NOT_LOGGING, "open")]
    assert {kind for kind, _ in reporting(fleet, 1, 24 * 60, **stopped)} == kinds
    states = reporting(fleet, 2, 5, fleet.time_us, link="streaming")
    assert {state for _, state in states} == {"closed"}


@pytest.mark.parametrize(
    ("memory", "step_us", "states"),
    [
        ({"fetching": True, "link": "streaming"}, HOUR_US, []),
        ({"by_cable": True}, HOUR_US, []),
        ({"link": "streaming"}, 5 * MINUTE_US, [(Kind.BACKLOG_GROWING, "open")]),
        ({"by_cable": True}, 0, [(Kind.BACKLOG_GROWING, "open")]),
    ],
    ids=["fetch", "cable", "streaming", "unplugged"],
)
def test_what_a_fetch_adds_is_no_growing_backlog(fleet, memory, step_us, states):
    mark_us = fleet.time_us - (8 * HOUR_US if "link" not in memory or "fetching" in memory else 0)
    for step in range(1, 8):
        sensor = logging_sensor(mark_us + step * step_us, **memory)
        backlog = {"spool_batches": 300 * step, "spool_age_s": 8 * 3600}
        fleet.run(1, minutes_each=5, sensors=(sensor,), **backlog)
    assert fleet.states() == states
