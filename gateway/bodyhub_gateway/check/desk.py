"""The steps for every make: the stream, the axes, and whether the sensor stays on."""

from collections.abc import Awaitable, Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bodyhub_gateway.ble.link import STAY_CLOSE
from bodyhub_gateway.check import measures
from bodyhub_gateway.check.bench import FAILURES, Bench
from bodyhub_gateway.check.report import Outcome, Report
from bodyhub_gateway.config import parse_axes
from bodyhub_gateway.health import clip
from bodyhub_gateway.sensors.driver import Values
from bodyhub_gateway.sensors.makes import DRIVERS
from bodyhub_gateway.sensors.timeline import MAX_SKEW
from bodyhub_gateway.sensors.wearable import LOW_BATTERY_PERCENT
from bodyhub_shared.samples import SECOND_US

FIND_S = 45
STREAM_S = 20
AWAY_S = 75  # a Movesense's sample firmware powers off after 60
NO_PULSE_S = 720  # and a Verity Sense after 600
GRAVITY_ERROR_G = 0.1
TRIES = 3
SEND_FILE = "Update its firmware. If that does not help, send the saved file to bodyhub's makers."
SKIPPED = "You skipped it."
_POSTURES = (
    "Hold the sensor as it will sit on a wearer who stands upright",
    "Turn it as if the wearer lay on their back, so that what faced forward faces the ceiling",
    "Turn it as if the wearer lay on their left side, so that their right faces the ceiling",
)
_WALK = (
    "Carry the sensor out of range (outdoors, or shut in a metal tin) for two minutes, and bring "
    "it back. Touch neither its button nor its studs. Only when it is back here"
)


class Posture(NamedTuple):
    axis: str
    gravity_g: measures.Vector
    frame: int  # how many had come by then
    link: int


