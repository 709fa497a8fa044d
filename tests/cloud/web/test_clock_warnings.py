"""The pages say when two sensors' clocks differ."""

import html

import pytest

import bodyhub
from bodyhub_cloud.clinic import assignments
from bodyhub_cloud.core.clock import to_datetime
from bodyhub_cloud.pipeline.imports import ledger
from bodyhub_shared.placements import Placement
from bodyhub_shared.runs import cut_runs
from tests.support.corrections import change, days_ago, import_runs
from tests.support.pipeline import ingest, messages, settle
from tests.support.pottering import ahead, pottering


def test_the_pages_give_the_command_s_warning_on_the_dates_that_it_moved_to(site, tmp_path):
    patient, paths = site.enrol(), {}
    for placement, by_s in (("thigh", 0), ("hip", -12 * 3600)):
        paths[placement] = tmp_path / f"{placement}.csv"
        runs = cut_runs(ahead(pottering(days_ago(2), placement, 6), by_s))
        entry = import_runs(site.stores, patient.id, paths[placement], runs, Placement(placement))
    (said,) = (text for text in bodyhub.classify(paths).warnings if "clock" in text)
    text, client = said.partition(": ")[2], site.client("clinician")

    def shown(tab):
        return text in html.unescape(client.get(f"/patients/{patient.id}{tab}").text)

    day, before = (to_datetime(days_ago(days)).date() for days in (2, 3))
    assert "12 h behind" in text
    assert all(map(shown, ("", "/imports", "/report", f"/day?date={day}")))
    assert not shown(f"/day?date={before}")
    assert client.get(f"/patients/{patient.id}/imports").text.count("12 h behind") == 1
    change(site.stores, ledger.undo, patient.id, entry.id)
    assert not shown("/imports")


@pytest.mark.parametrize(("ahead_s", "said"), [(90, "1 min 30 s"), (3, "3 s")])
def test_kits_that_disagree_by_an_epoch_or_more_put_the_figures_in_doubt(site, ahead_s, said):
    patient = site.enrol()
    for placement, by_s in (("thigh", 0), ("hip", ahead_s)):
        where = f"{placement}-kit", placement
        change(site.stores, assignments.assign, patient.id, *where, Placement(placement), 0)
        runs = cut_runs(ahead(pottering(days_ago(2), placement, 6), by_s))
        ingest(site.stores, messages(runs, *where))
    settle(site.stores)
    overview, kit = (
        site.client("clinician").get(f"/patients/{patient.id}{tab}").text for tab in ("", "/kit")
    )
    assert f"({said} ahead)" in kit
    assert ("steps may count twice" in overview) == (ahead_s == 90)
