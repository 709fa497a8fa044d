"""Time and memory of reading a simulated 100 Hz recording, in each format and at two sizes.

    python -m benchmarks.reading [--hours 168] [--formats plain cwa ...]

Each reading runs in a process of its own. The baseline is a library that loads the same file
whole, with no checks. The files are written to TMPDIR, which needs 5 GB for a week.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Callable
from datetime import datetime, timedelta
from pathlib import Path
from typing import IO

import numpy as np

from bodyhub_shared.samples import SECOND_US, Samples
from tests.support import recording_files as files

RATE_HZ = 100
MINUTE = files.signal(60, RATE_HZ, per_g=256)

_READ = """
import sys
from bodyhub_cloud.recordings import ReadOptions, open_recording, parse_time_zone
recording = open_recording(sys.argv[1], ReadOptions(time_zone=parse_time_zone("UTC")))
assert sum(map(len, recording.runs())) == int(sys.argv[2]) and not recording.warnings
"""
_ARROW = """
import sys, pyarrow.csv as csv
options = csv.ReadOptions(use_threads=False, skip_rows={})
assert len(csv.read_csv(sys.argv[1], options)) == int(sys.argv[2])
"""
_ACTFAST = """
import sys, actfast
tables = actfast.read(sys.argv[1])["timeseries"]
assert len(tables["high_frequency"]["datetime"]) == int(sys.argv[2])
"""


def write_plain(file: IO[bytes], minutes: list[datetime]) -> None:
    rows = files.table(MINUTE, None, lambda m: f"@{m:%S.%f}"[:-3] + "Z").encode()
    file.write(b"time,x,y,z\n")
    file.writelines(rows.replace(b"@", f"{start:%Y-%m-%dT%H:%M:}".encode()) for start in minutes)


def write_actilife(file: IO[bytes], minutes: list[datetime]) -> None:
    file.write(f"{files.actilife_header(rate_hz=RATE_HZ)}x,y,z\n".encode())
    file.writelines([files.table(MINUTE, None, None).encode()] * len(minutes))


def write_gt3x(file: IO[bytes], minutes: list[datetime]) -> None:
    parameters, *seconds = files.gt3x_log(MINUTE, RATE_HZ)
    records = np.frombuffer(b"".join(seconds), np.uint8).reshape(60, -1).copy()
    with zipfile.ZipFile(file, "w") as archive:
        with archive.open("log.bin", "w") as log:
            log.write(parameters)
            for start in minutes:
                time_s = (files.micros(start) // SECOND_US + np.arange(60)).astype("<u4")
                records[:, 2:6] = time_s.view(np.uint8).reshape(60, 4)
                records[:, -1] = ~np.bitwise_xor.reduce(records[:, :-1], axis=1)
                log.write(records.tobytes())
        archive.writestr("info.txt", files.gt3x_info(RATE_HZ))


def write_cwa(file: IO[bytes], minutes: list[datetime]) -> None:
    file.write(files.cwa_header())
    for start in minutes:
        time_us = MINUTE.time_us + (files.micros(start) - MINUTE.time_us[0])
        file.write(files.cwa_sectors(Samples(time_us, MINUTE.acc_g)))


def write_geneactiv(file: IO[bytes], minutes: list[datetime]) -> None:
    pages = [files.geneactiv_digits(acc_g) for acc_g in np.split(MINUTE.acc_g, 20)]
    file.write(files.geneactiv_header(20 * len(minutes), "GMT").encode())
    for start in minutes:
        for number, digits in enumerate(pages):
            file.write(files.geneactiv_page(start + timedelta(seconds=3 * number), digits).encode())


# name: (writer, the baseline's program, if a library can read it)
FORMATS: dict[str, tuple[Callable[[IO[bytes], list[datetime]], None], str | None]] = {
    "plain": (write_plain, _ARROW.format(0)),
    "actilife": (write_actilife, _ARROW.format(10)),
    "gt3x": (write_gt3x, None),
    "cwa": (write_cwa, _ACTFAST),
    "geneactiv": (write_geneactiv, _ACTFAST),
}


def measure(*arguments: object) -> str:
    """The CPU time and peak memory of a Python process."""
    command = [sys.executable, *map(str, arguments)]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return f"{usage.ru_utime + usage.ru_stime:.1f} s, {usage.ru_maxrss / 1024:,.0f} MiB"


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description="Time and memory of reading recordings.")
    parser.add_argument("--hours", type=float, default=168)
    parser.add_argument("--formats", nargs="+", choices=FORMATS, default=list(FORMATS))
    parser.add_argument("--classify", action="store_true", help="also measure `bodyhub classify`")
    args = parser.parse_args(argv)
    print("| Format | Hours | File | Reading | Baseline | `classify` |\n|---|---|---|---|---|---|")
    for name in args.formats:
        write, baseline = FORMATS[name]
        for hours in (args.hours / 10, args.hours):
            minutes = [files.START + timedelta(minutes=n) for n in range(round(hours * 60))]
            with tempfile.TemporaryDirectory() as folder:
                with (path := Path(folder, "recording")).open("wb") as file:
                    write(file, minutes)
                expected = (path, len(minutes) * len(MINUTE))
                classify = ("classify", "--sensor", f"hip={path}", "--tz", "UTC", "--json")
                cells = (
                    f"{path.stat().st_size / 1e6:,.0f} MB",
                    measure("-c", _READ, *expected),
                    measure("-c", baseline, *expected) if baseline else "–",
                    measure("-m", "bodyhub_cloud", *classify) if args.classify else "–",
                )
            print(f"| {name} | {hours:g} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
