"""Reads the stores, knows each epoch by its movement, and compares them with the model."""

from collections import defaultdict
from datetime import UTC, date, datetime
from zoneinfo import ZoneInfo

import numpy as np
from sqlalchemy import select

from bodyhub_cloud.analysis.energy.pricing import price
from bodyhub_cloud.analysis.patient import PatientFacts, Weight
from bodyhub_cloud.analysis.vocabulary import EPOCH_US, Site
from bodyhub_cloud.core.clock import DAY_US, MINUTE_US, now_us
from bodyhub_cloud.storage.log import Series
from bodyhub_cloud.storage.sql import blobs, summaries, tables
from tests.support.clinic.model import SLOT_US, UNWORN, Epoch
from tests.support.pipeline import assert_same_rows


def stored_samples(stores, names):
    """Whether each is withheld, by source and slot. `names` has the sources by their numbers."""
    raw = tables.raw_batches.c
    with stores.database.read() as db:
        rows = db.execute(select(raw.sensor_id, raw.first_us, raw.withheld)).all()
    found = {(names[number], slot): bool(withheld) for number, slot, withheld in rows}
    assert len(found) == len(rows), "a batch is stored twice"
    return found


def judge_log(stores, clinic, patient, names):
    """Returns the patient's epochs by slot."""
    epochs, minutes, days = (stores.log.read(series, patient) for series in Series)
    found = {int(row["time_us"]): _recognise(row, names) for row in epochs}
    for slot in sorted({*clinic.slots(), *(at_us // SLOT_US * SLOT_US for at_us in found)}):
        epoch, allowed = found.get(slot), clinic.allowed(patient, slot)
        assert epoch in allowed, f"{patient} has {epoch} at {slot}, and should have {allowed}"
        assert found.get(slot + EPOCH_US) == epoch, f"{patient} has half of {slot}"

    person = clinic.patients[patient]
    weights = tuple(Weight(*entry) for entry in sorted(person.weights.items()))
    facts = PatientFacts(weights=weights, time_zone=person.zone, calibration="general")
    np.testing.assert_array_equal(epochs["kcal"], price(epochs, facts)["kcal"], "energy")
    by_minute, by_day, masses_kg = defaultdict(list), defaultdict(list), {}
    for index, at_us in enumerate(found):
        day = datetime.fromtimestamp(at_us / 1e6, UTC).astimezone(ZoneInfo(person.zone)).date()
        by_minute[at_us // MINUTE_US * MINUTE_US].append(index)
        by_day[(day - date(1970, 1, 1)).days * DAY_US].append(index)
        masses_kg[index] = [np.nan, *(kg for since, kg in weights if since <= day)][-1]
    for rows, members in ((minutes, by_minute), (days, by_day)):
        assert rows["time_us"].tolist() == list(members), f"{patient}'s minutes or days"
        for row, own in zip(rows, members.values(), strict=True):
            _judge_sum(row, epochs[own], masses_kg[own[0]])

    with stores.database.read() as db:
        summary = summaries.load(db, [patient])[patient]
    assert_same_rows(summary.days, days)
    last_us = max(found) + EPOCH_US if found else None
    if last_us is None or last_us < now_us() - DAY_US:
        assert summary.last_data_us == last_us, f"{patient}'s last data"
    else:  # a misdated file can lie ahead
        assert min(last_us, now_us() - DAY_US) <= summary.last_data_us <= last_us
    return found


def judge_erasures(stores, clinic, erased, names):
    for patient in erased - clinic.patients.keys():
        assert not any(len(stores.log.read(series, patient)) for series in Series)
    shelf = tables.shelved_rows.c
    with stores.database.read() as db:
        hidden = db.scalars(select(shelf.rows).where(shelf.series == Series.EPOCHS.value)).all()
    for row in (row for blob in hidden for row in blobs.unpack(blob, Series.EPOCHS.dtype)):
        slot, epoch = int(row["time_us"]) // SLOT_US * SLOT_US, _recognise(row, names)
        assert epoch in clinic.copies[slot], f"{epoch} at {slot} is still on the shelf"


def _recognise(row, names):
    sources = frozenset(names[int(number)] for number in row["sources"].split(b"+"))
    if not row["site"]:
        return Epoch(sources, UNWORN, None)
    return Epoch(sources, round(row["mad_mg"]), Site(row["site"]).label)


def _judge_sum(row, epochs, mass_kg):
    """A minute or a day."""
    worn = epochs[epochs["site"] != 0]
    assert (row["wear_s"], row["frozen_s"]) == (5 * len(worn), 5 * (len(epochs) - len(worn)))
    expected = {"mass_kg": mass_kg, "mad_mg": worn["mad_mg"].mean() if len(worn) else np.nan}
    for name in ("kcal", "steps"):
        known = epochs[name][~np.isnan(epochs[name])]
        expected[name] = known.sum() if len(known) else np.nan
    for name, value in expected.items():
        np.testing.assert_allclose(row[name], value, atol=0.02, err_msg=name)
