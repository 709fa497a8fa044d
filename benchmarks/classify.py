"""Times `bodyhub classify` on simulated days, beside only reading the same file.

python benchmarks/classify.py --days 7 --rate-hz 100
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from bodyhub_cloud.analysis.patient import PatientFacts
from bodyhub_cloud.analysis.recognition import Recogniser
from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.core.clock import HOUR_US, MINUTE_US
from bodyhub_cloud.demo.wearer import Stretch, simulate
from bodyhub_cloud.offline.feeding import Source, profile_recordings
from bodyhub_cloud.recordings import write_plain
from bodyhub_shared.placements import Placement
from bodyhub_shared.runs import cut_runs

START_US = 1_772_409_600_000_000  # a midnight
WAKING_HOUR = ((Activity.SITTING, 0, 42), (Activity.STANDING, 42, 52), (Activity.WALKING, 52, 60))
READ_ONLY = """
import sys, pathlib
from bodyhub_cloud.recordings import open_recording
for run in open_recording(pathlib.Path(sys.argv[1])).runs(): pass
"""


def simulated_runs(hours, rate_hz):
    for hour in range(hours):
        start_us = START_US + hour * HOUR_US
        plan = WAKING_HOUR if hour % 24 < 16 else ((Activity.LYING, 0, 60),)
        stretches = [
            Stretch(start_us + first * MINUTE_US, start_us + end * MINUTE_US, activity)
            for activity, first, end in plan
        ]
        yield from cut_runs(simulate(stretches, Placement.HIP, rate_hz=rate_hz, seed=hour))


def measure(title, *arguments):
    """Run Python with these arguments, print what it cost, and return its output."""
    with subprocess.Popen([sys.executable, *arguments], stdout=subprocess.PIPE) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{title} failed")
    cpu_s = usage.ru_utime + usage.ru_stime
    print(f"{title:<14}{cpu_s:7.1f} CPU s{usage.ru_maxrss / 1024:7.0f} MB at most")
    return output


class TimedRecogniser(Recogniser):
    cpu_s = 0.0

    def recognise(self, wearers):
        began = time.process_time()
        result = super().recognise(wearers)
        self.cpu_s += time.process_time() - began
        return result


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=float, default=7)
    parser.add_argument("--rate-hz", type=float, default=100)
    args = parser.parse_args()
    hours = max(round(24 * args.days), 1)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "hip.csv")
        write_plain(simulated_runs(hours, args.rate_hz), path)
        print(f"{hours} h at {args.rate_hz:g} Hz: {path.stat().st_size / 1e6:.0f} MB of CSV")
        measure("reading alone", "-c", READ_ONLY, path)
        command = "-m", "bodyhub_cloud", "classify", "--sensor", f"hip={path}", "--json"
        output = measure("classify", *command, "--weight-kg", "120", "--epochs", f"{path}.out")
    print(f"{sum(day['wear_minutes'] for day in json.loads(output)['days']) / 60:g} h analysed")

    runs, recogniser = list(simulated_runs(min(hours, 24), args.rate_hz)), TimedRecogniser.load()
    began = time.process_time()
    profile_recordings([Source(Placement.HIP, runs)], PatientFacts(), recogniser)
    others_s = time.process_time() - began - recogniser.cpu_s
    print(f"first day: recognition {recogniser.cpu_s:.2f} CPU s, other stages {others_s:.2f} CPU s")


if __name__ == "__main__":
    main()
