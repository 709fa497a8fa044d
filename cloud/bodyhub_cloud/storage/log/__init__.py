"""The activity log: each patient's epochs, minutes and days. One contract, two stores."""

from collections.abc import Mapping
from enum import Enum
from typing import Protocol

import numpy as np

from bodyhub_cloud.analysis import log_rows
from bodyhub_cloud.analysis.log_rows import Rows
from bodyhub_cloud.core.clock import FOREVER_US

FORMAT_VERSION = 1


class Series(Enum):
    EPOCHS = "epochs"
    MINUTES = "minutes"
    DAYS = "days"  # a row's time is midnight UTC of the patient's local date

    @property
    def dtype(self) -> np.dtype[np.void]:
        return {"epochs": log_rows.EPOCH, "minutes": log_rows.MINUTE, "days": log_rows.DAY}[
            self.value
        ]


class ActivityLog(Protocol):
    """Spans include their start and not their end.

    A fault that any request would meet raises StoreUnavailableError, and one of this request's
    own, StoreRefusedError.
    """

    def require_supported(self) -> None:
        """Raise UnsupportedStoreError for the wrong kind of server. One that is down passes."""

    def prepare(self) -> None:
        """Create or upgrade the store, and apply the retention settings. Safe to repeat."""

    def check(self) -> None:
        """Raise unless the store can be read and has a format that this release knows."""

    def write(self, series: Series, rows: Mapping[str, Rows], time_us: int | None = None) -> None:
        """Store rows by patient id, each wholly replacing any row with the same time.

        Rows that are past their retention, or within an hour of it, may be left out. Their age is
        judged at `time_us`, or else now.
        """

    def read(
        self, series: Series, patient_id: str, start_us: int = 0, end_us: int = FOREVER_US
    ) -> Rows:
        """A patient's rows in time order."""

    def first(self, series: Series, patient_id: str, start_us: int, end_us: int) -> Rows:
        """The patient's first row in a span, if there is one."""

    def latest(self, series: Series, patient_id: str, count: int) -> Rows:
        """A patient's last rows in time order."""

    def delete(
        self, series: Series, patient_id: str, start_us: int = 0, end_us: int = FOREVER_US
    ) -> None:
        """Remove a patient's rows. It is slow on InfluxDB, so it serves only corrections."""

    def expire(self, time_us: int) -> None:
        """Remove what is past its retention, where the store does not do so itself."""

    def close(self) -> None: ...
