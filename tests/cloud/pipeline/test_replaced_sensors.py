"""A unit that takes another's place, whether or not its gateway says so."""

import numpy as np
import pytest

from bodyhub_cloud.analysis.log_rows import between
from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.core.clock import DAY_US, HOUR_US, MINUTE_US, now_us
from bodyhub_cloud.fleet import sensors, units
from bodyhub_cloud.pipeline.ingest.inbox import Message
from bodyhub_cloud.storage.log import Series
from bodyhub_cloud.storage.work import pending
from bodyhub_shared.messages import Unit, encode_message
from bodyhub_shared.runs import cut_runs, join_runs
from bodyhub_shared.samples import Samples
from bodyhub_shared.topics import Channel
from tests.support.fleet import heartbeat, sensor_health
from tests.support.motion import MONDAY, in_turn, profiled, still, turned
from tests.support.pipeline import (
    assert_log_is_that_of_files,
    enrol,
    ingest,
    messages,
    settle,
    simulated_runs,
)

SIDES = [*np.eye(3), *-np.eye(3), (1, 1, 1), (1, -1, 1), (-1, 1, 1), (1, 1, -1)]
NOON = MONDAY + 12 * HOUR_US


def resting(start_us, postures, minutes, offset_g=0.0):
    true = in_turn(*(still(minutes, one, breath_g=0.004) for one in postures), start_us=start_us)
    return Samples(true.time_us, true.acc_g + np.float32(offset_g))


def send(stores, samples):
    ingest(stores, messages(cut_runs(samples)))
    settle(stores)


def tell(stores, *history):
    own = tuple(Unit(hardware_id=name, since_us=since_us) for name, since_us in history)
    report = heartbeat(sensors=(sensor_health(units=own),))
    assert not ingest(stores, [Message("kit", Channel.HEALTH, encode_message(report))]).rejected


def assert_same_figures(stores, patient, samples):
    """As if these samples were all that there is."""
    alone = profiled(hip=samples).epochs
    logged = between(stores.log.read(Series.EPOCHS, patient), *alone["time_us"][[0, -1]] + (0, 1))
    for name in ("time_us", "enmo_mg", "mad_mg", "activity", "confidence", "steps"):
        np.testing.assert_array_equal(logged[name], alone[name], err_msg=name)


@pytest.mark.parametrize("report_first", [True, False])
def test_a_reported_swap_at_noon_leaves_each_unit_its_own_correction(any_stores, report_first):
    """The two differ by too little for the signal to tell."""
    stores, patient = any_stores, enrol(any_stores)
    before = resting(NOON - DAY_US, SIDES, 0.5, (-0.012, 0, 0))
    old = Samples.concatenate([before, resting(NOON - HOUR_US, SIDES[:1], 2, (-0.012, 0, 0))])
    after = resting(NOON + 2 * DAY_US, SIDES[:1], 2, (0.01, 0, 0))
    new = Samples.concatenate([resting(NOON, SIDES, 0.5, (0.01, 0, 0)), after])
    steps = [
        lambda: send(stores, Samples.concatenate([old, new])),
        lambda: tell(stores, ("A", NOON - DAY_US), ("B", NOON)),
    ]
    for step in reversed(steps) if report_first else steps:
        step()
        settle(stores)
    assert_same_figures(stores, patient, old)
    assert_same_figures(stores, patient, new)
    assert not len(stores.log.read(Series.DAYS, patient, NOON + 2 * DAY_US))


def test_a_new_unit_does_not_take_on_the_old_ones_mounting_or_stance(stores):
    patient = enrol(stores)
    walk = join_runs(simulated_runs(NOON - 5 * MINUTE_US, [(Activity.WALKING, 3)]))
    old = turned(walk, signs=(-1, -1, 1))
    new = join_runs(simulated_runs(NOON + 10_000_000, [(Activity.SITTING, 3)]))
    send(stores, Samples.concatenate([old, new]))
    tell(stores, ("A", 0), ("B", int(new.time_us[0])))
    settle(stores)
    assert_same_figures(stores, patient, old)
    assert_same_figures(stores, patient, new)


def test_only_a_change_of_hardware_is_a_swap(any_stores, caplog):
    caplog.set_level("DEBUG", "bodyhub_cloud")
    stores = any_stores
    enrol(stores)
    settle(stores)

    def after(*history):
        tell(stores, *history)
        with stores.database.read() as db:
            (known,) = units.histories(db, sensors.sensors_of(db, ["kit"]).values()).values()
            found = units.swaps_us(known), not pending.is_idle(db)
        settle(stores)
        return found

    assert after(("C0:FF", MONDAY)) == ([], False)  # a gateway that was upgraded
    assert after(("C0:FF", NOON)) == ([], False)  # its card was written anew
    assert after(("C0:FF", NOON), ("D0", now_us() + DAY_US)) == ([], False)  # a wrong clock
    twice = ("C0:FF", NOON), ("D0", NOON + HOUR_US), ("C0:FF", NOON + DAY_US)
    assert after(*twice) == ([NOON + HOUR_US, NOON + DAY_US], True)
    assert after(*twice) == after() == ([NOON + HOUR_US, NOON + DAY_US], False)
    assert "C0:FF" not in caplog.text


def test_with_no_report_the_signal_drops_the_old_correction_in_streams_and_files(stores):
    patient, sitting = enrol(stores), [(1, 0.1, 0.3)]
    old = [
        resting(NOON - DAY_US, SIDES, 0.5, (-0.05, 0, 0)),
        resting(NOON - HOUR_US, sitting, 3, (-0.05, 0, 0)),
    ]
    new = [resting(NOON + after_us, sitting, 3) for after_us in (0, HOUR_US)]
    new.append(resting(NOON + DAY_US, sitting, 2))  # too short to contradict anything itself
    for piece in (*old, *new):
        send(stores, piece)
    assert_same_figures(stores, patient, Samples.concatenate(old))
    assert_same_figures(stores, patient, Samples.concatenate(new))
    assert_log_is_that_of_files(stores, patient, hip=cut_runs(Samples.concatenate([*old, *new])))
