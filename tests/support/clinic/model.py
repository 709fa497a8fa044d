"""What each patient's log must hold, by the rules alone. It uses nothing of the product.

Time is in slots of ten seconds, each named by its start. A source measures one clip in a slot, and
the size of its movement tells the clip from every other.
"""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

SLOT_US = 10_000_000
DAY_US = 86_400_000_000
RETENTION_DAYS = 30
CONTEXT_US = 2 * SLOT_US  # an epoch also rests on the samples this close to it
UNWORN = 0  # the size of a clip without any movement
MEASURED_AT = ("hip", "thigh")  # of two placements, the first gives an epoch its movement


class Source(NamedTuple):
    origin: str  # a kit, or an import
    sensor: str = ""  # an import has none


class Epoch(NamedTuple):
    sources: frozenset
    size_mg: int
    placement: str | None

    @property
    def worn(self):
        return self.size_mg != UNWORN


@dataclass
class Use:
    patient: str
    source: Source
    placement: str
    start_us: int
    end_us: int
    number: int  # in the order of entry
    doubted: bool = False


@dataclass
class Sample:
    size_mg: int
    received_us: int
    withheld: bool = False


@dataclass
class Copy:
    """An epoch that has been worked out, and is in a log or hidden."""

    holders: set  # whose it was last; several only after a worker died
    sure: bool  # false if the rules allow it to exist, but do not demand it


@dataclass
class Patient:
    zone: str = "UTC"
    weights: dict = field(default_factory=dict)


