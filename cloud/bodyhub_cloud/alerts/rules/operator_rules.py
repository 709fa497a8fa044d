"""What is wrong with the fleet and the pipeline.

A rule fires past one limit and lets go only well inside it. In between, and while the facts are
unknown, it holds: it opens nothing and closes nothing.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from sqlalchemy import Connection, func, select

from bodyhub_cloud.alerts import register
from bodyhub_cloud.alerts.delivery import outbox
from bodyhub_cloud.alerts.kinds import Audience, Kind
from bodyhub_cloud.alerts.register import Alert, Finding, Search, Subject
from bodyhub_cloud.core.clock import HOUR_US, MINUTE_US
from bodyhub_cloud.core.formats import plural, rough_duration, size
from bodyhub_cloud.core.settings.alerts import AlertSettings
from bodyhub_cloud.fleet import deferrals, kits, memory, server_clock
from bodyhub_cloud.fleet.kits import Kit
from bodyhub_cloud.fleet.memory import Memory, MemoryState
from bodyhub_cloud.storage.raw import boots
from bodyhub_cloud.storage.sql import tables
from bodyhub_cloud.storage.work import pending
from bodyhub_cloud.storage.work.pending import Stage
from bodyhub_shared.messages import Health, SensorHealth
from bodyhub_shared.samples import SECOND_US

FLEET_SILENT_MIN_GATEWAYS = 5
BATTERY_MARGIN_PERCENT = 10
USABLE_RATE_HZ = 12.0  # the analysis needs a nominal 12.5 Hz
RECENT_US = HOUR_US  # how long a loss or a rejection keeps its alert open
TREND_US = 5 * MINUTE_US  # a backlog is compared with one at least this much earlier
DELIVERY_PATIENCE_US = 15 * MINUTE_US
_CAUGHT_UP = 0.25  # of the limit on a backlog's age
_EMPTIED = 0.8  # of the limit on a memory's use


def find(db: Connection, settings: AlertSettings, time_us: int) -> list[Finding]:
    active = register.find(db, Search(Audience.OPERATOR))
    # A spare kit lies unplugged in a cupboard, and a revoked one is meant to be silent.
    watched = [kit for kit in kits.kits(db, time_us) if kit.uses and not kit.revoked]
    heard = {
        kit.id: kit.report.health
        for kit in watched
        if kit.report and _quiet_s(kit, time_us) < settings.alert_silent_s
    }
    unheard = {kit.id for kit in watched} - heard.keys()
    findings = [
        Finding(alert.kind, Subject(alert.gateway_id, alert.sensor))
        for alert in active
        if alert.gateway_id in unheard and alert.kind != Kind.DATA_UNPLACED
    ]
    findings += _silence(watched, active, settings, time_us)
    for kit in watched:
        if health := heard.get(kit.id):
            findings += _gateway(kit, health, settings, time_us)
    findings += _backlogs(db, heard, settings, time_us)
    findings += _losses(db, heard, time_us)
    findings += _deferred(db, time_us)
    findings += _unplaced(db)
    findings += _pipeline(db, settings, time_us)
    findings += _deliveries(db, time_us)
    if doubt := server_clock.doubt(db, time_us):
        findings.append(Finding(Kind.RETENTION_HELD, detail=doubt))
    return findings


def _quiet_s(kit: Kit, time_us: int) -> float:
    """A report stamped in the future dates from before the clock was set back."""
    quiet_us = abs(time_us - kit.report.seen_us) if kit.report else time_us - _issued_us(kit)
    return quiet_us / SECOND_US


def _issued_us(kit: Kit) -> int:
    return min(use.start_us for use in kit.uses.values())


def _is_on_its_way(kit: Kit, settings: AlertSettings, time_us: int) -> bool:
    """Handed over a short while ago, and not plugged in since."""
    issued_us = _issued_us(kit)
    heard_since = kit.report is not None and kit.report.seen_us >= issued_us
    return not heard_since and time_us - issued_us < settings.alert_setup_s * SECOND_US


def _silence(
    watched: Sequence[Kit], active: Sequence[Alert], settings: AlertSettings, time_us: int
) -> Iterator[Finding]:
    """When most gateways fall silent together the fault is ours, and one alert says so."""
    known = {alert.gateway_id for alert in active if alert.kind == Kind.GATEWAY_SILENT}
    expected = [kit for kit in watched if not _is_on_its_way(kit, settings, time_us)]
    others = [kit for kit in expected if kit.report and kit.id not in known]
    gone = sum(not kit.is_online(time_us) for kit in others)
    together = gone >= FLEET_SILENT_MIN_GATEWAYS and gone > len(others) / 2
    if together:
        yield Finding(
            Kind.FLEET_SILENT, detail=f"{gone:,} of {len(others):,} gateways are offline."
        )
    elif gone >= FLEET_SILENT_MIN_GATEWAYS and gone > len(others) / 4:
        yield Finding(Kind.FLEET_SILENT)
    for kit in expected:
        quiet_s = _quiet_s(kit, time_us)
        if quiet_s >= settings.alert_silent_s and not together:
            detail = f"Nothing heard for {rough_duration(quiet_s)}."
            yield Finding(
                Kind.GATEWAY_SILENT, Subject(kit.id), detail if kit.report else "Never connected."
            )
        elif not kit.is_online(time_us):
            yield Finding(Kind.GATEWAY_SILENT, Subject(kit.id))


def _gateway(kit: Kit, health: Health, settings: AlertSettings, time_us: int) -> Iterator[Finding]:
    subject = Subject(kit.id)
    free_bytes, limit_bytes = health.disk_free_bytes, settings.alert_disk_mb * 1e6
    if free_bytes is not None and free_bytes < limit_bytes:
        yield Finding(Kind.DISK_LOW, subject, f"{size(free_bytes)} is free.")
    elif free_bytes is None or free_bytes < 2 * limit_bytes:
        yield Finding(Kind.DISK_LOW, subject)
    if health.clock == "unknown":
        yield Finding(
            Kind.GATEWAY_PROBLEM, subject, "It does not know the time, and holds data back."
        )
    elif count := len(health.problems):
        yield Finding(Kind.GATEWAY_PROBLEM, subject, f"It reports {plural(count, 'problem')}.")
    for name in kit.uses:
        subject, sensor = Subject(kit.id, name), kit.sensor(name)
        logged = memory.of_sensor(kit, name, time_us)
        yield from _link(subject, sensor, logged, settings)
        yield from _sensor(subject, sensor, settings)
        if logged:
            yield from _memory(subject, logged, settings, time_us)


def _link(
    subject: Subject, sensor: SensorHealth | None, logged: Memory | None, settings: AlertSettings
) -> Iterator[Finding]:
    """A sensor that logs is not lost while it is away: its memory's alerts speak for it."""
    if sensor is None:
        yield Finding(Kind.SENSOR_LOST, subject, "It is assigned, but not set up on this gateway.")
    elif sensor.link != "streaming":
        own = logged.reported if logged else None
        if not (own and (own.by_cable or own.recording or own.fetching)):
            lost_for = rough_duration(settings.alert_sensor_lost_s)
            yield Finding(Kind.SENSOR_LOST, subject, f"It has not streamed for {lost_for}.")


