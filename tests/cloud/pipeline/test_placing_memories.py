"""Placing by hand, where a sensor's memory has put old samples under new numbers."""

from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from bodyhub_cloud.clinic import assignments, erasure, patients
from bodyhub_cloud.core.clock import DAY_US, HOUR_US, MINUTE_US, now_us
from bodyhub_cloud.core.errors import ConflictError
from bodyhub_cloud.pipeline.ingest import placing
from bodyhub_cloud.pipeline.ingest.inbox import Message
from bodyhub_cloud.storage.raw import batches, boots
from bodyhub_gateway.sensors import Entry
from bodyhub_gateway.spool.database import SpoolDatabase
from bodyhub_shared.messages import Health, MemoryHealth, SensorHealth, encode_message
from bodyhub_shared.placements import Placement
from bodyhub_shared.samples import Run
from bodyhub_shared.topics import Channel
from tests.support.pipeline import ingest

HANDOVER_US = (now_us() // DAY_US - 3) * DAY_US
STILL = Run(0, 0, np.full((250, 3), 577, np.int16))


def at(hours):
    return HANDOVER_US + int(hours * HOUR_US)


def taken(start_us, minutes, sensor="hip", boot=None):
    starts_us = range(start_us, start_us + minutes * MINUTE_US, 10_000_000)
    runs = (replace(STILL, first_us=us, last_us=us + 9_960_000) for us in starts_us)
    return [Entry(sensor, run, boot) for run in runs]


def mixed(*streams):
    """All at once, each at its own even pace."""
    paced = [(n / len(own), one) for own in streams for n, one in enumerate(own)]
    return [one for _, one in sorted(paced, key=lambda pair: pair[0])]


class Kit:
    """One patient has it until HANDOVER_US, and another from then on."""

    def __init__(self, stores):
        self.stores = stores
        with stores.database.write() as db:
            self.wearers = [patients.enrol(db, name="Test patient").id for _ in range(2)]
            for name in ("hip", "thigh"):
                assignments.assign(db, self.wearers[0], "kit", name, Placement(name), 0, at(0))
                assignments.assign(db, self.wearers[1], "kit", name, Placement(name), at(0))

    def send(self, entries, logging=()):
        with closing(SpoolDatabase(None)) as spool:
            spool.append(entries, {}, 10**9)
            payloads = spool.outgoing(0, len(entries), "now").messages.values()
        memory = MemoryHealth(recording=True)
        sensors = [SensorHealth(id=n, make="x", link="streaming", memory=memory) for n in logging]
        self.sent = [Message("kit", Channel.BATCH, payload) for payload in payloads]
        health = Health(online=True, software="1", uptime_s=1, clock="unknown", sensors=sensors)
        report = Message("kit", Channel.HEALTH, encode_message(health))
        assert not ingest(self.stores, [*self.sent, report]).rejected

    def boots(self):
        with self.stores.database.read() as db:
            return boots.find(db, "kit")

    def place(self, start_us, which=0):
        boot_id = self.boots()[which].id
        with self.stores.database.write() as db:
            placing.place(db, self.stores.log, "kit", boot_id, start_us)
        boot = self.boots()[which]
        assert boot.id == boot_id
        assert boot.shift_us is None if start_us is None else boot.span[0] == start_us

    def dated(self):
        with self.stores.database.read() as db:
            return [batches.covered(db, sensor_id, (0, now_us())) for sensor_id in (1, 2)]


@pytest.mark.parametrize("reported", [(), ["hip"]])
def test_a_boot_that_is_followed_by_a_fetch_of_earlier_times(any_stores, reported):
    """The fetch has a head start on the stream, and reaches back to the wearer before."""
    kit, fetched = Kit(any_stores), taken(at(-5), 20)
    undated = taken(MINUTE_US, 2, boot="no time")
    later = fetched[:9] + mixed(fetched[9:], taken(at(9), 5))
    kit.send(taken(at(-6), 5) + undated + later, reported)
    with pytest.raises(ConflictError, match=r"before .*09:00 UTC"):
        kit.place(at(10))
    with pytest.raises(ConflictError, match="other data"):
        kit.place(at(-5))
    kit.place(at(8))


def test_a_fetch_that_leaves_no_pause_still_bounds_a_boot(stores):
    kit = Kit(stores)
    after = mixed(taken(at(9), 10), taken(at(8.5), 30))
    kit.send(taken(at(1), 5) + taken(MINUTE_US, 2, boot="no time") + after)
    with pytest.raises(ConflictError, match=r"before .*09:0[0-2] UTC"):
        kit.place(at(12))
    kit.place(at(2))


@pytest.mark.parametrize("reported", [(), ["hip"]])
def test_what_a_memory_held_goes_before_its_fetch_and_to_no_other_wearer(any_stores, reported):
    kit = Kit(any_stores)
    earlier = taken(at(-6), 5) + taken(at(2), 30, "thigh") + taken(at(8), 5)
    kit.send(earlier + mixed(taken(0, 20, boot="log 1"), taken(at(9), 5)), reported)
    dated = kit.dated()
    for hours, words in ((-3, "another wearer"), (-0.1, "another wearer"), (10, "before")):
        with pytest.raises(ConflictError, match=words):
            kit.place(at(hours))
    with pytest.raises(ConflictError, match="other data"):
        kit.place(at(7.9))
    kit.place(at(2))  # while the other sensor streamed
    kit.place(None)
    assert kit.dated() == dated


def test_a_docked_logger_s_lost_clock_cannot_be_placed_with_an_earlier_wearer(stores):
    kit = Kit(stores)
    kit.send(taken(0, 3, boot="flat battery"), ["hip"])
    with pytest.raises(ConflictError, match="another wearer"):
        kit.place(at(-3))
    kit.place(at(3))


def test_a_live_only_sensor_s_boot_keeps_its_bounds_beside_a_logger(stores):
    kit = Kit(stores)
    entries = taken(at(1), 1) + taken(MINUTE_US, 2, boot="no time")
    kit.send(entries + taken(at(0.5), 100, "thigh") + taken(at(9), 1), ["thigh"])
    with pytest.raises(ConflictError, match=r"after .* and before .*09:00 UTC"):
        kit.place(at(0.1))
    kit.place(at(2))  # while the other sensor logged


def test_memories_that_are_fetched_at_once_are_placed_and_taken_back_apart(any_stores):
    kit = Kit(any_stores)
    logs = taken(0, 4, boot="hip's log"), taken(0, 3, "thigh", "thigh's log")
    kit.send(mixed(*logs, taken(at(9), 1), taken(at(2), 2, "thigh")), ["hip", "thigh"])
    dated = kit.dated()
    assert [len(boot.batches) for boot in kit.boots()] == [24, 18]
    kit.place(at(2))
    ingest(any_stores, kit.sent)  # as after a lost receipt
    kit.place(at(2) + 2 * MINUTE_US, 1)
    assert [len(boot.batches) for boot in kit.boots()] == [24, 18]
    kit.place(None)
    kit.place(None, 1)
    assert kit.dated() == dated


def test_an_erasure_takes_the_memory_that_was_fetched_from_that_wearer(stores):
    kit = Kit(stores)
    later = mixed(taken(at(9), 5), taken(at(-5), 20))
    kit.send(taken(at(8), 5) + taken(0, 3, boot="log 1") + later, ["hip"])
    for wearer, left in zip(kit.wearers, (1, 0), strict=True):
        with stores.database.write() as db:
            erasure.erase_patient(db, wearer)
        assert len(kit.boots()) == left
