"""InfluxDB's limits, faults and versions. The proxy's replies follow InfluxDB's source."""

import json

import pytest

from bodyhub_cloud.cli import main
from bodyhub_cloud.core.clock import DAY_US, MINUTE_US, now_us
from bodyhub_cloud.core.errors import (
    StoreMisconfiguredError,
    StoreRefusedError,
    StoreUnavailableError,
    UnsupportedStoreError,
)
from bodyhub_cloud.ops.backup import back_up, restore
from bodyhub_cloud.ops.ports import free_port
from bodyhub_cloud.pipeline import worker_service
from bodyhub_cloud.storage.log import Series
from bodyhub_cloud.storage.stores import Stores
from bodyhub_cloud.web import server as web_server
from bodyhub_shared.errors import BodyhubError
from tests.cloud.storage.test_log import rows_of
from tests.support.influx_proxy import VERSION, error, influx_proxy
from tests.support.pipeline import assert_same_rows, enrol
from tests.support.stores import influxdb, server_settings

ONE_ROW = {"a": rows_of(Series.EPOCHS, 1)}
EXPIRED = (
    "partial write: dropped 1 points outside retention policy or write window: point "
    "epochs,patient=private at 2026-01-01 dropped because it violates a "
    "Retention Policy Lower Bound"
)
VERSION_2 = (204, {VERSION: "v2.7.12"}, "")


@pytest.fixture
def proxy(influx_url):
    with influx_proxy(influx_url) as started:
        yield started


@pytest.fixture
def proxied(settings, proxy):
    own = server_settings(settings.data_dir, None, proxy.url)
    with Stores.open(own) as stores:
        stores.log.prepare()
    proxy.requests.clear()
    return own


@pytest.fixture
def log(proxied):
    with Stores.open(proxied) as stores:
        yield stores.log


def test_a_server_s_limits_on_rows_and_bodies_cut_nothing(settings, tmp_path):
    with influxdb(tmp_path, "max-row-limit = 10000\nmax-body-size = 1000000") as server:
        own = server_settings(settings.data_dir, None, server.url)
        with Stores.open(own) as stores:
            stores.log.prepare()
            patient_id, rows = enrol(stores), rows_of(Series.EPOCHS, 17_280)
            stores.log.write(Series.EPOCHS, {patient_id: rows})
            assert_same_rows(stores.log.read(Series.EPOCHS, patient_id), rows)
            assert_same_rows(stores.log.latest(Series.EPOCHS, patient_id, 10_000), rows[-10_000:])
        assert back_up(own, tmp_path / "backup").rows["epochs"] == 17_280


@pytest.mark.parametrize(
    "body",
    [
        '{"results":[{"series":[{"values":[[0]],"partial":true}],"partial":true}]}\n',
        '{"results":[{"series":[{"values":[[0]],"partial":true}]}]}\n',
        '{"results":[{"series":[{"values":[[0',
        "",
    ],
)
def test_an_answer_that_ends_early_is_never_taken_for_whole(proxy, log, body):
    proxy.replies["/query"] = (200, {}, body)
    with pytest.raises(StoreUnavailableError, match="cut short"):
        log.read(Series.EPOCHS, "a")


def test_a_restore_sends_no_expired_row(stores, settings, proxy, tmp_path):
    patient_id, rows = enrol(stores), rows_of(Series.EPOCHS, 3)
    today_us = now_us() // MINUTE_US * MINUTE_US
    rows["time_us"] = today_us - 20 * DAY_US, today_us - 10 * DAY_US + MINUTE_US, today_us
    stores.log.write(Series.EPOCHS, {patient_id: rows})
    back_up(settings, tmp_path / "backup")
    own = server_settings(tmp_path / "new", None, proxy.url, epoch_retention_days=10)
    restore(own, tmp_path / "backup")
    assert sum(sent.count(b"epochs,patient=") for _, sent in proxy.requests) == 1
    with Stores.open(own) as restored:
        assert_same_rows(restored.log.read(Series.EPOCHS, patient_id), rows[2:])


def test_rows_that_the_settings_keep_are_not_lost_to_an_outdated_policy(proxied, log):
    with Stores.open(proxied.model_copy(update={"epoch_retention_days": 10})) as earlier:
        earlier.log.prepare()
    old = {"a": rows_of(Series.EPOCHS, 1, now_us() - 20 * DAY_US)}
    with pytest.raises(StoreRefusedError, match="bodyhub migrate"):
        log.write(Series.EPOCHS, old)
    log.prepare()
    log.write(Series.EPOCHS, old)


