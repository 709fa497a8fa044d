"""Plays recordings through a gateway, the broker and the workers."""

import sys
from collections.abc import Sequence
from dataclasses import asdict
from datetime import date

from bodyhub_cloud.analysis.patient import PatientFacts
from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.clinic import assignments, calibrations, patients
from bodyhub_cloud.clinic.accounts import teams
from bodyhub_cloud.core.clock import MINUTE_US, now_us
from bodyhub_cloud.demo.sandbox import TEAM, Sandbox
from bodyhub_cloud.demo.wearer import Stretch, simulate
from bodyhub_cloud.fleet.broker.identities import enrol_gateway
from bodyhub_cloud.recordings import Recording, open_recording, progress_bar, write_plain
from bodyhub_cloud.storage.work import pending
from bodyhub_shared.errors import BodyhubError
from bodyhub_shared.placements import Placement
from bodyhub_shared.runs import cut_runs

_GATEWAY_ID = "demo-kit"
_FIRST_DAY = date(1970, 1, 1)


def replay(
    sandbox: Sandbox, recordings: Sequence[tuple[Placement, Recording]], wearer: PatientFacts
) -> str:
    """Return the patient's id once every sample is in the log."""
    patient_id = _enrol(sandbox, wearer)
    enrolment = enrol_gateway(sandbox.stores, sandbox.settings, _GATEWAY_ID, "Replay")
    replays = []
    for number, (placement, recording) in enumerate(recordings, 1):
        name = f"{placement}-{number}"
        path = sandbox.settings.data_dir / f"{name}.csv"
        with progress_bar(f"Reading the {placement} recording") as progress:
            write_plain(recording.runs(progress), path)  # the one format that a gateway reads
        for warning in recording.warnings:
            print(f"warning: {warning}", file=sys.stderr)
        with sandbox.stores.database.write() as db:
            assignments.assign(db, patient_id, _GATEWAY_ID, name, placement, 0)
        replays.append({"id": name, "file": str(path), "speed": 0, "range_g": recording.range_g})
    sandbox.wait_for_pipeline()
    gateway = sandbox.start_gateway(enrolment, replays)
    sandbox.supervisor.wait_until(lambda: gateway.done and _is_settled(sandbox))
    return patient_id


def simulated_recording(sandbox: Sandbox, placement: Placement) -> Recording:
    """Sitting, then walking, each for five minutes, which ended just now."""
    end_us = now_us() // MINUTE_US * MINUTE_US
    first_us, middle_us = end_us - 10 * MINUTE_US, end_us - 5 * MINUTE_US
    plan = [
        Stretch(first_us, middle_us, Activity.SITTING),
        Stretch(middle_us, end_us, Activity.WALKING),
    ]
    path = sandbox.settings.data_dir / "simulated.csv"
    write_plain(cut_runs(simulate(plan, placement)), path)
    return open_recording(path)


def _is_settled(sandbox: Sandbox) -> bool:
    with sandbox.stores.database.read() as db:
        if any(stage.failing for stage in pending.backlog(db).values()):
            log = (sandbox.settings.data_dir / "logs" / "worker.log").read_text()
            raise BodyhubError(f"The analysis keeps failing. The worker says:\n{log[-2000:]}")
        return pending.is_idle(db)


def _enrol(sandbox: Sandbox, wearer: PatientFacts) -> str:
    details = asdict(wearer)
    document, _ = details.pop("calibration_json"), details.pop("weights")
    weight = wearer.weights[0]._replace(day=_FIRST_DAY) if wearer.weights else None
    with sandbox.stores.database.write() as db:
        if document:
            calibrations.add(db, document)
        patient = patients.enrol(db, name="Replayed recording", weight=weight, **details)
        teams.place_patient(db, patient.id, teams.ensure(db, TEAM).id)
    return patient.id
