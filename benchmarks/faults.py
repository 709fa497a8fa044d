"""The long fault campaign. docs/faults.md describes it and gives its result.

    python -m benchmarks.faults --data DATASETS [--faults 200] [--seed 1]

It ends with a traceback, and keeps its folder of logs, unless everything holds.
"""

import argparse
import os
import random
import shutil
import tempfile
import time
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np

from bodyhub_cloud.storage import patients
from tests.support.campaign.faults import FAULTS, LOCAL
from tests.support.campaign.rounds import Campaign, Round, random_rounds
from tests.support.campaign.scene import open_scene, recording
from tests.support.campaign.verdict import assert_log_is_undisturbed, judge
from tests.support.stack import PIPELINE

HOMES = 3
SPEED = 8
SECONDS_PER_FAULT = 12  # a generous guess, which decides the recordings' length
QUIET_ROUNDS = [Round((), 0)] * 10
# Outages long enough for every back-off to reach its ceiling.
LONG_ROUNDS = [Round(("black hole",), 60), Round(("kill postgres",), 300)]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, required=True, help="the public data sets' folder")
    parser.add_argument("--faults", type=int, default=200, help=f"at least {len(FAULTS)}")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--brief", action="store_true", help="leave out the two long outages")
    args = parser.parse_args()
    if args.faults < len(FAULTS):
        parser.error(f"--faults must be at least {len(FAULTS)}, one of each kind")

    rng = random.Random(args.seed)
    rounds = [*QUIET_ROUNDS, *random_rounds(rng, args.faults), *([] if args.brief else LONG_ROUNDS)]
    seconds = SECONDS_PER_FAULT * args.faults + sum(round_.hold_s for round_ in rounds) + 120
    recordings = [recording(args.data, n, round(SPEED * seconds / 60)) for n in range(HOMES)]
    folder = Path(tempfile.mkdtemp(prefix="bodyhub-faults-"))
    print(f"Logs are in {folder}", flush=True)
    settings = {"worker_processes": 2, "task_lease_s": 15, "review_delay_s": 10}
    services = (*PIPELINE, "alerts")
    with open_scene(folder, recordings, speed=SPEED, services=services, **settings) as scene:
        scene.run_undisturbed()
        scene.start_streaming()
        outcomes = play(Campaign(scene, rng), scene, rounds)
        samples = judge(scene)
        mended_s = mend_the_doomed(scene)
    report(outcomes)
    epochs = sum(len(rows) for home in scene.all_homes for rows in home.expected.values())
    print(f"{samples:,} samples are stored once. {epochs:,} rows equal the undisturbed run's.")
    print(f"The failing patient's log was whole {mended_s:.0f} s after their record was mended.")
    shutil.rmtree(folder)


def play(campaign, scene, rounds):
    campaign.catch_up(scene.homes)
    outcomes = []
    for number, round_ in enumerate(rounds, 1):
        outcomes.append(campaign.play(round_))
        names = " + ".join(round_.faults) or "no fault"
        print(f"{number}/{len(rounds)} {names}: {outcomes[-1].recovery_s:.1f} s", flush=True)
        assert outcomes[-1].streaming, "a recording ran out; raise SECONDS_PER_FAULT"
    return outcomes


def mend_the_doomed(scene):
    """The work that kept failing was never dropped, so it is done at its next attempt."""
    started_s = time.monotonic()
    with scene.stores.database.read() as db:
        calibration = patients.get(db, scene.homes[0].patient_id).calibration
    scene.set_doomed_calibration(calibration)
    scene.stack.settle(1200)
    assert_log_is_undisturbed(scene, scene.doomed)
    return time.monotonic() - started_s


def report(outcomes):
    print("\n| Fault | Times | Recovery, median | longest | Other homes, median | longest |")
    print("|---|--:|--:|--:|--:|--:|")
    groups = {"none": [one for one in outcomes if not one.round.faults]}
    groups |= {name: [one for one in outcomes if name in one.round.faults] for name in FAULTS}
    for name, own in groups.items():
        bystanders_s = [one.bystanders_s for one in own if one.bystanders_s is not None]
        others = spread(bystanders_s if name in ("none", *LOCAL) else [])
        print(f"| {name} | {len(own)} | {spread([one.recovery_s for one in own])} | {others} |")
    struck = [one for one in outcomes if one.round.faults]
    print(
        f"\n{sum(len(one.round.faults) for one in struck)} faults in {len(struck)} rounds, "
        f"{sum(one.task_out for one in struck)} of which began with a task out."
    )


def spread(times_s):
    return f"{np.median(times_s):.1f} s | {max(times_s):.1f} s" if times_s else " | "


if __name__ == "__main__":
    main()
