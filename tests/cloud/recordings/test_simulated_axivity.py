"""The simulated Axivity logger, held against a real file and the reader of real files."""

import os
import struct
import zipfile

import numpy as np
import pytest

from tests.support.axivity import DATA_FILE, START_S, UNARMED, Axivity, Settings


class Terminal:
    def __init__(self, logger):
        self._port = os.open(logger.port, os.O_RDWR | os.O_NOCTTY)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        os.close(self._port)

    def ask(self, command, lines=1):
        os.write(self._port, f"\r\n{command}\r\n".encode())
        answer = b""
        while answer.count(b"\n") < lines:
            if not (byte := os.read(self._port, 1)):
                raise OSError("hung up")
            answer += byte
        return answer.decode().splitlines()


def fields(content, block):
    """Sequence number, resume flag, and the sample that the block's time belongs to."""
    fraction, sequence, events, offset = struct.unpack_from(
        "<4xH4xI8xB3xh", content, 1024 + 512 * block
    )
    return sequence, events & 1, offset + ((fraction & 0x7FFF) * 200 >> 16)


@pytest.mark.parametrize(
    "kind",
    [
        {},
        {"packed": False},
        {"model": "AX6"},
        {"model": "AX6", "settings": Settings(rate_code=74, gyro_range_dps=2000)},
    ],
)
def test_the_reader_finds_the_true_samples(tmp_path, read, kind):
    with Axivity(tmp_path / "logger", drift_ppm=0, **kind) as logger:
        logger.wear(60)
        logger.advance(600)
        logger.wear(60)
        logger.damage_block(3)
        samples, _ = read((logger.mount() / DATA_FILE).read_bytes(), "UTC")
    truth = logger.truth()
    assert len(samples) == len(truth) > 5000
    np.testing.assert_allclose(samples.acc_g, truth.acc_g, atol=0.00051)
    if truth.gyro_dps is not None:
        np.testing.assert_allclose(samples.gyro_dps, truth.gyro_dps, atol=1 / 31)
    # The reader counts back from a block's end at the nominal rate, which is 1.2% off.
    assert abs(samples.time_us - truth.time_us).max() < 40_000


def test_blocks_are_stamped_like_those_of_a_real_ax3(tmp_path, public_data):
    real = zipfile.ZipFile(public_data / "device_files.zip").read("axivity/ax3_testfile.cwa")
    with Axivity(tmp_path, settings=Settings(rate_code=74)) as logger:
        logger.wear(30)
    assert [fields(logger.content(), n) for n in range(20)] == [fields(real, n) for n in range(20)]


def test_logging_resumes_until_the_memory_is_full_and_a_flat_battery_loses_the_clock(tmp_path):
    with Axivity(tmp_path, capacity_bytes=1024 + 512 * 30) as logger:
        logger.wear(60)
        logger.wear(60)
        assert [run.ended_by for run in logger.runs] == ["plugged", "memory"]
        assert fields(logger.content(), logger.runs[1].first_block)[:2] == (0, 1)
        logger.go_flat()
        logger.plug()
        with Terminal(logger) as port:
            assert port.ask("TIME") == ["$TIME=2000/01/01,00:00:00"]


def test_settings_last_only_if_committed_and_the_drive_is_away_meanwhile(tmp_path):
    with Axivity(tmp_path, settings=UNARMED) as logger:
        for commit in (False, True):
            logger.wear(60)
            with Terminal(logger) as port:
                assert port.ask("HIBERNATE 0") == ["HIBERNATE=0"]
                if commit:
                    logger.hold_activation = True
                    assert port.ask("COMMIT") == ["COMMIT: Delayed activation."]
                    with pytest.raises(OSError, match="No medium"):
                        logger.mount()
                    logger.advance(1)
        assert not logger.runs
        logger.wear(60)
        logger.hold_activation = False
        logger.mount()
        with Terminal(logger) as port:
            assert port.ask("FORMAT QC", 3)[1:] == ["FORMAT: Complete.", "COMMIT"]
        assert logger.violations == ["FORMAT QC while the drive was mounted"]
        assert [(e.at_s - START_S, len(e.runs)) for e in logger.erasures] == [(185, 1)]
        assert (len(logger.content()), len(logger.truth(erased=False))) == (1024, 0)


def test_a_locked_logger_refuses_and_a_pulled_cable_ends_everything(tmp_path):
    with Axivity(tmp_path, lock_code=7) as logger:
        logger.wear(60)
        logger.pull_at_command("FORMAT")
        with Terminal(logger) as port:
            assert port.ask("RATE 74", 2) == ["ERROR: Locked.", "RATE=73,50"]
            assert port.ask("UNLOCK 7") == ["LOCK=0"]
            with pytest.raises(OSError, match=r"hung up|Input/output"):
                port.ask("FORMAT QC")
        assert not logger.erasures
        logger.plug()
        logger.pull_at_byte(2000)
        assert len((logger.mount() / DATA_FILE).read_bytes()) == 2000
        logger.unmount()
        assert not logger.plugged
        logger.plug()
        logger.pull_at_byte(2000)
        with logger.open_data() as file, pytest.raises(OSError, match="Input/output"):
            file.read()
        assert not logger.plugged
