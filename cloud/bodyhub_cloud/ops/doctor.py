"""Checks a deployment from where the services stand. It changes nothing."""

import os
import shutil
import socket
from collections import Counter
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from enum import StrEnum
from pathlib import Path
from typing import NamedTuple

from sqlalchemy import func, select

from bodyhub_cloud.analysis.recognition import Recogniser
from bodyhub_cloud.clinic import confirmation
from bodyhub_cloud.clinic.accounts import users
from bodyhub_cloud.clinic.accounts.roles import Role
from bodyhub_cloud.core.clock import DAY_US, MINUTE_US, now_us
from bodyhub_cloud.core.formats import plural, rough_duration, timestamp
from bodyhub_cloud.core.settings import EnvironmentSettings, Settings
from bodyhub_cloud.core.settings.alerts import AlertSettings
from bodyhub_cloud.core.settings.broker import BrokerSettings
from bodyhub_cloud.core.settings.deployment import DeploymentSettings
from bodyhub_cloud.core.settings.observability import ObservabilitySettings
from bodyhub_cloud.core.settings.web import WebSettings
from bodyhub_cloud.fleet import deferrals, gateways, health, server_clock
from bodyhub_cloud.fleet.kits import State, state_of
from bodyhub_cloud.ops import probes
from bodyhub_cloud.storage.raw import boots
from bodyhub_cloud.storage.sql import tables
from bodyhub_cloud.storage.stores import Stores
from bodyhub_cloud.storage.work import pending
from bodyhub_cloud.storage.work.pending import Stage
from bodyhub_shared.errors import BodyhubError
from bodyhub_shared.ntp import system_is_synchronised, why_not_synchronised
from bodyhub_shared.samples import SECOND_US

_ALL_SETTINGS: tuple[type[EnvironmentSettings], ...] = (
    *(Settings, AlertSettings, BrokerSettings),
    *(DeploymentSettings, ObservabilitySettings, WebSettings),
)
_OTHER_VARIABLES = {"secrets_dir", "alert_secrets_dir", "cache", "datasets", "no_skips"}
_RENEW_WITHIN_DAYS = 30
_LOW_DISK_SHARE, _FULL_DISK_BYTES = 0.1, 10**9
_LATE_MINUTES = dict.fromkeys(Stage, 60) | {Stage.ANALYSE: 5}
_IDS_SHOWN = 5


class Verdict(StrEnum):
    OK = "ok"
    WARNING = "warning"
    FAILED = "failed"
    SKIPPED = "skipped"


class Finding(NamedTuple):
    check: str
    verdict: Verdict
    detail: str


_Outcome = tuple[Verdict, str]


def examine() -> Iterator[Finding]:
    yield (settings_finding := _run("settings", _check_settings))
    if settings_finding.verdict == Verdict.FAILED:
        return
    settings = Settings.load()
    if not (settings.database_url or (settings.data_dir / "bodyhub.sqlite3").exists()):
        detail = f"{settings.data_dir} holds none. Run `bodyhub up`, or set BODYHUB_DATA_DIR."
        yield Finding("database", Verdict.FAILED, detail)
        return
    with Stores.open(settings) as stores:
        yield from _Doctor(stores, settings).findings()


def _run(name: str, check: Callable[[], _Outcome]) -> Finding:
    try:
        return Finding(name, *check())
    except BodyhubError as error:
        return Finding(name, Verdict.FAILED, str(error))
    except OSError as error:
        return Finding(name, Verdict.FAILED, f"{error}. Check the path and its permissions.")
    except Exception as error:  # its text could quote a stored value
        return Finding(name, Verdict.FAILED, f"{type(error).__name__}. It may be damaged.")


def _check_settings() -> _Outcome:
    for kind in _ALL_SETTINGS:
        kind.load()
    given = {name for name in os.environ if name.startswith("BODYHUB_")}
    if unknown := sorted(given - known_variables()):
        return Verdict.WARNING, f"Nothing reads {', '.join(unknown)}. Check the spelling."
    return Verdict.OK, "All are valid."


def known_variables() -> set[str]:
    names = {name for kind in _ALL_SETTINGS for name in kind.model_fields} | _OTHER_VARIABLES
    return {f"BODYHUB_{name.upper()}" for name in names}