def _memory(
    subject: Subject, logged: Memory, settings: AlertSettings, time_us: int
) -> Iterator[Finding]:
    reported, state = logged.reported, logged.state
    if reported.fetching or state is MemoryState.UNKNOWN:  # a fetch may stop the log meanwhile
        for kind in (Kind.MEMORY_FILLING, Kind.NOT_LOGGING, Kind.MEMORY_UNREAD):
            yield Finding(kind, subject)
        return
    if state is MemoryState.OVERDUE:
        unread_for = rough_duration((time_us - (logged.mark_us or time_us)) / SECOND_US)
        yield Finding(Kind.MEMORY_UNREAD, subject, f"It has not been read for {unread_for}.")
    elif state is MemoryState.NOT_RECORDING:
        never = reported.by_cable and not reported.reached_us
        detail = "It has not been plugged in yet." if never else "It should log, but does not."
        yield Finding(Kind.NOT_LOGGING, subject, detail)
    if not reported.recording and state is not MemoryState.NOT_RECORDING:
        yield Finding(Kind.NOT_LOGGING, subject)
    percent, left_s = reported.used_percent, ((reported.full_us or 0) - time_us) / SECOND_US
    if percent is None and left_s > 0 and (mark_us := logged.mark_us):
        percent = 100 - 100 * left_s / (left_s + max(time_us - mark_us, 0) / SECOND_US)
    if percent == 100 or (reported.full_us and left_s <= 0):
        yield Finding(Kind.MEMORY_FILLING, subject, "It is full, and records no more.")
    elif percent is not None and percent >= settings.alert_memory_percent:
        left = f", with room for {rough_duration(left_s)} more" if reported.full_us else ""
        yield Finding(Kind.MEMORY_FILLING, subject, f"It is {int(percent)}% full{left}.")
    elif percent is None or percent >= _EMPTIED * settings.alert_memory_percent:
        yield Finding(Kind.MEMORY_FILLING, subject)


