"""Requests to InfluxDB's version 1 endpoints, and whose fault it is when one fails.

Those are what the 1.x line serves; influxdb-client's own write and query classes need 2.x.
"""

import json
import re
from collections.abc import Mapping, Sequence
from http import HTTPStatus
from typing import Any, NamedTuple

import msgspec
import urllib3
from influxdb_client import InfluxDBClient
from influxdb_client.rest import ApiException

from bodyhub_cloud.core.errors import (
    StoreMisconfiguredError,
    StoreRefusedError,
    StoreUnavailableError,
    UnsupportedStoreError,
)
from bodyhub_shared.errors import BodyhubError

_TIMEOUT_MS = 30_000
_VERSION_1 = re.compile(r"v?1\.|unknown$")  # a 1.x that was built from source says "unknown"
_BUSY = (408, 429, 502, 503, 504)
_REFUSING = (200, 400, 413, 422, 500)

# InfluxDB's own words. A refused write quotes its points, so only these may reach a log.
_MISSING = re.compile(r"(database|retention policy) not found")
_EXPIRED = re.compile(r"points (beyond|outside) retention policy")
_WHOLE_SERVER = re.compile(
    r"^timeout$|^write failed$|engine is closed|query engine shutdown|query interrupted"
    r"|cache-max-memory-size|max-concurrent-queries"
    r"|no space left on device|too many open files|read-only file system"
)
_ONE_REQUEST = re.compile(r"field type conflict|unable to parse|max-[a-z-]+ limit|shard \d+")


class _Reply(NamedTuple):
    status: int
    headers: Mapping[str, str]
    body: bytes


