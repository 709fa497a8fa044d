"""Does the same things to the model and to the product, with real ingest, workers and stores."""

import copy
import tempfile
from collections import Counter
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta
from itertools import count
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch
from zoneinfo import ZoneInfo

import hypothesis
import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, seed
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    precondition,
    rule,
    run_state_machine_as_test,
)

from bodyhub_cloud.analysis.patient import Weight
from bodyhub_cloud.clinic import assignments, confirmation, erasure, patients
from bodyhub_cloud.core import clock
from bodyhub_cloud.core.clock import DAY_US, FOREVER_US, HOUR_US, MINUTE_US, to_datetime, to_us
from bodyhub_cloud.core.errors import ConflictError
from bodyhub_cloud.fleet.sensors import ensure_sensor
from bodyhub_cloud.ops import backup
from bodyhub_cloud.pipeline.dispatch.dispatcher import Dispatcher
from bodyhub_cloud.pipeline.imports import ledger
from bodyhub_cloud.pipeline.imports.importing import bring_back, import_file
from bodyhub_cloud.pipeline.worker import Worker
from bodyhub_cloud.recordings import ReadOptions
from bodyhub_cloud.storage.stores import Stores
from bodyhub_cloud.storage.work import pending
from bodyhub_shared.placements import Placement
from bodyhub_shared.samples import Run
from tests.support.clinic import verdict
from tests.support.clinic.model import MEASURED_AT, SLOT_US, UNWORN, Clinic, Patient, Source, Use
from tests.support.corrections import expire_at
from tests.support.pipeline import ingest, messages, shipped_models

START_US = to_us(datetime(2024, 6, 10, 12, tzinfo=UTC))
OLD_US = START_US - 100 * DAY_US + 8 * HOUR_US  # in Tokyo it is the next day
# Two that adjoin, a third in their minute, and one an hour ago. Each wait adds another such.
SLOTS = (OLD_US, OLD_US + SLOT_US, OLD_US + 5 * SLOT_US, START_US - HOUR_US)
SENSORS = (Source("a", "one"), Source("b", "one"), Source("a", "two"))
_PERIOD_US = 50_000
_WAVE = np.tile([1] * 5 + [-1] * 5, 20)


def _picks(size):
    """Numbers that choose from a list of any length."""
    return st.sampled_from(range(size))


_PATIENT, _ONE, _TIME = _picks(2), _picks(6), _picks(7)
_SOME_SENSORS = st.sampled_from([(0,), (1,), (0, 2), (2,)])
_SOME_SLOTS = st.sampled_from([(0, 1, 2, -1), (-1, 2, 0), (2,), (-1,), (1, 0), (1, 2), (0,), (3,)])
_PLACEMENT = st.sampled_from(["hip", "hip", "thigh"])
# What the workers do next: all, nothing, or die before so many writes. Negative turns their order.
_THEN = st.one_of(
    st.sampled_from(["work", "work backwards"]),
    st.just("rest"),
    st.sampled_from([*range(-12, 0), *range(2, 20)]),
)


def search(new_settings, fired, *, sequences, steps, from_seed):
    """Try random sequences. One that fails is printed as calls, which a test can repeat."""
    limits = hypothesis.settings(
        max_examples=sequences,
        stateful_step_count=steps,
        phases=[Phase.generate],  # shrinking would take hours
        report_multiple_bugs=False,
        deadline=None,
        database=None,
        suppress_health_check=list(HealthCheck),
    )
    machine = seed(from_seed)(lambda: ClinicMachine(new_settings, fired))
    run_state_machine_as_test(machine, settings=limits)


def table(fired):
    return "\n".join(f"| {name} | {times:,} |" for name, times in sorted(fired.items()))


class _Death(BaseException):
    """No handler of the product's catches it, as none would run after `kill -9`."""


class _Mortal:
    """A store, as a worker sees it who dies before some write."""

    def __init__(self, store, writes_left):
        self._store, self._writes_left = store, writes_left

    def __getattr__(self, name):
        if name in ("write", "delete") and next(self._writes_left) <= 0:
            raise _Death
        return getattr(self._store, name)


