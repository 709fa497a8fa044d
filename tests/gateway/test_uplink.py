"""Delivery through a real broker, and what can go wrong on the way."""

import asyncio
import gc
import getpass
import signal
from time import monotonic
from types import SimpleNamespace

import psutil
import pytest

from bodyhub_cloud.ops.ports import free_port
from bodyhub_gateway.backoff import Backoff
from bodyhub_gateway.clock import system_us
from bodyhub_gateway.uplink import connection, deferred, sender, window
from bodyhub_gateway.uplink.window import Window
from tests.support.gateway import Feed, entry, eventually, health_when, running, write_config
from tests.support.receiver import Receiver
from tests.support.servers import mosquitto

pytestmark = pytest.mark.usefixtures("now")


@pytest.fixture
def cloud(broker):
    with Receiver(broker.port) as cloud:
        yield cloud


@pytest.fixture
def config(tmp_path, broker):
    return write_config(tmp_path, broker.port)


def backlog(count, first=0):
    return [entry(number) for number in range(first, first + count)]


async def delivered(gateway, cloud, count):
    await eventually(lambda: len(cloud.batches) >= count)
    await health_when(gateway, lambda health: not health.spool_batches)
    assert sorted(key.sequence for key in cloud.batches) == list(range(1, count + 1))


class BlackHole:
    """A link to the broker. Connections that it swallows stay open, and carry nothing."""

    def __init__(self, port):
        self.swallowing = False
        self.swallowed = 0
        self._port = port

    async def carry(self, reader, writer):
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self._port)
        await asyncio.gather(self._pipe(reader, far_writer), self._pipe(far_reader, writer))

    async def _pipe(self, reader, writer):
        dead = False
        while data := await reader.read(65536):
            dead |= self.swallowing
            if dead:
                self.swallowed += len(data)
            else:
                writer.write(data)
        writer.close()


async def test_a_link_that_silently_drops_traffic_loses_nothing(
    tmp_path, broker, cloud, monkeypatch
):
    monkeypatch.setattr(connection, "KEEPALIVE_S", 1)
    link, feed = BlackHole(broker.port), Feed(backlog(3))
    server = await asyncio.start_server(link.carry, "127.0.0.1", 0)
    config = write_config(tmp_path, server.sockets[0].getsockname()[1])
    async with server, running(config, feed) as gateway:
        await delivered(gateway, cloud, 3)
        link.swallowing = True
        feed.add(*backlog(6, 3))
        await eventually(lambda: link.swallowed > 10_000)
        assert ((await gateway.health()).spool_batches, len(cloud.batches)) == (6, 3)
        link.swallowing = False
        await delivered(gateway, cloud, 9)


async def test_a_killed_broker_loses_nothing(config, broker, cloud):
    cloud.verdict = lambda key: "stored" if key.sequence <= 100 else None
    async with running(config, Feed(backlog(300))) as gateway:
        await eventually(lambda: 101 in cloud.arrivals)
        broker.kill()
        await health_when(gateway, lambda health: "cannot be reached" in str(health.problems))
        cloud.verdict = lambda key: "stored"
        broker.start()
        await delivered(gateway, cloud, 300)
        assert (await gateway.health()).problems == ()


async def test_batches_stay_while_the_cloud_stores_nothing(config, cloud, monkeypatch):
    monkeypatch.setattr(sender, "NO_RECEIPT_S", 0)
    cloud.verdict = lambda key: None
    async with running(config, Feed(backlog(200))) as gateway:
        await eventually(lambda: cloud.arrivals.count(1) >= 3)
        health = await gateway.health()
        assert max(cloud.arrivals) <= window.FIRST_BATCHES < health.spool_batches == 200
        assert "the cloud confirms no data" in health.problems[0]
        cloud.verdict = lambda key: "stored"
        await delivered(gateway, cloud, 200)


async def test_a_connection_that_brings_no_receipt_is_replaced(config, broker, cloud, monkeypatch):
    monkeypatch.setattr(sender, "GIVE_UP_S", 0.1)
    cloud.verdict = lambda key: "stored" if broker.log.read_text().count(" as home ") > 1 else None
    async with running(config, Feed(backlog(1))) as gateway:
        await delivered(gateway, cloud, 1)


