"""A stream gives what its file gives, and the command and the pages say what was set aside."""

import numpy as np
from playwright.sync_api import expect

import bodyhub
from bodyhub_cloud.clinic import assignments
from bodyhub_cloud.core.clock import to_datetime
from bodyhub_cloud.recordings import write_plain
from bodyhub_cloud.storage.log import Series
from bodyhub_shared.placements import Placement
from bodyhub_shared.runs import cut_runs, join_runs
from bodyhub_shared.samples import Samples
from tests.support import pipeline
from tests.support.browser import check_page
from tests.support.corrections import change, days_ago, doing
from tests.support.motion import in_turn, still
from tests.support.shaking import parcel, shaken

CHAIR = (0.92, 0, 0.39)


def test_a_parcel_a_ride_and_a_coarse_sensor(site, open_page, tmp_path):
    walk, sitting = join_runs(doing(0)), still(6, CHAIR, noise_g=0)
    steps_g = np.float32(0.016) * (np.arange(len(sitting)) // 250 % 2)[:, None]
    coarse = Samples(sitting.time_us, sitting.acc_g + steps_g)
    parts = parcel(4, 11), walk, shaken(6, CHAIR, 0.15), walk, coarse
    runs = list(cut_runs(in_turn(*parts, start_us=days_ago(2))))
    patient = site.enrol()
    change(site.stores, assignments.assign, patient.id, "kit", "hip", Placement.HIP, 0)
    sent = pipeline.messages(runs)
    for part in np.array_split(np.arange(len(sent)), 3):
        pipeline.ingest(site.stores, [sent[index] for index in part])
        pipeline.settle(site.stores)
    pipeline.assert_log_is_that_of_files(site.stores, patient.id, hip=runs)
    (day,) = site.stores.log.read(Series.DAYS, patient.id)
    assert day[["no_body_s", "vibration_s", "frozen_s"]].tolist() == (126 * 60, 360, 0)

    write_plain(runs, path := tmp_path / "hip.csv")
    profile = bodyhub.classify({"hip": path})
    assert "depend on the sensor's placement" in " ".join(str(profile).split())
    assert "placement" in profile.to_dict()["intensity_note"]
    page = open_page("clinician", viewport={"width": 390, "height": 800})
    page.goto(f"/patients/{patient.id}/day?date={to_datetime(days_ago(2)).date()}")
    for words in ("no sign of a body for 2 h 06 min", "vibration, as in a vehicle"):
        (warning,) = (text for text in profile.warnings if words in text)
        expect(page.locator("main")).to_contain_text(warning.partition(": ")[2])
    expect(page.locator(".stats")).to_contain_text("Not valid: no sign of a body")
    expect(page.locator(".stats")).to_contain_text("Depends on the sensor’s placement")
    check_page(page)
