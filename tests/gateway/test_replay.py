import asyncio
import re
import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest

from bodyhub_gateway.clock import system_us
from bodyhub_gateway.config import ReplayConfig
from bodyhub_gateway.errors import ConfigError
from bodyhub_gateway.sensors import replay
from bodyhub_gateway.sensors.plain_csv import PlainCsv
from bodyhub_gateway.sensors.replay import ReplaySensor
from bodyhub_shared.runs import cut_runs, join_runs
from bodyhub_shared.samples import Samples
from tests.support.gateway import eventually, gateway_process, write_config
from tests.support.home import MONDAY_US, ListSink
from tests.support.receiver import Receiver
from tests.support.servers import wait_until

CLEAN = """\
time,x,y,z
2026-03-02T09:00:00.000001Z,1.0005,-0.25,0
2026-03-02T10:00:00.020003+01:00,0.9,0.1,1e-3
"""


class Sink(ListSink):
    async def bookmark(self, sensor_id):
        return None

    async def room(self):
        await asyncio.sleep(0)

    async def commit(self):
        return True


def write_recording(path, count, first_us=MONDAY_US):
    time_us = first_us + np.arange(count) * 20_001
    acc_g = np.random.default_rng(0).normal((1, 0, 0), 0.1, (count, 3)).round(4)
    times = time_us.astype("datetime64[us]").astype(str)
    rows = (f"{t}Z,{x},{y},{z}\n" for t, (x, y, z) in zip(times, acc_g.tolist(), strict=True))
    path.write_text("time,x,y,z\n" + "".join(rows))
    return Samples(time_us, acc_g.astype(np.float32))


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "a.csv").write_bytes(text.encode(encoding))
        samples = Samples.concatenate(list(PlainCsv(tmp_path / "a.csv")))
        return (samples.time_us - MONDAY_US).tolist(), samples.acc_g.tolist()

    return read


def test_times_are_exact_and_values_float32(read):
    assert read(CLEAN) == ([1, 20_003], np.float32([[1.0005, -0.25, 0], [0.9, 0.1, 1e-3]]).tolist())


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace(",", ";").replace(".", ","),
        lambda text: "Walk 3\n\n" + text.replace("time,x", "Time, X").replace("\n", "\r\n\r\n"),
        lambda text: re.sub(r"([^,\n]+)", r'"\1"', text),
        lambda text: re.sub(r"(?m)^([^,]+),(.*)$", r"\2,\1,walking", text),
        lambda text: text + text.splitlines()[-1] + "\n",
        lambda text: text + "2026-03-02T09:00:01Z,1,,0\n2026-03-02T09:00:02Z,nan,0,0\n2026-03-0",
    ],
    ids=["decimal commas", "title", "quotes", "column order", "repeat", "missing values"],
)
def test_other_ways_to_save_it_read_the_same(read, change):
    assert read(change(CLEAN), "utf-16") == read(CLEAN)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("+01:00", "", "line 3: the time has no offset"),
        ("T10:", "T09:", "line 3: the time goes back"),
        ("2026-03-02T09", "02/03/2026 09", "line 2: the time is not in ISO 8601"),
        ("2026-03-02T09", "1926-03-02T09", "line 2: the time is not between 1970"),
        ("0.9,", "high,", "line 3: a value is not a number"),
        ("0.9,", "0,9,", "line 3: there are more values than the header has columns"),
        ("x,y,z", "a,b,c", "no header"),
        ("1.0005", "1000.5", "too large to be in g"),
        (CLEAN[11:], "", "has no samples"),
    ],
)
def test_a_bad_recording_is_refused_with_its_line(read, old, new, message):
    with pytest.raises(ConfigError, match=f"a.csv.*{message}"):
        read(CLEAN.replace(old, new))


def test_memory_does_not_follow_the_length_of_the_file(tmp_path):
    peaks = []
    for count in (7_000, 21_000):
        write_recording(tmp_path / "a.csv", count)
        tracemalloc.start()
        assert sum(map(len, PlainCsv(tmp_path / "a.csv"))) == count
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


