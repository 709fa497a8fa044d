"""A command line as data, and what in it would break a script written for an earlier one."""

import argparse
import runpy
import sys
from itertools import combinations
from unittest import mock

_COUNTS = {None: (1, 1), "?": (0, 1), "*": (0, None), "+": (1, None), "...": (0, None)}
_PLAIN_TYPES = ("int", "float")


class _ParsingError(Exception):
    pass


def describe_program(module):
    """What `python -m MODULE` takes. It may set up a command's flags only when that is chosen."""
    program = describe(_parser_of(module))
    for name in program["commands"]:
        program["commands"][name] = describe(_parser_of(module, name))["commands"][name]
    return program


def _parser_of(module, *arguments):
    def stop(parser, *_, **__):
        raise _ParsingError(parser)

    with (
        mock.patch.object(argparse.ArgumentParser, "parse_args", stop),
        mock.patch.object(sys, "argv", [module, *arguments]),
    ):
        try:
            runpy.run_module(module, run_name="__main__")
        except _ParsingError as reached:
            return reached.args[0]
    raise AssertionError(f"python -m {module} parses no arguments")


def describe(parser):
    found = {"flags": {}, "positionals": [], "commands": {}, "needs_command": False}
    names = {}
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            found["commands"] = {name: describe(sub) for name, sub in action.choices.items()}
            found["needs_command"] = action.required
        elif action.option_strings:
            names[action] = action.option_strings
            found["flags"] |= dict.fromkeys(action.option_strings, _argument(action))
        else:
            names[action] = [f"argument {len(found['positionals']) + 1}"]
            found["positionals"].append(_argument(action))
    found["exclusive"] = [
        {"required": group.required, "of": [n for one in group._group_actions for n in names[one]]}
        for group in parser._mutually_exclusive_groups
    ]
    return found


def _argument(action):
    least, most = _COUNTS.get(action.nargs, (action.nargs, action.nargs))
    kind = getattr(action.type, "__name__", None)
    return {
        "required": action.required if action.option_strings else least > 0,
        "values": [least, most],
        "repeats": isinstance(action, argparse._AppendAction | argparse._CountAction),
        "type": kind if kind in _PLAIN_TYPES else None,
        "choices": None if action.choices is None else [str(one) for one in action.choices],
    }


def command_breaks(old, new, where):
    was, now = _arguments(old), _arguments(new)
    for name, argument in was.items():
        if name in now:
            yield from _argument_breaks(argument, now[name], f"{where} {name}")
        else:
            yield f"{where} {name} is gone"
    for name, argument in now.items():
        if argument["required"] and not was.get(name, {}).get("required"):
            yield f"{where} {name} is newly required"
    if new["needs_command"] and not old["needs_command"]:
        yield f"{where} newly requires a command"
    yield from _group_breaks(old, new, where)
    for name, command in old["commands"].items():
        if name in new["commands"]:
            yield from command_breaks(command, new["commands"][name], f"{where} {name}")
        else:
            yield f"{where} {name} is gone"


def _arguments(command):
    numbered = enumerate(command["positionals"], 1)
    return command["flags"] | {f"argument {number}": one for number, one in numbered}


def _argument_breaks(old, new, where):
    (least, most), (new_least, new_most) = old["values"], new["values"]
    if new_least > least or (new_most is not None and (most is None or new_most < most)):
        yield f"{where} takes another number of values"
    if old["repeats"] and not new["repeats"]:
        yield f"{where} can no longer be repeated"
    if new["type"] not in (None, old["type"]) and (old["type"], new["type"]) != _PLAIN_TYPES:
        yield f"{where} now takes only {new['type']}"
    if new["choices"] is not None:
        for choice in old["choices"] or ["anything"]:
            if choice not in new["choices"]:
                yield f"{where} no longer takes {choice}"


def _group_breaks(old, new, where):
    was = _arguments(old)
    groups = [set(group["of"]) for group in old["exclusive"]]
    always_one_of = [set(group["of"]) for group in old["exclusive"] if group["required"]]
    always_one_of += [{name} for name, argument in was.items() if argument["required"]]
    for group in new["exclusive"]:
        for pair in combinations([name for name in group["of"] if name in was], 2):
            if not any(set(pair) <= earlier for earlier in groups):
                yield f"{where} no longer takes {pair[0]} with {pair[1]}"
        if group["required"] and not any(one <= set(group["of"]) for one in always_one_of):
            yield f"{where} newly requires one of {', '.join(group['of'])}"
