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

from bodyhub_cloud.core.extras import MissingExtraError, require_extra
from bodyhub_shared.errors import BodyhubError

# who uses them: {name: (module, the extra that it needs, summary)}
_GROUPS = {
    "To try it": {
        "demo": ("demo", "cloud", "run a simulated clinic, or replay recordings through it"),
    },
    "For clinicians": {
        "patient": ("records.patient", "cloud", "enrol and list patients, and assign sensors"),
        "import": ("records.import_", "cloud", "add recordings to a patient's log"),
    },
    "For researchers": {
        "classify": ("research.classify", "cloud", "turn recordings into a daily activity profile"),
        "train": ("research.train", "train", "train an activity model"),
        "retrain": ("research.retrain", "train", "train on the clinic's labels, compare, install"),
        "evaluate": ("research.evaluate", "train", "score a model or method on labelled data"),
        "study": ("research.study", "train", "reproduce a published study"),
        "calibrate": ("research.calibrate", "train", "fit energy equations to calorimetry"),
    },
    "For operators": {
        "gateway": ("records.gateway", "cloud", "enrol, list and revoke gateways"),
        "intake": ("records.intake", "cloud", "see to deferred, quarantined and unplaced data"),
        "doctor": ("operations.doctor", "cloud", "check a deployment and say what to mend"),
        "reprocess": ("records.reprocess", "cloud", "analyse kept raw data again"),
    },
    "For administrators": {
        "up": ("operations.up", "cloud", "run a clinic's services on this machine, with kept data"),
        "init": ("operations.init", "cloud", "create a deployment's secrets, CA and first account"),
        "user": ("records.user", "cloud", "manage accounts and API tokens"),
        "migrate": ("operations.migrate", "cloud", "create or upgrade the stores"),
        "serve": ("operations.serve", "cloud", "run one production service"),
        "backup": ("operations.backup", "cloud", "copy the stores to a folder"),
        "restore": ("operations.restore", "cloud", "fill empty stores from a backup"),
    },
}
_COMMANDS = {name: command for group in _GROUPS.values() for name, command in group.items()}


def main(argv: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if argv is None else argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a name may hold letters that the locale lacks
    parser = argparse.ArgumentParser(
        prog="bodyhub",
        usage="%(prog)s [-h] [--version] COMMAND ...",
        description="Physical activity monitoring at home.",
        epilog=_overview(),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"bodyhub {version('bodyhub')}")
    subparsers = parser.add_subparsers(prog="bodyhub", metavar="COMMAND", help=argparse.SUPPRESS)
    try:
        for name, (module_name, extra, summary) in _COMMANDS.items():
            subparser = subparsers.add_parser(name, description=summary)
            if arguments[:1] == [name]:
                require_extra(extra, f"bodyhub {name}")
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


def _overview() -> str:
    paragraphs = [
        "\n".join([f"{who}:", *(f"  {name:11}{summary}" for name, (*_, summary) in group.items())])
        for who, group in _GROUPS.items()
    ]
    closing = "`bodyhub COMMAND --help` gives a command's flags. On a Pi, use `bodyhub-gateway`."
    try:
        require_extra("cloud", "bodyhub")
    except MissingExtraError as error:
        closing = str(error)
    return "\n\n".join([*paragraphs, closing])