def _run(slot, size_mg):
    """Its mean amplitude deviation is its size."""
    acc_mg = np.zeros((len(_WAVE), 3), np.int16)
    acc_mg[:, 0] = 1000 + size_mg * _WAVE
    return Run(slot, slot + SLOT_US - _PERIOD_US, acc_mg)


def _pick(items, number):
    return items[number % len(items)]


class ClinicMachine(RuleBasedStateMachine):
    """`new_settings(folder)` names empty stores. `fired` counts the steps and the rules."""

    def __init__(self, new_settings, fired):
        super().__init__()
        self.new_settings, self.fired, self.exits = new_settings, fired, ExitStack()
        self.folder = Path(self.exits.enter_context(tempfile.TemporaryDirectory()))
        self.now_us, self.numbers, self.sizes_mg = START_US, count(1), count(40)
        ids = SimpleNamespace(token_hex=lambda _: f"{next(self.numbers):012}")
        self.exits.enter_context(patch.object(clock, "time", SimpleNamespace(time_ns=self._tick)))
        self.exits.enter_context(patch.object(patients, "secrets", ids))
        self.model, self.slots = Clinic(), list(SLOTS)
        self.measured, self.files, self.erased, self.backup = {}, [], set(), None
        self.ids = SimpleNamespace(sources={}, uses={}, imports={})  # the product's
        self.steps, self.busy, self.failed = [], False, False
        self._open(self._fresh_settings())
        self.stores.migrate()
        with self.stores.database.write() as db:
            self.ids.sources = {ensure_sensor(db, *source): source for source in SENSORS}
        self._enrol(70)
        self._enrol(120)

    def teardown(self):
        with self.exits:
            if self.busy and not self.failed:
                self._then("work")
        self.fired.update(self.model.fired + Counter(sequences=1))

    @initialize(
        sensors=st.sampled_from([(0,), (0, 2)]),
        rival=st.sampled_from([0, 1, None]),
        slots=st.sampled_from([(0, 1, 2, -1), (-1, 2, 0), (1, 2)]),
        expired=st.sampled_from([True, False]),
    )
    def begin(self, sensors, rival, slots, expired):
        """With data to correct. `rival` is a patient who has the second kit and a file."""
        self.assign(0, sensors, 0, -1, "hip", "rest")
        if rival is not None:
            self.assign(rival, (1,), 1, -1, "hip", "rest")
            self.import_new(rival, slots[1:], "hip", "rest")
        self.send((*sensors, 1), slots, True, "work")
        if expired:
            self.wait(31, "rest")

    @rule(sensors=_SOME_SENSORS, slots=_SOME_SLOTS, worn=_picks(4).map(bool), then=_THEN)
    def send(self, sensors, slots, worn, then):
        """What a sensor has measured for a slot stays the same, however often it is sent."""
        for source in (SENSORS[number] for number in sensors):
            runs = []
            for slot in (self.slots[number] for number in slots):
                size_mg = next(self.sizes_mg) if worn else UNWORN
                size_mg = self.measured.setdefault((source, slot), size_mg)
                self.model.receive(source, slot, size_mg, self.now_us)
                runs.append(_run(slot, size_mg))
            assert not ingest(self.stores, messages(runs, *source)).rejected
        self._then(then, "send")

    @rule(
        patient=_PATIENT,
        sensors=_SOME_SENSORS,
        start=_picks(4),
        end=st.sampled_from([-1, -1, -1, 3, 4]),
        placement=_PLACEMENT,
        then=_THEN,
    )
    def assign(self, patient, sensors, start, end, placement, then):
        for number, site in zip(sensors, (placement, "thigh"), strict=False):
            self._assign(self._patient(patient), SENSORS[number], site, *self._period(start, end))
        self._then(then, "assign")

    @precondition(lambda self: self._kits())
    @rule(use=_ONE, start=_TIME, end=_TIME, side=st.sampled_from(["start", "end"]), then=_THEN)
    def correct_dates(self, use, start, end, side, then):
        """Also a return, and taking one back."""
        use, cuts = _pick(self._kits(), use), self._cuts()
        if side == "start":
            period = _pick([us for us in cuts if us < use.end_us], start), use.end_us
        else:
            period = use.start_us, _pick([us for us in cuts[::-1] if us > use.start_us], end)
        self._set_period(use, *period)
        self._then(then, "correct dates")

    @precondition(lambda self: self._kits())
    @rule(use=_ONE, at=_TIME, then=_THEN)
    def hand_over(self, use, at, then):
        """To the other patient, from some time on, or from the start."""
        use = _pick(self._kits(), use)
        at_us = _pick([us for us in self._cuts() if use.start_us <= us < use.end_us], at)
        end_us, (other,) = use.end_us, self.model.patients.keys() - {use.patient}
        if at_us == use.start_us:
            self._remove(use)
        else:
            self._set_period(use, use.start_us, at_us)
        self._assign(other, use.source, use.placement, at_us, end_us)
        self._then(then, "hand over")

    @precondition(lambda self: self._kits())
    @rule(use=_ONE, then=_THEN)
    def correct_placement(self, use, then):
        use = _pick(self._kits(), use)
        (use.placement,) = set(MEASURED_AT) - {use.placement}
        self._do(assignments.set_placement, self.ids.uses[use.number], Placement(use.placement))
        self._then(then, "correct placement")

    @precondition(lambda self: self.model.uses)
    @rule(use=_ONE, then=_THEN)
    def undo(self, use, then):
        """An assignment or an import."""
        self._remove(_pick(self.model.uses[::-1], use))
        self._then(then, "undo")

    @rule(patient=_PATIENT, slots=_SOME_SLOTS, placement=_PLACEMENT, then=_THEN)
    def import_new(self, patient, slots, placement, then):
        """A file in the local time of the patient's zone, as it is recorded just now."""
        patient = self._patient(patient)
        zone = self.model.patients[patient].zone
        shown = (to_datetime(slot, zone) for slot in sorted(self.slots[n] for n in slots))
        self.files.append({at.replace(tzinfo=None): next(self.sizes_mg) for at in shown})
        self._import(patient, len(self.files) - 1, placement)
        self._then(then, "import")

    @precondition(lambda self: self.files)
    @rule(patient=_PATIENT, file=_ONE, placement=_PLACEMENT, then=_THEN)
    def import_again(self, patient, file, placement, then):
        self._import(self._patient(patient), file % len(self.files), placement)
        self._then(then, "import again")

    @precondition(lambda self: self.model.undone)
    @rule(use=_ONE, then=_THEN)
    def bring_back(self, use, then):
        use = _pick(self.model.undone, use)
        self.model.bring_back(use, self.now_us)
        self._do(bring_back, use.patient, self.ids.imports[use.number])
        self._then(then, "bring back")

    @precondition(lambda self: self._is_long_since("weigh", 6))
    @rule(patient=_PATIENT, slot=_ONE, days=_picks(2), kg=st.sampled_from([55, 90]), then=_THEN)
    def weigh(self, patient, slot, days, kg, then):
        patient = self._patient(patient)
        day = to_datetime(_pick(self.slots, slot)).date() + timedelta(days)
        self.model.patients[patient].weights[day] = kg
        self._do(patients.set_weight, patient, Weight(day, kg))
        self._then(then, "weigh")

    @precondition(lambda self: self._is_long_since("change zone", 6))
    @rule(patient=_PATIENT, then=_THEN)
    def change_zone(self, patient, then):
        person = self.model.patients[self._patient(patient)]
        person.zone = "Asia/Tokyo" if person.zone == "UTC" else "UTC"
        self._do(patients.change, self._patient(patient), time_zone=person.zone)
        self._then(then, "change zone")

    @precondition(lambda self: self._is_long_since("expire", 3))
    @rule(days=st.sampled_from([31, 16]), then=_THEN)
    def wait(self, days, then):
        """Weeks pass, and retention is applied."""
        self.now_us += days * DAY_US
        self.slots.append(self.now_us // MINUTE_US * MINUTE_US - HOUR_US)
        expire_at(self.stores, self.settings, self.now_us)
        spared = verdict.stored_samples(self.stores, self.ids.sources) if self.busy else ()
        self.model.expire(self.now_us, spared)
        self._then(then, "expire", adds_work=False)

    @precondition(lambda self: self._is_long_since("reprocess", 6))
    @rule(patient=_PATIENT, then=_THEN)
    def reprocess(self, patient, then):
        self._do(pending.mark, self._patient(patient), pending.Stage.ANALYSE, anew=True)
        self._then(then, "reprocess")

    @precondition(lambda self: self._is_long_since("erase"))
    @rule(patient=_PATIENT, then=_THEN)
    def erase(self, patient, then):
        """A newcomer takes their place."""
        patient = self._patient(patient)
        self.model.erase(patient, self.now_us)
        self._do(erasure.erase_patient, patient)
        self.erased.add(patient)
        self._enrol(None)
        self._then(then, "erase")

    @precondition(lambda self: self._is_long_since("back up"))
    @rule(restore_at_once=st.booleans())
    def back_up(self, restore_at_once):
        folder = self.folder / f"backup{next(self.numbers)}"
        backup.back_up(self.settings, folder)
        self.backup = folder, self.now_us, copy.deepcopy((self.model, self.ids, self.busy))
        self._then("rest", "back up", adds_work=False)
        if restore_at_once:
            self.restore("rest")

    @precondition(lambda self: self.backup and self._is_long_since("restore"))
    @rule(then=_THEN)
    def restore(self, then):
        folder, backed_up_us, state = self.backup
        fired = self.model.fired
        self.model, self.ids, self.busy = copy.deepcopy(state)
        self.model.fired = fired
        self.model.restored(backed_up_us)
        self.stores.close()
        self._open(self._fresh_settings())
        backup.restore(self.settings, folder)
        self._then(then, "restore", adds_work=False)

    @precondition(lambda self: any(use.doubted for use in self.model.uses))
    @rule(use=_ONE, then=_THEN)
    def confirm(self, use, then):
        use = _pick([use for use in self.model.uses if use.doubted], use)
        self.model.confirm(use, self.now_us)
        self._do(confirmation.confirm, [self.ids.uses[use.number]])
        self._then(then, "confirm")

    def _then(self, then, step=None, *, adds_work=True):
        if step:
            self.steps.append(step)
            self.fired[f"step: {step}"] += 1
            self.fired["a change comes before the last is worked off"] += self.busy and adds_work
        self.busy |= adds_work
        self.failed = True  # until the checks have passed
        expected = {key: sample.withheld for key, sample in self.model.samples.items()}
        assert verdict.stored_samples(self.stores, self.ids.sources) == expected
        if then != "rest" and self.busy:
            writes = abs(then) if isinstance(then, int) else 10**9
            if self._work(writes, backwards=then == "work backwards" or str(then).startswith("-")):
                self._judge()
            else:
                self.fired["a worker dies"] += 1
                self.model.work_was_cut_short()
        self.failed = False

    def _work(self, writes, *, backwards):
        """Whether the workers finished. Leases and back-offs have run out when this returns."""
        writes_left, tasks = count(writes, -1), []
        stores = Stores(*(_Mortal(s, writes_left) for s in (self.stores.database, self.stores.log)))
        worker = Worker(stores, shipped_models(), self.settings)
        dispatcher = Dispatcher(self.stores.database, self.settings, tasks.append)
        try:
            for _ in range(200):
                if not dispatcher.tick():
                    with self.stores.database.read() as db:
                        if pending.is_idle(db):
                            return True
                    self.now_us += MINUTE_US
                while tasks:
                    assert worker.run(tasks.pop(-backwards)) == []
        except _Death:
            self.now_us += 2 * MINUTE_US
            return False
        raise AssertionError("the work never ends")

    def _judge(self):
        stores, model, names = self.stores, self.model, self.ids.sources
        model.work_was_done({p: verdict.judge_log(stores, model, p, names) for p in model.patients})
        verdict.judge_erasures(stores, model, self.erased, names)
        self.busy = False
        self.fired["every log is checked"] += 1

    def _assign(self, patient, source, placement, start_us, end_us):
        arguments = (assignments.assign, patient, *source, Placement(placement), start_us, end_us)
        if self.model.is_free(source, start_us, end_us):
            use = Use(patient, source, placement, start_us, end_us, next(self.numbers))
            self.model.uses.append(use)
            self.ids.uses[use.number] = self._do(*arguments).id
        else:
            with pytest.raises(ConflictError):
                self._do(*arguments)

    def _set_period(self, use, start_us, end_us):
        arguments = (assignments.set_period, self.ids.uses[use.number], start_us, end_us)
        if self.model.is_free(use.source, start_us, end_us, but=use):
            self.model.set_period(use, start_us, end_us, self.now_us)
            self._do(*arguments)
        else:
            with pytest.raises(ConflictError):
                self._do(*arguments)

    def _remove(self, use):
        self.model.remove(use, self.now_us)
        if use.source.sensor:
            self._do(assignments.remove_assignment, self.ids.uses[use.number])
        else:
            self._do(ledger.undo, use.patient, self.ids.imports[use.number])

    def _import(self, patient, file, placement):
        path, lines = self.folder / f"{file}.csv", ["time,x,y,z"]
        for start, size_mg in self.files[file].items():
            for index, x_mg in enumerate(_run(0, size_mg).acc_mg[:, 0]):
                at = start + timedelta(microseconds=index * _PERIOD_US)
                lines.append(f"{at.isoformat(timespec='milliseconds')},{x_mg / 1000},0,0")
        path.write_text("\n".join(lines))
        entry = self._do(ledger.start, patient, Placement(placement), path.name)
        entry = import_file(self.stores, self.settings, entry, path, ReadOptions())

        zone, number = ZoneInfo(self.model.patients[patient].zone), next(self.numbers)
        clips = {to_us(at.replace(tzinfo=zone)): size for at, size in self.files[file].items()}
        source = Source(f"import {number}")
        use = Use(patient, source, placement, min(clips), max(clips) + SLOT_US, number)
        self.model.add_import(use, file, clips, self.now_us)
        self.ids.imports[number], self.ids.sources[entry.source] = entry.id, source

    def _enrol(self, mass_kg):
        weight = mass_kg and Weight(to_datetime(OLD_US - 9 * DAY_US).date(), mass_kg)
        patient = self._do(patients.enrol, name="Test", weight=weight, calibration="general")
        self.model.patients[patient.id] = Patient(weights=dict([weight] if weight else []))

    def _do(self, function, *arguments, **options):
        with self.stores.database.write() as db:
            return function(db, *arguments, **options)

    def _patient(self, number):
        return list(self.model.patients)[number]

    def _is_long_since(self, step, steps=15):
        """For steps that are slow, teach little when repeated, or leave little to work on."""
        return len(self.steps) > steps / 2 and step not in self.steps[-steps:]

    def _kits(self):
        return [use for use in self.model.uses if use.source.sensor]

    def _cuts(self):
        """Where an assignment can start or end: years early, on a slot's edge, or never."""
        early = [OLD_US - 999 * DAY_US, OLD_US - DAY_US]
        return [*early, *self.slots[1:3], *(at - HOUR_US for at in self.slots[3:]), FOREVER_US]

    def _period(self, start, end):
        return self._cuts()[start], self._cuts()[end if end < 0 else max(end, start + 1)]

    def _fresh_settings(self):
        settings = self.new_settings(self.folder / f"stores{next(self.numbers)}")
        return settings.model_copy(update={"analysis_delay_s": 0, "review_delay_s": 0})

    def _open(self, settings):
        self.settings, self.stores = settings, self.exits.enter_context(Stores.open(settings))

    def _tick(self):
        self.now_us += 1
        return self.now_us * 1000