def _sensor(
    subject: Subject, sensor: SensorHealth | None, settings: AlertSettings
) -> Iterator[Finding]:
    percent = sensor.battery_percent if sensor else None
    if percent is not None and percent <= settings.alert_battery_percent:
        yield Finding(Kind.BATTERY_LOW, subject, f"The battery is at {percent}%.")
    elif percent is None or percent < settings.alert_battery_percent + BATTERY_MARGIN_PERCENT:
        yield Finding(Kind.BATTERY_LOW, subject)

    # Whatever the link: a gateway keeps reconnecting to a sensor whose rate has collapsed.
    if not sensor or sensor.measured_rate_hz is None or (sensor.memory and sensor.memory.fetching):
        yield Finding(Kind.SENSOR_RATE_LOW, subject)
    elif sensor.measured_rate_hz < max(USABLE_RATE_HZ, (sensor.nominal_rate_hz or 0) / 2):
        expected = f" instead of {sensor.nominal_rate_hz:g}" if sensor.nominal_rate_hz else ""
        detail = f"It delivers {sensor.measured_rate_hz:.3g} samples a second{expected}."
        if sensor.measured_rate_hz < USABLE_RATE_HZ:
            detail += " That is too few to analyse."
        yield Finding(Kind.SENSOR_RATE_LOW, subject, detail)
    elif sensor.measured_rate_hz < 0.8 * (sensor.nominal_rate_hz or 0):
        yield Finding(Kind.SENSOR_RATE_LOW, subject)


def _backlogs(
    db: Connection, heard: dict[str, Health], settings: AlertSettings, time_us: int
) -> Iterator[Finding]:
    """A gateway that is back from an outage has an old backlog too, but a shrinking one."""
    caught_up_s = _CAUGHT_UP * settings.alert_backlog_s
    behind = {name: now for name, now in heard.items() if (now.spool_age_s or 0) > caught_up_s}
    before = kits.reports_before(db, behind, time_us - TREND_US)
    for name, now in behind.items():
        then = before[name].health if name in before else now
        age_s, detail = now.spool_age_s or 0, None
        was_behind = (then.spool_age_s or 0) > caught_up_s
        growing = was_behind and now.spool_batches > then.spool_batches and not _fetched(then, now)
        if now.online and age_s > settings.alert_backlog_s and growing:
            detail = (
                f"{plural(now.spool_batches, 'batch', 'batches')} waiting, up from "
                f"{then.spool_batches:,}; the oldest is {rough_duration(age_s)} old."
            )
        yield Finding(Kind.BACKLOG_GROWING, Subject(name), detail)


