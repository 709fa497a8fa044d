"""What a release stored opens whole in today's services, and they carry on from it."""

import json

import jsonschema
import pytest

from tests.support.mqtt import Probe, RefusedError
from tests.support.stores import server_settings
from tests.upgrade import work
from tests.upgrade.answers import ask
from tests.upgrade.compare_data import differences, require_none
from tests.upgrade.compare_schemas import openapi_breaks
from tests.upgrade.corrected import right_outcomes
from tests.upgrade.deployment import PIPELINE, Deployment


def deployment(folder, release, **settings):
    return Deployment(folder, models_dir=release.folder / "analysis", **settings)


def test_the_data_folder(release, tmp_path):
    with deployment(tmp_path, release) as cloud:
        release.copy("data", tmp_path)
        cloud.run("migrate")
        start(cloud, release)
        check_answers(cloud, release)
        check_logins(cloud, release)
        check_gateway_credentials(cloud, release)
        check_carrying_on(cloud, release)

        schema = cloud.client().get("/openapi.json").json()
        require_none(openapi_breaks(release.read("surface/openapi"), schema))
        cloud.serve("alerts", "monitor")  # last, as alerts open and close with the date
        require_none(differences(release.read("surface/metrics"), cloud.metrics(), "metrics"))


def test_the_backup_on_postgresql_and_influxdb(release, tmp_path, postgres_url, influx_url):
    stores = server_settings(tmp_path, postgres_url, influx_url).to_environment()
    names = ("database_url", "influx_url", "influx_database")
    settings = {name: stores[f"BODYHUB_{name.upper()}"] for name in names}
    with deployment(tmp_path, release, **settings) as cloud:
        cloud.run("restore", release.folder / "backup")
        start(cloud, release)
        check_answers(cloud, release)
        check_logins(cloud, release)
        check_gateway_credentials(cloud, release)
        cloud.run("patient", "confirm", "--all")  # that no kit has changed hands since the backup
        check_carrying_on(cloud, release)


def test_the_backup_on_sqlite(release, tmp_path):
    with deployment(tmp_path, release) as cloud:
        cloud.run("restore", release.folder / "backup")
        cloud.serve("web")
        check_answers(cloud, release)


def start(cloud, release):
    """An upgrade may leave work for the workers, and that must change no answer either."""
    cloud.serve("web", *PIPELINE)
    cloud.settle(cloud.client(release.read("clinic")["test_only"]["tokens"]["admin"]))


def check_answers(cloud, release):
    api = cloud.log_in("admin", release.read("clinic")["test_only"]["passwords"]["admin"])
    was = release.read("answers")
    require_none(differences(was, {address: ask(api, address) for address in was}))


def check_logins(cloud, release):
    clinic = release.read("clinic")
    for name, password in clinic["test_only"]["passwords"].items():
        token = clinic["test_only"]["tokens"][name]
        for client in (cloud.log_in(name, password), cloud.client(token)):
            me = client.get("/api/v1/me")
            if name == "former":
                assert me.status_code == 401
                continue
            assert me.json()["username"] == name
            days = client.get(f"/api/v1/patients/{clinic['patients'][0]}/days")
            assert days.status_code == (403 if name == "operator" else 200)
    read_only = cloud.client(clinic["test_only"]["tokens"]["operator"])
    assert read_only.get("/api/v1/gateways").status_code == 200
    assert read_only.post("/api/v1/gateways", json={"id": "another"}).status_code == 403


def check_gateway_credentials(cloud, release):
    passwords = release.read("clinic")["test_only"]["gateways"]
    Probe(cloud.mqtt_port, "kit-1", passwords["kit-1"]).close()
    for kit, password in (("revoked", passwords["revoked"]), ("kit-1", passwords["kit-2"])):
        with pytest.raises(RefusedError):
            Probe(cloud.mqtt_port, kit, password)


def check_carrying_on(cloud, release):
    outcome, receipts = work.carry_on(cloud, release)
    require_none(differences(right_outcomes(release)["carried_on"], outcome, rel=1e-3))
    for receipt in receipts:
        jsonschema.validate(json.loads(receipt), release.read("surface/messages")["receipt"])
