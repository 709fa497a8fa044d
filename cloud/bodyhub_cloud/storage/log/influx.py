"""The activity log in InfluxDB, through its version 1 endpoints and InfluxQL.

Those are what the 1.x line serves; influxdb-client's own write and query classes need 2.x.
"""

import json
import re
from collections.abc import Mapping
from functools import cache
from typing import Any

import msgspec
import numpy as np
import urllib3
from influxdb_client import InfluxDBClient
from influxdb_client.rest import ApiException

from bodyhub_cloud.analysis.log_rows import Rows
from bodyhub_cloud.core.clock import FOREVER_US
from bodyhub_cloud.core.errors import StoreUnavailableError
from bodyhub_cloud.storage.log import FORMAT_VERSION, Series, columns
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
_TIMEOUT_MS = 30_000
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
        token = ":".join(credentials) if credentials else None
        self._client = InfluxDBClient(url, token, timeout=_TIMEOUT_MS, auth_basic=bool(token))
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
        self._post("autogen", [f"format version={FORMAT_VERSION}i 0"])

    def check(self) -> None:
        columns.check_version(self._version())

    def write(self, series: Series, rows: Mapping[str, Rows]) -> None:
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
            self._post(_POLICIES[series][0], [template % point for point in points])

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
        parameters = _span_parameters(patient_id, start_us, end_us)
        self.query(f'DELETE FROM "{series.value}" {_IN_SPAN}', parameters)

    def expire(self) -> None:
        """The retention policies see to it."""

    def close(self) -> None:
        self._client.close()

    def query(self, influxql: str, parameters: Mapping[str, Any] | None = None) -> list[list[Any]]:
        """Run one statement, and return the rows of its first series, with times in seconds."""
        response = self._call(
            "/query",
            query_params=[("db", self._database), ("epoch", "s")],
            post_params=[("q", influxql), ("params", json.dumps(parameters or {}))],
            header_params={"Content-Type": "application/x-www-form-urlencoded"},
        )
        (result,) = msgspec.json.decode(response)["results"]
        if "error" in result:  # a statement can fail inside a successful response
            raise _refusal(result["error"])
        if result.get("partial"):  # a series' own `partial` only says that it came in chunks
            raise _refusal("it cut the answer short; set max-row-limit to 0")
        rows: list[list[Any]] = result.get("series", [{}])[0].get("values", [])
        return rows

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

    def _post(self, policy: str, lines: list[str]) -> None:
        self._call(
            "/write",
            query_params=[("db", self._database), ("rp", policy), ("precision", "s")],
            header_params={"Content-Type": "text/plain; charset=utf-8"},
            body="\n".join(lines).encode(),
        )

    def _call(self, path: str, **request: Any) -> bytes:
        try:
            response = self._client.api_client.call_api(
                path, "POST", _preload_content=False, _return_http_data_only=True, **request
            )
            return bytes(response.data)
        except ApiException as error:
            body = error.body.decode() if isinstance(error.body, bytes) else str(error.body or "")
            if "points beyond retention policy" in body:
                return b""  # the others were stored, and these would have expired at once
            # The body of a refused write quotes its points, which must not reach a log.
            raise _refusal(f"status {error.status} on {path}") from None
        except (urllib3.exceptions.HTTPError, OSError) as error:
            raise StoreUnavailableError(
                f"InfluxDB cannot be reached ({type(error).__name__})",
                "Check that it runs, and that BODYHUB_INFLUX_URL names it.",
            ) from None


def _refusal(reason: str) -> StoreUnavailableError:
    return StoreUnavailableError(
        f"InfluxDB refused a request: {reason}",
        "Check its log and the BODYHUB_INFLUX_* settings, and that `bodyhub migrate` has run.",
    )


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