class _Doctor:
    def __init__(self, stores: Stores, settings: Settings) -> None:
        self._stores = stores
        self._settings = settings

    def findings(self) -> Iterator[Finding]:
        yield (database := _run("database", self._database))
        yield _run("activity log", self._log)
        yield _run("queue", self._queue)
        yield _run("broker certificate", self._broker_certificate)
        yield _run("web certificate", self._web_certificate)
        yield _run("models", self._models)
        yield _run("disk", self._disk)
        on_database = {
            "broker": self._broker,
            "administrator": self._administrator,
            "clock": self._clock,
            "gateways": self._gateways,
            "assignments": self._assignments,
            "deferred batches": self._deferred,
            "quarantine": self._quarantine,
            "unplaced data": self._unplaced,
            "pipeline": self._pipeline,
        }
        for name, check in on_database.items():
            if database.verdict == Verdict.OK:
                yield _run(name, check)
            else:
                yield Finding(name, Verdict.SKIPPED, "It needs the database.")

    def _database(self) -> _Outcome:
        self._stores.database.check_schema()
        return Verdict.OK, "It answers, and is up to date."

    def _log(self) -> _Outcome:
        self._stores.log.check()
        return Verdict.OK, "It answers, and is up to date."

    def _queue(self) -> _Outcome:
        if "redis_url" not in self._settings.model_fields_set:
            return Verdict.SKIPPED, "BODYHUB_REDIS_URL is not set; `bodyhub up` has its own queue."
        return Verdict.OK, f"Redis answers. Tasks waiting: {probes.queued_tasks(self._settings)}."

    def _broker(self) -> _Outcome:
        if not BrokerSettings.load().broker_admin_password:
            host, port = self._settings.mqtt_host, self._settings.mqtt_port
            try:
                socket.create_connection((host, port), 10).close()
            except OSError:
                return Verdict.FAILED, f"Nothing listens on {host}:{port}. Start `bodyhub up`."
            return Verdict.OK, f"It listens on {host}:{port}."
        if names := sorted(probes.identity_mismatches(self._stores.database, self._settings)):
            return Verdict.FAILED, (
                f"Mosquitto and the registry differ on {len(names)} gateway(s), such as "
                f"{', '.join(names[:_IDS_SHOWN])}. Run `docker compose stop mosquitto`, then "
                "`docker compose up -d`."
            )
        return Verdict.OK, "Mosquitto admits exactly the enrolled gateways."

    def _broker_certificate(self) -> _Outcome:
        if expiry := probes.broker_certificate_expiry(self._settings):
            return _judge_expiry(expiry)
        return Verdict.SKIPPED, "There is no TLS listener. See `bodyhub init --lan`."

    def _web_certificate(self) -> _Outcome:
        if expiry := probes.web_certificate_expiry(self._settings):
            return _judge_expiry(expiry)
        return Verdict.SKIPPED, "There is no proxy."

    def _models(self) -> _Outcome:
        return Verdict.OK, f"{len(Recogniser.load(self._settings.own_models_dir).models)} load."

    def _disk(self) -> _Outcome:
        own, stores = self._settings.data_dir, DeploymentSettings.load().stores_disk_dir
        if not (stores or own.exists()):
            return Verdict.SKIPPED, f"{own} does not exist."
        verdict, free = _judge_disk(stores or own)
        if verdict != Verdict.OK:
            return verdict, f"{free} Add space, or lower BODYHUB_RAW_RETENTION_DAYS."
        if stores and own.exists() and (other := _judge_disk(own))[0] != Verdict.OK:
            return Verdict.WARNING, f"{other[1]} Add space, or move old backups away."
        return verdict, free

    def _administrator(self) -> _Outcome:
        with self._stores.database.read() as db:
            accounts = users.find(db)
        if any(user.role is Role.ADMINISTRATOR and not user.disabled for user in accounts):
            return Verdict.OK, "There is one."
        return Verdict.WARNING, "There is none. Add one with `bodyhub user`."

    def _clock(self) -> _Outcome:
        time_us = now_us()
        with self._stores.database.read() as db:
            error_us, doubt = server_clock.error_us(db, time_us), server_clock.doubt(db, time_us)
        shown = f"It shows {timestamp(time_us)}."
        if error_us is not None and abs(error_us) >= server_clock.AGREEMENT_US:
            return Verdict.FAILED, (
                f"{shown} That is {rough_duration(abs(error_us) / SECOND_US)} "
                f"{'ahead of' if error_us > 0 else 'behind'} the gateways. Set whichever is wrong."
            )
        if doubt:
            return Verdict.WARNING, f"{shown} {doubt} If the date is wrong, set it now."
        if self._settings.clock == "trusted":
            return Verdict.OK, f"{shown} BODYHUB_CLOCK says to trust it."
        if system_is_synchronised():
            return Verdict.OK, f"{shown} NTP has set it."
        return Verdict.WARNING, (
            f"{shown} Gateways without NTP get no time from here. {why_not_synchronised()}; or, "
            "if the clock is right, set BODYHUB_CLOCK=trusted."
        )

    def _gateways(self) -> _Outcome:
        with self._stores.database.read() as db:
            enrolled, reports = gateways.list_all(db), health.latest(db)
        counts = Counter(state_of(one, reports.get(one.id), now_us()) for one in enrolled)
        summary = ", ".join(f"{counts[state]} {state.replace('_', ' ')}" for state in State)
        if counts[State.OFFLINE] > counts[State.ONLINE]:
            return Verdict.WARNING, f"{summary}. Check ingest's log, and the broker's public port."
        return Verdict.OK, f"{summary}."

    def _assignments(self) -> _Outcome:
        with self._stores.database.read() as db:
            if unconfirmed := confirmation.count(db):
                return Verdict.WARNING, confirmation.notice(unconfirmed)
        return Verdict.OK, "None awaits confirmation."

    def _deferred(self) -> _Outcome:
        with self._stores.database.read() as db:
            found = [one for one in deferrals.current(db, now_us()) if not one.taken_in]
        if not found:
            return Verdict.OK, "None in the last 15 min."
        reasons = " ".join({one.cause: one.reason for one in found}.values())
        senders = plural(len({one.gateway_id for one in found}), "gateway")
        return Verdict.WARNING, f"From {senders}. {reasons} See `bodyhub intake list`."

    def _unplaced(self) -> _Outcome:
        with self._stores.database.read() as db:
            counts = boots.unplaced_counts(db)
        if not counts:
            return Verdict.OK, "There is none."
        return Verdict.WARNING, (
            f"Batches without a time: {sum(counts.values())}, from "
            f"{plural(len(counts), 'gateway')}. Place them before they expire: see "
            "`bodyhub intake list`."
        )

    def _quarantine(self) -> _Outcome:
        recent = tables.quarantine.c.received_us > now_us() - DAY_US
        with self._stores.database.read() as db:
            count = db.scalar(select(func.count()).where(recent))
        if count:
            return (
                Verdict.WARNING,
                f"Rejected in the last day: {count}. See the page /pipeline/quarantine.",
            )
        return Verdict.OK, "Nothing was put there in the last day."

    def _pipeline(self) -> _Outcome:
        with self._stores.database.read() as db:
            stages = pending.backlog(db)
        if failing := sum(own.failing for own in stages.values()):
            return Verdict.FAILED, f"Spans that keep failing: {failing}. See the worker's log."
        for stage, own in stages.items():
            minutes = (now_us() - own.oldest_us) // MINUTE_US if own.oldest_us else 0
            if minutes >= _LATE_MINUTES[stage]:
                return Verdict.FAILED, (
                    f"Work has waited {minutes} min at the stage '{stage}'. "
                    "Check that the dispatcher and a worker run, and their logs."
                )
        return Verdict.OK, f"Spans pending: {sum(own.spans for own in stages.values())}, none late."


def _judge_disk(folder: Path) -> _Outcome:
    usage = shutil.disk_usage(folder)
    free = f"{usage.free / 1e9:.1f} of {usage.total / 1e9:.0f} GB is free on the disk of {folder}."
    if usage.free < _FULL_DISK_BYTES:
        return Verdict.FAILED, free
    return Verdict.WARNING if usage.free < _LOW_DISK_SHARE * usage.total else Verdict.OK, free


def _judge_expiry(expiry: datetime) -> _Outcome:
    days = (expiry - datetime.now(UTC)).days
    if days >= _RENEW_WITHIN_DAYS:
        return Verdict.OK, f"It is valid until {expiry:%Y-%m-%d}."
    remedy = "Run `bodyhub init` again, and restart the servers."
    if days < 0:
        return Verdict.FAILED, f"It ended on {expiry:%Y-%m-%d}. {remedy}"
    return Verdict.WARNING, f"It ends on {expiry:%Y-%m-%d}. {remedy}"
