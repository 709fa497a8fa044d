"""A release's model, calibration, gateway configuration and enrolment open, and mean the same."""

import pytest

from tests.upgrade import work
from tests.upgrade.clinic import set_up_gateway
from tests.upgrade.compare_data import differences, require_none
from tests.upgrade.corrected import right_outcomes
from tests.upgrade.deployment import Deployment


@pytest.fixture
def cloud(tmp_path):
    with Deployment(tmp_path) as deployment:
        yield deployment


def test_the_model_gives_its_labels_and_the_calibration_its_energy(release, cloud):
    columns = ("time", "activity", "confidence", "intensity", "kcal")
    was = [{name: row[name] for name in columns} for row in right_outcomes(release)["classified"]]
    # Another processor may round the last printed digit the other way.
    require_none(differences(was, work.classify(cloud, release), rel=1e-3, tolerance=0.0011))


def test_the_gateways_configuration(release):
    today = work.read_configuration(release.folder / "gateway/gateway.toml")
    require_none(differences(release.read("outcomes")["configuration"], today))


def test_an_enrolment_still_sets_up_a_gateway(release, cloud):
    config = cloud.folder / "gateway.toml"
    set_up_gateway(cloud, release.folder / "gateway/enrolment.json", config)
    was = release.read("outcomes")["configuration"]["broker"]
    require_none(differences(was, work.read_configuration(config)["broker"]))