async def test_a_publish_that_the_broker_refuses_stays_queued(tmp_path):
    rules = tmp_path / "acl"
    rules.write_text("topic read #\ntopic write bodyhub/+/receipt\nuser home\ntopic read #\n")
    settings = f"user {getpass.getuser()}\nacl_file {rules}\nlog_type all\n"
    with mosquitto(tmp_path, settings) as broker, Receiver(broker.port) as cloud:
        async with running(write_config(tmp_path, broker.port), Feed(backlog(5))) as gateway:
            await eventually(lambda: broker.log.read_text().count("Denied PUBLISH") > 10)
            assert ((await gateway.health()).spool_batches, cloud.arrivals) == (5, [])
            rules.write_text(rules.read_text() + "topic write bodyhub/home/+\n")
            broker.child.send_signal(signal.SIGHUP)
            await delivered(gateway, cloud, 5)


async def test_live_batches_go_ahead_of_a_day_that_is_being_fetched(config, cloud):
    """Fetched batches are as new to the spool as live ones, and far more."""
    cloud.verdict = lambda key: None
    day = [entry(number, origin_us=system_us() - 86_500_000_000) for number in range(8640)]
    for before in (8000, 4000, 2000):
        day.insert(before, entry(0, origin_us=system_us() - 10_000_000 - before))
    async with running(config, Feed(day)):
        await eventually(lambda: {2001, 4002, 8003} <= set(cloud.arrivals))
    assert sorted(set(cloud.arrivals))[-4] <= window.MAX_BATCHES


async def test_a_backlog_survives_new_settings_and_live_data_overtakes_it(tmp_path, broker, cloud):
    async with running(write_config(tmp_path, free_port()), Feed(backlog(400))) as gateway:
        await health_when(gateway, lambda health: health.spool_batches == 400)
    cloud.verdict = lambda key: "stored" if key.sequence > 400 else None
    feed = Feed()
    async with running(write_config(tmp_path, broker.port, spool_limit_mb=50), feed) as gateway:
        await eventually(lambda: cloud.arrivals)
        feed.add(entry(0, origin_us=system_us() - 10_000_000))
        await eventually(lambda: cloud.batches)
        assert sorted(set(cloud.arrivals))[-2] < 100
        cloud.verdict = lambda key: "stored"
        await delivered(gateway, cloud, 401)


async def test_an_outage_longer_than_the_spool_drops_the_oldest_and_reports_it(tmp_path, broker):
    broker.kill()
    config, feed = write_config(tmp_path, broker.port, spool_limit_mb=0.1), Feed()
    async with running(config, feed) as gateway:
        await gateway.health()
        feed.add(*backlog(100))
        health = await health_when(gateway, lambda h: h.spool_batches + h.dropped_batches == 100)
        assert "drops its oldest data" in str(health.problems)
        broker.start()
        with Receiver(broker.port) as cloud:
            await eventually(lambda: len(cloud.batches) == health.spool_batches)
    assert min(cloud.arrivals) - 1 == health.dropped_batches > 0


async def test_rejected_batches_are_counted_and_bad_receipts_ignored(config, cloud):
    cloud.verdict = lambda key: None
    async with running(config, Feed(backlog(3))) as gateway:
        await eventually(lambda: cloud.arrivals)
        other_spool = b'{"spool": "0000000000000000", "stored": [[0, 4294967295]]}'
        for payload in (b"\xff", b"[" * 9000, b" " * 99_000, other_spool):
            cloud.send("home", payload)
        cloud.verdict = lambda key: {1: "rejected", 2: "stored"}.get(key.sequence)
        health = await health_when(gateway, lambda health: health.spool_batches < 2)
    assert (health.spool_batches, health.rejected_batches) == (1, 1)


