"""Supervised visits made of DSADS's recordings, sent by a kit and labelled through the API."""

from unittest import mock

import numpy as np
from scipy.spatial.transform import Rotation

from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.clinic import assignments
from bodyhub_cloud.core.clock import to_datetime
from bodyhub_shared.placements import Placement
from bodyhub_shared.runs import cut_runs
from bodyhub_shared.samples import SECOND_US, Samples
from tests.support.pipeline import ingest, messages

JUMPING_TRIAL = "a18"  # which the public set leaves unlabelled, so no shipped model knows it
ASKEW = Rotation.from_euler("xy", (80, 20), degrees=True)  # on the side of the thigh


def label(client, patient_id, activity, start_us, end_us):
    times = {"start": to_datetime(start_us).isoformat(), "end": to_datetime(end_us).isoformat()}
    return client.post(f"/api/v1/patients/{patient_id}/labels", json={"activity": activity} | times)


def consenting(site, client, **details):
    patient = site.enrol(**details)
    answer = client.put(f"/api/v1/patients/{patient.id}/training-consent", json={})
    assert answer.status_code == 200
    return patient.id


def patient_for(site, client, person, **details):
    """With an id of their own: its order decides the folds, and so the scores."""
    with mock.patch("secrets.token_hex", return_value=person.removeprefix("dsads/").zfill(12)):
        return consenting(site, client, **details)


def wear(site, patient_id, recordings, start_us, seconds, turn=ASKEW):
    """Send so much of each trial's right thigh in turn. Returns their activities and spans."""
    with site.stores.database.write() as db:
        assignments.assign(db, patient_id, patient_id, "thigh", Placement.THIGH, start_us)
    done, runs = [], []
    for recording in recordings:
        track = recording.track(Placement.THIGH)
        if track.activity.any() or recording.name == JUMPING_TRIAL:
            own = track.samples[: round(seconds * track.rate_hz)]
            time_us = own.time_us - own.time_us[0] + start_us
            runs += cut_runs(Samples(time_us, turn.apply(own.acc_g).astype(np.float32)))
            activity = Activity(track.activity[0] or Activity.JUMPING).label
            done.append((activity, start_us, start_us := start_us + seconds * SECOND_US))
    ingest(site.stores, messages(runs, patient_id, "thigh"))
    return done