class Desk:
    """`ask` gives an instruction, and says whether the installer followed or skipped it."""

    def __init__(
        self,
        bench: Bench,
        report: Report,
        say: Callable[[str], None],
        ask: Callable[[str], Awaitable[bool]],
    ) -> None:
        self.bench, self.report, self.say, self.ask = bench, report, say, ask
        self._how_to_wake = DRIVERS[bench.config.make].HOW_TO_WAKE
        self._bias_dps = np.zeros(3, np.float32)

    async def find(self) -> bool:
        return await self.bench.until(lambda: self.bench.is_streaming, FIND_S)

    async def connect(self) -> bool:
        self.say("Looking for the sensor...")
        if not (found := await self.find()):
            wake = "" if self.bench.links else self._how_to_wake
            self.report.fail("stream", f"{self.bench.problem} {wake}")
        return found

    async def stream(self) -> None:
        bench, report = self.bench, self.report
        if not await self.ask("Lay the sensor on the desk beside the gateway, and leave it still"):
            return report.skip(SKIPPED, "stream", "rate", "gravity", "battery")
        self.say(f"Listening for {STREAM_S} s...")
        await self.find()
        start_us, first, links = bench.clock.boot_us(), len(bench.frames), bench.links
        bad_frames = bench.totals.bad_frames
        await bench.pause(STREAM_S)
        arrivals = bench.arrivals(start_us)
        if not bench.is_streaming or bench.links != links or len(arrivals) < 3:
            report.fail("stream", f"Its stream broke off. {STAY_CLOSE}")
            return report.skip("It did not stream.", "rate", "gravity", "battery")
        if warning := bench.driver.warning:
            report.fail("stream", str(warning))
        bad_frames = bench.totals.bad_frames - bad_frames
        fact = f"{len(arrivals)} frames came, and {bad_frames} more were garbled."
        report.judge("stream", not bad_frames, fact, SEND_FILE)
        span_s = max(arrivals[-1][0] - arrivals[0][0], 1) / SECOND_US
        rate_hz, nominal_hz = sum(n for _, n in arrivals[1:]) / span_s, bench.agreed.rate_hz
        fact = f"It delivers {rate_hz:.1f} Hz when set to {nominal_hz:g} Hz."
        remedy = "Move it away from Wi-Fi and USB 3 devices, or lower `rate_hz`."
        report.judge("rate", abs(rate_hz / nominal_hz - 1) <= MAX_SKEW, fact, remedy)
        self._judge_gravity(first)
        return await self._battery()

    async def axes(self, configured: str | None) -> None:
        postures: list[Posture] = []
        for instruction in _POSTURES:
            if not (posture := await self._posture(instruction, postures)):
                return self.report.skip("The three postures were not held.", "axes", "gyroscope")
            postures.append(posture)
        up, forward, right = (posture.axis for posture in postures)
        setting = f'`axes = "{up},{right},{forward}"`'
        if not measures.is_right_handed(up, right, forward):
            self.report.fail(
                "axes",
                f"The postures give {setting}, a mirror image. Try again, and mind the wearer's "
                "left and right. If it comes out the same, the sensor is made so: use that value.",
            )
        elif configured and parse_axes(configured) != parse_axes(f"{up},{right},{forward}"):
            fact = f'It is configured as "{configured}".'
            self.report.fail("axes", f"{fact} Set {setting} in the configuration.")
        else:
            self.report.add("axes", Outcome.PASS, f"Worn so, it needs {setting}.")
        return self._judge_gyroscope(postures) if self.bench.config.gyroscope else None

    async def walk(self) -> tuple[int, int] | None:
        """The longest time for which the sensor was away, on the boot clock, once it is back."""
        bench, start_us, away = self.bench, self.bench.clock.boot_us(), None
        for _ in range(TRIES):
            if not await self.ask(_WALK):
                break
            back_us = bench.clock.boot_us()
            if not await self.find():
                fact = f"It did not come back by itself: {bench.problem} {self._how_to_wake}"
                self.report.fail("comes back", fact)
                if not (await self.ask("Wake the sensor") and await self.find()):
                    return None
            times_us = [start_us, *(us for us, _ in bench.arrivals(start_us))]
            away = max(pairwise(times_us), key=lambda gap: gap[1] - gap[0], default=None)
            away_s = (min(away[1], back_us) - away[0]) / SECOND_US if away else 0
            if away_s >= AWAY_S:
                self.report.add("comes back", Outcome.PASS, f"It was on after {away_s:.0f} s away.")
            if "comes back" not in self.report.open:
                break
            self.say(
                f"It was out of range for {max(away_s, 0):.0f} s, and {AWAY_S} s are needed. Go "
                "further, or stay longer."
            )
        self.report.skip(f"It was not out of range for {AWAY_S} s.", "comes back")
        return away

    async def no_pulse(self) -> None:
        minutes = NO_PULSE_S // 60
        if not await self.ask(
            f"A Verity Sense or an OH1 may power off without a pulse. To try that, which takes "
            f"{minutes} minutes, lay it on the desk, lights up"
        ):
            return self.report.skip(SKIPPED, "stays on")
        await self.bench.pause(NO_PULSE_S)
        is_on = await self.find()
        fact = f"It is {'on' if is_on else 'off'} after {minutes} minutes without a pulse."
        remedy = "Update its firmware and leave `sdk_mode` on, or have it worn on the skin."
        return self.report.judge("stays on", is_on, fact, remedy)

    def _judge_gravity(self, first: int) -> None:
        acc_g = self.bench.acc_g(first)
        if not measures.is_still(acc_g):
            return self.report.skip("It did not lie still.", "gravity")
        if len(gyro_dps := self.bench.gyro_dps(first)):
            self._bias_dps = np.median(gyro_dps, axis=0)
        size_g = np.linalg.norm(acc_g.mean(axis=0))
        is_right = abs(size_g - 1) <= GRAVITY_ERROR_G
        return self.report.judge(
            "gravity", is_right, f"At rest it reads {size_g:.2f} g.", SEND_FILE
        )

    async def _battery(self) -> None:
        try:
            firmware = clip(await self.bench.driver.firmware() or "")[:40] or "unknown"
            percent = await self.bench.driver.battery_percent()
        except FAILURES:
            firmware, percent = "unknown", None
        if percent is None:
            fact = f"Its firmware ({firmware}) tells no charge, so nobody is warned of a low one."
            return self.report.fail("battery", f"{fact} Charge or replace it by the calendar.")
        fact = f"It is at {percent}%, with firmware {firmware}."
        return self.report.judge(
            "battery", percent > LOW_BATTERY_PERCENT, fact, "Charge or replace the battery."
        )

    async def _posture(self, instruction: str, earlier: list[Posture]) -> Posture | None:
        for attempt in range(1, TRIES + 1):
            if not await self.ask(f"{instruction}. Keep it still for three seconds"):
                break
            acc_g = await self._next_second()
            axis = measures.upward_axis(acc_g.mean(axis=0)) if len(acc_g) else None
            if not len(acc_g):
                self.say(f"No data came. {STAY_CLOSE}")
            elif not measures.is_still(acc_g):
                self.say("It moved. Rest it against something.")
            elif axis is None:
                self.say("It is tilted. Hold one of its sides level.")
            elif any(axis[-1] == posture.axis[-1] for posture in earlier):
                self.say("It lies along the same axis as before. Give it a quarter turn.")
            elif (
                attempt == 1
                and len(earlier) == 2
                and not measures.is_right_handed(earlier[0].axis, axis, earlier[1].axis)
            ):
                self.say("That seems to be the wearer's other side.")
            else:
                return Posture(axis, acc_g.mean(axis=0), len(self.bench.frames), self.bench.links)
        return None

    async def _next_second(self) -> Values:
        """A frame may hold seconds from before the key was pressed, so the first is let go."""
        bench, first, count = self.bench, len(self.bench.frames), round(self.bench.agreed.rate_hz)
        is_there = await bench.until(lambda: len(bench.acc_g(first + 1)) >= 2 * count, FIND_S)
        return bench.acc_g(first + 1)[count : 2 * count * is_there]

    def _judge_gyroscope(self, postures: list[Posture]) -> None:
        bench, errors_deg = self.bench, []
        if postures[0].link != postures[-1].link:
            return self.report.skip("The link dropped between the postures.", "gyroscope")
        for before, after in pairwise(postures):
            if not len(gyro_dps := bench.gyro_dps(before.frame, after.frame)):
                remedy = "Set `gyroscope = false`, or use another model."
                return self.report.fail("gyroscope", f"It sends no rotation. {remedy}")
            rate_hz = bench.agreed.gyro_rate_hz or bench.agreed.rate_hz
            due_g = measures.turned(before.gravity_g, gyro_dps - self._bias_dps, rate_hz)
            errors_deg.append(measures.angle_deg(due_g, after.gravity_g))
        fact = f"It followed the quarter turns to within {max(errors_deg):.0f} degrees."
        is_right = max(errors_deg) <= measures.MAX_TILT_DEG
        return self.report.judge("gyroscope", is_right, fact, SEND_FILE)
