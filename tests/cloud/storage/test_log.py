"""The activity log's contract, on SQLite and on a real InfluxDB."""

import sqlite3

import numpy as np
import pytest

from bodyhub_cloud.analysis.log_rows import CODED, blank
from bodyhub_cloud.analysis.vocabulary import EPOCH_US
from bodyhub_cloud.core.clock import DAY_US, FOREVER_US, now_us
from bodyhub_cloud.core.errors import StoreUnavailableError
from bodyhub_cloud.core.settings import Settings
from bodyhub_cloud.ops.ports import free_port
from bodyhub_cloud.storage.log import Series
from bodyhub_cloud.storage.stores import Stores
from bodyhub_shared.errors import BodyhubError
from tests.support.pipeline import assert_same_rows

START_US = 1_767_225_600_000_000


def rows_of(series, count, start_us=START_US, seed=0):
    random = np.random.default_rng(seed)
    rows = blank(series.dtype, count)
    for name in series.dtype.names:
        kind = series.dtype[name].kind
        if name in CODED:
            rows[name] = random.choice(list(CODED[name]), count)
        elif kind == "f":
            rows[name] = np.where(random.random(count) < 0.2, np.nan, random.normal(0, 1e3, count))
        else:
            rows[name] = random.choice([b"", b"hip-3fa9"] if kind == "S" else [0, 1, 60], count)
    rows["time_us"] = start_us + EPOCH_US * np.arange(count)
    return rows


def test_every_value_comes_back_and_a_rewrite_can_make_it_unknown(any_stores):
    for series in Series:
        rows = rows_of(series, 30)
        any_stores.log.write(series, {"a": rows, "b": rows_of(series, 5, seed=1), "c": rows[:0]})
        assert_same_rows(any_stores.log.read(series, "a"), rows)
        unknown = blank(series.dtype, 30)
        unknown["time_us"] = rows["time_us"]
        any_stores.log.write(series, {"a": unknown})
        assert_same_rows(any_stores.log.read(series, "a"), unknown)
        assert_same_rows(any_stores.log.read(series, "c"), rows[:0])


def test_spans_and_order(any_stores):
    log, rows = any_stores.log, rows_of(Series.EPOCHS, 12_000)
    log.write(Series.EPOCHS, {"a": rows[6000:]})
    log.write(Series.EPOCHS, {"a": rows[:6000], "b": rows[:9]})
    time_us = rows["time_us"]
    assert_same_rows(log.read(Series.EPOCHS, "a", -5, FOREVER_US + 5), rows)
    assert_same_rows(log.read(Series.EPOCHS, "a", time_us[3], time_us[7]), rows[3:7])
    assert_same_rows(log.first(Series.EPOCHS, "a", time_us[3] + 1, FOREVER_US), rows[4:5])
    assert_same_rows(log.latest(Series.EPOCHS, "a", 3), rows[-3:])
    assert not len(log.read(Series.EPOCHS, "a' OR 1=1 --"))

    log.delete(Series.EPOCHS, "a", time_us[2], time_us[-1])
    assert_same_rows(log.read(Series.EPOCHS, "a"), rows[[0, 1, -1]])
    log.delete(Series.EPOCHS, "a")
    assert not len(log.read(Series.EPOCHS, "a"))
    assert_same_rows(log.read(Series.EPOCHS, "b"), rows[:9])


@pytest.mark.parametrize("fixture", ["settings", "production_settings"])
def test_epochs_expire_and_rollups_stay(fixture, request):
    settings = request.getfixturevalue(fixture).model_copy(update={"epoch_retention_days": 10})
    today_us = now_us() // DAY_US * DAY_US
    with Stores.open(settings) as stores:
        stores.log.prepare()
        for series in Series:
            rows = rows_of(series, 2)
            rows["time_us"] = today_us - 20 * DAY_US, today_us
            stores.log.write(series, {"a": rows})
        stores.log.expire(now_us())
        assert [len(stores.log.read(series, "a")) for series in Series] == [1, 2, 2]


def test_an_influxdb_that_is_down_is_an_outage(tmp_path):
    settings = Settings(data_dir=tmp_path, influx_url=f"http://127.0.0.1:{free_port()}")
    with Stores.open(settings) as stores, pytest.raises(StoreUnavailableError, match="InfluxDB"):
        stores.log.write(Series.EPOCHS, {"a": rows_of(Series.EPOCHS, 1)})


def test_a_column_that_an_earlier_release_lacked_reads_as_unknown(settings, stores):
    rows = rows_of(Series.EPOCHS, 3)
    stores.log.write(Series.EPOCHS, {"a": rows})
    with sqlite3.connect(settings.data_dir / "log.sqlite3") as db:
        for name in ("steps", "model", "quality"):
            db.execute(f"ALTER TABLE epochs DROP COLUMN {name}")
    stores.log.prepare()
    rows["steps"], rows["model"], rows["quality"] = np.nan, b"", 0
    assert_same_rows(stores.log.read(Series.EPOCHS, "a"), rows)


def test_a_later_format_is_refused(settings, stores, production_settings):
    with sqlite3.connect(settings.data_dir / "log.sqlite3") as db:
        db.execute("PRAGMA user_version = 2")
    with Stores.open(production_settings) as servers:
        servers.log.check()
        servers.log._client.write("autogen", ["format version=2i 0"])
        for log in (stores.log, servers.log):
            for step in (log.check, log.prepare):
                with pytest.raises(BodyhubError, match="later release"):
                    step()
