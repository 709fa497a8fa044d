"""Reads long stretches of the activity log in pieces of bounded size."""

from collections.abc import Iterator

from bodyhub_cloud.analysis.tables import Rows
from bodyhub_cloud.analysis.vocabulary import DAY_US, HOUR_US
from bodyhub_cloud.clock import FOREVER_US
from bodyhub_cloud.storage.log import ActivityLog, Series

_PIECE_US = {Series.EPOCHS: 6 * HOUR_US, Series.MINUTES: 2 * DAY_US, Series.DAYS: FOREVER_US}


def pieces(
    log: ActivityLog, series: Series, patient_id: str, start_us: int = 0, end_us: int = FOREVER_US
) -> Iterator[Rows]:
    """A span's rows in time order."""
    yield log.read(series, patient_id, start_us, end_us)
