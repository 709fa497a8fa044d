"""What the patients of the benchmark measure."""

import struct
import zlib

import numpy as np

from bodyhub_cloud.core.clock import HOUR_US
from bodyhub_cloud.demo.routine import Routine
from bodyhub_cloud.demo.wearer import simulate
from bodyhub_cloud.training.datasets import load_public
from bodyhub_shared.placements import Placement
from bodyhub_shared.runs import SLOT_US
from bodyhub_shared.samples import Run
from bodyhub_shared.wire import Batch, BatchKey, encode_batch

PLACEMENT = Placement.LOWER_BACK
SAMPLES_PER_BATCH = 500
_PERIOD_US = SLOT_US // SAMPLES_PER_BATCH


class Signals:
    """Hours of 50 Hz data, which each patient plays in a loop from a different point."""

    def __init__(self, datasets):
        if datasets:
            tracks = load_public("harth", datasets).tracks(PLACEMENT)
            acc_g = np.concatenate([track.samples.acc_g for _, track in tracks])
        else:
            plan = Routine(seed=1, exercise_minutes=20).plan((8 * HOUR_US, 10 * HOUR_US))
            acc_g = simulate(plan, PLACEMENT).acc_g
        whole = len(acc_g) // SAMPLES_PER_BATCH * SAMPLES_PER_BATCH
        self._acc_mg = (
            np.rint(acc_g[:whole] * 1000).astype(np.int16).reshape(-1, SAMPLES_PER_BATCH, 3)
        )
        key = BatchKey(bytes(8), 0)
        self._templates = [
            encode_batch(Batch(key, PLACEMENT, self.run(0, slot)))[:-4]
            for slot in range(len(self._acc_mg))
        ]

    def run(self, patient, slot):
        """What a patient measures in a 10 s slot of UTC."""
        first_us = slot * SLOT_US
        acc_mg = self._acc_mg[self._index(patient, slot)]
        return Run(first_us, first_us + SLOT_US - _PERIOD_US, acc_mg, range_g=8)

    def message(self, patient, slot):
        """The same as a batch numbered by its slot; only the header is made anew, to spare CPU."""
        message = bytearray(self._templates[self._index(patient, slot)])
        struct.pack_into("<I", message, 9, slot)
        struct.pack_into("<q", message, 14, slot * SLOT_US)
        return bytes(message) + struct.pack("<I", zlib.crc32(message))

    def _index(self, patient, slot):
        return (patient * 37 + slot) % len(self._acc_mg)
