"""The long search for a sequence of corrections that damages a log. See docs/evidence/faults.md.

python -m benchmarks.corrections [--servers] [--sequences 40] [--steps 40] [--seed 1]
python -m benchmarks.corrections --break NAME    # must end with a failing sequence
"""

import argparse
import os
import tempfile
import time
from collections import Counter
from contextlib import ExitStack
from functools import partial
from unittest.mock import patch

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

from tests.support import stores
from tests.support.clinic.machine import search, table

# Deliberate faults in the product: what is replaced, and by what.
BREAKS = {
    "no-shelf": ("storage.sql.shelf.put", lambda *_: None),
    "no-clearing": ("pipeline.stages.clearing._delete", lambda *_: None),
    "overwrite-expired": (
        "pipeline.stages.claims.Claims.irreplaceable",
        lambda _, epochs: epochs["time_us"] < 0,
    ),
    "no-precedence": ("pipeline.stages.analysing.by_precedence", list),
    "no-repricing": ("clinic.patients._reprice", lambda *_: None),
    "stale-days": ("pipeline.stages.rolling_up._drop_days", lambda _, __, ___, recent: recent),
    "no-doubt": ("clinic.confirmation.doubt", lambda *_: 0),
    "forget-erasures": ("storage.raw.batches.erased_spans", lambda *_: {}),
}


def broken(name):
    target, replacement = BREAKS[name]
    return patch(f"bodyhub_cloud.{target}", replacement)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--servers", action="store_true", help="PostgreSQL and InfluxDB")
    parser.add_argument("--sequences", type=int, default=40)
    parser.add_argument("--steps", type=int, default=40, help="in a sequence, at most")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--break", dest="fault", choices=BREAKS, help="damage the product first")
    args = parser.parse_args()

    fired, started_s, urls = Counter(), time.monotonic(), {"postgres_url": None, "influx_url": None}
    with ExitStack() as exits:
        if args.servers:
            folder = exits.enter_context(tempfile.TemporaryDirectory())
            urls["postgres_url"] = exits.enter_context(stores.postgres("fsync=off")).url
            urls["influx_url"] = exits.enter_context(stores.influxdb(folder)).url
        if args.fault:
            exits.enter_context(broken(args.fault))
        new_settings = partial(stores.server_settings, **urls)
        search(new_settings, fired, sequences=args.sequences, steps=args.steps, from_seed=args.seed)
    print(table(fired))
    steps = sum(times for name, times in fired.items() if name.startswith("step"))
    print(f"Everything held through {steps:,} steps, in {time.monotonic() - started_s:.0f} s.")


if __name__ == "__main__":
    main()
