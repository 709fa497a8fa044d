"""What can be known of docker-compose.yml without running it."""

import json
import re
import tomllib
from importlib.resources import files

import jsonschema
import pytest
import yaml

from bodyhub_cloud.ops.deployment import compose_files
from bodyhub_cloud.ops.doctor import known_variables
from tests.support.compose import ROOT, read_compose

COMPOSE = yaml.safe_load((ROOT / "docker-compose.yml").read_text())
SERVICES = COMPOSE["services"]


def test_it_follows_the_compose_schema():
    path = files("check_jsonschema") / "builtin_schemas/vendor/compose-spec.json"
    schema = json.loads(path.read_text())
    jsonschema.validate(COMPOSE, schema)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate({"services": {"web": SERVICES["web"] | {"helthcheck": {}}}}, schema)


@pytest.mark.parametrize("name", SERVICES)
def test_a_service_is_pinned_unprivileged_and_watched(name):
    service = SERVICES[name]
    assert re.fullmatch(r"[\w/-]+:v?\d+\.\d+(\.\d+)?(-alpine)?", service["image"])
    assert int(service["user"].removeprefix("${OPERATOR:-").split(":")[0]) > 0
    assert service["cap_drop"] == ["ALL"]
    assert ("healthcheck" in service) == (service["restart"] != "no")


def test_only_tls_is_published(tmp_path):
    compose_files.create(tmp_path, "hub.example")
    published = {
        name: [(port.get("host_ip"), port["published"], port["target"]) for port in one["ports"]]
        for name, one in read_compose(tmp_path)["services"].items()
        if "ports" in one
    }
    assert published == {
        "mosquitto": [(None, "8883", 8883)],
        "proxy": [(None, "443", 8443)],
        "grafana": [("127.0.0.1", "3000", 3000)],
    }
    assert SERVICES["grafana"]["environment"]["GF_SERVER_PROTOCOL"] == "https"
    assert COMPOSE["networks"]["inside"]["internal"]
    outside = {name for name, one in SERVICES.items() if "outside" in one["networks"]}
    assert outside == {*published, "alerts"}


def test_every_file_that_it_mounts_is_in_the_repository_or_made_by_init(tmp_path):
    compose_files.create(tmp_path, "hub.example")
    made = {f"secrets/{path.name}" for path in (tmp_path / "secrets").iterdir() if path.is_file()}
    assert made == {one["file"] for one in COMPOSE["secrets"].values()} | {"secrets/ca.key"}
    used = {secret for one in SERVICES.values() for secret in one.get("secrets", ())}
    assert used == COMPOSE["secrets"].keys()
    sources = {one.split(":")[0] for own in SERVICES.values() for one in own.get("volumes", ())}
    for source in sources - COMPOSE["volumes"].keys():
        assert (ROOT / source).is_file() or (tmp_path / source).is_dir(), source


def test_every_setting_that_it_gives_is_read():
    given = {name for one in SERVICES.values() for name in one.get("environment", ())}
    given |= {name.upper() for name in COMPOSE["secrets"]}
    assert {name for name in given if name.startswith("BODYHUB_")} <= known_variables()


def test_the_image_gets_this_release_and_no_secret():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    images = {one["image"] for one in SERVICES.values() if one["image"].startswith("bodyhub:")}
    assert images == {f"bodyhub:{project['project']['version']}"}
    assert f"-t {images.pop()} " in (ROOT / "docs/admins/deployment.md").read_text()
    rules = (ROOT / ".dockerignore").read_text().splitlines()
    packages = project["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]
    needed = {"LICENSE", "README.md", "pyproject.toml", "requirements.txt"}
    assert "*" in rules
    assert {rule[1:] for rule in rules if rule.startswith("!")} == needed | {
        package.split("/")[0] for package in packages
    }


def test_grafana_is_provisioned_with_the_dashboard_and_its_source():
    folder = ROOT / "deploy/grafana"
    (source,) = yaml.safe_load((folder / "datasources.yml").read_text())["datasources"]
    (provider,) = yaml.safe_load((folder / "dashboards.yml").read_text())["providers"]
    mount = f"./deploy/grafana/fleet.json:{provider['options']['path']}/fleet.json:ro"
    assert mount in SERVICES["grafana"]["volumes"]
    assert source["url"] == f"http://prometheus:{SERVICES['prometheus']['expose'][0]}"
    panels = json.loads((folder / "fleet.json").read_text())["panels"]
    assert {one["datasource"]["uid"] for one in panels if "targets" in one} == {source["uid"]}
    cells = [
        (x, y)
        for box in (one["gridPos"] for one in panels)
        for x in range(box["x"], box["x"] + box["w"])
        for y in range(box["y"], box["y"] + box["h"])
    ]
    assert len(cells) == len(set(cells)), "two panels overlap"
