"""What the importable bodyhub offers to programs, as data. No service needs to run for it."""

import ast
import importlib
import pkgutil
import re
from pathlib import Path

import msgspec
from pydantic import AliasChoices
from pydantic_settings import BaseSettings

from bodyhub_gateway.config import MAKES, Config, ReplayConfig, WearableConfig
from bodyhub_shared.enrolment import Enrolment
from bodyhub_shared.messages import Health, Receipt
from bodyhub_shared.topics import Channel, topic
from tests.upgrade.commands import describe_program

PROGRAMS = {"bodyhub": "bodyhub_cloud", "bodyhub-gateway": "bodyhub_gateway"}


def programs():
    return {name: describe_program(module) for name, module in PROGRAMS.items()}


def import_all(packages):
    modules = [importlib.import_module(name) for name in packages]
    for package in list(modules):
        for found in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            if not found.name.endswith("__main__") and ".migrations." not in found.name:
                modules.append(importlib.import_module(found.name))
    return modules


def settings(modules):
    """One schema for all variables, whichever class holds each, or none."""
    schema = {"properties": {name: {} for name in _named_variables(modules)}, "required": []}
    for module in modules:
        for kind in vars(module).values():
            is_own = isinstance(kind, type) and kind.__module__ == module.__name__
            if is_own and issubclass(kind, BaseSettings):
                _add_settings(schema, kind)
    return schema


def defaults(modules):
    """Those that say how long data is kept, and where things are found. Tuning may change."""
    kinds = [one for module in modules for one in vars(module).values() if isinstance(one, type)]
    return {
        name: field.default
        for kind in kinds
        if issubclass(kind, BaseSettings) and kind is not BaseSettings
        for name, field in kind.model_fields.items()
        if re.search("(retention_days|host|port|database|user)$", name)
    }


def _add_settings(schema, kind):
    own = kind.model_json_schema(by_alias=False)
    schema.setdefault("$defs", {}).update(own.get("$defs", {}))
    for name, field in kind.model_fields.items():
        alias = field.validation_alias or kind.model_config["env_prefix"] + name
        variables = alias.choices if isinstance(alias, AliasChoices) else [alias]
        own["properties"][name].pop("default", None)  # it may be a path of this user's
        schema["properties"] |= {one.upper(): own["properties"][name] for one in variables}
        schema["required"] += [variables[0].upper()] * field.is_required()


def _named_variables(modules):
    """Those read straight from the environment, as by `os.environ.get("BODYHUB_CACHE")`."""
    sources = (Path(module.__file__).read_text("utf-8") for module in modules)
    return sorted(
        argument.value
        for source in sources
        if "BODYHUB_" in source
        for node in ast.walk(ast.parse(source))
        if isinstance(node, ast.Call) and ast.unparse(node.func).endswith(("get", "getenv"))
        for argument in node.args[:1]
        if isinstance(argument, ast.Constant) and re.fullmatch(r"BODYHUB_\w+", str(argument.value))
    )


def gateway_configuration():
    """The schemas of the file's tables. msgspec cannot give one for the union of the sensors."""
    fields = [field for field in msgspec.structs.fields(Config) if field.name != "sensors"]
    top = msgspec.json.schema(
        msgspec.defstruct("Top", [(field.encode_name, field.type) for field in fields])
    )
    top["$defs"]["Top"]["required"] = [field.encode_name for field in fields if field.required]
    return {
        "file": top,
        "replay": msgspec.json.schema(ReplayConfig),
        "wearable": msgspec.json.schema(WearableConfig),
        "make": {"enum": list(MAKES)},
    }


def messages():
    kinds = {"health": Health, "receipt": Receipt, "enrolment": Enrolment}
    return {name: msgspec.json.schema(kind) for name, kind in kinds.items()}


def topics():
    return {channel.value: topic("kit-1", channel) for channel in Channel}
