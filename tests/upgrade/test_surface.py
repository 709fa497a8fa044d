"""A program written against a release keeps working. The running API is in `test_stores.py`."""

import json
from importlib.metadata import distribution

import jsonschema
import pytest

from bodyhub_shared.messages import Receipt, encode_message
from tests.upgrade import names, surface, traffic
from tests.upgrade.commands import command_breaks
from tests.upgrade.compare_data import differences, require_none
from tests.upgrade.compare_schemas import Flow, schema_breaks
from tests.upgrade.releases import package_folders


def test_the_commands_are_installed(release):
    scripts = distribution("bodyhub").entry_points.select(group="console_scripts")
    for name in release.read("surface/scripts"):
        assert callable(scripts[name].load())


def test_commands_and_flags(release):
    today = surface.programs()
    for name, program in release.read("surface/programs").items():
        require_none(command_breaks(program, today[name], name))


def test_settings(release):
    modules = surface.import_all(folder.name for folder in package_folders())
    require_none(
        schema_breaks(release.read("surface/settings"), surface.settings(modules), Flow.SENT)
    )
    require_none(differences(release.read("surface/defaults"), surface.defaults(modules)))


def test_the_keys_of_the_gateways_configuration(release):
    today = surface.gateway_configuration()
    for name, schema in release.read("surface/gateway_configuration").items():
        require_none(schema_breaks(schema, today[name], Flow.SENT, name))


def test_python_names(release):
    offered = release.read("surface/names")
    require_none(names.name_breaks(offered, names.describe_all(offered)))


def test_topics(release):
    require_none(differences(release.read("surface/topics"), surface.topics()))


@pytest.mark.parametrize(
    ("message", "flow"),
    [
        ("health", Flow.SENT),  # the release's gateway, to today's cloud
        ("health", Flow.ANSWERED),  # today's gateway, to a program that listens
        ("receipt", Flow.VALIDATED),  # today's cloud, to the release's gateway
        ("receipt", Flow.SENT),  # a program that confirms batches, to today's gateway
        ("enrolment", Flow.VALIDATED),
        ("enrolment", Flow.SENT),
    ],
)
def test_message_schemas(release, message, flow):
    was, now = release.read("surface/messages")[message], surface.messages()[message]
    require_none(schema_breaks(was, now, flow, message))


def test_the_releases_bytes_read_the_same(release):
    messages = release.read("messages")
    assert {one["channel"] for one in messages} >= {"batch", "health", "receipt"}
    today = [traffic.read(one["channel"], traffic.payload_of(one)) for one in messages]
    require_none(differences([one["read"] for one in messages], today))


def test_the_releases_gateway_can_read_a_full_receipt(release):
    payload = encode_message(Receipt(spool="0" * 16, stored=((1, 5), (7, 7)), rejected=((6, 6),)))
    receipt = json.loads(payload)
    jsonschema.validate(receipt, release.read("surface/messages")["receipt"])
    assert (receipt["stored"], receipt["rejected"]) == ([[1, 5], [7, 7]], [[6, 6]])
