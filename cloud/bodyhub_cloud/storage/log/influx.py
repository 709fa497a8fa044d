"""The activity log in InfluxDB 1.x, as line protocol and InfluxQL."""

import re
from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np

from bodyhub_cloud.analysis.log_rows import Rows
from bodyhub_cloud.core.clock import DAY_US, FOREVER_US, HOUR_US, now_us
from bodyhub_cloud.core.errors import StoreUnavailableError, UnsupportedStoreError
from bodyhub_cloud.storage.log import FORMAT_VERSION, Series, columns
from bodyhub_cloud.storage.log.influx_client import InfluxClient
from bodyhub_shared.errors import BodyhubError
from bodyhub_shared.samples import SECOND_US

# InfluxDB has no null, and rewriting a point keeps the fields that the new one leaves out. So that
# a value can become unknown again, every field is always written, and this stands for unknown.
UNKNOWN = -999_999.0

# series: (retention policy, the time that one shard covers)
_POLICIES = {
    Series.EPOCHS: ("epochs", "7d"),
    Series.MINUTES: ("minutes", "28d"),
    Series.DAYS: ("days", "364d"),
}
_POINTS_PER_REQUEST = 10_000
_EXPIRY_MARGIN_US = HOUR_US  # InfluxDB judges a row's age a little later, and by its own clock
_IN_SPAN = "WHERE patient = $patient AND time >= $start_ns AND time < $end_ns"
_PLAIN_WORD = re.compile(r"[\w.+-]*", re.ASCII)


