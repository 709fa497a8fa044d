"""Simulated days, rolled up by the real analysis, and the alerts that they raise."""

from datetime import date, timedelta
from functools import cache, partial

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from sqlalchemy import func, select, update

from bodyhub_cloud.alerts import register, thresholds
from bodyhub_cloud.alerts.engine import PatientRound
from bodyhub_cloud.alerts.kinds import Kind
from bodyhub_cloud.alerts.rules import low_activity
from bodyhub_cloud.alerts.thresholds import Thresholds
from bodyhub_cloud.analysis.log_rows import MINUTE, between, blank
from bodyhub_cloud.analysis.patient import PatientFacts
from bodyhub_cloud.analysis.profile.days import profile_day
from bodyhub_cloud.analysis.recognition import Recogniser
from bodyhub_cloud.analysis.vocabulary import Site
from bodyhub_cloud.clinic import confirmation, erasure, patients
from bodyhub_cloud.clinic.care import goals
from bodyhub_cloud.core.clock import DAY_US, HOUR_US, MINUTE_US
from bodyhub_cloud.core.local_days import day_bounds_us
from bodyhub_cloud.core.settings.alerts import AlertSettings
from bodyhub_cloud.storage.log import Series
from bodyhub_cloud.storage.sql import alert_tables, summaries
from bodyhub_cloud.storage.sql.tables import patient_summaries
from bodyhub_shared.messages import Loss
from tests.support.fleet import issue_kit, logging_sensor, report

ZONE = "Pacific/Auckland"
FIRST_DAY = date(2026, 3, 23)  # a Monday; the clocks go back on 5 April
FACTS = PatientFacts(time_zone=ZONE)
recogniser = cache(Recogniser.load)
HIP, NEW_HIP = (b"hip-1", Site.HIP), (b"hip-2", Site.HIP)
THIGH, THIGH_AND_HIP = (b"thigh-1", Site.THIGH), (b"thigh-1", Site.HIP)
THIGH_AND_BACK = (b"thigh_back-1", Site.LOWER_BACK)
OPEN, CLOSED = [(Kind.LOW_ACTIVITY, "open")], [(Kind.LOW_ACTIVITY, "closed")]


