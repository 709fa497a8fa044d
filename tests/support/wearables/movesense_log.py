"""A Movesense's data logger and logbook. A log's bytes are made only when they are fetched."""

import struct
from dataclasses import dataclass, field
from itertools import chain

import numpy as np

from tests.support.wearables.memory import Memory, joined

QUIRKS = {
    "busy_while_logging": "409 for a closed log, too, while it logs",
    "no_list_while_logging": "409 for the listing while it logs",
    "erases_while_logging": "an erase is carried out while it logs, in place of 409",
    "busy_after_fetch": "409 from logger and logbook after a download, until a reboot",
    "one_log_per_boot": "a start appends to the last log, unless it has rebooted since",
    "ids_restart": "ids begin at 1 again after an erase",
    "stream_pauses": "nothing is streamed during a download",
    "short_listing": "a listing ends after four entries, with status 100",
    "repeated_end": "the end mark comes three times",
    "late_status": "a fetch is answered after its data",
    "no_fetch_status": "a fetch has no answer, whether or not it fails",
    "no_is_full": "404 for /Mem/Logbook/IsFull",
    "keeps_time": "sensor time runs on across a reboot",
    "forgets_utc": "a reboot resets the calendar clock, as a flat battery does",
    "keeps_config": "what to log outlasts a reboot",
    "powers_off": "off 60 s after the link ends, unless it logs",
    "powers_off_while_logging": "off 60 s after the link ends, even if it logs",
    "long_chunks": "four samples to a chunk at 26 Hz, in place of two",
    "wide_ids": "chunk ids over 254, which need the escape",
    "slows": "downloads fall to half their speed as the memory fills",
    "compressed": "logs lack the SBEM mark, and cannot be read as such",
}
MARK, PIECE_BYTES, WRITE_BYTES = b"SBEM0112", 150, 256
UNSET_UTC_US = 1_420_070_400_000_000  # 2015
READY, LOGGING = 2, 3


def chunk_head(chunk_id, length):
    head = bytes([chunk_id]) if chunk_id < 255 else struct.pack("<BH", 255, chunk_id)
    return head + (bytes([length]) if length < 255 else struct.pack("<BI", 255, length))


def chunk(chunk_id, payload):
    return chunk_head(chunk_id, len(payload)) + payload


def define(chunk_id, text):
    return chunk(0, struct.pack("<H", chunk_id) + text.encode() + b"\0")


def group(chunk_id, members):
    return define(chunk_id, "<GRP>" + ",".join(map(str, members)))


def describe_motion(resource, first_id):
    """Definitions as in the vendor's IMU9 log. Chunks of 1, 2, 4, 8 get ids from `first_id`."""
    arrays = {"Acc": ["Acc"], "IMU6": ["Acc", "Gyro"], "IMU9": ["Acc", "Gyro", "Magn"]}[resource]
    text = define(56, "<PTH>+Samples.Array.ArrayBegin\n<FRM>uint8")
    text += define(13, f"<PTH>Samples+Array.Meas{resource}.Timestamp\n<FRM>uint32")
    text += define(54, "<PTH>[")
    for number, array in enumerate(arrays):
        axes = range(39 + 3 * number, 42 + 3 * number)
        for axis_id, axis in zip(axes, ("+x", ".y", ".z"), strict=True):
            path = f"Samples.Array.Meas{resource}.Array{array}{axis}"
            text += define(axis_id, f"<PTH>{path}\n<FRM>float32")
        text += group(89 + number, axes) + define(55, "<PTH>]") * (number == 0)
    for power in range(4):
        members = [m for n in range(len(arrays)) for m in (54, *[89 + n] * 2**power, 55)]
        text += group(first_id + power, [13, *members])
    return text


def describe_time(utc_id):
    text = define(17, "<PTH>Samples+Array.TimeDetailed.relativeTime\n<FRM>uint32")
    text += define(utc_id, "<PTH>Samples.Array.TimeDetailed.utcTime\n<FRM>int64")
    return text + group(107, [17, utc_id])


@dataclass
class Stretch:
    """From one start to the next stop: some bytes, then chunks of samples."""

    prefix: bytes
    head: bytes  # of each chunk
    rate_hz: int
    per_chunk: int
    gyroscope: bool
    first: int
    clock_us: int
    chunks: int = 0
    overwritten: int = 0
    torn: bytes = b""  # the beginning of a chunk that a power cut interrupted

    @property
    def chunk_bytes(self):
        return len(self.head) + 4 + self.per_chunk * (24 if self.gyroscope else 12)

    @property
    def size(self):
        kept = self.chunks - self.overwritten
        return len(self.prefix) + kept * self.chunk_bytes + len(self.torn)

    def index(self, start, stop):
        return np.arange(self.first + start * self.per_chunk, self.first + stop * self.per_chunk)

    def encode(self, device, start, stop):
        index, count = self.index(start, stop), stop - start
        true_us = device.true_us(index[:: self.per_chunk], self.rate_hz)
        time_ms = device.clock_at(true_us, self.clock_us) // 1000 % 2**32
        values = device.values(index)
        arrays = [values[:, :3] * 9.80665, values[:, 3:]][: 1 + self.gyroscope]
        columns = [np.tile(np.frombuffer(self.head, np.uint8), (count, 1)), time_ms.astype("<u4")]
        columns += [np.ascontiguousarray(array, "<f4") for array in arrays]
        return np.hstack([c.view(np.uint8).reshape(count, -1) for c in columns]).tobytes()

    def blocks(self, device):
        yield self.prefix
        for start in range(self.overwritten, self.chunks, 256):
            yield self.encode(device, start, min(start + 256, self.chunks))
        yield self.torn