async def test_deferred_batches_rest_block_nothing_and_follow_once_one_is_taken(
    config, cloud, monkeypatch
):
    monkeypatch.setattr(window, "MIN_TIMEOUT_S", 60)  # so that no repeat is due to a slow machine
    monkeypatch.setattr(window, "MAX_TIMEOUT_S", 60)
    turned = SimpleNamespace(s=0)
    monkeypatch.setattr(sender, "time", SimpleNamespace(monotonic=lambda: monotonic() + turned.s))
    cloud.verdict = lambda key: "deferred" if key.sequence <= 600 else "stored"
    feed = Feed(backlog(700))

    def is_at_rest(health):
        return health.spool_batches == 600 and "cannot take 600" in str(health.problems)

    async def a_minute_passes():
        await health_when(gateway, is_at_rest)
        turned.s += deferred.RETRY_S
        feed.add(entry(count := len(set(cloud.arrivals))))
        await eventually(lambda: count + 1 in cloud.arrivals)

    async with running(config, feed) as gateway:
        await eventually(lambda: len(cloud.batches) == 100)
        health = await health_when(gateway, lambda health: health.spool_batches == 600)
        assert (len(cloud.arrivals), health.rejected_batches) == (700, 0)
        await a_minute_passes()
        health = await health_when(gateway, is_at_rest)
        assert len(cloud.arrivals) == 701 + 4
        assert "A test's reason" in health.problems[0]
        cloud.verdict = lambda key: "stored"
        await a_minute_passes()
        await delivered(gateway, cloud, 702)
        assert (await gateway.health()).problems == ()


async def test_a_heartbeat_and_a_goodbye_carry_the_gateways_state(config, cloud, monkeypatch):
    monkeypatch.setattr(sender, "HEARTBEAT_S", 0)
    cloud.verdict = lambda key: None
    async with running(config, Feed([entry(0, origin_us=system_us() - 3_600_000_000)])):
        beat = await eventually(lambda: next((r for r in cloud.reports if r.spool_batches), None))
    await eventually(lambda: not cloud.reports[-1].online)
    assert (beat.online, beat.clock, beat.sensors[0].id) == (True, "synchronised", "hip")
    assert 3600 <= beat.spool_age_s < 3900
    assert min(beat.disk_free_bytes, beat.spool_bytes, beat.time_us) > 0
    assert [r.spool_batches for r in cloud.reports if not r.online] == [1]


async def test_failed_connections_leak_nothing(tmp_path, monkeypatch, request):
    gc.disable()  # when it would run is chance
    request.addfinalizer(gc.enable)
    monkeypatch.setattr(sender, "RECONNECT_S", (0, 0))
    in_use = []

    async def hang_up(reader, writer):
        await reader.read(1)
        in_use.append(psutil.Process().num_fds())
        writer.close()

    server = await asyncio.start_server(hang_up, "127.0.0.1", 0)
    async with server, running(write_config(tmp_path, server.sockets[0].getsockname()[1])):
        await eventually(lambda: len(in_use) > 40)
    assert min(in_use[30:]) <= max(in_use[:10])


async def test_wrong_credentials_are_named(tmp_path):
    with mosquitto(tmp_path, "allow_anonymous false\n") as broker:
        async with running(write_config(tmp_path, broker.port)) as gateway:
            health = await health_when(gateway, lambda health: "broker" in str(health.problems))
    assert "refused this gateway's credentials" in health.problems[0]


def test_the_window_grows_with_quick_receipts_and_is_bounded():
    flight, sizes, sent = Window(), [], 0
    for delay_s in [0.2] * 6 + [3.0] * 2:
        sizes.append(room := flight.room())
        for sequence in range(sent, sent := sent + room):
            flight.sent(sequence, 0)
        assert (flight.room(), flight.take_overdue(0.1)) == (0, [])
        flight.answered([(0, 2**32 - 1)], delay_s)
    assert sizes == [32, 64, 128, 256, 512, 512, 512, 256]


def test_pauses_double_up_to_a_limit_and_differ():
    backoff = Backoff(1, 8)
    pauses = [backoff.next_s() for _ in range(9)]
    for pause, ceiling in zip(pauses, [1, 2, 4, 8, 8, 8, 8, 8, 8], strict=True):
        assert ceiling / 2 <= pause <= ceiling
    assert len(set(pauses)) == 9
    backoff.reset()
    assert backoff.next_s() <= 1
