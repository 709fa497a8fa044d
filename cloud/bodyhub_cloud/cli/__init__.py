"""The `bodyhub` command.

Each subcommand is a module with `configure(parser)` and `run(args) -> int`. Only the chosen one is
imported, so the command starts quickly, and can say what is missing in a gateway-only install.
"""

import argparse
import importlib
import io
import sys
from collections.abc import Sequence
from importlib.metadata import version
from importlib.util import find_spec

from bodyhub_shared.errors import BodyhubError

# name: (module, the extra that it needs, summary)
_COMMANDS = {
    "classify": ("research.classify", "cloud", "turn recordings into a daily activity profile"),
    "demo": ("demo", "cloud", "run a simulated clinic, or replay recordings through the services"),
    "up": ("operations.up", "cloud", "run the embedded services with kept data, for real gateways"),
    "import": ("records.import_", "cloud", "add recordings to a patient's log"),
    "patient": ("records.patient", "cloud", "enrol and list patients, and assign sensors"),
    "gateway": ("records.gateway", "cloud", "enrol, list and revoke gateways"),
    "user": ("records.user", "cloud", "manage accounts and API tokens"),
    "reprocess": (
        "records.reprocess",
        "cloud",
        "analyse kept raw data again, as after a new model",
    ),
    "train": ("research.train", "train", "train an activity model"),
    "evaluate": ("research.evaluate", "train", "score a model or a method on labelled recordings"),
    "study": ("research.study", "train", "reproduce a published study"),
    "calibrate": ("research.calibrate", "train", "fit energy equations to a clinic's calorimetry"),
    "init": (
        "operations.init",
        "cloud",
        "create a deployment's secrets, CA and first administrator",
    ),
    "migrate": ("operations.migrate", "cloud", "create or upgrade the stores"),
    "serve": ("operations.serve", "cloud", "run one production service"),
    "doctor": ("operations.doctor", "cloud", "check a deployment and say what to mend"),
    "backup": ("operations.backup", "cloud", "copy the stores to a folder"),
    "restore": ("operations.restore", "cloud", "fill empty stores from a backup"),
}
_EXTRA_MODULES = {"cloud": ("scipy", "sqlalchemy"), "train": ("statsmodels", "imblearn")}


def main(argv: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if argv is None else argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a name may hold letters that the locale lacks
    parser = argparse.ArgumentParser(
        prog="bodyhub",
        description="Physical activity monitoring at home.",
        epilog=None if _has_extra("cloud") else str(_missing_extra("bodyhub", "cloud")),
    )
    parser.add_argument("--version", action="version", version=f"bodyhub {version('bodyhub')}")
    subparsers = parser.add_subparsers(metavar="COMMAND")
    try:
        for name, (module_name, extra, summary) in _COMMANDS.items():
            subparser = subparsers.add_parser(name, help=summary, description=summary)
            if arguments[:1] == [name]:
                if not _has_extra(extra):
                    raise _missing_extra(f"bodyhub {name}", extra)
                module = importlib.import_module(f"{__name__}.{module_name}")
                module.configure(subparser)
                return int(module.run(parser.parse_args(arguments)))
        parser.parse_args(arguments)
        parser.print_help(sys.stderr)
    except BodyhubError as error:
        print(f"bodyhub: {error}", file=sys.stderr)
    except BrokenPipeError:
        return 141
    except OSError as error:
        subject = f"{error.filename}: " if error.filename else ""
        print(
            f"bodyhub: {subject}{error.strerror or error}. "
            "Check the path or address, its permissions and the free disk space.",
            file=sys.stderr,
        )
    except KeyboardInterrupt:
        return 130
    return 2


def _has_extra(extra: str) -> bool:
    return all(find_spec(module) for module in _EXTRA_MODULES[extra])


def _missing_extra(command: str, extra: str) -> BodyhubError:
    return BodyhubError(
        f"`{command}` needs the `{extra}` extra, which is not installed",
        f"Install bodyhub[{extra}]: in a clone, pip install '.[{extra}]'.",
    )
