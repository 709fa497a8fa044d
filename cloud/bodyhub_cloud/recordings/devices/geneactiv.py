"""Reads GENEActiv's .bin through actfast. It is text: a header, then pages of 300 samples."""

import re
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from bodyhub_cloud.recordings.devices.actfast_calls import damaged, decode_piece
from bodyhub_cloud.recordings.options import ReadOptions
from bodyhub_cloud.recordings.rows import NO_TIME, Fault, Notes, Reader, Rows, positions_within
from bodyhub_cloud.recordings.source import Source
from bodyhub_cloud.recordings.text.cells import strings
from bodyhub_cloud.recordings.text.decoding import line_blocks
from bodyhub_cloud.recordings.time.clocks import LoggerClock, parse_offset_us
from bodyhub_cloud.recordings.time.timestamps import parse_stamps
from bodyhub_shared.samples import SECOND_US

SIGNATURE = b"Device Identity"

_PAGE_MARK = b"Recorded Data\n"
_PAGE = re.compile(
    rb"(?:.*\n){2}Page Time:(.*)\n(?:.*\n){4}Measurement Frequency: *(\d{1,4}(?:[.,]\d+)?).*\n"
    rb"([0-9A-Fa-f]{12,3600})(.*)"
)
_MAX_PAGE_BYTES = 8192
_SAMPLE_DIGITS, _PAGE_DIGITS = 12, 3600
_CORRECTION = [f"{axis} {part}" for axis in "xyz" for part in ("gain", "offset")]
_HEADER_LINES = 59
# The library reads by line number and knows only decimal points, whereas notes may take several
# lines and the PC's region sets the decimal mark. So it is handed each page in this fixed form.
_CLEAN_PAGE = (
    _PAGE_MARK + b"Device Unique Serial Code:0\nSequence Number:0\n"
    b"Page Time:2000-01-01 00:00:00:000\nUnassigned:\nTemperature:0\nBattery voltage:0\n"
    b"Device Status:Recording\nMeasurement Frequency:100\n%s\n"
)


class GeneactivReader(Reader):
    format = "GENEActiv .bin"
    units = "g"
    raw_by_design = sequential = True

    def __init__(self, source: Source, options: ReadOptions) -> None:
        self._source = source
        head = next(line_blocks([source.head(2**16)])).partition(_PAGE_MARK)[0].decode()
        fields = dict(re.findall(r"(?m)^([^:\n]+): *(.*?) *$", head))
        if not all(re.fullmatch(r"-?\d{1,6}", fields.get(name, "")) for name in _CORRECTION):
            raise damaged()
        if not all(int(fields[name]) for name in _CORRECTION[::2]):
            raise damaged()
        lines = [SIGNATURE.decode(), "", "Calibration Data"]
        lines += [*(f"{name}:{fields[name]}" for name in _CORRECTION), "Volts:300", "Lux:800"]
        lines += ["", "Memory Status", "Number of Pages:1"]
        self._header = "\n".join([*lines, *[""] * (_HEADER_LINES + 1 - len(lines))]).encode()
        pages = re.fullmatch(r"\d{1,9}", fields.get("Number of Pages", ""))
        self._expected_pages = int(pages[0]) if pages else 0
        full_scale = re.search(r"to (\d\d?)\b", fields.get("Accelerometer Range", ""))
        self.range_g = int(full_scale[1]) if full_scale else None
        self._clock = LoggerClock(options.time_zone, parse_offset_us(fields.get("Time Zone", "")))

    def pieces(self, notes: Notes) -> Iterator[Rows]:
        total = 0
        for pages in self._pages(notes):
            total += len(pages)
            found = [match for page in pages if (match := _PAGE.match(page))]
            stamps = strings([match[1].decode() for match in found])
            start_us = parse_stamps(stamps, None).time_us
            rate_hz = np.array([float(match[2].replace(b",", b".")) for match in found])
            clean = np.array([not match[4].strip() for match in found], bool)
            good = np.flatnonzero((start_us != NO_TIME) & (rate_hz >= 1) & clean)
            notes.count(Fault.DAMAGED, len(pages) - len(good))
            if len(good):
                counts = np.array([len(found[i][3]) // _SAMPLE_DIGITS for i in good])
                digits = [
                    found[i][3][: n * _SAMPLE_DIGITS] for i, n in zip(good, counts, strict=True)
                ]
                positions = positions_within(counts)
                since_us = np.rint(positions * SECOND_US / np.repeat(rate_hz[good], counts))
                local_us = np.repeat(start_us[good], counts) + since_us.astype(np.int64)
                yield self._decode(digits, self._clock.to_utc(local_us))
        notes.cut_off |= total < self._expected_pages
        self._clock.finish(notes)

    def _pages(self, notes: Notes) -> Iterator[list[bytes]]:
        rest, in_header = b"", True
        for lines in line_blocks(self._source.blocks()):
            *pages, rest = (rest + lines).split(_PAGE_MARK)
            rest = rest[-_MAX_PAGE_BYTES:]
            yield pages[1:] if in_header else pages
            in_header = in_header and not pages
        if not in_header:
            notes.cut_off |= len(rest.rstrip().rpartition(b"\n")[2]) < _PAGE_DIGITS
            yield [rest]

    def _decode(self, digits: list[bytes], time_us: NDArray[np.int64]) -> Rows:
        tables = decode_piece(self._header + b"".join(_CLEAN_PAGE % page for page in digits))
        acc_g = tables["high_frequency"]["acceleration"]
        if len(acc_g) != len(time_us):
            raise damaged()
        return Rows(time_us, acc_g)