async def test_a_quick_replay_moved_to_the_present_ends_now(tmp_path):
    samples, sink = write_recording(tmp_path / "a.csv", 3000), Sink()
    config = ReplayConfig(
        id="hip", file=str(tmp_path / "a.csv"), speed=0, keep_times=False, range_g=6
    )
    before_us = system_us()
    await ReplaySensor(config).run(sink)
    assert (len(sink.samples("hip")), sink.contents("hip")[0].range_g) == (len(samples), 6)
    assert before_us <= sink.samples("hip").time_us[-1] <= system_us()


async def test_in_real_time_the_past_comes_at_once_and_the_future_waits(tmp_path):
    path, sink = tmp_path / "a.csv", Sink()
    write_recording(path, 1000, system_us() - 3_600_000_000)
    path.write_text(path.read_text() + "2190-01-01T00:00:00Z,1,0,0\n")
    sensor = ReplaySensor(ReplayConfig(id="hip", file=str(path)))
    task = asyncio.create_task(sensor.run(sink))
    await eventually(lambda: sensor.health().samples >= 1000)
    await asyncio.sleep(0.02)
    assert (len(sink.samples("hip")), task.cancel()) == (1000, True)


@pytest.mark.parametrize("logging", [True, False])
async def test_out_of_range_it_sends_nothing_and_only_a_memory_makes_up_for_that(
    tmp_path, monkeypatch, logging
):
    samples, sink = write_recording(tmp_path / "a.csv", 4999), Sink()
    file, time_us, seen = str(tmp_path / "a.csv"), [MONDAY_US], {}
    sensor = ReplaySensor(ReplayConfig(id="hip", file=file, away_s=((20, 40),), logging=logging))

    async def sleep(seconds):
        until_us = time_us[0] + round(seconds * 1e6)
        for second in range(time_us[0] // 10**6 + 1, until_us // 10**6 + 1):
            seen[second - MONDAY_US // 10**6] = sensor.health(), len(sink.entries)
        time_us[0] = until_us

    monkeypatch.setattr(replay, "system_us", lambda: time_us[0])
    monkeypatch.setattr(
        replay, "asyncio", SimpleNamespace(sleep=sleep, to_thread=asyncio.to_thread)
    )
    await sensor.run(sink)
    states = [(seen[second][0].link, seen[second][1]) for second in (15, 25, 55, 65)]
    back = ("streaming", 6 if logging else 2)
    assert states == [("streaming", 1), ("searching", 2), ("searching", 2), back]
    assert len(sink.samples("hip")) == len(samples) - (0 if logging else 2000)
    away, returned = (seen[second][0].memory for second in (55, 65))
    if logging:
        assert (away.recording, away.reached_us) == (True, MONDAY_US + 20_000_000)
        assert away.complete_us < away.reached_us < MONDAY_US + 59_000_000 < returned.complete_us
    else:
        assert away is returned is None


def test_a_killed_gateway_goes_on_and_delivers_each_sample_exactly_once(tmp_path, broker):
    samples = write_recording(tmp_path / "a.csv", 20_000)
    sensor = {"id": "hip", "make": "replay", "file": "a.csv"}
    with Receiver(broker.port) as cloud:
        cloud.verdict = lambda key: "stored" if key.sequence == 1 else None
        config = write_config(tmp_path, broker.port, [sensor | {"speed": 20}])
        with gateway_process(config, "--until-done") as gateway:
            wait_until(lambda: gateway.check() and 2 in cloud.arrivals, "two batches")
            gateway.kill()
        wait_until(lambda: any(not report.online for report in cloud.reports), "the last will")
        cloud.verdict = lambda key: "stored"
        write_config(tmp_path, broker.port, [sensor | {"speed": 0}])
        with gateway_process(config, "--until-done") as gateway:
            assert gateway.child.wait(120) == 0
    expected = join_runs(cut_runs(samples))
    assert sum(map(len, cloud.runs("hip"))) == len(samples)
    assert np.array_equal(cloud.samples("hip").time_us, expected.time_us)
    assert np.array_equal(cloud.samples("hip").acc_g, expected.acc_g)
