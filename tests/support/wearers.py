"""Epoch grids for the recogniser: simulated, and from a few real people."""

import numpy as np

from bodyhub_cloud.analysis.signal.resample import to_grid
from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.demo.wearer import Stretch, simulate
from bodyhub_cloud.training.datasets import load_public
from bodyhub_shared.samples import SECOND_US
from tests.support.motion import MONDAY
from tests.support.public_sets import copy_part


def simulated(placement, *activities, seconds=30, seed=0):
    """Samples of the activities, one after another."""
    edges_us = MONDAY + np.arange(len(activities) + 1) * seconds * SECOND_US
    plan = map(Stretch, edges_us.tolist(), edges_us[1:].tolist(), activities)
    return simulate(list(plan), placement, seed=seed)


def simulated_grid(placement, *activities, **options):
    return to_grid(simulated(placement, *activities, **options))


def labels(recognition):
    return [Activity(code).label for code in recognition.activity]


def part_of(public_data, name, pattern, folder):
    """The few people of a public set whose files match `pattern`."""
    return load_public(name, copy_part(public_data, name, pattern, folder))
