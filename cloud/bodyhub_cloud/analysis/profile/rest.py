"""The main rest of a night. It is time spent lying or reclining, which is not the same as sleep.

A leg sensor takes lying on the back for sitting, and a trunk sensor a night in a recliner. So
sitting can be rest too, where the hour and the wearer's stillness speak for it.
"""

from datetime import date, timedelta
from typing import NamedTuple

import numpy as np

from bodyhub_cloud.analysis.arrays import stretches
from bodyhub_cloud.analysis.log_rows import Floats, Ints, Mask, Rows, between
from bodyhub_cloud.analysis.vocabulary import Activity, Site
from bodyhub_cloud.core.clock import HOUR_US, MINUTE_US
from bodyhub_cloud.core.local_days import local_time_us
from bodyhub_cloud.core.spans import Span

USUAL_RISING_HOUR, USUAL_BEDTIME_HOUR = 7, 23
STIR_US = 5 * MINUTE_US  # turning over does not end a spell, but getting up does
UP_GAIT_S, UP_STANDING_S = 15, 30  # within a minute; only a leg can be trusted about standing
SHORTEST_SPELL_MINUTES = 30  # GGIR drops spells up to this long,
LONGEST_BREAK_US = 60 * MINUTE_US  # and bridges breaks shorter than this
HOURLY_MINUTES = 75  # shorter spells in a row, with getting up between them, are a day's
SHORTEST_REST_MINUTES = 120
SHORTEST_SEATED_REST_MINUTES = 240  # as ActiPASS, where lying may pass for sitting
DAY_SLEEP_MINUTES = 300  # lying for so long is a rest even if the night was not seen
LONGEST_REST_US = 14 * HOUR_US  # a longer one has no ends to be seen
NIGHT_MARGIN_US = 6 * HOUR_US  # how far a rest may reach beyond noon
ASLEEP_STIR_SHARE = 0.1  # of the minutes; twice as many by day make stillness a sign of rest


class Rest(NamedTuple):
    start_us: int
    end_us: int
    resting_s: int  # without the breaks


def find_rest(minutes: Rows, morning: date, zone: str) -> Rest | None:
    """The longest rest whose middle lies between noon of the day before and noon of this one."""
    evening = morning - timedelta(1)
    first_us, last_us = (local_time_us(day, 12, zone) for day in (evening, morning))
    minutes = between(minutes, first_us - NIGHT_MARGIN_US, last_us + NIGHT_MARGIN_US)
    night = _Night(
        minutes,
        (
            local_time_us(evening, USUAL_BEDTIME_HOUR, zone),
            local_time_us(morning, USUAL_RISING_HOUR, zone),
        ),
    )
    found = [
        rest
        for rows in night.blocks()
        if (rest := night.rest_in(rows))
        and first_us <= (rest.start_us + rest.end_us) // 2 < last_us
    ]
    return max(found, key=lambda rest: rest.resting_s, default=None)


