"""A simulated clinic: a few patients with two weeks behind them, whose gateways go on sending."""

from dataclasses import dataclass, replace
from datetime import date, timedelta
from typing import Any, Literal

from bodyhub_cloud.analysis.patient import Weight
from bodyhub_cloud.analysis.recognition import Recogniser
from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.clinic import assignments, patients
from bodyhub_cloud.clinic.accounts import teams
from bodyhub_cloud.clinic.care import goals, notes
from bodyhub_cloud.clinic.care.goals import Kind
from bodyhub_cloud.core import spans
from bodyhub_cloud.core.clock import HOUR_US, MINUTE_US, now_us
from bodyhub_cloud.core.local_days import day_bounds_us, local_date
from bodyhub_cloud.core.settings import Settings
from bodyhub_cloud.demo.history import RATE_HZ, write_history
from bodyhub_cloud.demo.routine import BRISK, Routine
from bodyhub_cloud.demo.sandbox import TEAM, Sandbox
from bodyhub_cloud.demo.wearer import Stretch, simulate
from bodyhub_cloud.fleet.broker.identities import enrol_gateway
from bodyhub_cloud.ops.supervisor import Child
from bodyhub_cloud.recordings import write_plain
from bodyhub_cloud.storage.stores import Stores
from bodyhub_shared.enrolment import Enrolment
from bodyhub_shared.placements import Placement
from bodyhub_shared.runs import cut_runs
from bodyhub_shared.samples import SECOND_US

HISTORY_DAYS = 14
# Gateways start this far back, so that the non-wear rule has seen a sensor on a night stand.
HANDOVER_US = 80 * MINUTE_US
_LIVE_US = 4 * HOUR_US  # the length of the recording that a gateway is given at a time
# Whoever has a sensor that logs is out walking as the demo opens, and then leaves now and again.
_FIRST_OUTING_US = (-35 * MINUTE_US, 100 * SECOND_US)
_OUTING_US, _OUTING_EVERY_US = 15 * MINUTE_US, 40 * MINUTE_US


@dataclass(frozen=True, kw_only=True)
class _Case:
    letter: str
    placements: tuple[Placement, ...]
    sex: Literal["female", "male"]
    birth_year: int
    height_cm: float
    first_mass_kg: float
    weekly_loss_kg: float
    days_since_surgery: int
    routine: Routine
    targets: dict[Kind, int]
    note: str


_CASES = (
    _Case(  # recovering well, with a sensor that logs
        letter="A",
        placements=(Placement.HIP,),
        sex="female",
        birth_year=1981,
        height_cm=166,
        first_mass_kg=121,
        weekly_loss_kg=2.1,
        days_since_surgery=24,
        routine=Routine(seed=1, exercise_minutes=48, weekly_change_minutes=14, logs=True),
        targets={Kind.ACTIVE_MINUTES: 150, Kind.DAILY_STEPS: 7000},
        note="Walks twice a day now. Agreed to add ten minutes a week.",
    ),
    _Case(  # has all but stopped moving
        letter="B",
        placements=(Placement.LOWER_BACK,),
        sex="male",
        birth_year=1968,
        height_cm=179,
        first_mass_kg=148,
        weekly_loss_kg=0.6,
        days_since_surgery=-20,
        routine=Routine(seed=2, exercise_minutes=30, worn_at_night=False, idle_days=4),
        targets={Kind.DAILY_STEPS: 6000},
        note="Preparing for surgery. Takes the sensor off at night.",
    ),
    _Case(  # cycles, wears two sensors that only stream, and is out of range every day
        letter="C",
        placements=(Placement.THIGH, Placement.LOWER_BACK),
        sex="female",
        birth_year=1990,
        height_cm=171,
        first_mass_kg=109,
        weekly_loss_kg=1.2,
        days_since_surgery=110,
        routine=Routine(seed=3, exercise_minutes=45, exercise=Activity.CYCLING, errand_minutes=180),
        targets={Kind.ACTIVE_MINUTES: 200, Kind.SESSIONS: 3, Kind.DAILY_STEPS: 6000},
        note="Prefers the exercise bike, which is easier on the knees. Out every afternoon.",
    ),
    _Case(  # has left the sensor on the night stand
        letter="D",
        placements=(Placement.HIP,),
        sex="male",
        birth_year=1975,
        height_cm=183,
        first_mass_kg=139,
        weekly_loss_kg=2.6,
        days_since_surgery=12,
        routine=Routine(seed=4, exercise_minutes=14, weekly_change_minutes=6, unworn_days=4),
        targets={Kind.ACTIVE_MINUTES: 90},
        note="Finds the belt uncomfortable near the wound.",
    ),
)


