"""A simulated wearer who keeps starting and stopping, so that two sensors can be lined up."""

from dataclasses import replace

import numpy as np

from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.core.clock import MINUTE_US
from bodyhub_cloud.demo.wearer import Stretch, simulate
from bodyhub_shared.placements import Placement
from bodyhub_shared.samples import SECOND_US


def pottering(start_us, placement, minutes=8, seed=0):
    """One seed is one spell of one person, at any placement."""
    chance, plan, at_us = np.random.default_rng(seed), [], start_us
    while at_us < (end_us := start_us + minutes * MINUTE_US):
        until_us = min(at_us + int(chance.integers(3, 12)) * SECOND_US, end_us)
        activity = Activity.WALKING if len(plan) % 2 else Activity.STANDING
        plan.append(Stretch(at_us, until_us, activity, chance.uniform(0.7, 1.2)))
        at_us = until_us
    site = Placement(placement)
    return simulate(plan, site, rate_hz=25, seed=seed + 100 * list(Placement).index(site))


def ahead(samples, by_s):
    """As a clock that is so much ahead would date them. It may be a number for each sample."""
    return replace(samples, time_us=samples.time_us + np.rint(by_s * SECOND_US).astype(np.int64))
