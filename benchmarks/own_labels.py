"""A clinic teaches the thigh model a class that it lacks: DSADS's people visit as its patients.

    python -m benchmarks.own_labels DATASETS [--effort N]

Their samples go through ingest and the workers, from a sensor that is turned on purpose. They are
labelled through the API, retention runs, and `bodyhub retrain` learns from what was kept, with the
other public sets that have a thigh.
"""

import argparse
import os
import tempfile
from pathlib import Path

from bodyhub_cloud.cli import main as bodyhub
from bodyhub_cloud.core.settings import Settings
from bodyhub_cloud.storage.stores import Stores
from bodyhub_cloud.training.datasets import load_public
from bodyhub_cloud.training.validation import DEVELOPMENT_PEOPLE
from tests.support import visits
from tests.support.corrections import days_ago, expire_samples
from tests.support.pipeline import settle
from tests.support.web import open_site

SECONDS_OF_EACH = 120


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--effort", default="1")
    args = parser.parse_args()
    dsads = load_public("dsads", args.data)
    with tempfile.TemporaryDirectory() as folder:
        for name in [name for name in os.environ if name.startswith("BODYHUB_")]:
            if name != "BODYHUB_CACHE":
                del os.environ[name]
        os.environ["BODYHUB_DATA_DIR"] = folder
        Stores.for_command().close()
        with open_site(Settings()) as site:
            client = site.client("clinician")
            for person in sorted(dsads.people.keys() - DEVELOPMENT_PEOPLE):
                patient_id = visits.patient_for(site, client, person)
                own = [each for each in dsads.recordings if each.person.id == person]
                for seen in visits.wear(site, patient_id, own, days_ago(60), SECONDS_OF_EACH):
                    visits.label(client, patient_id, *seen).raise_for_status()
            settle(site.stores)
            expire_samples(site.stores)
        data = ["--data", str(args.data), "--sets", "harth", "har70plus", "hugadb"]
        return bodyhub(["retrain", *data, "--effort", args.effort, "--out", f"{folder}/new"])


if __name__ == "__main__":
    raise SystemExit(main())
