"""Simulated recordings, written as devices, their software and people write them."""

import io
import struct
import zipfile
from datetime import UTC, datetime, timedelta
from functools import reduce
from operator import xor

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from bodyhub_cloud.recordings import ReadOptions, open_recording, parse_time_zone
from bodyhub_shared.runs import cut_runs, join_runs
from bodyhub_shared.samples import Samples

START = datetime(2026, 3, 17, 9, tzinfo=UTC)
_UNIX_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def micros(moment):
    """A naive time counts as UTC."""
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - _UNIX_EPOCH) // timedelta(microseconds=1)


def moments(samples, zone=UTC):
    return [
        (_UNIX_EPOCH + timedelta(microseconds=us)).astimezone(zone)
        for us in samples.time_us.tolist()
    ]


def signal(seconds=12, rate_hz=50, start=START, *, per_g=1000, seed=0):
    """Something like walking, in whole counts of 1 / `per_g` g."""
    count = round(seconds * rate_hz)
    time_s = np.arange(count) / rate_hz
    swing = np.sin(2 * np.pi * time_s[:, None] * [1.8, 0.9, 1.8] + [0, 1, 2]) * [0.3, 0.1, 0.2]
    acc_g = swing + np.random.default_rng(seed).normal([0.97, -0.1, 0.2], 0.02, (count, 3))
    time_us = micros(start) + np.rint(np.arange(count) * 1e6 / rate_hz).astype(np.int64)
    return Samples(time_us, (np.rint(acc_g * per_g) / per_g).astype(np.float32))


def table(
    samples,
    header="time,x,y,z",
    stamp=datetime.isoformat,
    *,
    zone=UTC,
    number="{:.3f}",
    scale=1,
    separator=",",
):
    """CSV text. `stamp` writes a datetime, or is a strftime format, or None for no times."""
    lines = [] if header is None else [header]
    for moment, row in zip(moments(samples, zone), samples.acc_g.tolist(), strict=True):
        when = stamp and (moment.strftime(stamp) if isinstance(stamp, str) else stamp(moment))
        write = number.format if isinstance(number, str) else number
        cells = [write(round(value, 6) * scale) for value in row]
        lines.append(separator.join([str(when), *cells] if stamp else cells))
    return "\n".join(lines) + "\n"


def read(folder, content, tz=None, **options):
    """The samples and the recording. The file's name says nothing of its format."""
    path = folder / "recording.dat"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    recording = open_recording(path, ReadOptions(time_zone=tz and parse_time_zone(tz), **options))
    return join_runs(recording.runs()), recording


def assert_same(found, expected, *, within_us=0, within_mg=0):
    expected = join_runs(cut_runs(expected))
    assert len(found) == len(expected)
    assert abs(found.time_us - expected.time_us).max() <= within_us
    assert abs(found.acc_g - expected.acc_g).max() * 1000 <= within_mg + 0.01


def actilife_header(
    date="3/17/2026", form="M/d/yyyy", rate_hz=50, time="09:00:00", epoch="00:00:00"
):
    return (
        "------------ Data File Created By ActiGraph wGT3XBT ActiLife v6.13.4 Firmware v1.9.2 "
        f"date format {form} at {rate_hz} Hz  Filter Normal -----------\n"
        f"Serial Number: MOS2E00000000\nStart Time {time}\nStart Date {date}\n"
        f"Epoch Period (hh:mm:ss) {epoch}\nDownload Time 18:00:00\nDownload Date {date}\n"
        "Current Memory Address: 0\nCurrent Battery Voltage: 4.10     Mode = 12\n" + "-" * 50 + "\n"
    )


def zipped(members, method=zipfile.ZIP_STORED):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", method) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return content.getvalue()


def day_number(moment):
    """A spreadsheet's, to a hundred-thousandth of a second."""
    return f"{micros(moment) / 86_400e6 + 25_569:.10f}"


def as_counts(samples, per_g, offset=0):
    return Samples(samples.time_us, np.rint(samples.acc_g * per_g + offset).astype(np.float32))


