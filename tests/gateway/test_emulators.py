"""The emulated memories, held to published bytes and to the refusals that they claim."""

import json
import struct

import numpy as np
import pytest

from tests.support.home import Time
from tests.support.wearables import MetaMotion, Movesense, movesense_log
from tests.support.wearables.metamotion_log import ENTRY, TICK_US

LOG_ACC = "060c" + b"/Meas/Acc/52\0/Time/Detailed\0".hex()
START, STOP, ERASE, REBOOT = "090d03", "090d02", "050a", "070e05"
LIST = "0465" + b"/Mem/Logbook/entries\0".hex()
LOGGERS = ("0b020304ff60", "0b020304ff24", "0b0101", "03020100", "030101")
MESSAGES = ("0b0701", "0b0801", "0b0d01")


@pytest.fixture
def vectors(public_data):
    listed = json.loads((public_data / "backfill-vectors.json").read_text())["vectors"]
    return {vector["id"]: vector["hex"] for vector in listed}


class Client:
    def __init__(self, make, *model, **options):
        self.now, self.heard = Time(), []
        self.device = make(self.now, *model, **options)
        self.memory = self.device.memory
        self.reconnect()

    def reconnect(self):
        self.device.disconnect()
        self.device.connect(lambda _, data: self.heard.append(data))
        self.device.subscribed.add(self.device.DATA)

    def send(self, *commands, wait_s=0):
        self.heard = []
        for command in commands:
            self.device.write(bytes.fromhex(command))
        self.now.boot_us += round(wait_s * 1e6)
        while self.device.poll():
            pass
        return self.heard

    def statuses(self, *commands, wait_s=0):
        heard = self.send(*commands, wait_s=wait_s)
        return [int.from_bytes(data[2:4], "little") for data in heard if data[0] == 1]

    def read_page(self, *commands):
        heard = self.send(*commands, wait_s=5)
        return np.frombuffer(b"".join(d[2:] for d in heard if d[1] == 7), ENTRY)


def fetch(log_id):
    return "030b" + struct.pack("<I", log_id).hex()


def flash(*quirks, seconds=60):
    client = Client(Movesense, "Flash", quirks=quirks)
    assert client.statuses(LOG_ACC, START, wait_s=seconds) == [200, 200]
    return client


def test_sbem_definitions_are_those_of_published_logs(vectors):
    assert vectors["movesense-sbem-imu9-prefix"].startswith(
        (movesense_log.MARK + movesense_log.describe_motion("IMU9", 92)).hex()
    )
    stamp = movesense_log.chunk(107, struct.pack("<Iq", 24583, 1787165109516000))
    assert (movesense_log.describe_time(56) + stamp).hex() in vectors[
        "movesense-sbem-ecg-flash-log"
    ]


def test_a_movesense_takes_the_published_commands_and_answers_alike(vectors):
    client = Client(Movesense, "Flash")
    client.device.set_clock(2_394_576_000)
    commands = [vectors[f"movesense-{name}"] for name in ("set-time", "config", "start")]
    assert client.statuses(*commands) == [200] * 3
    (answer,) = client.send("0401" + b"/Time/Detailed\0".hex())
    assert answer[4:].hex() == vectors["movesense-time-detailed"]
    (listing,) = client.send(STOP, START, LIST)[2:]
    published = bytes.fromhex(vectors["movesense-entries"])
    assert (listing[:13], len(listing)) == (published[:13], len(published))
    commands = [vectors[f"movesense-{name}"] for name in ("fetch", "erase", "reboot")]
    assert client.statuses(*commands) == [404, 409, 202]
    assert (client.device.hangs_up, client.device.violations) == (True, [])