@dataclass
class Kit:
    """A simulated patient's gateway, and the time up to which their life has been simulated."""

    enrolment: Enrolment
    placements: tuple[Placement, ...]
    routine: Routine
    simulated_until_us: int
    gateway: Child | None = None


def populate(
    stores: Stores, settings: Settings, time_zone: str, handover_us: int = 2 * MINUTE_US
) -> list[Kit]:
    """Enrol the patients and their gateways, and write their history up to `handover_us` ago."""
    recogniser = Recogniser.load(settings.models_dir)
    until_us = (now_us() - handover_us) // MINUTE_US * MINUTE_US
    today = local_date(until_us, time_zone)
    first_day = today - timedelta(HISTORY_DAYS)
    start_us = day_bounds_us(first_day, time_zone)[0]
    kits: list[Kit] = []
    for case in _CASES:
        gateway_id = f"demo-kit-{len(kits) + 1}"
        enrolment = enrol_gateway(stores, settings, gateway_id, "Simulated kit")
        patient_id = _enrol(stores, case, time_zone, first_day, gateway_id)
        routine = replace(case.routine, time_zone=time_zone, today=today)
        plan = routine.plan((start_us, until_us))
        write_history(stores, recogniser, patient_id, case.placements, plan)
        kits.append(Kit(enrolment, case.placements, routine, until_us))
    return kits


def keep_sending(sandbox: Sandbox, kits: list[Kit]) -> None:
    """Give each gateway that has nothing left to play the next hours of its patient's life."""
    for kit in kits:
        if kit.gateway and not kit.gateway.done:
            continue
        span = (kit.simulated_until_us, kit.simulated_until_us + _LIVE_US)
        plan, outings = _life(kit, span)
        away_s = [[(a - span[0]) / SECOND_US, (b - a) / SECOND_US] for a, b in outings]
        replays = []
        for placement in kit.placements:
            path = sandbox.settings.data_dir / f"{kit.enrolment.gateway_id}-{placement}.csv"
            write_plain(cut_runs(simulate(plan, placement, rate_hz=RATE_HZ)), path)
            sensor = {"id": placement, "placement": placement, "file": str(path)}
            replays.append({**sensor, "away_s": away_s, "logging": kit.routine.logs})
        kit.gateway = sandbox.start_gateway(kit.enrolment, replays)
        kit.simulated_until_us = span[1]


def _life(kit: Kit, span: spans.Span) -> tuple[list[Stretch], list[spans.Span]]:
    """All that a patient does in a span, and when that is out of the gateway's range."""
    plan = replace(kit.routine, logs=True).plan(span)
    if not kit.routine.logs:
        return plan, spans.subtract([span], (seen[:2] for seen in kit.routine.plan(span)))
    time_us = now_us()
    backs_us = range(time_us + _OUTING_EVERY_US, span[1], _OUTING_EVERY_US)
    outings = [(back_us - _OUTING_US, back_us) for back_us in backs_us]
    first = time_us + _FIRST_OUTING_US[0], time_us + _FIRST_OUTING_US[1]
    if kit.gateway is None and (walk := spans.overlap(first, span)):
        plan = [
            one._replace(start_us=start_us, end_us=end_us)
            for one in plan
            for start_us, end_us in spans.without(one[:2], walk)
        ]
        plan = sorted([*plan, Stretch(*walk, Activity.WALKING, BRISK)])
        outings.append(walk)
    return plan, outings


def _enrol(stores: Stores, case: _Case, time_zone: str, first_day: date, gateway_id: str) -> str:
    with stores.database.write() as db:
        patient = patients.enrol(
            db,
            name=f"Simulated patient {case.letter}",
            reference=f"DEMO-{case.letter}",
            time_zone=time_zone,
            sex=case.sex,
            birth_year=case.birth_year,
            height_cm=case.height_cm,
            surgery_date=first_day + timedelta(HISTORY_DAYS - case.days_since_surgery),
            weight=Weight(first_day, case.first_mass_kg),
            simulated=True,
        )
        for days in range(4, HISTORY_DAYS, 4):
            mass_kg = round(case.first_mass_kg - case.weekly_loss_kg * days / 7, 1)
            patients.set_weight(db, patient.id, Weight(first_day + timedelta(days), mass_kg))
        for kind, target in case.targets.items():
            session = {"activity": case.routine.exercise.label, "session_minutes": 15}
            details: dict[str, Any] = session if kind == Kind.SESSIONS else {}
            goals.prescribe(db, patient.id, kind, target, first_day, "clinician", **details)
        notes.add(db, patient.id, f"Simulated note: {case.note}", "clinician")
        teams.place_patient(db, patient.id, teams.ensure(db, TEAM).id)
        start_us = day_bounds_us(first_day, time_zone)[0]
        for placement in case.placements:
            assignments.assign(db, patient.id, gateway_id, placement, placement, start_us)
    return patient.id