class InfluxClient:
    def __init__(self, url: str, database: str, credentials: tuple[str, str] | None) -> None:
        token = ":".join(credentials) if credentials else None
        self._client = InfluxDBClient(url, token, timeout=_TIMEOUT_MS, auth_basic=bool(token))
        self._database = database
        self._is_version_1 = False

    def require_version_1(self) -> None:
        """Ask the server what it is. This also precedes the first request after any outage."""
        self._is_version_1 = False
        reply = self._send("GET", "/ping")
        version = reply.headers.get("X-Influxdb-Version", "")
        if not version and (reply.status in _BUSY or reply.status >= 500):
            raise _failure(reply.status, "")
        if not _VERSION_1.match(version):
            raise _unsupported(version, reply.status)
        self._is_version_1 = True

    def query(self, influxql: str, parameters: Mapping[str, Any] | None = None) -> list[list[Any]]:
        """Run one statement, and return the rows of its one series, with times in seconds."""
        reply = self._post(
            "/query",
            # Only an answer in chunks is exempt from the server's max-row-limit.
            query_params=[("db", self._database), ("epoch", "s"), ("chunked", "true")],
            post_params=[("q", influxql), ("params", json.dumps(parameters or {}))],
            header_params={"Content-Type": "application/x-www-form-urlencoded"},
        )
        if reply.status != HTTPStatus.OK:
            raise _failure(reply.status, _error_text(reply))
        try:
            chunks = [msgspec.json.decode(line) for line in reply.body.splitlines()]
        except msgspec.DecodeError:
            chunks = []
        rows: list[list[Any]] = []
        is_whole = False
        for result in (result for chunk in chunks for result in chunk.get("results", [chunk])):
            if "error" in result:  # a statement can fail inside a successful response
                raise _failure(reply.status, result["error"])
            series = result.get("series", [{}])[0]
            rows += series.get("values", [])
            is_whole = not (result.get("partial") or series.get("partial"))
        if not is_whole:
            raise StoreUnavailableError(
                "InfluxDB's answer was cut short", "Check its log, and any proxy in front of it."
            )
        return rows

    def write(self, policy: str, lines: Sequence[str]) -> None:
        """Store points of line protocol, with times in seconds."""
        reply = self._post(
            "/write",
            query_params=[("db", self._database), ("rp", policy), ("precision", "s")],
            header_params={"Content-Type": "text/plain; charset=utf-8"},
            body="\n".join(lines).encode(),
        )
        if reply.status == HTTPStatus.REQUEST_ENTITY_TOO_LARGE and (half := len(lines) // 2):
            self.write(policy, lines[:half])
            self.write(policy, lines[half:])
        elif reply.status != HTTPStatus.NO_CONTENT:
            raise _failure(reply.status, _error_text(reply))

    def close(self) -> None:
        self._client.close()

    def _post(self, path: str, **request: Any) -> _Reply:
        if not self._is_version_1:
            self.require_version_1()
        return self._send("POST", path, **request)

    def _send(self, method: str, path: str, **request: Any) -> _Reply:
        try:
            response = self._client.api_client.call_api(
                path, method, _preload_content=False, _return_http_data_only=True, **request
            )
            return _Reply(response.status, response.headers, bytes(response.data))
        except (ApiException, urllib3.exceptions.HTTPError, OSError) as error:
            self._is_version_1 = False
            if isinstance(error, ApiException) and error.status:
                return _Reply(error.status, error.headers, error.body or b"")
            raise StoreUnavailableError(
                f"InfluxDB cannot be reached ({type(error).__name__})",
                "Check that it runs, and that BODYHUB_INFLUX_URL names it.",
            ) from None


def _error_text(reply: _Reply) -> str:
    """Empty if the reply is not InfluxDB's own, as when a proxy gave it."""
    try:
        return str(msgspec.json.decode(reply.body)["error"])
    except (msgspec.DecodeError, KeyError, TypeError):
        return ""


def _failure(status: int, text: str) -> BodyhubError:
    """An unknown fault counts against the request: it is then retried alone, and holds up none."""
    if status in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN):
        return StoreMisconfiguredError(
            f"InfluxDB does not accept the user or their rights (status {status})",
            "Check BODYHUB_INFLUX_USER and BODYHUB_INFLUX_PASSWORD. The services need all rights "
            "on the database, and `bodyhub migrate` an administrator.",
        )
    if found := _MISSING.search(text):
        return StoreMisconfiguredError(
            f"InfluxDB says: {found[0]}", "Check BODYHUB_INFLUX_DATABASE, or run `bodyhub migrate`."
        )
    if _EXPIRED.search(text):
        return StoreRefusedError(
            "InfluxDB refused rows as outside its retention policy, though the settings keep them",
            "Run `bodyhub migrate` to apply the retention settings, and check both clocks.",
        )
    found = _WHOLE_SERVER.search(text)
    if found or status in _BUSY or (status >= 500 and not text):
        return StoreUnavailableError(
            f"InfluxDB cannot serve just now ({found[0] if found else f'status {status}'})",
            "Check its log, its load and its free disk space.",
        )
    if status not in _REFUSING or (status == HTTPStatus.OK and not text):
        return StoreMisconfiguredError(
            f"InfluxDB's address answers with status {status}",
            "Check BODYHUB_INFLUX_URL, and any proxy in front of InfluxDB.",
        )
    if status != HTTPStatus.OK:  # a statement's own error quotes no points
        text = f"status {status}" + (f", {own[0]}" if (own := _ONE_REQUEST.search(text)) else "")
    return StoreRefusedError(f"InfluxDB refused a request ({text})", "Check its log and limits.")


def _unsupported(version: str, status: int) -> UnsupportedStoreError:
    reasons = {
        "2": "InfluxDB 2, where an erasure would report success and delete nothing",
        "3": "InfluxDB 3, which cannot delete one patient's rows",
    }
    reason = reasons.get(
        version.removeprefix("v").partition(".")[0],
        f"a server that does not say that it is InfluxDB 1 (status {status} on /ping). It may be "
        "InfluxDB 3 or InfluxDB Cloud, where a patient could not be erased",
    )
    return UnsupportedStoreError(
        f"BODYHUB_INFLUX_URL names {reason}",
        "Use InfluxDB 1.x. A proxy in front of it must pass on /ping and X-Influxdb-Version.",
    )
