"""Types for what requests send, bounded so that every store and calendar can hold it."""

from datetime import UTC, date, datetime, timedelta
from functools import cache
from typing import Annotated
from zoneinfo import available_timezones

from fastapi import Path, Query
from pydantic import AfterValidator, AwareDatetime, BaseModel, BeforeValidator, ConfigDict, Field

from bodyhub_cloud.core.errors import InvalidError
from bodyhub_cloud.core.text import MAX_NAME_LENGTH, is_plain_text
from bodyhub_shared.topics import ID_PATTERN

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
    return value.astimezone(UTC) if value.tzinfo else value


def _check_line(value: str) -> str:
    if not is_plain_text(value):
        raise ValueError("Use one line, without control characters")
    return value


@cache
def time_zones() -> list[str]:
    return sorted(available_timezones() - {"localtime", "Factory"})


def _check_zone(value: str) -> str:
    if value not in time_zones():
        raise ValueError("Use a name such as Europe/Lisbon")
    return value


TimeZone = Annotated[str, AfterValidator(_check_zone), Field(examples=["Europe/Lisbon"])]
Date = Annotated[date, AfterValidator(_check_date)]
Moment = Annotated[AwareDatetime, AfterValidator(_check_moment)]
UtcMoment = Annotated[
    datetime, AfterValidator(lambda value: _check_moment(value.replace(tzinfo=value.tzinfo or UTC)))
]
LocalMoment = Annotated[
    datetime,
    AfterValidator(_check_moment),
    Field(description="A time without an offset is in the patient's zone."),
]
Line = Annotated[str, Field(max_length=MAX_NAME_LENGTH), AfterValidator(_check_line)]
RowNumber = Annotated[int, Field(ge=0, lt=2**31)]
RowId = Annotated[int, Path(ge=0, lt=2**31)]
FirstDate = Annotated[Date | None, Query(description="The first local date to include.")]
LastDate = Annotated[Date | None, Query(description="The last local date to include.")]
PageNumber = Annotated[int, Query(ge=1, le=10**6)]
GatewayId = Annotated[str, Path(pattern=rf"^{ID_PATTERN}$")]
OfGateway = Annotated[
    str | None, Query(pattern=rf"^{ID_PATTERN}$", description="Only this gateway's.")
]
GatewayWords = Annotated[
    str, Query(max_length=200, description="Words in an id, label, version, make or open alert.")
]


def blank_as_none(value: object) -> object:
    """For a query parameter that a page's form may send empty."""
    return value or None


OptionalDate = Annotated[Date | None, BeforeValidator(blank_as_none)]


def date_range(
    first: date | None, last: date | None, default_last: date, default_days: int
) -> tuple[date, date]:
    last = last or max(default_last, first or default_last)
    first = first or last - timedelta(default_days - 1)
    if first > last:
        raise InvalidError("The range ends before it starts", "Swap its dates.")
    return first, last
