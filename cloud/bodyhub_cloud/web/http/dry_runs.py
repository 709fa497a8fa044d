"""`?dry_run=true`: a route makes its change, the stored days are counted, and all is taken back."""

from collections.abc import Iterator
from contextlib import contextmanager

from fastapi import Request
from pydantic import BaseModel, Field
from sqlalchemy import Connection

from bodyhub_cloud.clinic import impact
from bodyhub_cloud.core.errors import InvalidError
from bodyhub_cloud.storage.stores import Stores
from bodyhub_cloud.storage.work import pending

STATUS = 202  # no route that has a dry run answers so when it has acted


class Impact(BaseModel):
    """What a change would do to the patient's stored days. Each is counted once at most."""

    hidden_days: int = Field(
        description="Lose some or all of their data, until it is brought back."
    )
    changed_days: int = Field(description="Are worked out again.")
    kept_days: int = Field(description="Would be, but what that needs has expired.")
    erased_days: int = Field(description="Are deleted for good.")
    erased_hidden_days: int = Field(description="Likewise, though a correction had hidden them.")
    added_days: int = Field(description="Are new to the log, from a kit's data that was waiting.")
    text: str = Field(description="The same in words.")


class Ended(Exception):  # noqa: N818
    """Leaves the route when its transaction ends, so that nothing after that is done."""

    def __init__(self, effect: impact.Impact) -> None:
        self.answer = Impact(**effect._asdict(), text=str(effect))


def is_asked(request: Request, *, offered: bool) -> bool:
    """Whatever is unclear is refused, since the caller may count on nothing being changed."""
    values = {value.lower() for value in request.query_params.getlist("dry_run")}
    if values <= {"false"}:
        return False
    if values != {"true"}:
        raise InvalidError("The dry run is not valid", "Use dry_run=true, or leave it out.")
    if not offered:
        raise InvalidError("This route has no dry run", "See /api for those that have one.")
    return True


@contextmanager
def transaction(stores: Stores) -> Iterator[Connection]:
    with stores.database.trial() as db, pending.watching(db) as marks:
        yield db
        effect = impact.assess(db, stores.log, marks)
    raise Ended(effect)
