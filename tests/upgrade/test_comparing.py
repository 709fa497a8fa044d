"""The comparisons themselves: an addition passes, and whatever would break a program fails."""

import argparse
import copy
import dataclasses
from typing import Literal

import pytest
from pydantic import AliasChoices, Field, create_model
from pydantic_settings import BaseSettings

from tests.upgrade import commands, names, surface
from tests.upgrade.compare_data import differences, require_none
from tests.upgrade.compare_schemas import Flow, openapi_breaks, schema_breaks
from tests.upgrade.releases import recorded


def check(found, expected):
    found = list(found)
    assert any(expected in one for one in found) if expected else not found, found


def test_there_is_a_release_to_compare_with():
    assert "2345d6a" in [release.name for release in recorded()]


def test_a_problem_fails_the_test():
    with pytest.raises(AssertionError, match="steps is gone"):
        require_none(differences({"steps": 1}, {}))


@pytest.mark.parametrize(
    ("new", "expected"),
    [
        ({"days": [{"steps": 1, "kcal": 2.0000000001, "new": 1}], "more": 1}, None),
        ({"days": [{"steps": 1}]}, "kcal is gone"),
        ({"days": [{"steps": 1, "energy": 2.0}]}, "kcal is gone"),
        ({"days": [{"steps": 1, "kcal": 2.01}]}, "was 2.0"),
        ({"days": [{"steps": 1, "kcal": None}]}, "was 2.0"),
        ({"days": [{"steps": True, "kcal": 2.0}]}, "was 1"),
        ({"days": []}, "has 0"),
        ({"days": [{"steps": 1, "kcal": 2.0}] * 2}, "has 2"),
    ],
)
def test_data(new, expected):
    check(differences({"days": [{"steps": 1, "kcal": 2.0}]}, new), expected)


FIELDS = {"name": (str, ...), "age": (int, Field(1, le=9)), "kind": (Literal["a", "b"], "a")}
GONE = {"age": None}


def schema(changes, title="Thing"):
    fields = {name: field for name, field in (FIELDS | changes).items() if field}
    inner = create_model(title, **fields)
    return create_model("Page", items=(list[inner] | None, ...)).model_json_schema()


@pytest.mark.parametrize(
    ("changes", "sent", "answered", "validated"),
    [
        ({}, None, None, None),
        ({"new": (int, 0)}, None, None, None),
        ({"new": (int, ...)}, "newly required", None, None),
        ({"age": (int, Field(le=9))}, "newly required", None, None),
        (GONE, "age is gone", "age is gone", "age is gone"),
        (GONE | {"years": FIELDS["age"]}, "age is gone", "age is gone", "age is gone"),
        ({"name": (str, "")}, None, "left out", "left out"),
        ({"name": (str | None, ...)}, None, "null or string", "null or string"),
        ({"name": (int, ...)}, "was string", "was string", "was string"),
        ({"name": (str, Field(max_length=3))}, "stricter maxLength", None, None),
        ({"name": (Literal["x", "y"], ...)}, "stricter set", None, None),
        ({"age": (float, Field(1, le=9))}, None, "was integer", "was integer"),
        ({"age": (int, Field(1, le=5))}, "stricter maximum", None, None),
        ({"age": (int, Field(1, le=20))}, None, None, "looser maximum"),
        ({"age": (int, Field(1, ge=1, le=9))}, "stricter minimum", None, None),
        ({"kind": (Literal["a", "b", "c"], "a")}, None, None, "looser set"),
        ({"kind": (Literal["a", "c"], "a")}, "lost the value", "lost the value", "lost the value"),
    ],
)
def test_schemas(changes, sent, answered, validated):
    for flow, expected in zip(Flow, (sent, answered, validated), strict=True):
        check(schema_breaks(schema({}), schema(changes, "Renamed"), flow), expected)


GOALS = "/api/v1/patients/{patient_id}/goals"


def rename_what_does_not_travel(document):
    schemas = document["components"]["schemas"]
    schemas["NewGoal"] = schemas.pop("GoalIn")
    item = document["paths"]["/api/v1/patients/{id}/goals"] = document["paths"].pop(GOALS)
    item["post"]["requestBody"]["content"]["application/json"]["schema"] = {
        "$ref": "#/components/schemas/NewGoal"
    }
    for operation in item.values():
        operation["parameters"][0]["name"] = "id"


def listing(document):
    return document["paths"][GOALS]["get"]


def component(document, name):
    return document["components"]["schemas"][name]