def simulate_day(day, walk=60, cycle=0, worn=(7, 22), missing=(), setup=HIP, hours=None):
    """Sitting between the hours `worn`, but for a walk at 10:00 and a ride at 15:00.

    It is measured with `setup`, except in the `hours` that name another.
    """
    start_us, end_us = day_bounds_us(day, ZONE)
    rows = blank(MINUTE, (end_us - start_us) // MINUTE_US)
    minute = np.arange(len(rows))
    rows["time_us"] = start_us + minute * MINUTE_US
    on = (minute >= 60 * worn[0]) & (minute < 60 * worn[1])
    walking = on & (minute >= 600) & (minute < 600 + walk)
    cycling = on & (minute >= 900) & (minute < 900 + cycle)
    rows["wear_s"], rows["non_wear_s"] = 60 * on, 60 * ~on
    rows["walking_s"], rows["cycling_s"] = 60 * walking, 60 * cycling
    rows["moderate_s"] = 60 * (walking | cycling)
    rows["sitting_s"] = rows["sedentary_s"] = rows["wear_s"] - rows["moderate_s"]
    rows["steps"] = np.where(on, 100 * walking, np.nan)
    rows["model"][on], rows["site"][on] = setup
    for hour, other in (hours or {}).items():
        rows["model"][minute // 60 == hour], rows["site"][minute // 60 == hour] = other
    return rows[~np.isin(minute // 60, missing)]


class Wearer:
    def __init__(self, stores, kit="kit"):
        self.stores = stores
        self.today = FIRST_DAY
        self.days = {}
        self.sensor = None  # as the gateway reports it, if it is heard at all
        self.round = PatientRound(stores, AlertSettings(), recogniser())
        with stores.database.write() as db:
            self.id = issue_kit(db, kit, self.midnight_us(), time_zone=ZONE).patient_id

    def midnight_us(self):
        return day_bounds_us(self.today, ZONE)[0]

    def live(self, count, **habits):
        for _ in range(count):
            self.store(self.today, **habits)
            self.today += timedelta(1)
        return self.check()

    def store(self, day, **habits):
        if len(minutes := simulate_day(day, **habits)):
            self.stores.log.write(Series.MINUTES, {self.id: minutes})
            self.days[day] = profile_day(minutes, day, FACTS)
            with self.stores.database.write() as db:
                summaries.set_days(db, self.id, np.concatenate(list(self.days.values())))

    def set(self, **limits):
        with self.stores.database.write() as db:
            thresholds.put(db, self.id, Thresholds(**limits))

    def check(self):
        for hours in (1, 2):
            if self.sensor:
                seen_us = self.midnight_us() + hours * HOUR_US
                report(self.stores, "kit", seen_us, sensors=(self.sensor,))
            self.round.check(self.midnight_us() + hours * HOUR_US)
        return [(alert.kind, alert.state) for alert in self.alerts()]

    def alerts(self):
        with self.stores.database.read() as db:
            return register.of_patient(db, self.id)


@pytest.fixture
def wearer(stores):
    return Wearer(stores)


@pytest.fixture
def settled(wearer):
    assert wearer.live(7) == []
    return wearer


def test_three_days_well_below_the_baseline_alert_until_the_patient_recovers(any_stores):
    wearer = Wearer(any_stores)
    wearer.live(7)
    assert wearer.live(2, walk=10) == []
    assert wearer.live(1, walk=10) == [(Kind.LOW_ACTIVITY, "open")]
    assert wearer.alerts()[0].detail == (
        "30 Mar – 1 Apr: 1,000 steps and 10 active min a day, against a usual 6,000 and 60."
    )
    assert wearer.live(2, walk=33) == [(Kind.LOW_ACTIVITY, "open")]  # barely over the threshold
    assert wearer.live(1) == [(Kind.LOW_ACTIVITY, "open")]
    assert wearer.live(1) == [(Kind.LOW_ACTIVITY, "closed")]


def test_a_long_decline_does_not_become_the_baseline(settled):
    settled.live(3, walk=10)
    assert settled.live(20, walk=10) == [(Kind.LOW_ACTIVITY, "open")]


def test_valid_days_that_lack_the_hour_of_the_walk_raise_nothing(settled):
    assert settled.live(3, missing=[10]) == []
    assert [(day["valid"], day["steps"]) for (day,) in settled.days.values()][-1] == (1, 0)


@pytest.mark.parametrize(("missing", "alerts"), [([2, 3], OPEN), ([19, 20], [])])
def test_a_gap_excuses_a_decline_only_if_it_could_have_held_the_walk(settled, missing, alerts):
    assert settled.live(3, walk=10, missing=missing) == alerts


@pytest.mark.parametrize(
    ("missing", "kinds"),
    [((), {Kind.LOW_ACTIVITY, Kind.GOAL_MISSED}), ((14, 15, 16), {Kind.OUT_OF_RANGE})],
    ids=["sitting", "away"],
)
def test_a_week_away_is_out_of_range_and_not_inactive(settled, missing, kinds):
    prescribe(settled, 150)
    assert {kind for kind, _ in settled.live(7, walk=5, missing=missing)} == kinds


def test_out_of_range_opens_on_four_days_of_seven_and_closes_under_two(settled):
    settled.live(3, missing=[14, 15, 16])
    assert settled.live(1) == []
    assert settled.live(1, missing=[14, 15, 16]) == [(Kind.OUT_OF_RANGE, "open")]
    assert settled.alerts()[0].detail.endswith(
        ": 3\xa0h a day not seen, on 4 days. Consider a sensor that logs to its own memory."
    )
    assert settled.live(4) == [(Kind.OUT_OF_RANGE, "open")]
    assert settled.live(1) == [(Kind.OUT_OF_RANGE, "closed")]


def test_a_gap_that_the_baseline_had_too_hides_no_decline_but_a_longer_one_does(wearer):
    wearer.set(not_worn=False)
    wearer.live(10, missing=[19, 20])
    assert wearer.live(3, walk=10, missing=[18, 19, 20]) == []
    assert wearer.live(3, walk=10, missing=[17, 18]) == OPEN
    assert wearer.alerts()[0].detail.endswith("only the time seen, with 2 h a day not seen.")


@pytest.mark.parametrize(
    ("habits", "kinds"),
    [
        ({"missing": range(24)}, {Kind.NO_DATA}),
        ({"worn": (0, 0), "missing": [20]}, {Kind.NOT_WORN}),
        ({"walk": 0, "missing": [20]}, {Kind.LOW_ACTIVITY, Kind.GOAL_MISSED, Kind.OUT_OF_RANGE}),
    ],
)
def test_alerts_wait_for_a_memory_and_judge_what_it_did_not_hold(wearer, habits, kinds):
    wearer.live(7, walk=200)
    prescribe(wearer, 1000)
    wearer.sensor = logging_sensor(wearer.midnight_us(), by_cable=True)
    assert wearer.live(7, **habits) == []
    wearer.sensor = logging_sensor(wearer.midnight_us(), by_cable=True)
    opened = wearer.check()
    assert {kind for kind, _ in opened} == kinds
    assert not [one for one in wearer.alerts() if "Consider" in one.detail + one.kind.advice]
    assert wearer.live(7, missing=range(24)) == opened


@pytest.mark.parametrize(
    ("memory", "quiet_days"),
    [({}, 6), ({"by_cable": True}, 13), ({"full_us": DAY_US // 2}, 2), ({"recording": False}, 1)],
    ids=["away", "unplugged", "full", "not recording"],
)
def test_a_logging_sensor_that_stays_away_reaches_the_care_team(settled, memory, quiet_days):
    left_us = settled.midnight_us()
    full = {"full_us": left_us + memory["full_us"]} if "full_us" in memory else {}
    settled.sensor = logging_sensor(left_us, **memory | full)
    assert settled.live(quiet_days, missing=range(24)) == []
    assert settled.live(1, missing=range(24)) == [(Kind.NO_DATA, "open")]


def test_a_logger_left_on_its_cable_is_not_worn(settled):
    since_us, until_us = settled.midnight_us(), settled.midnight_us() + 2 * DAY_US
    docked = Loss(start_us=since_us, end_us=until_us, cause="docked")
    settled.sensor = logging_sensor(until_us, "streaming", by_cable=True, losses=(docked,))
    assert settled.live(2, missing=range(24)) == [(Kind.NOT_WORN, "open")]
    assert settled.alerts()[0].detail.endswith("24.0 h taken off, 0.0 h unknown.")


BASELINE_MINUTES = [simulate_day(FIRST_DAY + timedelta(n), walk=90) for n in range(7)]
BASELINE_DAYS = [
    profile_day(minutes, FIRST_DAY + timedelta(n), FACTS)
    for n, minutes in enumerate(BASELINE_MINUTES)
]


@example([(600, 79)])  # within the hour, the gap takes more than its share of the walk
@given(st.lists(st.tuples(st.integers(480, 720), st.integers(1, 200)), max_size=4))
def test_no_loss_of_data_makes_an_ordinary_day_low(gaps):
    day = FIRST_DAY + timedelta(7)
    kept = np.ones(1440, bool)
    for start, length in gaps:
        kept[start : start + length] = False
    minutes = np.concatenate([*BASELINE_MINUTES, simulate_day(day, walk=90)[kept]])
    days = np.concatenate([*BASELINE_DAYS, profile_day(minutes, day, FACTS)])
    patient = patients.Patient(id="p", name="Simulated", created_us=0, time_zone=ZONE)
    limits = Thresholds(low_activity_days=1, low_activity_percent=90)
    read = partial(between, minutes)
    assert not low_activity.find_decline(days, day + timedelta(1), patient, limits, read)


def test_swapping_the_walk_for_a_ride_is_not_inactivity(settled):
    assert settled.live(3, walk=0, cycle=45) == []


def test_there_is_no_baseline_before_seven_valid_days(wearer):
    wearer.live(6)
    assert wearer.live(3, walk=0) == []


def test_the_baseline_starts_again_at_surgery(settled):
    with settled.stores.database.write() as db:
        patients.change(db, settled.id, surgery_date=settled.today)
    assert settled.live(3, walk=10) == []


@pytest.mark.parametrize(("old", "new"), [(HIP, NEW_HIP), (THIGH_AND_HIP, THIGH)])
def test_another_model_or_placement_gets_a_baseline_of_its_own(wearer, old, new):
    wearer.live(10, setup=old)
    assert wearer.live(3, walk=25, setup=new) == []
    assert wearer.live(4, walk=25, setup=new) == []
    assert wearer.live(3, walk=10, setup=new) == OPEN
    assert wearer.alerts()[0].detail.endswith("against a usual 2,500 and 25.")


def test_a_placement_that_reads_higher_does_not_hide_a_decline(wearer):
    wearer.live(10, walk=25, setup=THIGH)
    wearer.live(7, setup=THIGH_AND_HIP)
    assert wearer.live(3, walk=20, setup=THIGH_AND_HIP) == OPEN


def test_a_second_sensor_that_drops_out_neither_raises_nor_hides_a_decline(wearer):
    wearer.live(7, setup=THIGH_AND_BACK)
    assert wearer.live(3, walk=25, setup=THIGH) == []
    assert wearer.live(2, walk=10, setup=THIGH_AND_BACK) == []
    assert wearer.live(1, walk=4, setup=THIGH) == []  # passed over, for lack of a baseline
    assert wearer.live(1, walk=10, setup=THIGH_AND_BACK) == OPEN


def test_setups_that_take_turns_are_each_held_to_their_own_baseline(wearer):
    for _ in range(7):
        wearer.live(1, setup=THIGH_AND_BACK)
        wearer.live(1, walk=24, setup=THIGH)
    assert wearer.live(3, walk=24, setup=THIGH) == []
    wearer.live(2, walk=24, setup=THIGH_AND_BACK)
    assert wearer.live(1, walk=10, setup=THIGH) == OPEN
    wearer.live(1, setup=THIGH_AND_BACK)
    assert wearer.live(1, walk=24, setup=THIGH) == CLOSED


def test_a_walk_that_only_another_setup_saw_raises_nothing(wearer):
    wearer.live(7, setup=THIGH_AND_BACK)
    assert wearer.live(3, walk=25, setup=THIGH_AND_BACK, hours={10: THIGH}) == []


@pytest.mark.parametrize(("new", "walk"), [(HIP, 10), (THIGH_AND_HIP, 60)])
def test_an_open_alert_outlasts_a_change_until_there_is_a_new_baseline(wearer, new, walk):
    wearer.live(7, setup=THIGH)
    assert wearer.live(3, walk=10, setup=THIGH) == OPEN
    assert wearer.live(6, walk=walk, setup=new) == OPEN
    assert wearer.live(1, walk=walk, setup=new) == CLOSED


def test_an_alert_that_kept_no_setup_takes_the_model_of_the_day_that_opened_it(settled):
    settled.live(3, walk=10)
    with settled.stores.database.write() as db:
        kept = '{"steps":6000.0,"active_minutes":60.0,"version":1}'
        db.execute(update(alert_tables.alerts).values(baseline=kept))
    assert settled.live(2, setup=THIGH) == OPEN
    assert settled.live(2) == CLOSED


def test_thresholds_are_the_patients_own(settled):
    assert settled.live(1, walk=40) == []
    settled.set(low_activity_percent=70, low_activity_days=1)
    assert settled.check() == [(Kind.LOW_ACTIVITY, "open")]
    settled.set(low_activity=False)
    assert settled.check() == [(Kind.LOW_ACTIVITY, "closed")]


def test_a_sensor_left_on_the_table_is_not_worn_and_not_inactivity(settled):
    assert settled.live(1, worn=(0, 0)) == []
    assert settled.live(2, worn=(7, 9)) == [(Kind.NOT_WORN, "open")]
    assert "2.0 h a day worn, 22.0 h taken off" in settled.alerts()[0].detail
    assert settled.live(3, missing=range(24)) == [(Kind.NOT_WORN, "open")]
    assert settled.live(1) == [(Kind.NOT_WORN, "closed")]


def test_days_without_data_are_called_so_and_late_data_closes_the_alert(settled):
    assert settled.live(4, missing=range(24)) == [(Kind.NO_DATA, "open")]
    settled.store(settled.today - timedelta(1))
    assert settled.check() == [(Kind.NO_DATA, "closed")]


def test_nothing_is_judged_while_a_kit_awaits_confirmation(wearer):
    prescribe(wearer, 150)
    assert wearer.live(6, walk=10) == []
    with wearer.stores.database.write() as db:
        confirmation.doubt(db, wearer.midnight_us())
    assert wearer.live(1, walk=10) == wearer.live(2, missing=range(24)) == []
    with wearer.stores.database.write() as db:
        confirmation.confirm(db, [1])
    opened = wearer.check()
    assert {kind for kind, _ in opened} == {Kind.NO_DATA, Kind.GOAL_MISSED}
    with wearer.stores.database.write() as db:
        confirmation.doubt(db, wearer.midnight_us())
    assert wearer.check() == opened


def test_days_before_the_kit_was_issued_do_not_count(wearer):
    assert wearer.live(1, missing=range(24)) == []
    assert wearer.live(1, missing=range(24)) == [(Kind.NO_DATA, "open")]


def prescribe(wearer, active_minutes):
    with wearer.stores.database.write() as db:
        goals.prescribe(
            db, wearer.id, goals.Kind.ACTIVE_MINUTES, active_minutes, wearer.today, "dr"
        )


def test_a_missed_goal_alerts_when_the_week_is_over_and_closes_when_it_is_met(wearer):
    prescribe(wearer, 150)
    assert wearer.live(6, walk=10) == []
    assert wearer.live(1, walk=10) == [(Kind.GOAL_MISSED, "open")]
    assert wearer.alerts()[0].detail == (
        "150 active minutes a week: 70 in 23–29 Mar, with 7 valid days."
    )
    assert wearer.live(2) == [(Kind.GOAL_MISSED, "open")]
    assert wearer.live(1) == [(Kind.GOAL_MISSED, "closed")]


def test_a_near_miss_alerts_only_under_a_strict_threshold_and_until_the_goal_changes(wearer):
    prescribe(wearer, 150)
    assert wearer.live(7, walk=20) == []
    wearer.set(goal_percent=100)
    assert wearer.check() == [(Kind.GOAL_MISSED, "open")]
    prescribe(wearer, 120)
    assert wearer.check() == [(Kind.GOAL_MISSED, "closed")]


@pytest.mark.parametrize(("valid_days", "walk"), [(4, 22), (3, 0)])
def test_missing_days_never_miss_a_goal(wearer, valid_days, walk):
    wearer.set(not_worn=False)
    prescribe(wearer, 150)
    wearer.live(valid_days, walk=walk)
    assert wearer.live(7 - valid_days, missing=range(24)) == []


def test_one_damaged_summary_does_not_stop_the_other_patients_alerts(stores, caplog):
    wearers = [Wearer(stores, f"kit-{number}") for number in range(3)]
    with stores.database.write() as db:
        damaged = patient_summaries.c.patient_id == wearers[0].id
        db.execute(update(patient_summaries).where(damaged).values(recent_days=b"damaged"))
    wearers[1].live(2, missing=range(24))
    assert [len(wearer.alerts()) for wearer in wearers] == [0, 1, 1]
    assert "could not be worked out" in caplog.text
    assert wearers[0].id not in caplog.text


def test_erasure_takes_alerts_thresholds_and_unsent_notifications(wearer):
    wearer.set(not_worn_days=1)
    assert wearer.live(1, missing=range(24)) == [(Kind.NO_DATA, "open")]
    with wearer.stores.database.write() as db:
        erasure.erase_patient(db, wearer.id)
        for table in (
            alert_tables.alerts,
            alert_tables.alert_thresholds,
            alert_tables.alert_outbox,
        ):
            assert db.scalar(select(func.count()).select_from(table)) == 0
