"""Size, limits, and input that is not a recording at all."""

import gzip
import json
import random
import tracemalloc
import zipfile
from contextlib import suppress
from datetime import timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bodyhub_cloud.recordings import RecordingError, open_recording, source, write_plain
from bodyhub_cloud.recordings.repair import sorting
from bodyhub_shared.runs import cut_runs
from bodyhub_shared.samples import Samples
from tests.support import recording_files as files
from tests.support.recording_files import START, signal, table, zipped

SHORT = signal(6, 100, per_g=256)
STILL_ACTIVPAL = files.activpal_csv(
    Samples(SHORT.time_us, SHORT.acc_g[::30].repeat(30, axis=0)), 128, 512, compressed=True
).encode()
GOOD_FILES = [
    table(SHORT[:60]).encode(),
    table(SHORT[:60], None, lambda moment: f"{moment.timestamp():.3f}").encode(),
    (files.actilife_header() + table(SHORT[:60], "x,y,z", None)).encode(),
    gzip.compress(table(SHORT[:60]).encode(), mtime=0),
    zipped(
        {"log.bin": b"".join(files.gt3x_log(SHORT[:200], 100)), "info.txt": files.gt3x_info(100)}
    ),
    files.cwa_header() + files.cwa_sectors(SHORT),
    files.geneactiv_bin(SHORT[:310]).encode(),
    STILL_ACTIVPAL,
    files.empatica_csv(SHORT[:60]).encode(),
    json.dumps({"Meas": {"Acc": files.movesense_packets(SHORT[:60], 1_700_000_000)}}).encode(),
    files.parquet_file({"time": SHORT.time_us} | dict(zip("xyz", SHORT.acc_g.T, strict=True))),
    files.workbook({"a": [line.split(",") for line in table(SHORT[:30]).splitlines()]}),
    zipped(
        {
            "Accelerometer.csv": files.sensor_logger_csv(SHORT[:30], SHORT.acc_g[:30] / 2),
            "Gravity.csv": files.sensor_logger_csv(SHORT[:30], SHORT.acc_g[:30] / 2),
        }
    ),
]


@pytest.mark.filterwarnings("error")
@settings(max_examples=220)
@given(
    st.sampled_from(GOOD_FILES),
    st.lists(
        st.tuples(
            st.floats(0, 1),
            st.integers(0, 40) | st.just(10**6),
            st.binary(max_size=8) | st.text('0123456789,;.-:"\n e', max_size=25).map(str.encode),
        ),
        min_size=1,
        max_size=3,
    ),
)
def test_a_mangled_file_is_read_or_refused_but_never_crashes(tmp_path_factory, content, edits):
    for where, length, inserted in edits:
        start = int(where**3 * len(content))  # mostly in the header
        content = content[:start] + inserted + content[start + length :]
    with suppress(RecordingError):
        samples, _ = files.read(
            tmp_path_factory.getbasetemp(), content, "Europe/Berlin", start=START
        )
        assert (samples.time_us[1:] > samples.time_us[:-1]).all()
        assert abs(samples.acc_g).max() <= 32


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (lambda: random.Random(0).randbytes(5000), "binary data in no known format"),
        (lambda: bytes(5000), "binary data in no known format"),
        (lambda: b"SQLite format 3\0" + bytes(99), "epoch counts"),
        (lambda: zipped({"xl/workbook.xml": "<a/>"}), "workbook is damaged.*CSV"),
        (lambda: zipped({"a.csv": "1", "b.csv": "2"}), "archive of 2 files"),
        (lambda: zipped({str(n): "" for n in range(101)}), "limit of 100 files"),
        (lambda: gzip.compress(gzip.compress(b"time,x,y,z\n")), "archive inside an archive"),
        (lambda: zipped({"a": zipped({"b": zipped({"c": ""})})}), "archive inside an archive"),
        (lambda: b"time,x,y,z\n" + b"1" * 2**21, "longer than the limit of 1 MiB"),
        (lambda: b"1," * 2000 + b"\n", "limit of 1000 columns"),
    ],
)
def test_what_is_no_recording_is_refused(read, content, cause):
    with pytest.raises(RecordingError, match=cause):
        read(content())


@pytest.mark.parametrize(
    "pack", [gzip.compress, lambda data: zipped({"log.bin": data}, zipfile.ZIP_DEFLATED)]
)
def test_an_archive_that_unpacks_too_far_is_refused_on_opening(tmp_path, monkeypatch, pack):
    monkeypatch.setattr(source, "FREE_UNPACK_BYTES", 2**20)
    (path := tmp_path / "a").write_bytes(pack(b"x,y,z\n" + b"1,0,0\n" * 2**19))
    with pytest.raises(RecordingError, match="200 times its size"):
        open_recording(path)


@pytest.mark.parametrize(
    ("limit", "content", "cause"),
    [
        (
            "text.delimited.MAX_IDLE_LINES",
            GOOD_FILES[0] + b"\n" * 2000,
            "50 lines that are not rows",
        ),
        ("repair.survey.MAX_SAMPLES", GOOD_FILES[0], "limit of 50 samples"),
        ("devices.gt3x._MAX_FALSE_STARTS", zipped({"log.bin": b"\x1e" * 99}), "log is damaged"),
        ("text.activpal.MAX_RESTORED", STILL_ACTIVPAL, "limit of 50 samples"),
        ("containers.tabular.MAX_SAMPLES", GOOD_FILES[-3], "or 50 rows"),
        ("containers.tabular.MAX_SHARED_BYTES", GOOD_FILES[-2], "texts are above the limit"),
    ],
    ids=["empty lines", "samples", "noise", "repeats", "Parquet", "workbook"],
)
def test_endless_content_is_refused(read, monkeypatch, limit, content, cause):
    monkeypatch.setattr(f"bodyhub_cloud.recordings.{limit}", 50)
    with pytest.raises(RecordingError, match=cause):
        read(content, "UTC")


def test_a_file_past_the_size_limit_is_refused_unread(tmp_path):
    with (path := tmp_path / "a").open("wb") as file:
        file.truncate(source.MAX_BYTES + 1)
    with pytest.raises(RecordingError, match="limit of 16 GiB"):
        open_recording(path)


def test_a_missing_file_and_a_folder_are_named(tmp_path):
    with pytest.raises(RecordingError, match=r"gone\.csv: no such file"):
        open_recording(tmp_path / "gone.csv")
    with pytest.raises(RecordingError, match="not a file"):
        open_recording(tmp_path)


def test_memory_grows_with_neither_the_length_nor_the_span(tmp_path, monkeypatch):
    monkeypatch.setattr(source, "BLOCK_BYTES", 2**16)
    monkeypatch.setattr(sorting, "WINDOW_ROWS", 2**11)
    monkeypatch.setattr(sorting, "_IN_MEMORY_BYTES", 1)

    def peak_bytes(parts):
        years_apart = [signal(100, start=START + timedelta(days=900 * n)) for n in range(parts)]
        write_plain(cut_runs(Samples.concatenate(years_apart)), tmp_path / "a.csv")
        recording, shares = open_recording(tmp_path / "a.csv"), []
        tracemalloc.start()
        try:
            assert sum(map(len, recording.runs(shares.append))) == parts * 5000
            assert shares == sorted(shares)
            assert (shares[0] < 0.3, shares[-1]) == (True, 1)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak_bytes(10) < 1.3 * peak_bytes(1)
