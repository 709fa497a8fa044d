"""Reads Axivity's .cwa, from the AX3 and the AX6, through actfast."""

from collections.abc import Iterator
from datetime import datetime

import numpy as np
from numpy.typing import NDArray

from bodyhub_cloud.recordings.devices.actfast_calls import damaged, decode_piece
from bodyhub_cloud.recordings.options import ReadOptions
from bodyhub_cloud.recordings.rows import Fault, Notes, Reader, Rows, positions_within
from bodyhub_cloud.recordings.source import Source
from bodyhub_cloud.recordings.time.clocks import LoggerClock, to_local_us

SIGNATURE = b"MD\xfc\x03"

_HEADER_BYTES = 1024
_RATE_AT, _LAST_CHANGE_AT = 36, 37
_SECTOR = np.dtype(
    {
        "names": ["mark", "stamp", "rate", "axes", "count", "words"],
        "formats": ["S2", "<u4", "u1", "u1", "<u2", ("<u2", 256)],
        "offsets": [0, 14, 24, 25, 28, 0],
    }
)
_MAX_RATE_ERROR = 0.1


class CwaReader(Reader):
    format = "Axivity .cwa"
    units = "g"
    raw_by_design = sequential = True

    def __init__(self, source: Source, options: ReadOptions) -> None:
        self._source = source
        self._header = source.head(_HEADER_BYTES)
        if len(self._header) < _HEADER_BYTES:
            raise damaged()
        self.range_g = 16 >> (self._header[_RATE_AT] >> 6)
        set_at = _unpack_stamp(int.from_bytes(self._header[_LAST_CHANGE_AT:][:4], "little"))
        self._clock = LoggerClock(
            options.time_zone, set_at_us=to_local_us(set_at) if set_at else None
        )

    def pieces(self, notes: Notes) -> Iterator[Rows]:
        # A sector's samples are timed by the next one's start, so the last is decoded twice.
        held = b""
        for sectors in self._intact_sectors(notes):
            rows, last_count = self._decode(held + sectors)
            held = sectors[-_SECTOR.itemsize :]
            yield self._in_utc(rows[:-last_count])
        if held:
            yield self._in_utc(self._decode(held)[0])
        self._clock.finish(notes)

    def _in_utc(self, rows: Rows) -> Rows:
        return Rows(self._clock.to_utc(rows.time_us), rows.values)

    def _intact_sectors(self, notes: Notes) -> Iterator[bytes]:
        rest, skip, layout = b"", _HEADER_BYTES, None
        for block in self._source.blocks():
            data, skip = rest + block[skip:], max(skip - len(block), 0)
            whole = len(data) - len(data) % _SECTOR.itemsize
            sectors, rest = np.frombuffer(data[:whole], _SECTOR), data[whole:]
            intact = (sectors["mark"] == b"AX") & (sectors["rate"] != 0)
            intact &= sectors["words"].sum(axis=1, dtype=np.uint16) == 0
            intact[intact] = [bool(_unpack_stamp(s)) for s in sectors["stamp"][intact].tolist()]
            if layout is None and intact.any():
                layout = sectors["axes"][intact][0]
            intact &= sectors["axes"] == layout
            unused = (sectors["words"] == sectors["words"][:, :1]).all(axis=1)
            notes.count(Fault.DAMAGED, (~intact & ~unused).sum())
            if (wanted := intact & (sectors["count"] > 0)).any():
                yield sectors["words"][wanted].tobytes()
        notes.cut_off |= bool(rest)

    def _decode(self, content: bytes) -> tuple[Rows, int]:
        """The rows of some sectors in local time, and how many of them the last sector holds."""
        sectors, tables = np.frombuffer(content, _SECTOR), decode_piece(self._header + content)
        samples, start_ns = tables["high_frequency"], tables["low_frequency"]["datetime"]
        counts = sectors["count"].astype(np.int64)
        if len(start_ns) != len(counts) or len(samples["datetime"]) != counts.sum():
            raise damaged()
        nominal_ns = 1e9 / 3200 * 2.0 ** (15 - (sectors["rate"] & 15))
        channels = [samples[name] for name in ("acceleration", "gyroscope") if name in samples]
        return Rows(_times_us(start_ns, counts, nominal_ns), np.hstack(channels)), int(counts[-1])


def _times_us(
    start_ns: NDArray[np.int64], counts: NDArray[np.int64], nominal_ns: NDArray[np.float64]
) -> NDArray[np.int64]:
    """The true rate is a few percent off the nominal one, so samples are spread between stamps."""
    measured_ns = np.append(np.diff(start_ns) / counts[:-1], 0)
    period_ns = np.where(
        abs(measured_ns / nominal_ns - 1) < _MAX_RATE_ERROR, measured_ns, nominal_ns
    )
    positions = positions_within(counts)
    since_ns = (positions * np.repeat(period_ns, counts)).astype(np.int64)
    return np.asarray((np.repeat(start_ns, counts) + since_ns) // 1000, np.int64)


def _unpack_stamp(packed: int) -> datetime | None:
    date = 2000 + (packed >> 26), packed >> 22 & 15, packed >> 17 & 31
    try:
        return datetime(*date, packed >> 12 & 31, packed >> 6 & 63, packed & 63)  # noqa: DTZ001
    except ValueError:
        return None
