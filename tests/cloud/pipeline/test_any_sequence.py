"""After any sequence of events, each patient's log holds exactly their own samples' epochs, once.

docs/evidence/faults.md describes the model. `pytest -s` shows how often each rule fired.
"""

from collections import Counter
from contextlib import contextmanager

from bodyhub_cloud.core.settings import Settings
from tests.support.clinic.machine import ClinicMachine, search, table

BOTH, ALL_SLOTS = (0, 2), (0, 1, 2, -1)


def embedded(folder):
    return Settings(data_dir=folder)


@contextmanager
def tour(*rules):
    """A sequence that is chosen to reach these rules, so that none of them depends on luck."""
    fired = Counter()
    clinic = ClinicMachine(embedded, fired)
    try:
        yield clinic
    finally:
        clinic.teardown()
    print(table(fired))
    assert [name for name in rules if not fired[name]] == []


def test_random_sequences():
    fired = Counter()
    search(embedded, fired, sequences=5, steps=20, from_seed=1)
    print(table(fired))
    assert fired["slots decided"] > 10 * fired["slots in which the rules leave a choice"]


def test_two_kits_and_three_files_over_one_time():
    with tour(
        "worn beats unworn",
        "kit beats file",
        "the later kit beats the earlier",
        "the earlier file beats the later",
        "a longer file beats one with the same start",
        "a repeat is stored once",
        "recent data is analysed",
        "an expired epoch returns",
        "an expired epoch is kept against a fresh one",
        "a recording replaces its earlier import",
        "samples outlast their limit until they are analysed",
    ) as clinic:
        clinic.send((1,), (0,), worn=False, then="rest")
        clinic.begin((0,), None, ALL_SLOTS, expired=False)
        clinic.assign(0, (1,), start=1, end=-1, placement="hip", then="work")
        for slots in ((1, 2), (2,), (1, 2, 3)):
            clinic.import_new(0, slots, "hip", then="rest")
        clinic.wait(31, then="work")
        for slots in ((2,), (2, 3), (0, 2)):
            clinic.import_new(1, slots, "hip", then="rest")
        clinic.wait(31, then="work")
        clinic.import_new(0, (2,), "thigh", then="work")
        for _ in range(2):
            clinic.undo(-1, then=7)  # the kits
        clinic.undo(4, then="work backwards")  # the longest file
        clinic.bring_back(0, then="work")
        clinic.change_zone(1, then=-9)
        clinic.import_again(1, 3, "hip", then="work")


def test_a_kit_of_two_sensors_changes_hands():
    with tour(
        "two placements give one epoch",
        "a corrected placement applies",
        "an epoch is hidden",
        "an expired epoch moves to another patient",
        "a joint epoch is hidden with one of its sources",
        "samples that expire as nobody's are gone",
        "a change comes before the last is worked off",
        "a worker dies",
        "erasure deletes what came from the patient's log",
        "erasure deletes what came from the patient's time",
        "an erased patient's late data stays out",
    ) as clinic:
        clinic.begin(BOTH, None, ALL_SLOTS, expired=False)
        clinic.correct_placement(0, then="work")
        clinic.correct_placement(0, then="work")
        clinic.wait(31, then="work")
        clinic.hand_over(0, at=3, then="work")
        clinic.hand_over(1, at=3, then="work")
        clinic.weigh(1, slot=0, days=1, kg=55, then=3)
        clinic.change_zone(1, then="work")
        clinic.reprocess(1, then="work")
        clinic.correct_dates(0, start=2, end=0, side="start", then="work")
        clinic.assign(1, (0,), start=1, end=2, placement="hip", then="rest")
        clinic.erase(1, then="work")
        clinic.send((0,), (2, -1), worn=True, then="work")


def test_a_restore_undoes_a_handover():
    with tour("new data is withheld after a restore", "withheld data is released") as clinic:
        clinic.begin((0,), None, (0, 2), expired=True)
        clinic.assign(1, (1,), start=0, end=-1, placement="hip", then="rest")
        clinic.back_up(restore_at_once=False)
        clinic.hand_over(0, at=4, then="work")
        clinic.restore(then="work")
        clinic.send((0, 1), (1, -1), worn=True, then="work")
        clinic.wait(31, then="work")
        clinic.hand_over(0, at=4, then="work")
        clinic.confirm(0, then="work")
