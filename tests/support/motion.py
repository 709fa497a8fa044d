"""Signals and log rows whose right analysis is known by construction."""

from dataclasses import replace
from datetime import datetime

import numpy as np

from bodyhub_cloud.analysis.energy.pricing import price
from bodyhub_cloud.analysis.log_rows import EPOCH, blank
from bodyhub_cloud.analysis.patient import PatientFacts
from bodyhub_cloud.analysis.recognition import Recogniser
from bodyhub_cloud.analysis.vocabulary import EPOCH_US, STEP_ACTIVITIES, Activity, Site
from bodyhub_cloud.core.clock import MINUTE_US
from bodyhub_cloud.offline.feeding import Source, profile_recordings
from bodyhub_shared.placements import Placement
from bodyhub_shared.runs import cut_runs
from bodyhub_shared.samples import Samples

ANYONE = PatientFacts()


def at(text):
    return round(datetime.fromisoformat(text).timestamp() * 1_000_000)


MONDAY = at("2026-03-02T00:00:00Z")


def still(minutes, direction=(0, 0, 1), *, noise_g=0.003, breath_g=0.0, rate_hz=12.5, seed=0):
    """A sensor at rest, with gravity along `direction`. Its times start at zero."""
    time_s = np.arange(round(minutes * 60 * rate_hz)) / rate_hz
    acc_g = np.random.default_rng(seed).standard_normal((len(time_s), 3), np.float32) * noise_g
    acc_g += np.array(direction) / np.linalg.norm(direction)
    acc_g[:, 0] += breath_g * np.sin(2 * np.pi * 0.25 * time_s)
    return Samples(np.rint(time_s * 1e6).astype(np.int64), acc_g)


def stirring(minutes, direction=(1, 0, 0), **options):
    """Movement that is no activity in particular. It sways, as vibration does not."""
    samples = still(minutes, direction, noise_g=0.08, **options)
    samples.acc_g[:, 1] += 0.12 * np.sin(samples.time_us * (np.pi / 1e6))
    return samples


def in_turn(*parts, start_us=MONDAY):
    """Play parts one after another, each from a whole epoch. A number is a gap in minutes."""
    placed = []
    for part in parts:
        if isinstance(part, Samples):
            placed.append(replace(part, time_us=part.time_us - part.time_us[0] + start_us))
            start_us = (int(placed[-1].time_us[-1]) // EPOCH_US + 1) * EPOCH_US
        else:
            start_us += round(part * MINUTE_US)
    return Samples.concatenate(placed)


def turned(samples, axes=(0, 1, 2), signs=(1, 1, 1)):
    return Samples(samples.time_us, samples.acc_g[:, axes] * np.array(signs, np.float32))


def profiled(patient=ANYONE, **samples_by_placement):
    """The whole analysis, as `bodyhub classify` runs it."""
    sources = [Source(Placement(name), cut_runs(s)) for name, s in samples_by_placement.items()]
    return profile_recordings(sources, patient, Recogniser.load())


def logged(*plan, start_us=MONDAY, patient=ANYONE, site=Site.HIP):
    """Priced epochs for (activity, minutes) pairs, in which None is a gap."""
    parts = []
    for activity, minutes in plan:
        rows = blank(EPOCH, round(minutes * 12))
        rows["time_us"] = start_us + EPOCH_US * np.arange(len(rows))
        start_us += EPOCH_US * len(rows)
        if activity is None:
            continue
        rows["activity"] = activity
        if activity > Activity.NON_WEAR:
            rows["site"], rows["model"] = site, b"hip-test"
            rows["mad_mg"] = rows["enmo_mg"] = 200 if activity >= Activity.WALKING else 4
            rows["steps"] = 9 * (activity in STEP_ACTIVITIES)
        parts.append(rows)
    return price(np.concatenate([blank(EPOCH, 0), *parts]), patient)
