"""MQTT messages of every shape, as the importable bodyhub encodes and decodes them."""

import base64
import hashlib

import msgspec
import numpy as np

from bodyhub_shared.messages import Health, Receipt, SensorHealth, decode_message, encode_message
from bodyhub_shared.samples import HeartRates, Run
from bodyhub_shared.wire import Batch, BatchKey, decode_batch, encode_batch
from tests.upgrade import signals

SPOOL = b"simulate"


def batches(start, seconds_each, seed):
    """A hip sensor's: with a gyroscope at first, with heart rates, and one of unknown time."""
    time_us, acc_mg, _ = signals.simulate(start, seconds_each, seed)
    size, contents = 10 * signals.RATE_HZ, []
    for first in range(0, len(time_us), size):
        times, acc = time_us[first : first + size], acc_mg[first : first + size]
        gyro = acc[:, ::-1] // 4 if first < 3 * size else None
        contents.append(Run(int(times[0]), int(times[-1]), acc, gyro, 8))
        beats = times[:: signals.RATE_HZ]
        contents.append(HeartRates(beats, np.full(len(beats), 70 + first // size, np.uint8)))
    found = [Batch(BatchKey(SPOOL, n), "hip", content) for n, content in enumerate(contents, 1)]
    too_short_to_pack = Run(5_000_000, 5_040_000, acc_mg[:2])
    found.append(Batch(BatchKey(SPOOL, len(found) + 1), "hip", too_short_to_pack, placed=False))
    return [encode_batch(batch) for batch in found]


def health():
    sensor = SensorHealth(
        id="hip",
        make="movesense",
        link="streaming",
        placement="hip",
        battery_percent=9,
        firmware="2.3.0",
        rssi_dbm=-61,
        samples=9000,
        nominal_rate_hz=25.0,
        measured_rate_hz=24.98,
        gaps=1,
        reconnects=2,
    )
    report = Health(
        online=True,
        software="simulated",
        uptime_s=360.5,
        clock="synchronised",
        spool_batches=3,
        spool_bytes=2048,
        spool_age_s=12.0,
        sensors=(sensor,),
        disk_free_bytes=9_000_000_000,
        cpu_temperature_c=48.5,
    )
    return encode_message(report)


def kept(channel, payload):
    """A message for a fixture: its bytes, and what they were read as."""
    text = base64.b64encode(payload).decode()
    return {"channel": channel, "base64": text, "read": read(channel, payload)}


def payload_of(message):
    return base64.b64decode(message["base64"])


def read(channel, payload):
    if channel != "batch":
        kind = {"health": Health, "receipt": Receipt}[channel]
        return msgspec.json.decode(encode_message(decode_message(payload, kind)))
    batch = decode_batch(payload)
    return {
        "key": [batch.key.spool_id.hex(), batch.key.sequence],
        "sensor_id": batch.sensor_id,
        "placed": batch.placed,
        "range_g": getattr(batch.content, "range_g", None),
        "samples": fingerprint([batch.content]),
    }


def fingerprint(contents):
    """Every time and value, however the samples are cut into batches."""
    rows = {}
    for content in contents:
        for name in ("acc_mg", "gyro_counts", "bpm"):
            if (values := getattr(content, name, None)) is not None:
                rows.setdefault(name, []).append(np.column_stack([content.time_us, values]))
    found = {}
    for name, parts in rows.items():
        table = np.concatenate(parts).astype("<i8")
        table = table[table[:, 0].argsort(kind="stable")]
        found[name] = {"count": len(table), "sha256": hashlib.sha256(table.tobytes()).hexdigest()}
    return found