@pytest.mark.parametrize(
    ("reply", "kind", "said"),
    [
        (error(400, EXPIRED), StoreRefusedError, "bodyhub migrate"),
        (error(400, "unable to parse 'epochs,patient=private'"), StoreRefusedError, "to parse"),
        (error(413, "Request Entity Too Large"), StoreRefusedError, "413"),
        (error(500, "not attempting to open shard 7; private"), StoreRefusedError, "shard 7"),
        (error(500, "private words of a later release"), StoreRefusedError, "500"),
        (error(500, "timeout"), StoreUnavailableError, "timeout"),
        (error(500, "engine: cache-max-memory-size exceeded"), StoreUnavailableError, "cache"),
        (error(500, "[shard 7] mkdir: no space left on device"), StoreUnavailableError, "space"),
        ((500, {}, "<html>"), StoreUnavailableError, "500"),
        ((503, {}, "request throttled, queue full"), StoreUnavailableError, "503"),
        ((429, {}, ""), StoreUnavailableError, "429"),
        (error(401, "authorization failed"), StoreMisconfiguredError, "INFLUX_PASSWORD"),
        (error(403, '"private" user is not authorized'), StoreMisconfiguredError, "rights"),
        ((404, {}, "<html>"), StoreMisconfiguredError, "INFLUX_URL"),
        ((200, {}, "<html>"), StoreMisconfiguredError, "INFLUX_URL"),
    ],
)
def test_a_failed_write_is_laid_to_the_right_cause_and_quotes_nothing(
    proxy, log, reply, kind, said
):
    proxy.replies["/write"] = reply
    with pytest.raises(BodyhubError, match=said) as caught:
        log.write(Series.EPOCHS, ONE_ROW)
    assert (caught.type, "private" in str(caught.value)) == (kind, False)


@pytest.mark.parametrize("dropped", ['DATABASE "{}"', 'RETENTION POLICY epochs ON "{}"'])
def test_a_missing_database_or_policy_is_no_request_s_fault(proxied, log, dropped):
    log.query("DROP " + dropped.format(proxied.influx_database))
    with pytest.raises(StoreMisconfiguredError, match="bodyhub migrate"):
        log.write(Series.EPOCHS, ONE_ROW)
    with pytest.raises(StoreMisconfiguredError, match="bodyhub migrate"):
        log.read(Series.EPOCHS, "a")


@pytest.mark.parametrize(
    ("ping", "said"),
    [
        (VERSION_2, "InfluxDB 2, where an erasure"),
        ((200, {VERSION: "3.4.1"}, '{"version":"3.4.1"}'), "InfluxDB 3, which cannot delete"),
        (error(401, "the request was not authenticated"), "may be InfluxDB 3"),
        ((204, {}, ""), "InfluxDB Cloud"),
    ],
)
def test_other_versions_are_sent_nothing(proxy, log, ping, said):
    proxy.replies["/ping"] = ping
    for step in (log.require_supported, log.prepare, log.check):
        with pytest.raises(UnsupportedStoreError, match=said):
            step()
    with pytest.raises(UnsupportedStoreError, match=said):
        log.write(Series.EPOCHS, ONE_ROW)
    assert {path for path, _ in proxy.requests} == {"/ping"}


def test_a_server_that_was_down_at_the_start_or_is_upgraded_later_is_found_out(proxy, log):
    proxy.replies["/ping"] = (502, {}, "")
    log.require_supported()
    proxy.replies["/ping"] = (401, {VERSION: "v1.12.4"}, "")  # ping-auth-enabled
    log.write(Series.EPOCHS, ONE_ROW)
    proxy.replies["/ping"] = VERSION_2
    with pytest.raises(UnsupportedStoreError):
        log.delete(Series.EPOCHS, "a")


def test_commands_and_services_refuse_version_2(proxy, proxied, tmp_path, monkeypatch, capsys):
    back_up(proxied, tmp_path / "backup")
    proxy.replies["/ping"] = VERSION_2
    for name in ("data_dir", "influx_url", "influx_database"):
        monkeypatch.setenv(f"BODYHUB_{name.upper()}", str(getattr(proxied, name)))
    for name in ("WEB_PORT", "MQTT_PORT"):
        monkeypatch.setenv(f"BODYHUB_{name}", str(free_port()))
    monkeypatch.chdir(tmp_path)
    for command in (
        "migrate",
        "up",
        "patient list",
        "reprocess --all",
        "backup b",
        "restore backup",
    ):
        assert main(command.split()) == 2
        assert "InfluxDB 2" in capsys.readouterr().err, command
    for service in (worker_service, web_server):
        with pytest.raises(UnsupportedStoreError):
            service.serve(proxied)
    assert main(["doctor", "--json"]) == 1
    (finding,) = (f for f in json.loads(capsys.readouterr().out) if f["check"] == "activity log")
    assert (finding["verdict"], "InfluxDB 2" in finding["detail"]) == ("failed", True)
    assert main(["gateway", "list"]) == 0, "a gateway or an account can still be revoked"