class _Night:
    """The minutes around a night, whose `usual` hours decide what the signal leaves open."""

    def __init__(self, minutes: Rows, usual: Span) -> None:
        self.time_us = minutes["time_us"].copy()
        self.at_night = (self.time_us >= usual[0]) & (self.time_us < usual[1])
        self.seen = 2 * int(minutes["wear_s"][self.at_night].sum()) * 10**6 >= usual[1] - usual[0]
        self.on_leg = (minutes["site"] == Site.THIGH.value) | (minutes["site"] == Site.ANKLE.value)
        on_foot_s = minutes["gait_s"] + minutes["standing_s"] * self.on_leg
        self.up = (minutes["gait_s"] >= UP_GAIT_S) | (on_foot_s >= UP_STANDING_S)
        self.lying = (minutes["activity"] == Activity.LYING.value) & ~self.up
        self.seated = (minutes["activity"] == Activity.SITTING.value) & ~self.up
        self.stillness = self._stillness(minutes["mad_mg"])

    def blocks(self) -> list[Ints]:
        """The rows of each series of spells that only short breaks part."""
        # A trunk that lay down for the night was not sitting by the sensor's mistake.
        doubtful = self.on_leg | (self.lying[self.at_night].sum() < SHORTEST_REST_MINUTES)
        seated_odds = np.where(self.at_night & doubtful, 1, -1) + self.stillness
        odds = np.where(self.lying, 1, seated_odds)
        down = np.flatnonzero(self.lying | self.seated)
        if not len(down):
            return []
        ups = self.up.cumsum()
        unbroken = (np.diff(self.time_us[down]) <= MINUTE_US + STIR_US) & (np.diff(ups[down]) == 0)
        spells = [down[first:end] for first, end in stretches(down >= 0, unbroken)]
        spells = [spell for spell in spells if len(spell) > SHORTEST_SPELL_MINUTES]
        short = [len(spell) < HOURLY_MINUTES and not self._abed(spell) for spell in spells]
        hourly = [
            short[index]
            and short[index + 1]
            and self._near(spells[index], spells[index + 1])
            and ups[spells[index + 1][0]] > ups[spells[index][-1]]
            for index in range(len(spells) - 1)
        ]
        blocks: list[Ints] = []
        for index, spell in enumerate(spells):
            if not any(hourly[max(index - 1, 0) : index + 1]):
                for part in self._restful(spell, odds[spell]):
                    joins = blocks and self._near(blocks[-1], part)
                    blocks.append(np.append(blocks.pop(), part) if joins else part)
        return blocks

    def rest_in(self, rows: Ints) -> Rest | None:
        if self.time_us[rows[-1]] - self.time_us[rows[0]] >= LONGEST_REST_US:
            rows = rows[self.at_night[rows]]
        lying, at_night = self.lying[rows].sum(), self.at_night[rows].sum()
        if lying >= SHORTEST_REST_MINUTES:
            enough = self.seen or at_night >= SHORTEST_REST_MINUTES or lying >= DAY_SLEEP_MINUTES
        else:
            enough = (
                len(rows) >= SHORTEST_SEATED_REST_MINUTES
                and at_night >= SHORTEST_REST_MINUTES
                and (self.on_leg[rows].any() or self.stillness.any() or self.up[: rows[0]].any())
            )
        if not enough:
            return None
        start_us, last_us = self.time_us[rows[[0, -1]]].tolist()
        return Rest(start_us, last_us + MINUTE_US, 60 * len(rows))

    def _abed(self, spell: Ints) -> bool:
        """Whether it is mostly at night, and lying or as still as the night, however short."""
        return bool(
            self.at_night[spell].mean() > 0.5
            and (self.lying[spell].mean() > 0.5 or self.stillness[spell].sum() > 0)
        )

    def _near(self, earlier: Ints, later: Ints) -> bool:
        break_us = self.time_us[later[0]] - self.time_us[earlier[-1]] - MINUTE_US
        return bool(break_us < LONGEST_BREAK_US)

    def _restful(self, spell: Ints, odds: Floats) -> list[Ints]:
        """The parts of a spell over which the odds of rest add up, in time order."""
        total = np.append(0, odds.cumsum())
        end = int((total - np.minimum.accumulate(total)).argmax())
        first = end - int(total[end::-1].argmin())
        if end - first <= SHORTEST_SPELL_MINUTES:
            return []
        return [
            *self._restful(spell[:first], odds[:first]),
            spell[first:end],
            *self._restful(spell[end:], odds[end:]),
        ]

    def _stillness(self, mad_mg: Floats) -> Floats:
        """Twice the log-odds that each minute's movement is this night's, and not a day's sitting.

        They are zero if the wearer sits no less still by day, as far as the sensor can tell.
        """
        known: Mask = ~np.isnan(mad_mg)
        by_night = (self.lying | self.seated) & self.at_night & known
        by_day = self.seated & ~self.at_night & known
        if min(by_night.sum(), by_day.sum()) > SHORTEST_SPELL_MINUTES:
            stirs = mad_mg > 1.5 * np.median(mad_mg[by_night]) + 1
            if (share := min(stirs[by_day].mean(), 0.9)) >= 2 * ASLEEP_STIR_SHARE:
                ratio = np.where(
                    stirs, ASLEEP_STIR_SHARE / share, (1 - ASLEEP_STIR_SHARE) / (1 - share)
                )
                return np.asarray(2 * np.log(ratio))
        return np.zeros(len(mad_mg))
