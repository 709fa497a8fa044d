"""`bodyhub-gateway status`"""

import argparse
from collections.abc import Iterator

from bodyhub_gateway.config import DEFAULT_PATH, Config, load_config
from bodyhub_gateway.status import Status, read_status, status_path
from bodyhub_shared.messages import Health, MemoryHealth, SensorHealth
from bodyhub_shared.samples import SECOND_US

# More waiting data than this is a backlog, and not merely on its way.
_BACKLOG_S = 120

_Line = tuple[bool, str]


def run(args: argparse.Namespace) -> int:
    config = load_config(args.config)
    if (status := read_status(status_path(config))) is not None:
        lines = list(describe(status, config))
    elif args.config == DEFAULT_PATH:
        advice = (
            "Start it with `sudo systemctl restart bodyhub-gateway`. If it stops again, "
            "`journalctl -u bodyhub-gateway` says why."
        )
        lines = [(False, f"The gateway is not running. {advice}")]
    else:
        command = f"bodyhub-gateway run --config {args.config}"
        lines = [(False, f"The gateway is not running. Start it with `{command}`.")]
    for works, text in lines:
        print(f"{'OK ' if works else 'FIX'}  {text}")
    return 0 if all(works for works, _ in lines) else 1


def describe(status: Status, config: Config) -> Iterator[_Line]:
    health, name = status.health, config.broker.gateway_id
    yield True, f"Gateway {name} {health.software} has run for {_duration(health.uptime_s)}."
    if health.clock == "synchronised":
        yield True, "It knows the time."
    if status.connected:
        age_s = status.receipt_age_s
        confirmed = "no data yet" if age_s is None else f"data {_duration(age_s)} ago"
        yield True, f"It is connected to {config.broker.host}, which confirmed {confirmed}."
    elif not health.problems:
        yield False, f"It is still connecting to {config.broker.host}. Ask again in a minute."
    yield True, _describe_spool(health)
    for problem in health.problems:
        yield False, problem
    if not health.sensors:
        yield False, "It has no sensors. Run `bodyhub-gateway setup`."
    for sensor in health.sensors:
        yield _describe_sensor(sensor)
        if sensor.memory:
            yield _describe_memory(sensor.id, sensor.memory, health.time_us)


def _describe_spool(health: Health) -> str:
    text = "No backlog is waiting."
    if health.spool_batches and (health.spool_age_s is None or health.spool_age_s > _BACKLOG_S):
        age = "" if health.spool_age_s is None else f", up to {_duration(health.spool_age_s)} old"
        text = f"It is keeping {health.spool_bytes / 1e6:.1f} MB until the cloud has it{age}."
    if health.dropped_batches or health.rejected_batches:
        text += (
            f" So far {health.dropped_batches} batches were dropped for lack of room, and "
            f"{health.rejected_batches} rejected by the cloud."
        )
    return text


def _describe_sensor(sensor: SensorHealth) -> _Line:
    name = f"Sensor {sensor.id} ({sensor.make})"
    if sensor.link == "finished":
        return True, f"{name} has played its recording."
    if sensor.memory and sensor.memory.by_cable:
        where = "plugged in" if sensor.link == "streaming" else "off its cable"
        if sensor.battery_percent is not None:
            where += f"; its battery was last at {sensor.battery_percent}%"
        return sensor.problem is None, f"{name} is {where}. {sensor.problem or ''}".rstrip()
    if sensor.link != "streaming":
        return False, f"{name} is {sensor.link}. {sensor.problem or 'Ask again in a minute.'}"
    facts = [
        template.format(value)
        for template, value in (
            ("{:.1f} Hz", sensor.measured_rate_hz or sensor.nominal_rate_hz),
            ("battery {}%", sensor.battery_percent),
            ("signal {} dBm", sensor.rssi_dbm),
            ("gaps {}", sensor.gaps),
            ("reconnects {}", sensor.reconnects),
        )
        if value is not None
    ]
    text = f"{name} is streaming: {', '.join(facts)}. {sensor.problem or ''}"
    return sensor.problem is None, text.rstrip()


def _describe_memory(name: str, memory: MemoryHealth, now_us: int | None) -> _Line:
    text = f"Sensor {name} {'logs' if memory.recording else 'does not log'} to its own memory"
    if memory.used_percent is not None:
        text += f", which is {memory.used_percent:.0f}% full"
    if now_us and memory.complete_us:
        behind_s = (now_us - memory.complete_us) / SECOND_US
        doing = "Fetching" if memory.fetching else "Still to fetch:"
        text += f". {doing} up to {_duration(behind_s)}" if behind_s > _BACKLOG_S else ""
    return memory.recording, f"{text}."


def _duration(seconds: float) -> str:
    for unit, size_s in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * size_s:
            return f"{seconds / size_s:.0f} {unit}"
    return f"{seconds:.0f} s"