def test_a_log_arrives_at_the_link_s_speed_with_drifting_wrapped_times():
    client = Client(Movesense, "Flash", drift_ppm=100, rate_factor=50.25 / 52)
    client.device.set_clock((2**32 - 1000) * 1000)
    client.send(LOG_ACC, START, wait_s=600)
    pieces = client.send(STOP, fetch(1), wait_s=10)[2:]
    assert len(pieces) == 113_000 // 150
    *pieces, end = pieces + client.send(wait_s=60)
    content, (true_us, values) = b"".join(p[6:] for p in pieces), client.memory.logged()
    assert end[2:] == struct.pack("<I", len(content))
    layout = np.dtype([("head", "u1", 2), ("ms", "<u4"), ("acc", "<f4", (4, 3))])
    chunks = np.frombuffer(content[-54 * (len(true_us) // 4) :], layout)
    np.testing.assert_allclose(chunks["acc"].reshape(-1, 3) / 9.80665, values[:, :3], atol=1e-6)
    assert chunks["ms"][-1] == pytest.approx(599_060 - 4000 / 50.25, abs=80)
    span_ms = (int(chunks["ms"][-1]) - int(chunks["ms"][0])) % 2**32
    assert span_ms - (true_us[-4] - true_us[0]) / 1000 == pytest.approx(60, abs=1)


@pytest.mark.parametrize(
    ("quirk", "commands", "without", "with_it"),
    [
        ("busy_while_logging", [STOP, START, fetch(1)], 200, 409),
        ("no_list_while_logging", [LIST], 200, 409),
        ("erases_while_logging", [ERASE], 409, 200),
        ("busy_after_fetch", [STOP, fetch(1), ERASE], 200, 409),
        ("one_log_per_boot", [STOP, START, STOP, fetch(2)], 200, 404),
        ("ids_restart", [STOP, ERASE, START, STOP, fetch(1)], 404, 200),
        ("short_listing", [STOP, START] * 4 + [LIST], 200, 100),
        ("keeps_config", [REBOOT, START], 403, 200),
    ],
)
def test_a_quirk_changes_a_movesense_s_answer(quirk, commands, without, with_it):
    for client, expected in ((flash(), without), (flash(quirk), with_it)):
        for command in commands:
            client.reconnect()
            statuses = client.statuses(command, wait_s=20)
        assert statuses == [expected]


def test_a_full_flash_stops_and_an_hr2_overwrites():
    full, ring = flash(seconds=0), Client(Movesense, "HR2")
    full.memory.capacity_bytes = 100_000
    full.send(wait_s=3600)
    assert full.statuses(START, ERASE, START) == [507, 200, 200]
    assert len(full.memory.freed[0].true_us) == pytest.approx(100_000 / 13.5, rel=0.01)
    ring.send(LOG_ACC, START, wait_s=3600)
    assert len(ring.memory.held()[0]) / 52 / 60 == pytest.approx(9, abs=0.5)
    assert b"<PTH>" not in ring.memory.content(1)


def test_a_metamotion_answers_as_the_vendor_s_tests_do(vectors):
    s, r = Client(MetaMotion, "BMI270"), Client(MetaMotion, "BMI160")
    r.memory.capacity_entries = 11_136
    r.device.set_clock(round(1045.5 * TICK_US))
    r.send(*vectors["metawear-log-acc"], *vectors["metawear-start-overwrite"])
    heard = s.send("0b80") + r.send("0b80", "0b84", "0b8200", "0b8201", "0b8202")
    names = ("info-s", "info-r", "time", "logger-xy", "logger-z", "logger-free")
    assert [data.hex() for data in heard] == [vectors[f"metawear-{name}"] for name in names]
    r.send("03032708", "03020100", "030101", wait_s=4.15)
    *commands, confirm = vectors["metawear-download-414-revision-2"]
    length, first, *_, page_end = r.send(*commands, wait_s=5)
    assert (length.hex(), page_end.hex()) == (vectors["metawear-length"], "0b0d")
    assert r.send(confirm, wait_s=1)[0].hex() == vectors["metawear-progress-end"]
    published = bytes.fromhex(vectors["metawear-acc-log"][0])
    assert [first[i] for i in (0, 1, 2, 11, 18, 19)] == [
        published[i] for i in (0, 1, 2, 11, 18, 19)
    ]
    counts = struct.unpack("<7x2h5xh2x", first)
    np.testing.assert_allclose(np.divide(counts, 4096), r.memory.logged()[1][0, :3], atol=2e-4)
    assert r.device.violations == []


def test_a_page_comes_again_until_it_is_confirmed_and_a_pair_may_straddle_two():
    client = Client(MetaMotion, quirks={"straddles"})
    client.send("0303a702", *LOGGERS, *MESSAGES, wait_s=12)
    assert client.send("0b85") == [b"\x0b\x85" + struct.pack("<I", 1024)]  # of 1,200
    read = "0b06" + struct.pack("<II", 1024, 0).hex()
    page = client.read_page(read)
    assert (len(page), client.send(wait_s=5), client.memory.freed) == (511, [], [])
    assert set(page["tick"][1::2] - page["tick"][:-1:2]) == {0, 1}
    client.reconnect()
    assert (client.read_page(read) == page).all()
    assert client.read_page("0b0e")["ids"][0] == 0xA1
    assert [(f.cause, len(f.true_us)) for f in client.memory.freed] == [("confirmed", 255)]


@pytest.mark.parametrize(
    ("quirks", "event", "logged_s"),
    [
        ((), "030100", 60),
        (["never_starves"], "030100", 120),
        ((), None, 60),
        (["reset_keeps_logging"], None, 120),
    ],
)
def test_powering_down_or_a_reset_ends_a_metamotion_s_log(quirks, event, logged_s):
    client = Client(MetaMotion, "BMI160", quirks=quirks)
    client.send("03032708", *LOGGERS, wait_s=60)
    client.send(event) if event else client.device.reboot()
    client.send(wait_s=60)
    assert len(client.memory.held()[0]) == 50 * logged_s


@pytest.mark.parametrize(("mode", "first_h"), [("0b0b00", 0), ("0b0b01", 8 - 2.91)])
def test_an_r_holds_the_first_or_the_last_three_hours(mode, first_h):
    client = Client(MetaMotion, "BMI160")
    client.send("03032708", mode, *LOGGERS, wait_s=8 * 3600)
    hours = client.memory.held()[0] / 3.6e9
    assert (hours[0], hours[-1]) == pytest.approx((first_h, first_h + 2.91), abs=0.02)
