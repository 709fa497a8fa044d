"""The pages name the method that priced the days, which need not be the patient's calibration."""

import re
from datetime import date

import pytest

import bodyhub
from bodyhub_cloud.analysis.patient import Weight
from bodyhub_shared.placements import Placement
from tests.support.corrections import days_ago, doing, import_runs

MOVEMENT = "Movement measured, from people with a BMI up to 30"
PUBLISHED = "Class II–III obesity, hip MAD"


@pytest.mark.parametrize(
    ("placement", "used", "other"),
    [(Placement.THIGH, MOVEMENT, PUBLISHED), (Placement.HIP, PUBLISHED, MOVEMENT)],
)
def test_the_report_the_record_and_the_command_name_the_method_used(
    site, tmp_path, placement, used, other
):
    patient = site.enrol(height_cm=165, weight=Weight(date(2020, 1, 1), 120))
    assert patient.calibration == "obesity"
    walk = doing(days_ago(2), placement=placement)
    import_runs(site.stores, patient.id, path := tmp_path / "walk.csv", walk, placement)
    for tab, lead in (("report", r"\(method: "), ("record", "energy rests on: ")):
        page = site.client("clinician").get(f"/patients/{patient.id}/{tab}").text
        assert re.search(lead + used, page), tab
        assert other not in page
    printed = str(bodyhub.classify({placement: path}, weight_kg=120, height_cm=165))
    assert f"method: {used}".replace("–", "-") in " ".join(printed.split())
