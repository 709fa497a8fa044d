"""Python names as data, and what in them would break a program written for earlier ones."""

import dis
import importlib
import inspect
from inspect import Parameter

DOCUMENTED = ("bodyhub_shared.wire:decode_batch",)
_BY_PLACE = (Parameter.POSITIONAL_ONLY.name, Parameter.POSITIONAL_OR_KEYWORD.name)
_BY_NAME = (Parameter.POSITIONAL_OR_KEYWORD.name, Parameter.KEYWORD_ONLY.name)
_VARIADIC = (Parameter.VAR_POSITIONAL.name, Parameter.VAR_KEYWORD.name)


def exported(modules):
    listed = [f"{m.__name__}:{name}" for m in modules for name in getattr(m, "__all__", ())]
    return sorted({*listed, *DOCUMENTED})


def describe_all(addresses):
    """Of each `module:name`, leaving out any that `from module import name` would not give."""
    found = {}
    for address in addresses:
        module, name = address.split(":")
        try:
            importlib.__import__(module, fromlist=[name])
            found[address] = describe(getattr(importlib.import_module(module), name))
        except (ImportError, AttributeError):
            continue
    return found


def describe(value):
    found = {"parameters": _parameters(value)}
    if inspect.isclass(value):
        own = [kind for kind in value.__mro__ if _top(kind) == _top(value)]
        members = {name for kind in own for name in (*vars(kind), *inspect.get_annotations(kind))}
        members |= {name for kind in own for name in _set_by(vars(kind).get("__init__"))}
        found["members"] = {
            name: {"parameters": _parameters(getattr(value, name, None))}
            for name in sorted(members)
            if not name.startswith("_") or name in ("__enter__", "__iter__", "__len__")
        }
        found["bases"] = [kind.__name__ for kind in value.__mro__ if issubclass(kind, Exception)]
    return found


def _set_by(function):
    steps = dis.get_instructions(function) if inspect.isfunction(function) else ()
    return [step.argval for step in steps if step.opname == "STORE_ATTR"]


def _top(kind):
    return kind.__module__.partition(".")[0]


def _parameters(value):
    """[name, kind, whether it is required] for each; None if it has no signature."""
    if not (inspect.isroutine(value) or inspect.isclass(value)):
        return None
    try:
        parameters = inspect.signature(value).parameters.values()
    except (TypeError, ValueError):
        return None
    return [
        [one.name, one.kind.name, one.default is one.empty and one.kind.name not in _VARIADIC]
        for one in parameters
    ]


def name_breaks(old, new, where=""):
    for name, was in old.items():
        if (now := new.get(name)) is None:
            yield f"{where}{name} is gone"
            continue
        if was["parameters"] is not None:
            yield from _call_breaks(was["parameters"], now["parameters"], where + name)
        for base in was.get("bases", ())[1:]:
            if base not in now.get("bases", ()):
                yield f"{where}{name} is no longer a {base}"
        yield from name_breaks(was.get("members", {}), now.get("members", {}), f"{where}{name}.")


def _call_breaks(old, new, where):
    if new is None:
        yield f"{where} can no longer be called"
        return
    by_place = [one for one in new if one[1] in _BY_PLACE]
    by_name = {one[0]: one for one in new if one[1] in _BY_NAME}
    always_given = set()
    for place, (name, kind, required) in enumerate(old):
        if kind in _VARIADIC:
            matches = [next((one for one in new if one[1] == kind), None)]
        else:
            matches = [by_name.get(name)] * (kind in _BY_NAME)
            matches += [by_place[place] if place < len(by_place) else None] * (kind in _BY_PLACE)
        if matches[0] is None:
            yield f"{where}({name}) is gone"
        elif matches[0] != matches[-1]:
            yield f"{where}({name}) has moved"
        if matches[0] and required:
            always_given.add(matches[0][0])
    for name, _, required in new:
        if required and name not in always_given:
            yield f"{where}({name}) is newly required"
