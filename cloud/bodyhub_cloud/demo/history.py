"""Gives a simulated patient a past.

Classifying every second of two weeks would hold the demo up for minutes. Instead the real analysis
classifies a clip of each activity, and the clip's epochs are laid along the patient's days.
"""

from collections.abc import Sequence

import numpy as np

from bodyhub_cloud.analysis import sources
from bodyhub_cloud.analysis.energy.pricing import price
from bodyhub_cloud.analysis.log_rows import Floats, Rows, between
from bodyhub_cloud.analysis.patient import PatientFacts
from bodyhub_cloud.analysis.profile.days import dates_with_data, profile_days
from bodyhub_cloud.analysis.profile.rollup import roll_minutes
from bodyhub_cloud.analysis.recognition import Recogniser
from bodyhub_cloud.analysis.vocabulary import EPOCH_US, Activity
from bodyhub_cloud.clinic import assignments, patients
from bodyhub_cloud.core.clock import HOUR_US, MINUTE_US
from bodyhub_cloud.demo.wearer import Stretch, simulate
from bodyhub_cloud.offline.feeding import Source, profile_recordings
from bodyhub_cloud.storage.log import Series
from bodyhub_cloud.storage.sql import summaries
from bodyhub_cloud.storage.stores import Stores
from bodyhub_shared.placements import Placement
from bodyhub_shared.runs import cut_runs

RATE_HZ = 25
_CLIP_US = 12 * MINUTE_US
_NON_WEAR_CLIP_US = 150 * MINUTE_US  # long enough for the non-wear rule to see it
_Kind = tuple[Activity, float]


def write_history(
    stores: Stores,
    recogniser: Recogniser,
    patient_id: str,
    placements: Sequence[Placement],
    plan: Sequence[Stretch],
) -> None:
    with stores.database.read() as db:
        facts = patients.facts(db, [patient_id])[patient_id]
        uses = assignments.find_assignments(db, patient_ids=[patient_id])
    clips = _classify_clips({(s.activity, s.pace) for s in plan}, placements, facts, recogniser)
    epochs = price(np.concatenate([_lay(clips[s.activity, s.pace], s) for s in plan]), facts)
    epochs["heart_rate_bpm"] = _pulse_bpm(epochs)
    epochs["sources"] = sources.spell(use.sensor_id for use in uses)
    minutes = roll_minutes(epochs, facts)
    days = profile_days(minutes, dates_with_data(minutes, facts.time_zone), facts)
    for series, rows in zip(Series, (epochs, minutes, days), strict=True):
        stores.log.write(series, {patient_id: rows})
    with stores.database.write() as db:
        summaries.set_days(db, patient_id, days)
        summaries.advance_last_data(db, {patient_id: plan[-1].end_us})


def _classify_clips(
    kinds: set[_Kind], placements: Sequence[Placement], facts: PatientFacts, recogniser: Recogniser
) -> dict[_Kind, Rows]:
    plan, start_us = [], 0
    # Walking comes first, as it shows the analysis how the sensor sits.
    for activity, pace in sorted(kinds, key=lambda kind: (kind[0] != Activity.WALKING, -kind[0])):
        length_us = _NON_WEAR_CLIP_US if activity == Activity.NON_WEAR else _CLIP_US
        plan.append(Stretch(start_us, start_us + length_us, activity, pace))
        start_us += length_us
    clips = [
        Source(placement, cut_runs(simulate(plan, placement, rate_hz=RATE_HZ)))
        for placement in placements
    ]
    epochs = profile_recordings(clips, facts, recogniser).epochs
    return {(s.activity, s.pace): between(epochs, s.start_us, s.end_us) for s in plan}


def _pulse_bpm(epochs: Rows) -> Floats:
    """A simulated heart rate that follows the intensity, while the sensor is worn."""
    usual_bpm = np.array([np.nan, 74, 92, 114, 138])[epochs["intensity"]]
    usual_bpm[epochs["activity"] == Activity.LYING] -= 9
    return np.asarray(usual_bpm + 3 * np.sin(epochs["time_us"] / (5 * HOUR_US)), float).round(1)


def _lay(clip: Rows, stretch: Stretch) -> Rows:
    """The clip's start, then its middle third over and over."""
    time_us = np.arange(stretch.start_us, stretch.end_us, EPOCH_US)
    index, third = np.arange(len(time_us)), len(clip) // 3
    epochs = clip[np.where(index < third, index, third + index % third)]
    epochs["time_us"] = time_us
    return epochs
