"""`bodyhub serve`: one service in the foreground, with its settings from the environment."""

import argparse
import importlib

from bodyhub_cloud.core.settings import Settings
from bodyhub_cloud.observability import configure_logging

_SERVICES = {
    "ingest": "pipeline.ingest.service",
    "dispatcher": "pipeline.dispatch.service",
    "worker": "pipeline.worker_service",
    "web": "web.server",
    "alerts": "alerts.service",
    "broker": "fleet.broker.embedded",
    "monitor": "ops.monitor",
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("service", choices=_SERVICES)


def run(args: argparse.Namespace) -> int:
    settings = Settings.load()
    configure_logging(args.service)
    importlib.import_module(f"bodyhub_cloud.{_SERVICES[args.service]}").serve(settings)
    return 0