class Clinic:
    def __init__(self):
        self.patients = {}
        self.uses = []
        self.undone = []  # imports
        self.recordings = {}  # by import, the file that it read
        self.samples = {}  # by source and slot
        self.copies = defaultdict(dict)  # by slot and epoch
        self.logged = {}  # by patient and slot, what may be there: one thing, unless a worker died
        self.analysed = {}  # by patient and slot, the sources and placements last worked on
        self.passed_over = {}  # by patient and slot, fresh epochs to which an expired one held
        self.erased = []  # source, start and end
        self.fired = Counter()

    # What people and gateways do

    def is_free(self, source, start_us, end_us, but=None):
        others = (use for use in self.uses if use.source == source and use is not but)
        return all(use.end_us <= start_us or end_us <= use.start_us for use in others)

    def receive(self, source, slot, size_mg, now_us):
        if self._is_erased(source, slot):
            self.fired["an erased patient's late data stays out"] += 1
        elif (source, slot) in self.samples:
            self.fired["a repeat is stored once"] += 1
        else:
            withheld = any(use.doubted and use.start_us <= slot for use in self._uses_of(source))
            self.fired["new data is withheld after a restore"] += withheld
            self.samples[source, slot] = Sample(size_mg, now_us, withheld)

    def set_period(self, use, start_us, end_us, now_us):
        ended = end_us < use.end_us and end_us <= now_us
        use.start_us, use.end_us = start_us, end_us
        if ended:
            self.confirm(use, now_us)

    def remove(self, use, now_us):
        self.confirm(use, now_us)
        self.uses.remove(use)
        if not use.source.sensor:
            self.undone.append(use)

    def confirm(self, use, now_us):
        if not use.doubted:
            return
        use.doubted = False
        starts_us = [other.start_us for other in self._uses_of(use.source) if other.doubted]
        for (source, slot), sample in self.samples.items():
            if source == use.source and sample.withheld and all(slot < us for us in starts_us):
                sample.withheld, sample.received_us = False, now_us
                self.fired["withheld data is released"] += 1

    def add_import(self, use, recording, clips, now_us):
        """A file that comes again replaces its earlier import, unless it changes nothing."""
        files = [u for u in self.uses if u.patient == use.patient and not u.source.sensor]
        alike = {old.source for old in files if old.placement == use.placement}
        there = {(at, one.size_mg) for (of, at), one in self.samples.items() if of in alike}
        for old in files:
            changes = _read_differently(old, use) or not there >= clips.items()
            if self.recordings[old.source] == recording and changes:
                self.remove(old, now_us)
                self.fired["a recording replaces its earlier import"] += 1
        self.recordings[use.source] = recording
        self.uses.append(use)
        for slot, size_mg in clips.items():
            self.receive(use.source, slot, size_mg, now_us)

    def bring_back(self, use, now_us):
        """Another reading of the same recording makes way for it."""
        for old in [u for u in self.uses if u.patient == use.patient and not u.source.sensor]:
            is_same = self.recordings[old.source] == self.recordings[use.source]
            if is_same and _read_differently(old, use):
                self.remove(old, now_us)
        self.undone.remove(use)
        self.uses.append(use)

    def restored(self, backed_up_us):
        for use in self.uses:
            use.doubted |= bool(use.source.sensor) and use.end_us > backed_up_us

    def erase(self, patient, now_us):
        for use in [use for use in self.uses + self.undone if use.patient == patient]:
            self.confirm(use, now_us)
            (self.uses if use in self.uses else self.undone).remove(use)
            end_us = min(use.end_us, now_us) if use.source.sensor else use.end_us
            self.erased.append((use.source, use.start_us, end_us))
        self.samples = {key: one for key, one in self.samples.items() if not self._is_erased(*key)}
        del self.patients[patient]
        self.logged = {key: one for key, one in self.logged.items() if key[0] != patient}
        for slot, copies in self.copies.items():
            for epoch, copy in list(copies.items()):
                if patient in copy.holders:
                    copy.holders.remove(patient)
                    copy.sure = False
                    if not copy.holders:
                        del copies[epoch]
                        self.fired["erasure deletes what came from the patient's log"] += 1
            self._drop_erased(slot)

    def expire(self, now_us, spared):
        """`spared` are old samples that were kept, as any may be while there is work to do."""
        limit_us = (now_us // DAY_US - RETENTION_DAYS) * DAY_US
        for (source, slot), sample in list(self.samples.items()):
            if max(slot, sample.received_us) >= limit_us or sample.withheld:
                continue
            use = next((u for u in self._uses_of(source) if u.start_us <= slot < u.end_us), None)
            done = self.analysed.get((use.patient, slot), set()) if use else set()
            if use and (source, use.placement) not in done:
                self.fired["samples outlast their limit until they are analysed"] += 1
            elif (source, slot) not in spared:
                del self.samples[source, slot]
                for (_, at), analysed in self.analysed.items():
                    analysed -= {one for one in analysed if (one[0], at) == (source, slot)}
                known = any(source in epoch.sources for epoch in self.copies[slot])
                self.fired["samples that expire as nobody's are gone"] += not (use or known)

    # What the workers must make of it

    def slots(self):
        return sorted({slot for _, slot in self.samples} | {s for s, c in self.copies.items() if c})

    def allowed(self, patient, slot):
        """The epochs that the log may hold once the workers are done; None stands for none."""
        uses = self._ranked(patient, slot)
        fresh = self._compose(uses, slot)
        own = {e: copy for e, copy in self.copies[slot].items() if _is_own(e, uses)}
        only_copies = {epoch for epoch in own if self._has_expired(epoch, slot)}
        allowed = set()
        for before in self.logged.get((patient, slot), {None}):
            # One that had to yield while it was fresh has a claim again once it has expired too.
            yielded = self.passed_over.get((patient, slot), ()) if before in own else ()
            sure = {e for e in only_copies if (own[e].sure and e not in yielded) or e == before}
            if fresh and not (before in only_copies and before.worn >= fresh.worn):
                sure.add(fresh)
            best = min((_rank(epoch, uses) for epoch in sure), default=None)
            allowed |= {e for e in sure | only_copies if not sure or _rank(e, uses) <= best}
            allowed |= set() if sure else {None}
        if self._is_beside_expired(slot):
            worn = all(epoch and epoch.worn for epoch in allowed)
            allowed |= {epoch for epoch in own if epoch.worn >= worn}
        return allowed

    def work_was_cut_short(self):
        """Any part of what was due may have been done."""
        for slot in self.slots():
            for patient in self.patients:
                uses, before = self._ranked(patient, slot), self.logged.get((patient, slot), {None})
                self._work_out(patient, slot, uses, finished=False)
                if before != self.allowed(patient, slot):
                    own = {epoch for epoch in self.copies[slot] if _is_own(epoch, uses)}
                    self.logged[patient, slot] = before | own | ({None} if before - own else set())
            self._drop_erased(slot)

    def work_was_done(self, found):
        """`found` has each patient's epochs by slot, every one of them allowed."""
        for slot in self.slots():
            for patient in self.patients:
                self._count(patient, slot, found[patient].get(slot))
            for patient in self.patients:
                uses, epoch = self._ranked(patient, slot), found[patient].get(slot)
                stayed = self.logged.get((patient, slot)) == {epoch}
                offers = self._work_out(patient, slot, uses, finished=True)
                self.logged[patient, slot] = {epoch}
                earlier = self.passed_over.pop((patient, slot), set()) if stayed else set()
                self.passed_over[patient, slot] = set()
                if epoch:
                    self.copies[slot][epoch] = Copy({patient}, sure=True)
                    self.passed_over[patient, slot] = {
                        other
                        for other in earlier | offers
                        if _is_own(other, uses) and _rank(other, uses) < _rank(epoch, uses)
                    }
            self._drop_erased(slot)

    def _work_out(self, patient, slot, uses, *, finished):
        """Keep what all sources give together, and what each kit or import gives alone."""
        origins = [[u for u in uses if u.source.origin == use.source.origin] for use in uses]
        offers = {self._compose(some, slot) for some in (uses, *origins)} - {None}
        inputs = {(use.source, use.placement) for use in uses if self._is_filed(use.source, slot)}
        due = finished and inputs != self.analysed.get((patient, slot))
        if finished:
            self.analysed[patient, slot] = inputs
        for epoch in offers:
            self.copies[slot].setdefault(epoch, Copy(set(), sure=False)).sure |= due
        for epoch, copy in list(self.copies[slot].items()):
            if not _is_own(epoch, uses):
                continue
            copy.holders = {patient} if finished else copy.holders | {patient}
            if epoch not in offers and not self._has_expired(epoch, slot):
                copy.sure = False  # superseded
                if due and not self._is_beside_expired(slot):
                    del self.copies[slot][epoch]
        return offers

    def _ranked(self, patient, slot):
        """The patient's sources at a time, in order of precedence."""
        own = [use for use in self.uses if use.patient == patient]
        kits = sorted((u for u in own if u.source.sensor), key=lambda u: (-u.start_us, -u.number))
        files = sorted((u for u in own if not u.source.sensor), key=lambda u: u.number)
        starts_us = [use.start_us for use in files]
        files.sort(key=lambda use: (starts_us.index(use.start_us), -use.end_us))
        return [use for use in kits + files if use.start_us <= slot < use.end_us]

    def _compose(self, uses, slot):
        present = [use for use in uses if self._is_filed(use.source, slot)]
        worn = [use for use in present if self.samples[use.source, slot].size_mg != UNWORN]
        if not present:
            return None
        shown = min(worn or present, key=lambda use: MEASURED_AT.index(use.placement))
        if not worn:
            return Epoch(frozenset([shown.source]), UNWORN, None)
        sources = frozenset({use.placement: use.source for use in reversed(worn)}.values())
        return Epoch(sources, self.samples[shown.source, slot].size_mg, shown.placement)

    def _drop_erased(self, slot):
        """What an erased patient measured may lie in a wrong log, and goes when it is hidden."""
        there = [self.logged.get((patient, slot), set()) for patient in self.patients]
        for epoch, copy in list(self.copies[slot].items()):
            if any(self._is_erased(source, slot) for source in epoch.sources):
                copy.sure = {epoch} in there
                if not any(epoch in possible for possible in there):
                    del self.copies[slot][epoch]
                    self.fired["erasure deletes what came from the patient's time"] += 1

    def _uses_of(self, source):
        return [use for use in self.uses if use.source == source]

    def _is_filed(self, source, slot):
        return (source, slot) in self.samples and not self.samples[source, slot].withheld

    def _is_erased(self, source, slot):
        return any(source == whose and start <= slot < end for whose, start, end in self.erased)

    def _has_expired(self, epoch, slot):
        return not all(self._is_filed(source, slot) for source in epoch.sources)

    def _is_beside_expired(self, slot):
        return any(
            self._has_expired(epoch, at)
            for at, copies in self.copies.items()
            if 0 < abs(at - slot) <= CONTEXT_US
            for epoch in copies
        )

    def _count(self, patient, slot, epoch):
        """Note which rules decided a slot that has changed, or to which something has come."""
        uses, before = self._ranked(patient, slot), self.logged.get((patient, slot), {None})
        present = [use for use in uses if self._is_filed(use.source, slot)]
        analysed = self.analysed.get((patient, slot), set())
        changed = before != {epoch} and len(before) == 1
        if not changed and analysed == {(use.source, use.placement) for use in present}:
            return
        fired, was = self.fired, next(iter(before)) if changed else None
        fired["slots decided"] += 1
        fired["slots in which the rules leave a choice"] += len(self.allowed(patient, slot)) > 1
        fired["an epoch is hidden"] += bool(was and not _is_own(was, uses))
        fired["a joint epoch is hidden with one of its sources"] += bool(
            was and not epoch and was.sources & {use.source for use in uses}
        )
        if not epoch:
            return
        if not self._has_expired(epoch, slot):
            fired["two placements give one epoch"] += len(epoch.sources) > 1
            fired["a corrected placement applies"] += any(
                source == use.source and placement != use.placement
                for source, placement in analysed
                for use in present
            )
            fired["recent data is analysed"] += any(
                self.samples[source, slot].received_us - slot < DAY_US / 4
                for source in epoch.sources
            )
            for winner in (use for use in present if use.source in epoch.sources and epoch.worn):
                for use in present:
                    if use is not winner and use.placement == winner.placement:
                        fired[self._why(winner, use, slot)] += 1
        elif not changed:
            fired["an expired epoch is kept against a fresh one"] += bool(present)
        elif patient in self.copies[slot][epoch].holders:
            fired["an expired epoch returns"] += 1
        else:
            fired["an expired epoch moves to another patient"] += 1

    def _why(self, winner, loser, slot):
        if self.samples[loser.source, slot].size_mg == UNWORN:
            return "worn beats unworn"
        if winner.source.sensor:
            return "the later kit beats the earlier" if loser.source.sensor else "kit beats file"
        if winner.number < loser.number:
            return "the earlier file beats the later"
        return "a longer file beats one with the same start"


def _is_own(epoch, uses):
    return epoch.sources <= {use.source for use in uses}


def _rank(epoch, uses):
    """Less is better."""
    first = min(place for place, use in enumerate(uses) if use.source in epoch.sources)
    return not epoch.worn, first, -len(epoch.sources)


def _read_differently(one, other):
    return (one.placement, one.start_us) != (other.placement, other.start_us)
