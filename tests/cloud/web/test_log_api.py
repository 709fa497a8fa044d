import numpy as np
import pytest

from bodyhub_cloud.analysis.log_rows import DAY, EPOCH, blank
from bodyhub_cloud.analysis.vocabulary import EPOCH_US, Activity
from bodyhub_cloud.core.clock import DAY_US
from bodyhub_cloud.storage.log import Series
from tests.support.web import read_all

NOON_US = 1_767_268_800_000_000  # 2026-01-01 12:00 UTC


@pytest.fixture
def address(site):
    patient = site.enrol()
    epochs = blank(EPOCH, 7)
    epochs["time_us"] = NOON_US + np.array([0, 1, 2, 3, 10**5, 10**7, 10**7 + 1]) * EPOCH_US
    epochs["activity"], epochs["steps"] = Activity.WALKING, np.arange(7)
    days = blank(DAY, 3)
    days["time_us"] = (NOON_US // DAY_US + np.array([0, 1, 5])) * DAY_US
    days["rest_start_us"][0], days["valid"][0] = NOON_US, 1
    site.stores.log.write(Series.EPOCHS, {patient.id: epochs})
    site.stores.log.write(Series.DAYS, {patient.id: days})
    return f"/api/v1/patients/{patient.id}"


@pytest.mark.parametrize("limit", [1, 3, 7, 100])
def test_pages_give_each_epoch_once_across_long_gaps(site, address, limit):
    client = site.client(token=site.token("clinician"))
    assert len(client.get(f"{address}/epochs?limit={limit}").json()["items"]) == min(limit, 7)
    epochs = read_all(client, f"{address}/epochs", limit=limit)
    assert [epoch["steps"] for epoch in epochs] == list(range(7))


def test_a_span_includes_its_start_and_not_its_end_and_unknown_is_null(site, address):
    span = {"start": "2026-01-01T13:00:05+01:00", "end": "2026-01-01T12:00:15Z"}
    first, _ = read_all(site.client("clinician"), f"{address}/epochs", **span)
    assert (first["time"], first["activity"]) == ("2026-01-01T12:00:05Z", "walking")
    assert (first["kcal"], first["intensity"]) == (None, None)


def test_days_are_chosen_by_date_with_both_ends(site, address):
    client = site.client("clinician")
    days = read_all(client, f"{address}/days", start="2026-01-01", end="2026-01-02", limit=1)
    assert [(day["date"], day["valid"], day["rest_start"], day["steps"]) for day in days] == [
        ("2026-01-01", True, "2026-01-01T12:00:00Z", None),
        ("2026-01-02", False, None, None),
    ]


def test_a_time_without_an_offset_is_refused_with_the_field_named(site, address):
    response = site.client("clinician").get(f"{address}/epochs?start=2026-01-01T12:00:00")
    assert (response.status_code, response.json()["field"]) == (422, "start")
