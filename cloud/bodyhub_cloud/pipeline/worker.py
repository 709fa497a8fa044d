"""Runs one task: the pending spans that the dispatcher leased to it."""

import logging
from collections import defaultdict
from collections.abc import Sequence

from sqlalchemy import Connection

from bodyhub_cloud.analysis.recognition import Recogniser
from bodyhub_cloud.core.clock import now_us
from bodyhub_cloud.core.errors import StoreUnavailableError
from bodyhub_cloud.core.settings import Settings
from bodyhub_cloud.observability import metrics
from bodyhub_cloud.pipeline.stages import analysing, clearing, reviewing, rolling_up
from bodyhub_cloud.storage.stores import Stores
from bodyhub_cloud.storage.work import pending
from bodyhub_cloud.storage.work.pending import Stage, Work
from bodyhub_shared.samples import SECOND_US

_OUTAGE_DELAY_US = 2 * SECOND_US
_LONGEST_REVIEW_DELAYS = 10
_logger = logging.getLogger(__name__)


class Worker:
    def __init__(self, stores: Stores, recogniser: Recogniser, settings: Settings) -> None:
        self._stores = stores
        self._recogniser = recogniser
        self._settings = settings

    def run(self, task: str) -> list[Work]:
        """Do a task's spans, and return those that failed. None stops being pending unless done."""
        database = self._stores.database
        with database.write() as db:
            works = pending.start(db, task, int(self._settings.task_lease_s * SECOND_US))
        if not works:
            return []
        try:
            follow_ups, failed = self._do_in_isolation(works)
        except StoreUnavailableError as error:
            _logger.warning("A task is put off. %s", error)
            with database.write() as db:
                pending.finish(db, task)
                again = [work._replace(attempts=work.attempts - 1) for work in works]
                pending.add(db, again, delay_us=_OUTAGE_DELAY_US)
            return []
        with database.write() as db:
            if not pending.finish(db, task):
                # The lease ran out, so these results may have overwritten a later task's.
                pending.add(db, works)
            pending.retry(db, failed)
            self._follow_up(db, works, follow_ups)
        _count(works, failed)
        return failed

    def _follow_up(self, db: Connection, done: Sequence[Work], follow_ups: Sequence[Work]) -> None:
        live = {work.patient_id for work in done if work.live}
        reviews = [
            work._replace(live=work.patient_id in live)
            for work in follow_ups
            if work.stage == Stage.REVIEW
        ]
        delay_us = int(self._settings.review_delay_s * SECOND_US)
        pending.add(db, reviews, delay_us=delay_us)
        if filling := {work.patient_id for work in reviews if not work.live}:
            pending.put_off_reviews(db, filling, delay_us, _LONGEST_REVIEW_DELAYS * delay_us)
        pending.add(db, [work for work in follow_ups if work.stage != Stage.REVIEW])

    def _do_in_isolation(self, works: Sequence[Work]) -> tuple[list[Work], list[Work]]:
        """The work that follows, and the spans that failed, found by halving a failed group."""
        try:
            return self._do(works), []
        except StoreUnavailableError:
            raise
        except Exception:
            if len(works) == 1:
                _logger.exception("A span failed", extra={"stage": works[0].stage})
                return [], list(works)
        middle = len(works) // 2
        first, second = self._do_in_isolation(works[:middle]), self._do_in_isolation(works[middle:])
        return first[0] + second[0], first[1] + second[1]

    def _do(self, works: Sequence[Work]) -> list[Work]:
        follow_ups: list[Work] = []
        to_analyse, to_review, to_roll_up = [], defaultdict(list), defaultdict(list)
        for work in works:
            if work.stage == Stage.CLEAR:
                follow_ups += clearing.clear(self._stores, work)
            elif work.stage == Stage.ANALYSE:
                to_analyse.append(work)
            elif work.is_wide:
                stretches = rolling_up.logged_stretches(
                    self._stores.log, work.patient_id, work.span
                )
                follow_ups += [
                    Work(work.patient_id, work.stage, *s, work.marked_us) for s in stretches
                ]
            else:
                to_roll_up[work.patient_id].append(work.span)
                if work.stage == Stage.REVIEW:
                    to_review[work.patient_id].append(work.span)
        if to_analyse:
            follow_ups += analysing.analyse_spans(self._stores, self._recogniser, to_analyse)
        if to_review:
            reviewing.review_wear(self._stores.database, to_review)
        if to_roll_up:
            rolling_up.roll_up(self._stores, to_roll_up)
        return follow_ups


def _count(works: Sequence[Work], failed: Sequence[Work]) -> None:
    metrics.worker.spans.labels("done").inc(len(works) - len(failed))
    metrics.worker.spans.labels("failed").inc(len(failed))
    for work in set(works) - set(failed):
        if work.stage == Stage.ANALYSE:
            metrics.worker.delay_seconds.observe((now_us() - work.marked_us) / SECOND_US)
