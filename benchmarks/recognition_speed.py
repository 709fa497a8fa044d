"""CPU time to label a sensor-day at 50 Hz, beside acti-motus on the same arrays.

    pip install acti-motus
    python benchmarks/recognition_speed.py --data DATASETS

The day is HARTH's thigh recordings, joined and repeated. Each figure is the best of a few runs.
"""

import argparse
import os
import time
from functools import partial
from importlib.metadata import version
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np

from bodyhub_cloud.analysis.recognition import CONTEXT_US, Recogniser
from bodyhub_cloud.analysis.signal.resample import to_grid
from bodyhub_cloud.training.datasets import load_public
from bodyhub_cloud.training.wearings import find_fit, with_stance
from bodyhub_shared.placements import Placement
from bodyhub_shared.samples import SECOND_US, Samples

RATE_HZ = 50
START_US = 1_767_225_600 * SECOND_US
JOB_US = 30 * SECOND_US
WEARERS = 100


def recording(data, hours):
    tracks = load_public("harth", data).tracks(Placement.THIGH)
    acc_g = np.concatenate([track.samples.acc_g for _, track in tracks])
    count = round(hours * 3600 * RATE_HZ)
    time_us = START_US + np.arange(count) * (SECOND_US // RATE_HZ)
    return Samples(time_us, np.resize(acc_g, (count, 3)))


def label(samples, recogniser):
    """Resampling, the check of the mounting, features, the model and smoothing."""
    grid = to_grid(samples)
    stance = find_fit(grid, Placement.THIGH).stance
    return recogniser.recognise([{Placement.THIGH: with_stance(grid, stance)}])


def label_jobs(jobs, recogniser):
    return recogniser.recognise([{Placement.THIGH: to_grid(samples)} for samples in jobs])


def acti_motus(samples):
    """Its frame is built beforehand, and its calibration is off."""
    import pandas as pd
    from actimotus import Activities, Features

    index = pd.to_datetime(samples.time_us, unit="us", utc=True).as_unit("ns").rename("datetime")
    frame = pd.DataFrame(samples.acc_g, index, ["acc_x", "acc_y", "acc_z"])
    return lambda: Activities().compute(Features(calibrate=False).compute(frame))


def cpu_s(work):
    start = time.process_time()
    work()
    return time.process_time() - start


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, required=True, help="the folder that holds HARTH")
    parser.add_argument("--hours", type=float, default=24)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--no-baseline", action="store_true", help="run without acti-motus")
    args = parser.parse_args(argv)

    samples, recogniser = recording(args.data, args.hours), Recogniser.load()
    starts_us = np.linspace(START_US, samples.time_us[-1] - 3 * JOB_US, WEARERS) // JOB_US * JOB_US
    jobs = [samples.between(at - CONTEXT_US, at + JOB_US + CONTEXT_US) for at in starts_us]
    works = [partial(label, samples, recogniser), partial(label_jobs, jobs, recogniser)]
    if not args.no_baseline:
        works.append(acti_motus(samples))
    ours_s, jobs_s, *theirs_s = np.min([list(map(cpu_s, works)) for _ in range(args.runs)], axis=0)

    print(f"bodyhub: {ours_s * 24 / args.hours:.2f} CPU s a sensor-day")
    for baseline_s in theirs_s:
        print(
            f"acti-motus {version('acti-motus')}: {baseline_s * 24 / args.hours:.2f} CPU s, "
            f"{baseline_s / ours_s:.1f} times as long"
        )
    print(f"{WEARERS} wearers' 30 s jobs in one call: {jobs_s / WEARERS * 1000:.2f} CPU ms a job")


if __name__ == "__main__":
    main()
