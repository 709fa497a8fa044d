"""One check from start to end, however it ends."""

import asyncio
import logging
import tempfile
from pathlib import Path
from typing import Protocol

from bodyhub_gateway.check import outing
from bodyhub_gateway.check.bench import Bench, Connector
from bodyhub_gateway.check.desk import Desk
from bodyhub_gateway.check.logs import LOGS
from bodyhub_gateway.check.report import Report
from bodyhub_gateway.check.tape import Sleep, Tape, Taper
from bodyhub_gateway.clock import HostClock
from bodyhub_gateway.config import WearableConfig

LONGEST_S = 3600  # all is kept in memory, so a check that is forgotten has to end

log = logging.getLogger(__name__)


class Installer(Protocol):
    stop: asyncio.Event  # as by Ctrl-C

    def say(self, text: str) -> None: ...

    async def ask(self, instruction: str) -> bool:
        """True once it has been followed, and False if it is skipped."""


async def run_check(
    tape: Tape,
    radio: Connector,
    clock: HostClock,
    installer: Installer,
    sleep: Sleep = asyncio.sleep,
) -> None:
    """Try the sensor that a blank tape names, and fill in the tape's events and verdicts."""
    taper = Taper(tape, clock, sleep)
    report = Report(_names(tape.sensor), installer.say)
    tape.verdicts = report.verdicts

    async def ask(instruction: str) -> bool:
        taper.note("ask")
        is_followed = await installer.ask(instruction)
        taper.note("go" if is_followed else "skip")
        return is_followed

    desk = Desk(Bench(tape.sensor, radio, clock, taper), report, installer.say, ask)
    with tempfile.TemporaryDirectory() as folder:
        memory = outing.Outing(desk, taper, Path(folder)) if tape.sensor.make in LOGS else None
        work = (desk.bench.run(), _steps(tape, desk, memory), installer.stop.wait())
        tasks = link, steps, stop = [asyncio.create_task(one) for one in work]
        try:
            done, _ = await asyncio.wait(
                tasks, timeout=LONGEST_S, return_when=asyncio.FIRST_COMPLETED
            )
            if not done - {stop}:
                taper.note("stop")
            for error in filter(None, (task.exception() for task in done)):
                log.error("The check failed unexpectedly.", exc_info=error)
                for name in report.open[:1]:
                    report.fail(name, f"The check failed with {type(error).__name__}. Report that.")
            await _cancel(steps)
            report.skip("The check was ended before this.", *report.open)
            if memory:
                await memory.restore()
        finally:
            await _cancel(link, steps, stop)


def _names(sensor: WearableConfig) -> list[str]:
    names = ["stream", "rate", "gravity", "battery", "axes", *["gyroscope"] * sensor.gyroscope]
    names += ["comes back", *["stays on"] * (sensor.make == "polar")]
    if sensor.make in LOGS:
        return [*names, *outing.NAMES, *LOGS[sensor.make].DETAILS]
    return [*names, "log", "fetch"]


async def _steps(tape: Tape, desk: Desk, memory: outing.Outing | None) -> None:
    if not await desk.connect():
        desk.report.skip("It did not stream.", *desk.report.open)
        return
    if memory:
        await memory.inspect(tape.may_erase)
    else:
        reason = "This make only streams, so time out of range is not recorded."
        desk.report.skip(reason, "log", "fetch")
    await desk.stream()
    await desk.axes(tape.sensor.axes if tape.is_configured else None)
    if memory:
        await memory.arm(tape.sensor.logging or not tape.is_configured)
    await (memory or desk).walk()
    if "stays on" in desk.report.open:
        await desk.no_pulse()


async def _cancel(*tasks: asyncio.Task[object]) -> None:
    for task in tasks:
        task.cancel()
    await asyncio.wait(tasks)
