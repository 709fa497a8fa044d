"""The steps for a sensor that logs. The gateway's own backfill does the work, and is watched."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack, suppress
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from bodyhub_gateway.backfill.fetcher import MEMORIES, WORTH_A_FETCH_US, Backfill
from bodyhub_gateway.backfill.memory import Memory, NoMemoryError
from bodyhub_gateway.check import measures
from bodyhub_gateway.check.bench import FAILURES
from bodyhub_gateway.check.desk import SEND_FILE, Desk
from bodyhub_gateway.check.logs import LOGS, MetaMotionLogs, MovesenseLogs, Scratch, Transfer, Watch
from bodyhub_gateway.check.report import Outcome
from bodyhub_gateway.check.tape import Taper
from bodyhub_gateway.errors import SensorError
from bodyhub_gateway.sensors import Entry
from bodyhub_shared.samples import ACC_COUNTS_PER_G, SECOND_US, Run, Samples

NAMES = ("erase", "log", "fetch", "timing", "speed", "live", "no pause")
ERASE_S, ARM_S, FETCH_S, SHAKE_S, RESTORE_S = 30, 150, 180, 8, 20
MAX_MISSING_US = 2 * SECOND_US
MAX_LAG_US = 50_000
OUTING_H = 8
_MAX_DEVIATION = 0.1  # of the number of samples; the vendor's own test log lacks 5%
_MAX_HELD_UP_US = 2 * SECOND_US
_NOT_OURS = (
    "It is logging, or holds a log, which may be a patient's. Let the gateway that it belongs to "
    "run until `status` shows nothing to fetch. Then run this again with --erase."
)
_NOT_PUT_BACK = (
    "It may hold the check's samples, which a gateway would take for its wearer's. Bring it near, "
    "and run this again with --erase."
)


class Outing:
    def __init__(self, desk: Desk, taper: Taper, folder: Path) -> None:
        self._desk, self._bench, self._report, self._taper = desk, desk.bench, desk.report, taper
        self._logs = LOGS[self._bench.config.make]
        self._names = (*NAMES, *self._logs.DETAILS)
        self._scratch = Scratch(folder, self._bench.clock)
        self._turn = asyncio.Lock()
        self._backfill = Backfill(self._bench.config, self._bench.clock, self._scratch, self._turn)
        self._watch = Watch(self._backfill)
        self._was_logging = self._is_ours = False
        self._is_idle = False  # known not to be logging
        taper.withholds = self._logs.carries_log

    async def inspect(self, may_erase: bool) -> None:
        """Only asks. A memory that is not known to be empty is taken to hold a patient's log."""
        try:
            self._was_logging = (await self._memory().state()).recording
            self._is_idle = not self._was_logging
            is_empty = self._is_idle and await self._logs.is_empty(self._bench.driver)
        except NoMemoryError as error:
            self._is_idle = True
            return self._report.skip(str(error), *self._names)
        except FAILURES as error:
            if not may_erase:
                self._report.fail("log", f"Its memory is left alone: {_explain(error)}")
            is_empty = False
        if not (is_empty or may_erase):
            self._report.skip(_NOT_OURS, "erase")
            self._report.skip("Its memory was left alone.", *self._names)
        return None

    async def arm(self, is_turned_on: bool) -> None:
        bench, report, backfill = self._bench, self._report, self._backfill
        if "erase" not in report.open:
            return
        self._desk.say("Trying its memory, for about a minute...")
        try:
            await self._desk.find()
            self._is_ours = True
            await _twice(self._clear_when_steady)
        except FAILURES as error:
            report.fail("erase", _explain(error))
            report.skip("Its memory could not be emptied.", *self._names)
            return
        report.add("erase", Outcome.PASS, "Its memory is empty.")
        self._taper.withholds = lambda _: False
        bench.backfill, self._is_idle = backfill, False
        bench.driver.link.fail()  # the backfill begins with a link
        ledger = backfill.journal.ledger

        def works() -> bool:
            return bool(ledger.erasures and ledger.proven and ledger.recording)

        await bench.until(lambda: works() or not backfill.has_memory, ARM_S)
        if works():
            hours = (ledger.capacity_us or 0) / SECOND_US / 3600
            hint = "" if is_turned_on else "The gateway uses that only with `logging = true`."
            fact = f"It logs while it streams, and should hold {hours:.1f} h. {hint}"
            report.add("log", Outcome.PASS, fact)
            entries = hours * 3600 * bench.agreed.rate_hz * 2
            is_known = np.isclose(entries, MetaMotionLogs.KNOWN_ENTRIES, rtol=0.1).any()
            remedy = (
                "That is neither an R's nor an S's, so the warning of a full memory may be late."
            )
            report.judge(
                "capacity", is_known, f"It claims room for {entries:,.0f} entries.", remedy
            )
            return
        if not backfill.has_memory:
            report.fail("log", "The gateway cannot read its log. Of Movesenses, use a Flash.")
        report.fail(
            "log",
            str(backfill.problem or f"The gateway did not get as far as erasing. {SEND_FILE}"),
        )
        report.skip("It does not log.", *self._names)
        await bench.end_backfill()
        with suppress(*FAILURES):  # or its logging may spoil the next step
            await _twice(self._clear_when_steady)

    async def walk(self) -> None:
        """Movement either side of the absence is what the log and the stream are compared by."""
        report, start_us = self._report, self._bench.clock.boot_us()
        async with AsyncExitStack() as stack:
            if is_logging := "fetch" in report.open:
                await stack.enter_async_context(self._turn)  # no fetch from the edge of the range
                await self._shake()
            away = await self._desk.walk()
            if not is_logging or not away or away[1] - away[0] < WORTH_A_FETCH_US + MAX_MISSING_US:
                return report.skip("There was no outing to fetch.", *self._names)
            await self._shake()
            self._watch.cuts_next_page = "page again" in self._names
        await self._fetch(*away)
        transfers = [one for one in self._watch.transfers if one.start_us > start_us]
        if (main := max(transfers, key=lambda one: one.samples, default=None)) and main.samples:
            self._judge_timing()
            self._judge_transfer(main)
            self._judge_details(main)
        return report.skip("Nothing was fetched.", *self._names)

    async def restore(self) -> None:
        """Leave it logging or not, as it was found, and without the check's own samples."""
        bench = self._bench
        await bench.end_backfill()
        if self._is_ours:
            self._desk.say("Putting its memory back as it was...")
            try:
                await _twice(self._put_back)
            except FAILURES as error:
                self._desk.say(f"That failed: {_explain(error)} {_NOT_PUT_BACK}")
        if self._is_idle and bench.is_linked:  # so its accelerometer may be powered down
            bench.driver.config = replace(bench.config, logging=False)

    async def _put_back(self) -> None:
        try:
            await self._clear_when_steady()
        finally:
            if self._was_logging:
                self._is_idle, memory = False, self._memory()
                with suppress(SensorError):
                    await memory.state()
                await memory.record()

    def _memory(self) -> Memory:
        return MEMORIES[self._bench.config.make](self._bench.driver, self._scratch)

    async def _clear_when_steady(self) -> None:
        """It ends the logging, so it waits for a link that is not about to drop."""
        bench, start_us = self._bench, self._bench.clock.boot_us()
        await bench.until(lambda: bench.is_linked and len(bench.arrivals(start_us)) > 3, RESTORE_S)
        driver = bench.driver
        await self._logs.clear(driver)
        for _ in range(ERASE_S // 2):
            if await self._logs.is_empty(driver):
                self._is_idle = True
                return
            await bench.pause(2)
        raise SensorError("Its memory is not empty after an erasure", SEND_FILE)

    async def _shake(self) -> None:
        if await self._desk.ask(f"Get ready to wave the sensor about for {SHAKE_S} seconds"):
            self._desk.say("Wave it, unevenly...")
            await self._bench.pause(SHAKE_S)
            self._desk.say("Enough.")

    async def _fetch(self, start_us: int, end_us: int) -> None:
        bench, backfill, ledger = self._bench, self._backfill, self._backfill.journal.ledger
        self._desk.say("Fetching what it logged...")
        offset_us, away_s = bench.clock.offset_us or 0, (end_us - start_us) / SECOND_US
        start_us, end_us = start_us + offset_us, end_us + offset_us

        def is_done() -> bool:
            is_open = any(gap[0] < end_us and start_us < gap[1] for gap in ledger.gaps())
            return not (is_open or backfill.is_fetching) and ledger.held[-1][1] > end_us

        await bench.until(is_done, FETCH_S + 3 * away_s)
        await bench.end_backfill()
        bench.flush()
        spooled = _samples(self._scratch.entries + bench.streamed).between(start_us, end_us)
        missing_us = measures.missing_us(spooled.time_us, start_us, end_us)
        share = len(spooled) / (away_s * bench.agreed.rate_hz)
        if missing_us > MAX_MISSING_US:
            fact = f"{missing_us / SECOND_US:.0f} s of the {away_s:.0f} s away did not arrive."
            guess = "It stopped logging while away, or does not send its log."
            remedy = backfill.problem or f"{guess} {SEND_FILE}"
            return self._report.fail("fetch", f"{fact} {remedy}")
        size_g = np.median(np.linalg.norm(spooled.acc_g, axis=1))
        fact = f"The {away_s:.0f} s away arrived, with {share:.0%} of the samples due, around"
        is_sound = abs(share - 1) <= _MAX_DEVIATION and 0.7 < size_g < 1.4
        return self._report.judge("fetch", is_sound, f"{fact} {size_g:.1f} g.", SEND_FILE)

    def _judge_timing(self) -> None:
        fetched = measures.in_order(self._watch.dated)
        lags_us = measures.lags_us(fetched, _samples(self._bench.streamed))
        found_us = [abs(lag_us) for lag_us in lags_us if lag_us is not None]
        if not lags_us:
            self._report.skip("Log and stream share no movement. Wave it when asked.", "timing")
        elif 2 * len(found_us) <= len(lags_us):
            self._report.fail("timing", f"Log and stream differ, or are seconds apart. {SEND_FILE}")
        else:
            fact = f"Log and stream are up to {max(found_us) / 1000:.0f} ms apart."
            remedy = f"The limit is {MAX_LAG_US // 1000} ms. {SEND_FILE}"
            self._report.judge("timing", max(found_us) <= MAX_LAG_US, fact, remedy)

    def _judge_transfer(self, transfer: Transfer) -> None:
        took_us, rate_hz = transfer.end_us - transfer.start_us, self._bench.agreed.rate_hz
        took_s, logged_s = took_us / SECOND_US, transfer.samples / rate_hz
        fact = (
            f"{logged_s:.0f} s of log took {took_s:.1f} s, so an outing of {OUTING_H} h would take "
            f"{OUTING_H * 60 * took_s / logged_s:.0f} minutes."
        )
        remedy = "Lower `rate_hz`, or give it a Bluetooth adapter of its own."
        self._report.judge("speed", took_s < logged_s, fact, remedy)
        if took_us <= _MAX_HELD_UP_US:
            return self._report.skip("The fetch was too short to tell. Stay away longer.", "live")
        during_us = [
            us for us, _ in self._bench.arrivals(transfer.start_us) if us < transfer.end_us
        ]
        held_us = int(np.diff([transfer.start_us, *during_us, transfer.end_us]).max())
        fact = f"During the fetch its stream paused for up to {held_us / SECOND_US:.1f} s."
        remedy = "Live data will wait while an outing is fetched. A lower `rate_hz` shortens that."
        return self._report.judge("live", held_us <= _MAX_HELD_UP_US, fact, remedy)

    def _judge_details(self, transfer: Transfer) -> None:
        report = self._report
        if (came_again := self._watch.came_again) is not None:
            fact = f"A page that was not confirmed {'came again' if came_again else 'was lost'}."
            remedy = f"Each link that drops during a fetch will cost some seconds. {SEND_FILE}"
            report.judge("page again", came_again, fact, remedy)
        if any(map(self._logs.pauses, self._taper.written(transfer.start_us, transfer.end_us))):
            report.fail(
                "no pause",
                "It sends a log only while it does not log, so a wearer who leaves during a fetch "
                "is not recorded. Update its firmware.",
            )
        report.add("no pause", Outcome.PASS, "It sends its log while it logs.")
        if self._logs is not MovesenseLogs:
            return
        if reboots := sum(map(MovesenseLogs.reboots, self._taper.written(0, 2**62))):
            fact = f"Its memory needed {reboots} restarts, each of which costs some seconds."
            report.fail("no reboot", f"{fact} Update its firmware.")
        report.add("no reboot", Outcome.PASS, "Its memory works without a restart.")


async def _twice(action: Callable[[], Awaitable[None]]) -> None:
    """If need be, as the first try may restart the sensor or lose the link."""
    try:
        await action()
    except FAILURES:
        await action()


def _samples(entries: list[Entry]) -> Samples:
    runs = [one.content for one in entries if one.boot is None and isinstance(one.content, Run)]
    parts = [Samples(run.time_us, (run.acc_mg / ACC_COUNTS_PER_G).astype("f4")) for run in runs]
    return measures.in_order(parts)


def _explain(error: BaseException) -> str:
    if isinstance(error, SensorError):
        return f"{str(error).rstrip('.')}."
    return f"The link failed ({type(error).__name__}). Keep it beside the gateway."
