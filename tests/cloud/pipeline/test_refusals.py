"""What the workers, the alerts and the pages make of an InfluxDB that answers, but refuses."""

from contextlib import suppress

import pytest
from pydantic import SecretStr

from bodyhub_cloud.alerts.kinds import Kind
from bodyhub_cloud.alerts.rules import operator_rules
from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.core.clock import DAY_US, now_us
from bodyhub_cloud.core.errors import StoreRefusedError
from bodyhub_cloud.core.settings.alerts import AlertSettings
from bodyhub_cloud.observability.logs import _Formatter
from bodyhub_cloud.storage.stores import Stores
from bodyhub_cloud.storage.work import pending
from tests.cloud.pipeline.test_worker import AT_ONCE, START_US, arrive, let_time_pass
from tests.support.influx_proxy import error, influx_proxy
from tests.support.pipeline import (
    assert_log_is_that_of_files,
    ingest,
    messages,
    settle,
    shipped_models,
    simulated_runs,
    work_off,
)
from tests.support.stores import influxdb, server_settings
from tests.support.web import open_site

LIVE = simulated_runs(START_US, [(Activity.WALKING, 1)])
LATE_US = START_US - 100 * DAY_US
LATE = simulated_runs(LATE_US, [(Activity.WALKING, 1)])


def try_three_times(stores):
    """How many spans then count as failing, and the operators' alerts."""
    for _ in range(3):
        work_off(stores, shipped_models(), AT_ONCE)
        let_time_pass(stores)
    with stores.database.read() as db:
        kinds = {one.kind for one in operator_rules.find(db, AlertSettings(), now_us())}
        return sum(stage.failing for stage in pending.backlog(db).values()), kinds


def written(caplog):
    return "\n".join(map(_Formatter("test", as_json=False).format, caplog.records))


@pytest.mark.parametrize("fault", ["field type conflict", "shard 2"])
def test_one_refused_span_is_set_aside_counted_and_alerted(settings, tmp_path, caplog, fault):
    with (
        influxdb(tmp_path) as server,
        Stores.open(server_settings(settings.data_dir, None, server.url)) as stores,
    ):
        stores.log.prepare()
        shard = next(tmp_path.glob("influx/data/test_*")) / "epochs" / "2"
        if fault == "shard 2":  # a file in its folder's place keeps it from opening
            shard.parent.mkdir()
            shard.touch()
        with suppress(StoreRefusedError):
            stores.log._client.write(
                "epochs", [f'epochs,patient=x steps="text" {LATE_US // 10**6}']
            )
        patient_ids = arrive(stores, LIVE, ["a", "b", "c"])
        ingest(stores, messages(LATE, "b", spool_id=b"late one"))
        failing, alerts = try_three_times(stores)
        assert (failing, Kind.PIPELINE_FAILING in alerts) == (1, True)
        for patient_id in patient_ids:
            assert_log_is_that_of_files(stores, patient_id, hip=LIVE)
        assert fault in written(caplog)
        assert patient_ids[1] not in written(caplog)

        shard.unlink() if shard.is_file() else stores.log.query("DROP SHARD 2")
        settle(stores)
        assert_log_is_that_of_files(stores, patient_ids[1], hip=LATE + LIVE)


def test_a_wrong_password_loses_nothing_blames_no_span_and_is_named(settings, tmp_path, caplog):
    with influxdb(tmp_path, "auth-enabled = true") as server:
        login = {"influx_user": "admin", "influx_password": "right"}
        right = server_settings(settings.data_dir, None, server.url, **login)
        wrong = right.model_copy(update={"influx_password": SecretStr("hunter2")})
        with Stores.open(right) as stores, Stores.open(wrong) as locked_out:
            stores.log.query("CREATE USER admin WITH PASSWORD 'right' WITH ALL PRIVILEGES")
            stores.log.prepare()
            (patient_id,) = arrive(stores, LIVE)
            assert try_three_times(locked_out)[0] == 0
            assert "BODYHUB_INFLUX_PASSWORD" in written(caplog)
            assert "hunter2" not in written(caplog)
            settle(stores)
            assert_log_is_that_of_files(stores, patient_id, hip=LIVE)


@pytest.mark.parametrize(
    ("reply", "status", "shown", "logged"),
    [
        (error(401, "authorization failed"), 503, "not set up properly", "INFLUX_PASSWORD"),
        ((200, {}, '{"results":[{"error":"[shard 7] bad"}]}'), 500, "went wrong", "shard 7"),
    ],
)
def test_the_api_blames_no_caller(settings, influx_url, caplog, reply, status, shown, logged):
    with (
        influx_proxy(influx_url) as proxy,
        open_site(server_settings(settings.data_dir, None, proxy.url)) as site,
    ):
        address, client = f"/api/v1/patients/{site.enrol().id}", site.client("administrator")
        proxy.replies["/query"] = reply
        response = client.get(f"{address}/days")
        assert (response.status_code, shown in response.json()["cause"]) == (status, True)
        assert logged in written(caplog)
        assert client.delete(address).status_code == 204, "a worker finishes the erasure"
