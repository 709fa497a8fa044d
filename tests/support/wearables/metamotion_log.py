"""A MetaMotion's logging module. Entries have positions, and are made only when they are read."""

import struct
from dataclasses import dataclass

import numpy as np

from tests.support.wearables.memory import Memory, joined

QUIRKS = {
    "keeps_tick": "the tick runs on across a reset",
    "keeps_reset_id": "a reset leaves the reset id as it was",
    "reset_keeps_logging": "loggers, settings and logging outlast a reset",
    "reset_erases": "entries do not outlast a reset",
    "forgets_unconfirmed": "what was sent is freed when the link ends, confirmed or not",
    "straddles": "pages have an odd number of entries, so that pairs straddle them",
    "ends_before_last_page": "'0 left' comes before the last page's end, not after its confirming",
    "serves_last_page": "an S does not hold back its unfinished page while it logs",
    "counts_last_page": "the length includes what an S holds back",
    "no_readout_while_logging": "a readout is ignored while it logs",
    "no_stream_while_logging": "nothing is streamed while it logs",
    "stream_pauses": "nothing is streamed during a readout",
    "never_starves": "a running log goes on when the chip is powered down",
    "skips_samples": "one sample in 19 is missing, as in the vendor's test log",
    "needs_short_interval": "a quarter of the speed, unless 7.5 ms was asked for on this link",
    "capacity_in_bytes": "the capacity is reported in bytes, eight to an entry",
}
TICK_US, LOGGERS = 48e6 / 32768, 8
WRITE_US = 150  # between a sample's entries, so that their ticks sometimes differ
ENTRY = np.dtype([("ids", "u1"), ("tick", "<u4"), ("data", "u1", 4)])
ENTRIES, PROGRESS, PAGE_END = 0x07, 0x08, 0x0D


