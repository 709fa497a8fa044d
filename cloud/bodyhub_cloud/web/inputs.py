"""Types for what requests send, bounded so that every store and calendar can hold it."""

from datetime import UTC, date, datetime
from typing import Annotated

from fastapi import Path
from pydantic import AfterValidator, AwareDatetime, BaseModel, ConfigDict, Field

from bodyhub_cloud.storage.patients import MAX_NAME_LENGTH, is_plain_text

FIRST_DATE, LAST_DATE = date(1971, 1, 1), date(2198, 12, 31)


class Input(BaseModel):
    """A request's body. A misspelt field is an error, not a silent default."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


def _check_date(value: date) -> date:
    if not FIRST_DATE <= value <= LAST_DATE:
        raise ValueError(f"Use a year from {FIRST_DATE.year} to {LAST_DATE.year}")
    return value


def _check_moment(value: datetime) -> datetime:
    if not 1970 <= value.year <= LAST_DATE.year:
        raise ValueError(f"Use a year from 1970 to {LAST_DATE.year}")
    return value.astimezone(UTC)


def _check_line(value: str) -> str:
    if not is_plain_text(value):
        raise ValueError("Use one line, without control characters")
    return value


Date = Annotated[date, AfterValidator(_check_date)]
Moment = Annotated[AwareDatetime, AfterValidator(_check_moment)]
Line = Annotated[str, Field(max_length=MAX_NAME_LENGTH), AfterValidator(_check_line)]
RowId = Annotated[int, Path(ge=0, lt=2**31)]
