from datetime import date

import pytest

from bodyhub_cloud.analysis.patient import Weight
from bodyhub_cloud.clinic import assignments, patients
from bodyhub_cloud.core.errors import ConflictError, InvalidError, NotFoundError
from bodyhub_shared.placements import Placement


def test_the_calibration_follows_the_bmi_at_enrolment_and_then_stays(stores):
    with stores.database.write() as db:
        first = Weight(date(2026, 1, 1), 120)
        patient = patients.enrol(db, name="Test", height_cm=170, weight=first)
        patients.set_weight(db, patient.id, Weight(date(2026, 9, 1), 80))
        facts = patients.facts(db, [patient.id])[patient.id]
        assert (facts.calibration, len(facts.weights)) == ("obesity", 2)
        assert patients.enrol(db, name="Test", height_cm=190, weight=first).calibration == "general"


@pytest.mark.parametrize(
    "details",
    [
        {"name": " "},
        {"name": "a\0b"},
        {"name": "x" * 201},
        {"time_zone": "../etc/passwd"},
        {"time_zone": "localtime"},
        {"height_cm": 1.7},
        {"height_cm": float("nan")},
        {"calibration": "mine"},
        {"weight": Weight(date(2026, 1, 1), 1200)},
    ],
    ids=str,
)
def test_a_value_that_cannot_be_right_enrols_nobody(stores, details):
    with pytest.raises(InvalidError), stores.database.write() as db:
        patients.enrol(db, **{"name": "Test"} | details)
    with stores.database.read() as db:
        assert patients.find(db) == []


def test_a_sensor_has_one_wearer_at_a_time(any_stores):
    with any_stores.database.write() as db:
        first, second = (patients.enrol(db, name=name).id for name in "AB")
        held = assignments.assign(db, first, "kit", "hip", Placement.HIP, 100)
        with pytest.raises(ConflictError, match="Return the kit"):
            assignments.assign(db, second, "kit", "hip", Placement.HIP, 200)
        assert not assignments.set_period(db, held.id, 100, 200).is_open
        assert assignments.assign(db, second, "kit", "hip", Placement.HIP, 200).is_open
        with pytest.raises(ConflictError):
            assignments.set_period(db, held.id, 100, 201)
        with pytest.raises(InvalidError):
            assignments.set_period(db, held.id, 100, 100)
        with pytest.raises(NotFoundError):
            assignments.assign(db, "p0", "kit", "thigh", Placement.THIGH, 0)