def _fetched(then: Health, now: Health) -> bool:
    """Whether a sensor's memory was read between two reports, which adds hours of old batches."""
    marks_us = {one.id: one.memory.complete_us for one in now.sensors if one.memory}
    return any(
        one.memory.fetching
        or (one.link != "streaming" and one.memory.complete_us != marks_us.get(one.id))
        for one in (*then.sensors, *now.sensors)
        if one.memory
    )


def _losses(db: Connection, heard: dict[str, Health], time_us: int) -> Iterator[Finding]:
    dropping = [name for name, health in heard.items() if health.dropped_batches]
    before = kits.reports_before(db, dropping, time_us - RECENT_US)
    for name in dropping:
        earlier = before[name].health.dropped_batches if name in before else 0
        if (lost := heard[name].dropped_batches - earlier) > 0:
            detail = f"{plural(lost, 'batch', 'batches')} dropped for lack of room."
            yield Finding(Kind.DATA_DROPPED, Subject(name), detail)
    for name, count in kits.quarantine_counts(db, time_us - RECENT_US).items():
        detail = f"{plural(count, 'message')} put in quarantine within an hour."
        yield Finding(Kind.BATCHES_REJECTED, Subject(name), detail)


def _deferred(db: Connection, time_us: int) -> Iterator[Finding]:
    """When it befalls many gateways the cause is likely ours, and one alert says so."""
    by_gateway, by_cause = defaultdict(list), {}
    for one in deferrals.current(db, time_us):
        if not one.taken_in:
            by_gateway[one.gateway_id].append(one.reason)
            by_cause[one.cause] = one.reason
    together = len(by_gateway) >= FLEET_SILENT_MIN_GATEWAYS
    if together:
        detail = " ".join([f"From {len(by_gateway):,} gateways.", *by_cause.values()])
        yield Finding(Kind.BATCHES_DEFERRED, detail=detail)
    for name, reasons in by_gateway.items():
        yield Finding(Kind.BATCHES_DEFERRED, Subject(name), None if together else " ".join(reasons))


def _unplaced(db: Connection) -> Iterator[Finding]:
    for name, count in boots.unplaced_counts(db).items():
        detail = f"{plural(count, 'batch', 'batches')} cannot be filed under any day."
        yield Finding(Kind.DATA_UNPLACED, Subject(name), detail)


def _pipeline(db: Connection, settings: AlertSettings, time_us: int) -> Iterator[Finding]:
    if failing := sum(stage.failing for stage in pending.backlog(db).values()):
        detail = f"{plural(failing, 'span')} failed more than once."
        yield Finding(Kind.PIPELINE_FAILING, detail=detail)
    age_s = (time_us - (oldest_waiting_us(db) or time_us)) / SECOND_US
    if age_s > settings.alert_pipeline_s:
        yield Finding(
            Kind.PIPELINE_LATE, detail=f"Data has waited {rough_duration(age_s)} for analysis."
        )
    elif age_s > _CAUGHT_UP * settings.alert_pipeline_s:
        yield Finding(Kind.PIPELINE_LATE)


def oldest_waiting_us(db: Connection) -> int | None:
    """Failing spans have their own alert. Counted here, one would hide every later delay."""
    span = tables.pending_spans.c
    times_us = (
        db.scalar(select(func.min(tables.arrivals.c.received_us))),
        db.scalar(
            select(func.min(span.marked_us)).where(span.stage == Stage.ANALYSE, span.attempts <= 1)
        ),
    )
    return min((time_us for time_us in times_us if time_us is not None), default=None)


def _deliveries(db: Connection, time_us: int) -> Iterator[Finding]:
    failing = [
        f"{destination.label}: {queue.error}."
        for destination, queue in sorted(outbox.queues(db).items())
        if time_us - (queue.failing_since_us or time_us) > DELIVERY_PATIENCE_US
    ]
    if failing:
        yield Finding(Kind.DELIVERY_FAILING, detail=" ".join(failing))