@dataclass
class Log:
    modified_s: int = 0
    stretches: list = field(default_factory=list)

    @property
    def size(self):
        return len(MARK) + sum(stretch.size for stretch in self.stretches)


class Logbook(Memory):
    def __init__(self, device, *, flash):
        super().__init__(device)
        self.flash = flash
        self.capacity_bytes = 128 * 2**20 if flash else 384 * 2**10
        self.bytes_per_s = 11_300
        self.refusals = []  # (command code, status): the next such command gets that
        self.fail_at = []  # for the next downloads, the offset at which each ends in an error
        self.logs = {}
        self.paths = []
        self._all, self._open, self._last_id = [], None, 0
        self._appendable = self._fetched = self._full = False
        self._utc_offset_us = UNSET_UTC_US

    @property
    def logging(self):
        self.catch_up()
        return self._open is not None

    @property
    def used_bytes(self):
        return sum(log.size for log in self.logs.values())

    def logged(self):
        self.catch_up()
        return joined(self._truth(s, 0, s.chunks) for s in self._all)

    def held(self):
        self.catch_up()
        return joined(self._truth(s, s.overwritten, s.chunks) for s in self._stretches())

    def content(self, log_id):
        return b"".join(self._blocks(self.logs[log_id]))

    def _stretches(self):
        return [stretch for log in self.logs.values() for stretch in log.stretches]

    def _truth(self, stretch, start, stop):
        index = stretch.index(start, stop)
        return self.device.true_us(index, stretch.rate_hz), self.device.values(index)

    def _free_chunks(self, cause, stretch, start, stop):
        self.free(cause, self.device.true_us(stretch.index(start, stop), stretch.rate_hz))

    def catch_up(self):
        if not (stretch := self._open):
            return
        taken = self.device.next_sample(stretch.rate_hz) - stretch.first
        stretch.chunks = taken // stretch.per_chunk
        self.logs[self._last_id].modified_s = self._utc_us() // 1_000_000
        if (excess := self.used_bytes - self.capacity_bytes) <= 0:
            return
        if self.flash:
            stretch.chunks = max(stretch.chunks + -excess // stretch.chunk_bytes, 0)
            self._open, self._full = None, True
            return
        for old in self._stretches():
            count = min(-(-max(excess, 0) // old.chunk_bytes), old.chunks - old.overwritten)
            self._free_chunks("overwritten", old, old.overwritten, old.overwritten + count)
            old.overwritten += count
            excess -= count * old.chunk_bytes

    def stop(self):
        self.catch_up()
        self._open = None

    def lose_power(self):
        """What had not filled a unit of writing is gone, so the log may end inside a chunk."""
        self.end_transfer()
        if self.logging:
            stretch, self._open = self._open, None
            kept = stretch.chunks * stretch.chunk_bytes // WRITE_BYTES * WRITE_BYTES
            whole, rest = divmod(kept, stretch.chunk_bytes)
            stretch.torn = stretch.encode(self.device, whole, whole + 1)[:rest]
            stretch.chunks = whole

    def boot(self, *, cold):
        utc_us = UNSET_UTC_US if cold or self.has("forgets_utc") else self._utc_us()
        if cold or not self.has("keeps_time"):
            self.device.set_clock(0)
        self._utc_offset_us = utc_us - self._sensor_us()
        self._appendable = self._fetched = False
        if not self.has("keeps_config"):
            self.paths = []

    def _sensor_us(self):
        return int(self.device.clock_at(self.device.now_us()))

    def _sensor_ms(self):
        return self._sensor_us() // 1000 % 2**32

    def _utc_us(self):
        return (self._sensor_us() + self._utc_offset_us) // 1000 * 1000

    def _is_busy(self):
        return self.transferring or (self._fetched and self.has("busy_after_fetch"))

    def get(self, path):
        logging = self.logging
        if path == "/Time/Detailed":
            return 200, struct.pack("<QIII", self._utc_us(), self._sensor_ms(), 1024, 20)
        if path == "/Mem/DataLogger/State":
            return 200, bytes([LOGGING if logging else READY])
        if path == "/Mem/Logbook/IsFull" and not self.has("no_is_full"):
            return 200, bytes([self._full])
        if path != "/Mem/Logbook/entries":
            return 404, b""
        if self._is_busy() or (logging and self.has("no_list_while_logging")):
            return 409, b""
        rows = [struct.pack("<IIQ", i, log.modified_s, log.size) for i, log in self.logs.items()]
        shown = rows[: 4 if self.has("short_listing") else 9]
        return (200 if shown == rows else 100), bytes([len(shown)]) + b"".join(shown)

    def command(self, code, ref, body):
        self.catch_up()
        if refusal := next((r for r in self.refusals if r[0] == code), None):
            self.refusals.remove(refusal)
            status = refusal[1]
        elif len(body) != {3: 4, 5: 0, 6: len(body), 8: 8, 9: 1}[code]:
            self.device.violations.append(f"command {code} with {len(body)} bytes")
            status = 400
        elif code == 8:
            self._utc_offset_us = int.from_bytes(body, "little") - self._sensor_us()
            status = 200
        elif self._is_busy():
            status = 409
        elif code == 3:
            status = self._fetch(ref, int.from_bytes(body, "little"))
        else:
            status = {5: self._erase, 6: self._configure, 9: self._set_state}[code](body)
        if status and not (code == 3 and self.has("no_fetch_status")):
            self.device.answer(ref, status)

    def _configure(self, body):
        paths = body.decode().split("\0")[:-1]
        rates = (13, 26, 52, 104, 208)
        motion = {f"/Meas/{kind}/{rate}" for kind in ("Acc", "IMU6") for rate in rates}
        others = [path for path in paths if path != "/Time/Detailed"]
        if len(others) != 1 or others[0] not in motion:
            self.device.violations.append(f"cannot log {paths}")
            return 400
        if self._open:
            return 409
        self.paths = paths
        return 200

    def _set_state(self, body):
        if body[0] == READY:
            self.stop()
            return 200
        if body[0] != LOGGING:
            self.device.violations.append(f"logger state {body[0]}")
            return 400
        if self._open or self._full or not self.paths:
            return 409 if self._open else 507 if self._full else 403
        self._start()
        return 200

    def _start(self):
        if not (self._appendable and self.has("one_log_per_boot")):
            self._last_id += 1
            self.logs[self._last_id] = Log(self._utc_us() // 1_000_000)
        _, _, resource, rate = next(p for p in self.paths if p.startswith("/Meas")).split("/")
        rate_hz, first_id = int(rate), 300 if self.has("wide_ids") else 92
        per_chunk = 4 if rate_hz == 26 and self.has("long_chunks") else min(rate_hz // 13, 8)
        prefix = describe_motion(resource, first_id) * self.flash
        if "/Time/Detailed" in self.paths:
            prefix += describe_time(57) * self.flash
            prefix += chunk(107, struct.pack("<Iq", self._sensor_ms(), self._utc_us()))
        gyroscope = resource == "IMU6"
        head = chunk_head(first_id + per_chunk.bit_length() - 1, 4 + per_chunk * (12 << gyroscope))
        first = self.device.next_sample(rate_hz)
        self._open = Stretch(
            prefix, head, rate_hz, per_chunk, gyroscope, first, self.device.clock_us
        )
        self._all.append(self._open)
        self.logs[self._last_id].stretches.append(self._open)
        self._appendable = True

    def _erase(self, _):
        if self._open and not self.has("erases_while_logging"):
            return 409
        for stretch in self._stretches():
            self._free_chunks("erased", stretch, stretch.overwritten, stretch.chunks)
        self.logs, self._full, self._appendable = {}, False, False
        if self.has("ids_restart"):
            self._last_id = 0
        if self._open:
            self._start()
        return 200

    def _fetch(self, ref, log_id):
        if self._open and (log_id == self._last_id or self.has("busy_while_logging")):
            return 409
        if log_id not in self.logs:
            return 404
        self._fetched = True
        self.begin_transfer(self._pieces(ref, self.logs[log_id]))
        return None if self.has("late_status") else 200

    def _blocks(self, log):
        blocks = chain([MARK], *(stretch.blocks(self.device) for stretch in log.stretches))
        # Not Heatshrink, but as unreadable to a client that expects SBEM.
        return (block[::-1] for block in blocks) if self.has("compressed") else blocks

    def _pieces(self, ref, log):
        fail_at = self.fail_at.pop(0) if self.fail_at else None
        blocks, waiting, offset = self._blocks(log), b"", 0
        while True:
            while len(waiting) < PIECE_BYTES and (block := next(blocks, None)) is not None:
                waiting += block
            if fail_at is not None and offset >= fail_at:
                yield struct.pack("<BBIh", 2, ref, 0xFFFFFFFF, 500)
                return
            if not waiting:
                break
            piece, waiting = waiting[:PIECE_BYTES], waiting[PIECE_BYTES:]
            yield struct.pack("<BBI", 2 + offset // PIECE_BYTES % 2, ref, offset) + piece
            offset += len(piece)
        last = [struct.pack("<BBI", 2, ref, offset)] * (3 if self.has("repeated_end") else 1)
        if self.has("late_status") and self.device.stock and not self.has("no_fetch_status"):
            last.append(struct.pack("<BBH", 1, ref, 200))
        yield from last

    def cost_us(self, notification):
        fill = self.used_bytes / self.capacity_bytes if self.has("slows") else 0
        share = len(notification) / (6 + PIECE_BYTES)
        return 1e6 * share * PIECE_BYTES / self.bytes_per_s * (1 + fill)