class InfluxLog:
    def __init__(
        self,
        url: str,
        database: str,
        credentials: tuple[str, str] | None,
        retention_days: Mapping[Series, int | None],
    ) -> None:
        self._client = InfluxClient(url, database, credentials)
        self.query = self._client.query
        self._database = database
        self._retention_days = retention_days

    def prepare(self) -> None:
        """Needs an InfluxDB administrator; nothing else here does."""
        self.query(f'CREATE DATABASE "{self._database}"')
        columns.check_version(self._version() or FORMAT_VERSION)
        existing = {row[0] for row in self.query(f'SHOW RETENTION POLICIES ON "{self._database}"')}
        for series, (policy, shard) in _POLICIES.items():
            days = self._retention_days[series]
            if days is not None:
                shard = f"{min(int(shard[:-1]), max(days // 8, 1))}d"  # whole shards expire
            self.query(
                f'{"ALTER" if policy in existing else "CREATE"} RETENTION POLICY "{policy}" '
                f'ON "{self._database}" DURATION {f"{days}d" if days else "INF"} '
                f"REPLICATION 1 SHARD DURATION {shard}"
            )
        self._client.write("autogen", [f"format version={FORMAT_VERSION}i 0"])

    def require_supported(self) -> None:
        try:
            self._client.require_version_1()
        except UnsupportedStoreError:
            raise
        except StoreUnavailableError:
            pass  # it is asked again before any request

    def check(self) -> None:
        self._client.require_version_1()
        columns.check_version(self._version())

    def write(self, series: Series, rows: Mapping[str, Rows], time_us: int | None = None) -> None:
        if days := self._retention_days[series]:
            oldest_us = (time_us or now_us()) - days * DAY_US + _EXPIRY_MARGIN_US
            rows = {name: own[own["time_us"] >= oldest_us] for name, own in rows.items()}
        if not any(len(own) for own in rows.values()):
            return
        joined = np.concatenate(list(rows.values()))
        _check_words([*rows, *_text_values(joined)])
        tags = np.repeat(np.array(list(rows), object), [len(own) for own in rows.values()])
        template = _line_template(series)
        for start in range(0, len(joined), _POINTS_PER_REQUEST):
            part = slice(start, start + _POINTS_PER_REQUEST)
            fields = [_field(joined[part], name) for name in columns.value_names(series.dtype)]
            time_s = (joined["time_us"][part] // SECOND_US).tolist()
            points = zip(tags[part].tolist(), *fields, time_s, strict=True)
            self._client.write(_POLICIES[series][0], [template % point for point in points])

    def read(
        self, series: Series, patient_id: str, start_us: int = 0, end_us: int = FOREVER_US
    ) -> Rows:
        return self._select(series, _IN_SPAN, _span_parameters(patient_id, start_us, end_us))

    def first(self, series: Series, patient_id: str, start_us: int, end_us: int) -> Rows:
        parameters = _span_parameters(patient_id, start_us, end_us)
        return self._select(series, f"{_IN_SPAN} LIMIT 1", parameters)

    def latest(self, series: Series, patient_id: str, count: int) -> Rows:
        clause = f"{_IN_SPAN} ORDER BY time DESC LIMIT {count:d}"
        return self._select(series, clause, _span_parameters(patient_id, 0, FOREVER_US))[
            ::-1
        ].copy()

    def delete(
        self, series: Series, patient_id: str, start_us: int = 0, end_us: int = FOREVER_US
    ) -> None:
        self._client.require_version_1()  # an upgraded server would feign success
        # The in-memory index can take a measurement for empty while it has series that were deleted
        # and written again, and then hides those. A point of no patient's keeps it from emptying.
        anchor = f"{series.value} anchor=true {now_us() // DAY_US * DAY_US // SECOND_US}"
        self._client.write(_POLICIES[series][0], [anchor])
        parameters = _span_parameters(patient_id, start_us, end_us)
        self.query(f'DELETE FROM "{series.value}" {_IN_SPAN}', parameters)

    def expire(self, time_us: int) -> None:
        """The retention policies see to it."""

    def close(self) -> None:
        self._client.close()

    def _version(self) -> int:
        rows = self.query('SELECT "version" FROM "autogen"."format"')
        return int(rows[-1][1]) if rows else 0

    def _select(self, series: Series, clause: str, parameters: Mapping[str, Any]) -> Rows:
        names = columns.value_names(series.dtype)
        fields = ", ".join(f'"{name}"' for name in names)
        source = f'"{_POLICIES[series][0]}"."{series.value}"'
        records = self.query(f"SELECT {fields} FROM {source} {clause}", parameters)
        rows = columns.from_records(series.dtype, ("time_us", *names), records)
        rows["time_us"] *= SECOND_US
        for name in names:
            if rows.dtype[name].kind == "f":
                rows[name][rows[name] == UNKNOWN] = np.nan
        return rows


def _span_parameters(patient_id: str, start_us: int, end_us: int) -> dict[str, Any]:
    start_ns, end_ns = (
        min(max(int(time_us), 0), FOREVER_US) * 1000 for time_us in (start_us, end_us)
    )
    return {"patient": patient_id, "start_ns": start_ns, "end_ns": end_ns}


@cache
def _line_template(series: Series) -> str:
    formats = {str: '"%s"', float: "%r", int: "%di"}
    fields = ",".join(
        f"{name}={formats[columns.kind(series.dtype, name)]}"
        for name in columns.value_names(series.dtype)
    )
    return f"{series.value},patient=%s {fields} %d"


def _field(rows: Rows, name: str) -> Any:
    values = columns.to_values(rows, name)
    if values.dtype.kind == "f":
        values = np.where(np.isfinite(values), values, UNKNOWN)
    return values.tolist()


def _text_values(rows: Rows) -> set[str]:
    names = [name for name in rows.dtype.names or () if rows.dtype[name].kind == "S"]
    return {value.decode() for name in names for value in set(rows[name].tolist())}


def _check_words(words: list[str]) -> None:
    # Line protocol cannot escape everything (a final backslash, for one), so limit the alphabet.
    if not all(_PLAIN_WORD.fullmatch(word) for word in words):
        raise BodyhubError(
            "A patient's or a model's id cannot be written to InfluxDB",
            "Use only letters, digits and . _ + - in ids.",
        )