def activpal_csv(samples, per_g, offset, *, compressed=False):
    """As PALanalysis exports it. Compressed, it leaves out the samples that repeat the last."""
    counts = as_counts(samples, per_g, offset)
    rows = table(counts, None, day_number, number="{:.0f}", separator=";").splitlines()
    changed = np.r_[True, np.diff(counts.acc_g, axis=0).any(axis=1)[:-1], True]
    kept = np.flatnonzero(changed | (not compressed))
    lines = (rows[index].replace(";", f";{index};", 1) for index in kept)
    return "sep=;\nTime;Uncompressed sample index;X;Y;Z\n" + "\n".join(lines) + "\n"


def empatica_csv(samples, start=None):
    start = start or f"{samples.time_us[0] / 1e6:.6f}"
    rows = table(as_counts(samples, 64), None, None, number="{:.0f}")
    return f"{start}, {start}, {start}\n" + ", ".join(["32.000000"] * 3) + "\n" + rows


def movesense_packets(samples, first_ms=17_000, size=8):
    acc = (samples.acc_g.astype(float) * 9.80665).tolist()
    since_ms = np.rint((samples.time_us - samples.time_us[0]) / 1000).astype(int).tolist()
    return [
        {
            "ArrayAcc": [dict(zip("xyz", row, strict=True)) for row in acc[first : first + size]],
            "Timestamp": (first_ms + since_ms[first]) % 2**32,
        }
        for first in range(0, len(acc), size)
    ]


def sensor_logger_csv(samples, acc_g=None):
    rows = (samples.acc_g if acc_g is None else acc_g)[:, ::-1] * 9.80665
    return "time,seconds_elapsed,z,y,x\n" + "".join(
        f"{us * 1000},{(us - samples.time_us[0]) / 1e6},{z:.5f},{y:.5f},{x:.5f}\n"
        for us, (z, y, x) in zip(samples.time_us.tolist(), rows.tolist(), strict=True)
    )


def workbook(sheets):
    import openpyxl

    book, content = openpyxl.Workbook(write_only=True), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(content)
    return content.getvalue()


def parquet_file(columns):
    content = io.BytesIO()
    parquet.write_table(pa.table(columns), content, row_group_size=200)
    return content.getvalue()


def gt3x_record(kind, time_s, payload):
    body = struct.pack("<BBIH", 0x1E, kind, time_s, len(payload)) + payload
    return body + bytes([reduce(xor, body) ^ 0xFF])


def twelve_bits(counts):
    """ActiGraph's packing: y, x, z."""
    digits = "".join(f"{value & 0xFFF:03x}" for value in counts[:, [1, 0, 2]].ravel().tolist())
    return bytes.fromhex(digits + "0" * (len(digits) % 2))


def gt3x_log(samples, rate_hz, *, packed=False, per_g=256):
    """A log's records. The samples' times are taken as the device's local times."""
    counts = np.rint(samples.acc_g * per_g).astype("<i2")
    scale = 9 << 24 | per_g << 14
    records = [gt3x_record(21, 0, struct.pack("<HHIHHI", 0, 55, scale, 1, 10, rate_hz))]
    for first in range(0, len(samples), rate_hz):
        second, time_s = counts[first : first + rate_hz], int(samples.time_us[first]) // 10**6
        payload = twelve_bits(second) if packed else second.tobytes()
        records.append(gt3x_record(0 if packed else 26, time_s, payload))
    return records


def gt3x_info(rate_hz, start=START, **fields):
    ticks = micros(start) * 10 + 621_355_968_000_000_000
    fields = {
        "Serial Number": "TAS1E00000000",
        "Sample Rate": rate_hz,
        "Start Date": ticks,
    } | fields
    return "".join(f"{name}: {value}\r\n" for name, value in fields.items())


