"""Fuzzes the decoders of BLE frames, batches, receipts, health reports and enrolment files.

    pip install atheris
    python -m benchmarks.fuzz_decoders -max_total_time=120

Further flags are libFuzzer's. An input's first byte picks a target. A target may refuse its input
with a BodyhubError; anything else that it raises, a warning included, is a finding.
"""

import struct
import sys
import tempfile
import warnings
import zlib
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from bodyhub_gateway.clock import HostClock
from bodyhub_gateway.config import WearableConfig
from bodyhub_gateway.errors import FrameError
from bodyhub_gateway.sensors import metamotion, movesense, polar, witmotion
from bodyhub_gateway.sensors.driver import Format
from bodyhub_gateway.sensors.stream import Stream, Totals
from bodyhub_shared.enrolment import Enrolment, decode_enrolment, encode_enrolment
from bodyhub_shared.errors import BodyhubError
from bodyhub_shared.messages import Health, Receipt, SensorHealth, decode_message, encode_message
from bodyhub_shared.runs import join_runs
from bodyhub_shared.samples import HeartRates, Run
from bodyhub_shared.wire import Batch, BatchKey, decode_batch, encode_batch, peek_key

KEY = BatchKey(bytes(8), 1)
CONFIG = WearableConfig(id="hip", make="any", address="", gyroscope=True)
LINK = SimpleNamespace(on_bad_frame=lambda: None, fail=lambda reason: None)


def notify(data, handlers_for, agreed):
    """Play `data` as notifications, each behind a pause and a length, all the way to batches."""
    now = SimpleNamespace(us=10_000_000)
    clock = HostClock("boot", lambda: False, lambda: now.us)
    sink = SimpleNamespace(add=lambda entry: encode_batch(Batch(KEY, "hip", entry.content)))
    stream = Stream(CONFIG, clock, sink.add, Totals())
    stream.begin(agreed)
    handlers = handlers_for(stream)
    while len(data) >= 2:
        choice, length = data[:2]
        notification, data = data[2 : 2 + length], data[2 + length :]
        now.us += (choice >> 1) ** 2 * 1000
        with suppress(FrameError):
            handlers[choice % len(handlers)](notification)
        stream.tick()
    stream.tick(last=True)


def polar_handlers(stream):
    driver = polar.Polar(LINK, CONFIG, stream.add)
    driver._factors = {polar.ACC: 0.000244, polar.GYRO: 0.07}
    return driver._on_data, driver._on_control


def movesense_handlers(stream):
    return movesense.Movesense(LINK, CONFIG, stream.add)._on_notification, stream.add_heart_rate


def metamotion_handlers(stream):
    driver = metamotion.MetaMotion(LINK, CONFIG, stream.add)
    for info in (b"\x03\x80\x04\x00", b"\x13\x80\x01\x00"):
        driver._streaming[info[0]], _ = metamotion.decode_module_info(info)
    return driver._on_notification, metamotion.decode_module_info


def witmotion_handlers(stream):
    driver = witmotion.WitMotion(LINK, CONFIG, stream.add)
    driver._configured = True
    return (driver._on_notification,)


def refusing(decode):
    def target(data):
        with suppress(BodyhubError):
            decode(data)

    return target


def batch(data):
    """The checksum is made right, or the fuzzer would never get past it."""
    message = data + struct.pack("<I", zlib.crc32(data))
    peek_key(message)
    try:
        first = decode_batch(message)
    except BodyhubError:
        return
    second = decode_batch(encode_batch(first))
    assert np.array_equal(first.content.time_us, second.content.time_us)
    if isinstance(first.content, Run):
        assert np.array_equal(first.content.acc_mg, second.content.acc_mg)
        assert len(join_runs([first.content, second.content]))


def message(kind):
    def target(data):
        try:
            first = decode_message(data, kind)
        except BodyhubError:
            return
        assert decode_message(encode_message(first), kind) == first

    return target


def framed(*notifications):
    return b"".join(bytes([40, len(data)]) + data for data in notifications)


RUN = Run(10**15, 10**15 + 980_000, np.arange(150, dtype=np.int16).reshape(50, 3))
PULSES = HeartRates(np.array([10**15, 10**15 + 10**6]), np.array([60, 61], np.uint8))
HEALTH = Health(
    online=True,
    software="1",
    uptime_s=1,
    clock="unknown",
    sensors=(SensorHealth(id="hip", make="polar", link="streaming"),),
)
# Each target, with sound inputs to start from.
TARGETS = [
    (
        lambda data: notify(data, polar_handlers, Format(52, 8, gyro_rate_hz=52)),
        [
            framed(*(struct.pack("<BQB", kind, n * 10**8, layout) + body for n in (1, 2, 3)))
            for kind, layout, body in [
                (2, 1, bytes(30)),
                (2, 0x80, bytes(6) + b"\x04\x02abc"),
                (5, 0x81, bytes(12) + b"\x08\x01abc"),
            ]
        ],
    ),
    (
        lambda data: notify(data, movesense_handlers, Format(52, None, wrap_us=2**32 * 1000)),
        [framed(b"\x02\x63" + bytes(150), b"\x03\x63" + bytes(46), b"\x02\x63\x60" + bytes(27))],
    ),
    (
        lambda data: notify(data, metamotion_handlers, Format(50, 8, gyro_rate_hz=50)),
        [framed(*4 * [b"\x03\x05" + bytes(18), b"\x13\x05" + bytes(18)])],
    ),
    (
        lambda data: notify(data, witmotion_handlers, Format(50, 16)),
        [framed(*4 * [b"\x55\x61" + bytes(18)], b"\x55\x71" + bytes(18))],
    ),
    (refusing(polar.decode_settings), [b"\x00\x02\x19\x00\x32\x00\x05\x01abcd"]),
    (refusing(polar.decode_features), [b"\x0f\x24\x00"]),
    (batch, [encode_batch(Batch(KEY, "hip", content))[:-4] for content in (RUN, PULSES)]),
    (message(Receipt), [encode_message(Receipt(spool="0" * 16, stored=((1, 2),)))]),
    (message(Health), [encode_message(HEALTH)]),
    (
        refusing(lambda data: decode_enrolment(data.decode(errors="replace"))),
        [encode_enrolment(Enrolment(gateway_id="a", host="b", port=1, password="c"))],
    ),
]
SEEDS = [bytes([number]) + seed for number, (_, seeds) in enumerate(TARGETS) for seed in seeds]


def check(data):
    if data:
        with warnings.catch_warnings(action="error"):
            TARGETS[data[0] % len(TARGETS)][0](data[1:])


def main():
    import atheris

    with atheris.instrument_imports(include=["bodyhub_gateway", "bodyhub_shared"]):
        for name in [name for name in sys.modules if name.startswith("bodyhub_")]:
            del sys.modules[name]
        from benchmarks.fuzz_decoders import check as instrumented

    with tempfile.TemporaryDirectory() as corpus:
        for number, seed in enumerate(SEEDS):
            Path(corpus, str(number)).write_bytes(seed)
        atheris.Setup([*sys.argv, corpus], instrumented)
        atheris.Fuzz()


if __name__ == "__main__":
    main()