def parameter(required):
    return {"name": "new", "in": "query", "required": required, "schema": {}}


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (rename_what_does_not_travel, None),
        (lambda d: d["paths"].update({"/api/v1/new": d["paths"]["/healthz"]}), None),
        (lambda d: listing(d)["parameters"].append(parameter(False)), None),
        (lambda d: component(d, "GoalOut")["required"].append("new"), None),
        (lambda d: d["paths"].pop(GOALS), "goals is gone"),
        (lambda d: d["paths"][GOALS].pop("post"), f"POST {GOALS} is gone"),
        (lambda d: listing(d)["parameters"].append(parameter(True)), "new is newly required"),
        (lambda d: listing(d)["parameters"][1].update(name="skip"), "offset is gone"),
        (lambda d: listing(d)["responses"].pop("200"), "no longer answers 200"),
        (lambda d: listing(d)["responses"]["200"].pop("content"), "no longer application/json"),
        (lambda d: listing(d)["security"][0]["token"].append("new"), "no longer admits"),
        (lambda d: component(d, "GoalIn")["required"].append("start"), "start is newly required"),
        (lambda d: component(d, "GoalOut")["properties"].pop("title"), "title is gone"),
        (
            lambda d: component(d, "GoalOut")["properties"]["start"].pop("format"),
            "no longer a date",
        ),
    ],
)
def test_openapi(change, expected):
    (old,) = (one.read("surface/openapi") for one in recorded() if one.name == "2345d6a")
    change(new := copy.deepcopy(old))
    check(openapi_breaks(old, new), expected)


def settings(**fields):
    kind = create_model("Some", __base__=BaseSettings, __module__=__name__, **fields)
    module = argparse.Namespace(__name__=__name__, __file__=commands.__file__, Some=kind)
    return surface.settings([module])


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({"port": (int, 2), "new": (int, 1)}, None),
        ({"number": (int, Field(1, validation_alias=AliasChoices("number", "port")))}, None),
        ({"number": (int, 1)}, "PORT is gone"),
        ({"port": (int, 1), "new": (int, ...)}, "NEW is newly required"),
    ],
)
def test_settings(fields, expected):
    check(schema_breaks(settings(port=(int, 1)), settings(**fields), Flow.SENT), expected)


ARGUMENTS = {"file": {}, "--tz": {}, "--role": {"choices": "ab"}, "--team": {"action": "append"}}


def program(changes, command="add", exclusive=()):
    parser = argparse.ArgumentParser()
    subparser = parser.add_subparsers().add_parser(command)
    group = subparser.add_mutually_exclusive_group(required=True) if exclusive else None
    for name, options in (ARGUMENTS | changes).items():
        if options is not None:
            (group if name in exclusive else subparser).add_argument(*name.split(), **options)
    return commands.describe(parser)


@pytest.mark.parametrize(
    ("new", "expected"),
    [
        (program({"--new": {}, "more": {"nargs": "?"}, "--role": {"choices": "abc"}}), None),
        (program({"--tz": None, "--zone --tz": {}, "file": None, "path": {}}), None),
        (program({}, "create"), "add is gone"),
        (program({"--tz": None}), "--tz is gone"),
        (program({"--tz": None, "--zone": {}}), "--tz is gone"),
        (program({"file": None}), "argument 1 is gone"),
        (program({"--new": {"required": True}}), "--new is newly required"),
        (program({"--tz": {"required": True}}), "--tz is newly required"),
        (program({"more": {}}), "argument 2 is newly required"),
        (program({"--role": {"choices": "a"}}), "no longer takes b"),
        (program({"--tz": {"action": "store_true"}}), "number of values"),
        (program({"--tz": {"type": int}}), "only int"),
        (program({"--team": {}}), "no longer be repeated"),
        (program({}, exclusive=("--tz", "--role")), "--tz with --role"),
        (program({"--new": {}}, exclusive=("--tz", "--new")), "requires one of"),
    ],
)
def test_commands(new, expected):
    check(commands.command_breaks(program({}), new, "bodyhub"), expected)


@pytest.mark.parametrize(
    ("new", "expected"),
    [
        (lambda path, tz=1, more=1, *, rate=1, other=1: 0, None),
        (lambda path=1, tz=1, rate=1: 0, None),
        (lambda file, tz=1, *, rate=1: 0, "(path) is gone"),
        (lambda path, tz=1: 0, "(rate) is gone"),
        (lambda path, more=1, tz=1, *, rate=1: 0, "(tz) has moved"),
        (lambda path, *, tz=1, rate=1: 0, "(tz) has moved"),
        (lambda path, tz, *, rate=1: 0, "(tz) is newly required"),
        (lambda path, tz=1, *, rate=1, new: 0, "(new) is newly required"),
        (7, "no longer be called"),
    ],
)
def test_functions(new, expected):
    old = names.describe(lambda path, tz=1, *, rate=1: 0)
    check(names.name_breaks({"read": old}, {"read": names.describe(new)}), expected)


def test_classes_and_imports():
    def described(fields, bases=(ValueError,), **methods):
        kind = dataclasses.make_dataclass("Row", fields, bases=bases, namespace=methods)
        return {"Row": names.describe(kind)}

    old = described(["time"], read=lambda self: 0)
    more = described(["time", ("new", int, 0)], read=lambda self, n=1: 0, write=lambda self: 0)
    check(names.name_breaks(old, more), None)
    check(names.name_breaks(old, described(["time"])), "Row.read is gone")
    check(names.name_breaks(old, described(["when"])), "Row.time is gone")
    check(names.name_breaks(old, described(["time"], ())), "no longer a ValueError")
    found = names.describe_all(["json:loads", "json:decoder", "json:moved", "json.moved:loads"])
    assert list(found) == ["json:loads", "json:decoder"]