def _cwa_stamp(time_s):
    moment = np.asarray(time_s).astype("M8[s]")
    months, days = moment.astype("M8[M]"), moment.astype("M8[D]")
    year, month = np.divmod(months.astype(int) - 30 * 12, 12)
    day, second = (days - months).astype(int) + 1, (moment - days).astype(int)
    clock = second // 3600 << 12 | second // 60 % 60 << 6 | second % 60
    return year << 26 | (month + 1) << 22 | day << 17 | clock


def cwa_header(set_at=None):
    header = bytearray(b"MD\xfc\x03".ljust(1024, b"\0"))
    header[36] = 0x4A  # 100 Hz, 8 g
    struct.pack_into("<I", header, 37, _cwa_stamp(micros(set_at) // 10**6) if set_at else 0)
    return bytes(header)


def cwa_sectors(samples, *, packed=True):
    """Sectors at a nominal 100 Hz: an AX3's, or an AX6's if there is a gyroscope."""
    counts = np.rint(samples.acc_g * 256).astype(np.int64)
    if samples.gyro_dps is not None:
        size, axes, scales = 40, 0x62, 2 << 10  # 2000 deg/s
        data = np.hstack([np.rint(samples.gyro_dps * 32768 / 2000), counts]).astype("<i2")
    elif packed:
        size, axes, scales = 120, 0x30, 0
        data = ((counts & 0x3FF) << [0, 10, 20]).sum(axis=1).astype("<u4")
    else:
        size, axes, scales, data = 80, 0x32, 0, counts.astype("<i2")
    total = len(samples) // size
    time_s, fraction_us = np.divmod(samples.time_us[: total * size : size], 10**6)
    fraction = fraction_us * 32768 // 10**6
    words = np.zeros((total, 256), "<u2")
    words[:, :2] = np.frombuffer(b"AX\xfc\x01", "<u2")
    words[:, 2] = 0x8000 | fraction
    words[:, 8], words[:, 7] = np.divmod(_cwa_stamp(time_s), 65536)
    words[:, 9], words[:, 12], words[:, 14] = scales, axes << 8 | 0x4A, size
    words[:, 13] = -(fraction * 200 >> 16) & 0xFFFF
    words[:, 15:255] = np.frombuffer(data[: total * size].tobytes(), "<u2").reshape(total, 240)
    words[:, 255] = -words.sum(axis=1, dtype=np.int64) & 0xFFFF
    return words.tobytes()


def geneactiv_header(pages, zone="GMT +01:00", notes=""):
    calibration = "".join(f"{axis} gain:25600\r\n{axis} offset:100\r\n" for axis in "xyz")
    calibration += "Volts:300\r\nLux:800\r\n"
    text = (
        "Device Identity\r\nDevice Type:GENEActiv\r\n\r\nAccelerometer Range:-8 to 8\r\n"
        f"Time Zone:{zone}\r\nSubject Notes:{notes}\r\n\r\nCalibration Data\r\n{calibration}\r\n"
        f"Memory Status\r\nNumber of Pages:{pages}\r\n"
    )
    return text + "\r\n" * (59 - text.count("\n") + notes.count("\n"))


def geneactiv_digits(acc_g):
    counts = np.rint(acc_g * 256).astype(int) + 1 & 0xFFF
    return "".join(f"{x:03X}{y:03X}{z:03X}000" for x, y, z in counts.tolist())


def geneactiv_page(moment, digits, rate="100.0"):
    return (
        "Recorded Data\r\nDevice Unique Serial Code:000000\r\nSequence Number:0\r\n"
        f"Page Time:{moment:%Y-%m-%d %H:%M:%S}:{moment.microsecond // 1000:03}\r\nUnassigned:\r\n"
        "Temperature:21.5\r\nBattery voltage:4.1\r\nDevice Status:Recording\r\n"
        f"Measurement Frequency:{rate}\r\n{digits}\r\n"
    )


def geneactiv_bin(samples, rate="100.0", **header):
    starts = moments(samples[::300])
    pages = [
        geneactiv_page(start, geneactiv_digits(samples.acc_g[n * 300 :][:300]), rate)
        for n, start in enumerate(starts)
    ]
    return geneactiv_header(len(pages), **header) + "".join(pages)
