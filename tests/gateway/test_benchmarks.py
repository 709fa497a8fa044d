"""The benchmarks still run. Their figures are not judged here."""

import random
import subprocess
import sys
from pathlib import Path

from benchmarks import fuzz_decoders


def test_the_footprint_benchmark_runs():
    command = ["-m", "benchmarks.gateway_footprint", "--seconds=0.1", "--days=0.01", "--as-is"]
    root = Path(__file__).parents[2]
    output = subprocess.check_output([sys.executable, *command], cwd=root, text=True)
    assert output.count("MB resident") == 3
    assert "172 batches" in output


def test_the_fuzz_targets_survive_their_seeds_and_mutations_of_them():
    chance = random.Random(0)
    for seed in fuzz_decoders.SEEDS:
        fuzz_decoders.check(seed)
        for _ in range(40):
            data = bytearray(seed)
            data[chance.randrange(1, len(data))] = chance.randrange(256)
            fuzz_decoders.check(bytes(data))


def test_the_fetch_benchmark_runs():
    command = ["-m", "benchmarks.gateway_fetch", "--hours=0.01", "--speed=50", "--hurried"]
    root = Path(__file__).parents[2]
    output = subprocess.check_output([sys.executable, *command], cwd=root, text=True, timeout=120)
    assert output.count("MB resident") == 4
