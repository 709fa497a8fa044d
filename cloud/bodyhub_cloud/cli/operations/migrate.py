"""`bodyhub migrate`: create the stores, or bring an earlier release's up to date."""

import argparse

from bodyhub_cloud.core.settings import Settings
from bodyhub_cloud.ops.deployment.provisioning import prepare_log
from bodyhub_cloud.storage.stores import Stores


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "It also applies the log's retention settings, and is safe to repeat."


def run(_args: argparse.Namespace) -> int:
    settings = Settings.load()
    with Stores.open(settings) as stores:
        stores.database.migrate()
    prepare_log(settings)
    print("The SQL database and the activity log are up to date.")
    return 0
