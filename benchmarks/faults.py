"""The long fault campaign. docs/evidence/faults.md describes it and gives its result.

    python -m benchmarks.faults --data DATASETS [--faults 200] [--seed 1]

It ends with a traceback, and keeps its folder of logs, unless everything holds.
"""

import argparse
import os
import random
import shutil
import tempfile
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np

from bodyhub_cloud.clinic import patients
from bodyhub_cloud.ops.supervisor import PIPELINE
from tests.support.campaign.faults import FAULTS, FORGOTTEN, LOCAL
from tests.support.campaign.rounds import Campaign, Round, random_rounds
from tests.support.campaign.scene import open_scene, recording
from tests.support.campaign.verdict import (
    assert_log_is_undisturbed,
    assert_the_doomed_keep_failing,
    judge,
)

HOMES = 3
SPEED = 6
SECONDS_PER_FAULT = 15  # a generous guess, which decides the recordings' length
QUIET_ROUNDS = [Round((), 0)] * 10
# Outages long enough for every back-off to reach its ceiling.
LONG_ROUNDS = [
    Round(("black hole",), 60),
    Round(("black hole", "full disk"), 20, gap_s=15),
    Round(("kill postgres",), 300),
]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, required=True, help="the public data sets' folder")
    parser.add_argument("--faults", type=int, default=200, help=f"at least {len(FAULTS)}")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--brief", action="store_true", help="leave out the long outages")
    args = parser.parse_args()
    if args.faults < len(FAULTS):
        parser.error(f"--faults must be at least {len(FAULTS)}, one of each kind")

    rng = random.Random(args.seed)
    rounds = [*QUIET_ROUNDS, *random_rounds(rng, args.faults)]
    outages = [] if args.brief else LONG_ROUNDS
    seconds = SECONDS_PER_FAULT * args.faults + sum(one.hold_s for one in rounds + outages) + 120
    recordings = [recording(args.data, n, round(SPEED * seconds / 60)) for n in range(HOMES)]
    folder = Path(tempfile.mkdtemp(prefix="bodyhub-faults-"))
    print(f"Logs are in {folder}", flush=True)
    settings = {"worker_processes": 2, "task_lease_s": 15, "review_delay_s": 10}
    services = (*PIPELINE, "alerts")
    with open_scene(folder, recordings, speed=SPEED, services=services, **settings) as scene:
        scene.run_undisturbed()
        scene.start_streaming()
        campaign = Campaign(scene, rng)
        campaign.catch_up(scene.homes)
        report(play(campaign, rounds))
        assert_the_doomed_keep_failing(scene)
        mend_the_doomed(scene)
        play(campaign, outages)
        samples = judge(scene)
        scene.stack.settle(1200)
        assert_log_is_undisturbed(scene, scene.doomed)
    rows = sum(len(own) for home in scene.all_homes for own in home.expected.values())
    print(f"{samples:,} samples are stored once. {rows:,} log rows equal the undisturbed run's.")
    shutil.rmtree(folder)


def play(campaign, rounds):
    outcomes = []
    for number, round_ in enumerate(rounds, 1):
        outcomes.append(campaign.play(round_))
        names = " + ".join(round_.faults) or "no fault"
        print(f"{number}/{len(rounds)} {names}: {outcomes[-1].recovery_s:.1f} s", flush=True)
        assert outcomes[-1].streaming, "a recording ran out; raise SECONDS_PER_FAULT"
    return outcomes


def mend_the_doomed(scene):
    """The work that kept failing was never dropped, so its next attempt should do it."""
    with scene.stores.database.read() as db:
        calibration = patients.get(db, scene.homes[0].patient_id).calibration
    scene.set_doomed_calibration(calibration)


def report(outcomes):
    print("\n| Fault | Times | Recovery, median | longest | Other homes, median | longest |")
    print("|---|--:|--:|--:|--:|--:|")
    groups = {"none": [one for one in outcomes if not one.round.faults]}
    groups |= {name: [one for one in outcomes if name in one.round.faults] for name in FAULTS}
    for name, own in groups.items():
        bystanders_s = [one.bystanders_s for one in own if one.bystanders_s is not None]
        others = spread(bystanders_s if name in ("none", *LOCAL) else [])
        # A forgotten connection outlasts every other fault, and would hide their times.
        timed = [one for one in own if name == FORGOTTEN or FORGOTTEN not in one.round.faults]
        print(f"| {name} | {len(own)} | {spread([one.recovery_s for one in timed])} | {others} |")
    struck = [one for one in outcomes if one.round.faults]
    print(
        f"\n{sum(len(one.round.faults) for one in struck)} faults in {len(struck)} rounds, "
        f"{sum(one.task_out for one in struck)} of which began with a task out.",
        flush=True,
    )


def spread(times_s):
    return f"{np.median(times_s):.1f} s | {max(times_s):.1f} s" if times_s else " | "


if __name__ == "__main__":
    main()
