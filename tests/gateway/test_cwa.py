"""The gateway's decoder of Axivity's blocks, on real ones and on arbitrary bytes."""

import json
import random
import zipfile
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from bodyhub_cloud.recordings.formats import open_reader
from bodyhub_cloud.recordings.options import ReadOptions
from bodyhub_cloud.recordings.rows import Notes
from bodyhub_cloud.recordings.source import Source
from bodyhub_gateway.dock import cwa
from bodyhub_shared.runs import cut_runs
from bodyhub_shared.samples import Samples
from bodyhub_shared.wire import Batch, BatchKey, encode_batch
from tests.support.axivity import Axivity


def test_the_published_blocks_decode_to_their_values(public_data):
    vectors = json.loads((public_data / "backfill-vectors.json").read_text())["vectors"]
    vectors = [vector for vector in vectors if vector["kind"] == "cwa_block"]
    assert len(vectors) == 2
    for vector in vectors:
        (stretch,), expected = cwa.decode(bytes.fromhex(vector["hex"])), vector["expected"]
        samples, counts = stretch.samples, expected["first_counts"]
        assert (stretch.session, stretch.range_g, len(samples)) == tuple(
            expected[key] for key in ("session", "range_g", "samples")
        )
        assert (samples.acc_g[0] * expected["counts_per_g"]).tolist() == counts[-3:]
        if expected["axes"] == 6:  # at 250 deg/s
            assert (samples.gyro_dps[0] * 32768 / 250).tolist() == counts[:3]
        stamp_us = datetime.fromisoformat(expected["time"]).replace(tzinfo=UTC).timestamp() * 1e6
        assert samples.time_us[0] < stamp_us < samples.time_us[-1]
        assert set(np.diff(samples.time_us)) == {1e6 / expected["rate_hz"]}


def test_a_real_file_decodes_as_the_clouds_reader_has_it(public_data, tmp_path):
    content = zipfile.ZipFile(public_data / "device_files.zip").read("axivity/ax3_testfile.cwa")
    (tmp_path / "real.cwa").write_bytes(content)
    _, reader = open_reader(Source(tmp_path / "real.cwa"), ReadOptions(time_zone=ZoneInfo("UTC")))
    pieces = list(reader.pieces(Notes()))
    (stretch,) = cwa.decode(content[cwa.HEADER_BYTES :])
    assert cwa.decode_header(content) == cwa.Header(39434, 26, 74, always_logs=False)
    assert np.array_equal(stretch.samples.acc_g, np.vstack([piece.values for piece in pieces]))
    error_us = stretch.samples.time_us - np.concatenate([piece.time_us for piece in pieces])
    # The cloud's reader counts back from a block's stamp at the nominal rate, which is 1% off.
    assert np.abs(error_us).max() < 20_000
    assert np.diff(stretch.samples.time_us) == pytest.approx(10_115, abs=60)


def test_any_blocks_give_batches_that_can_be_sent_or_are_left_out(tmp_path):
    with Axivity(tmp_path) as logger:
        logger.wear(15)
    sound = np.frombuffer(logger.content()[cwa.HEADER_BYTES :], np.uint8).reshape(-1, 512)
    chance, decoded = random.Random(1), 0
    for _ in range(300):
        blocks = sound.copy()
        for _ in range(chance.randint(1, 12)):
            blocks[chance.randrange(len(blocks)), chance.randrange(30)] = chance.randrange(256)
        words = blocks.view("<u2")
        words[:, -1] -= words.sum(axis=1, dtype=np.uint16)
        data = blocks.tobytes()[: chance.choice([None, chance.randrange(blocks.size)])]
        assert cwa.decode_header(data) is None
        for stretch in cwa.decode(data):
            assert (np.diff(stretch.samples.time_us) > 0).all()
            for run in cut_runs(stretch.samples, range_g=stretch.range_g):
                decoded += len(encode_batch(Batch(BatchKey(bytes(8), 1), "hip", run)))
    assert decoded


def test_a_sample_has_the_same_time_wherever_the_file_is_cut(tmp_path):
    with Axivity(tmp_path) as logger:
        logger.wear(30)
    data, margin = logger.content()[cwa.HEADER_BYTES :], cwa.CONTEXT_BYTES
    padded = bytes(margin) + data
    pieces = [
        cwa.decode(padded[at : at + 2 * margin + 512], margin, margin + 512)[0].samples
        for at in range(0, len(data), 512)
    ]
    assert np.array_equal(Samples.concatenate(pieces).time_us, cwa.decode(data)[0].samples.time_us)