def ticks(clock_us):
    return (clock_us // TICK_US).astype(np.int64) % 2**32


@dataclass
class Stretch:
    """Samples that were logged under one set of settings."""

    position: int  # of its first entry
    first: int
    rate_hz: float
    loggers: tuple  # each: id, first column of the wearer's values, counts per unit, offset, bytes
    reset_id: int
    clock_us: int
    skips: bool
    entries: int = 0

    def index(self, numbers):
        return self.first + numbers + (numbers // 18 if self.skips else 0)

    def within(self, start, stop):
        """Its own numbers of the entries between two positions."""
        return np.arange(max(start - self.position, 0), min(stop - self.position, self.entries))

    def encode(self, device, start, stop):
        numbers, places = np.divmod(self.within(start, stop), len(self.loggers))
        index, entries = self.index(numbers), np.zeros(len(numbers), ENTRY)
        true_us, values = device.true_us(index, self.rate_hz), device.values(index)
        entries["tick"] = ticks(device.clock_at(true_us + places * WRITE_US, self.clock_us))
        for place, (logger_id, column, counts, offset, size) in enumerate(self.loggers):
            mine = places == place
            raw = np.clip(np.rint(values[mine, column : column + 3] * counts), -32768, 32767)
            data = np.ascontiguousarray(raw, "<i2").view(np.uint8)[:, offset : offset + size]
            entries["ids"][mine] = self.reset_id << 5 | logger_id
            entries["data"][mine, : data.shape[1]] = data
        return entries.tobytes()


class EntryLog(Memory):
    def __init__(self, device, *, nand):
        super().__init__(device)
        self.nand = nand  # an S
        self.capacity_entries = 66_781_184 if nand else 1_048_576
        self.page_entries = 512
        self.notifications_per_s = 100
        self.lose_confirms = 0  # so many of the next never arrive
        self.reset_id = 5
        self.loggers = {}  # by id: module, register, index, and size with offset
        self.logging = self.overwrites = self.short_interval = False
        self._stretches, self._open, self._messages = [], None, set()
        self._oldest = self._sent = self._flushed = 0  # positions
        self._unconfirmed = None  # the position at which the page ends that awaits confirming

    @property
    def _end(self):
        return self._stretches[-1].position + self._stretches[-1].entries if self._stretches else 0

    @property
    def used_entries(self):
        return self._end - self._oldest

    def _written(self):
        """An S keeps its unfinished page in RAM."""
        if not self.nand or (self.logging and self.has("serves_last_page")):
            return self._end
        return max(self._end - self._end % self.page_entries, self._flushed, self._oldest)

    def logged(self):
        self.catch_up()
        return self._truth(0, self._end)

    def held(self):
        self.catch_up()
        return self._truth(self._oldest, self._end)

    def _truth(self, start, stop):
        """A sample counts where its last entry lies."""
        parts = []
        for stretch in self._stretches:
            numbers, places = np.divmod(stretch.within(start, stop), len(stretch.loggers))
            index = stretch.index(numbers[places == len(stretch.loggers) - 1])
            parts.append((self.device.true_us(index, stretch.rate_hz), self.device.values(index)))
        return joined(parts)

    def _free_to(self, cause, position):
        if position > self._oldest:
            start, self._oldest = self._oldest, position
            self.free(cause, self._truth(start, position)[0])

    def catch_up(self):
        """Log what was sampled since the last call, then follow any change of the settings."""
        if stretch := self._open:
            taken = self.device.next_sample(stretch.rate_hz) - stretch.first
            stretch.entries = (taken - stretch.skips * (taken // 19)) * len(stretch.loggers)
            excess = self.used_entries - self.capacity_entries
            if excess > 0 and self.overwrites:
                pages = -(-excess // self.page_entries)
                self._free_to("overwritten", min(self._oldest + pages * self._page(), self._end))
            elif excess > 0:
                stretch.entries -= excess
                self._open = None
        wanted = self._wanted()
        if not wanted or (self.used_entries >= self.capacity_entries and not self.overwrites):
            self._open = None
        elif not self._open or wanted != (self._open.rate_hz, self._open.loggers):
            first, skips = self.device.next_sample(wanted[0]), self.has("skips_samples")
            clock_us = self.device.clock_us
            self._open = Stretch(self._end, first, *wanted, self.reset_id, clock_us, skips)
            self._stretches.append(self._open)

    def _wanted(self):
        """The rate and the loggers that get data. Only those of the motion chip ever do."""
        device, rates, loggers = self.device, set(), []
        unstarved = self._open and self.has("never_starves")
        for logger_id, (module, register, _, part) in sorted(self.loggers.items()):
            motion = module in (0x03, 0x13) and register == device.single_register(module)
            if motion and (device.sampling(module) or unstarved):
                rate_hz, counts = device.scale(module)
                rates.add(rate_hz)
                loggers.append((logger_id, 3 * (module == 0x13), counts, part % 32, part // 32 + 1))
        assert len(rates) < 2, "logging at two rates is not emulated"
        return (rates.pop(), tuple(loggers)) if loggers and self.logging and device.on else None

    def mutes_stream(self):
        return super().mutes_stream() or (self.logging and self.has("no_stream_while_logging"))

    def end_transfer(self):
        if self.transferring and self.has("forgets_unconfirmed"):
            self._free_to("lost", self._sent)
        super().end_transfer()
        self._unconfirmed = None
        if not self.device.connected:
            self.short_interval = False

    def lose_power(self):
        self.catch_up()
        self.end_transfer()
        written, self._open = self._written(), None
        self._stretches = [stretch for stretch in self._stretches if stretch.position <= written]
        for stretch in self._stretches:
            stretch.entries = min(stretch.entries, written - stretch.position)
        self._flushed, self._messages = written, set()
        if self.has("reset_erases"):
            self._free_to("lost", written)
        if not self.has("reset_keeps_logging"):
            self.loggers, self.logging, self.overwrites = {}, False, False
            self.device.forget_settings()

    def boot(self, *, cold):
        if cold or not self.has("keeps_tick"):
            self.device.set_clock(0)
        if not self.has("keeps_reset_id"):
            self.reset_id = (self.reset_id + 1) % 8
        self.catch_up()

    def command(self, register, value):
        sizes = {0x80: 0, 0x82: 1, 0x84: 0, 0x85: 0, 1: 1, 2: 4, 3: 1, 6: 8, 9: 4, 0x0A: 0}
        sizes |= {0x0B: 1, 0x0E: 0, 0x10: 1, ENTRIES: 1, PROGRESS: 1, PAGE_END: 1}
        if sizes.get(register) != len(value):
            self._complain(f"no such command: 0b{register:02x}{value.hex()}")
        elif register & 0x80:
            self.device.notify(
                self.device.DATA, bytes([0x0B, register]) + self._read(register, value)
            )
        elif register in (ENTRIES, PROGRESS, PAGE_END):
            (self._messages.add if value[0] else self._messages.discard)(register)
        elif register in (2, 3, 0x0A):
            self._change_loggers(register, value)
        elif register == 1:
            self.logging = bool(value[0])
        elif register == 0x0B:
            self.overwrites = bool(value[0])
        else:
            {6: self._read_out, 9: self._drop, 0x0E: self._confirm, 0x10: self._flush}[register](
                value
            )

    def _complain(self, text):
        self.device.violations.append(text)

    def _read(self, register, value):
        if register == 0x80:
            capacity = self.capacity_entries * (8 if self.has("capacity_in_bytes") else 1)
            info = struct.pack("<BBBI", 0, 3 if self.nand else 2, LOGGERS, capacity)
            return info + struct.pack("<H", self.page_entries) * self.nand
        if register == 0x82:
            return self.loggers.get(value[0], b"")
        if register == 0x84:
            tick = ticks(self.device.clock_at(self.device.now_us()))
            return struct.pack("<IB", tick, self.reset_id)
        end = self._end if self.has("counts_last_page") else self._written()
        return struct.pack("<I", end - self._oldest)

    def _change_loggers(self, register, value):
        if register == 0x0A:
            self.loggers.clear()
        elif register == 3:
            self.loggers.pop(value[0], None)
        elif len(self.loggers) == LOGGERS or value[3] >= 128:
            self._complain(f"no logger for {value.hex()}")
        else:
            logger_id = min(set(range(LOGGERS)) - self.loggers.keys())
            self.loggers[logger_id] = value
            self.device.notify(self.device.DATA, bytes([0x0B, 2, logger_id]))

    def _drop(self, value):
        self._free_to("erased", min(self._oldest + int.from_bytes(value, "little"), self._end))

    def _flush(self, _):
        if self.logging or not self.nand:
            self._complain("only an S writes out its page, and only with logging off")
        else:
            self._flushed = self._end

    def _confirm(self, _):
        if self.lose_confirms:
            self.lose_confirms -= 1
        elif self._unconfirmed is None:
            self._complain("no page awaited confirming")
        else:
            position, self._unconfirmed = self._unconfirmed, None
            self._free_to("confirmed", position)
            self.resume()

    def _read_out(self, value):
        count, step = struct.unpack("<II", value)
        stop = min(self._oldest + count, self._written())
        if self.transferring or not count:
            self._complain("a readout of nothing, or during another")
        elif stop > self._oldest and not (self.logging and self.has("no_readout_while_logging")):
            self._sent = self._oldest
            self.begin_transfer(self._pages(stop, step))

    def _page(self):
        return self.page_entries - self.has("straddles")

    def _message(self, register, body=b""):
        # The vendor's C++ library never turns on an S's page messages, and gets them.
        if register in self._messages or (register == PAGE_END and self.nand):
            yield bytes([0x0B, register]) + body

    def _pages(self, stop, step):
        early_end, unreported = self.has("ends_before_last_page"), 0
        while (start := self._oldest) < stop:
            end = min(start + self._page(), stop)
            data = b"".join(s.encode(self.device, start, end) for s in self._stretches)
            for at in range(start, end, 2):
                yield from self._message(ENTRIES, data[9 * (at - start) :][:18])
                self._sent = min(at + 2, end)
                unreported += self._sent - at
                if self._sent < stop and (unreported >= step if step else self._sent == end):
                    unreported = 0
                    yield from self._message(PROGRESS, struct.pack("<I", stop - self._sent))
            if end == stop and early_end:
                yield from self._message(PROGRESS, bytes(4))
            yield from self._message(PAGE_END)
            self._unconfirmed = end
            while self._unconfirmed is not None:
                yield None
        if not early_end:
            yield from self._message(PROGRESS, bytes(4))

    def cost_us(self, notification):
        slow = self.has("needs_short_interval") and not self.short_interval
        return 1e6 / self.notifications_per_s * (4 if slow else 1)
