"""A page of the audit log. Reading its first page is itself recorded."""

from datetime import datetime
from typing import Annotated

from fastapi import Depends, Query
from pydantic import BaseModel, BeforeValidator, Field

from bodyhub_cloud.clinic.accounts import audit, users
from bodyhub_cloud.core.clock import to_datetime
from bodyhub_cloud.web.http.context import Context
from bodyhub_cloud.web.http.inputs import Line, blank_as_none
from bodyhub_cloud.web.http.paging import Page
from bodyhub_cloud.web.http.rendering import address_with

_Filter = Annotated[Line | None, BeforeValidator(blank_as_none)]


class AuditEntry(BaseModel):
    id: int
    time: datetime
    username: str
    token_id: str | None
    action: str = Field(description="The operation's id, or the name of a page.")
    change: bool
    outcome: audit.Outcome
    patient_id: str | None
    subject: str | None = Field(description="The id of what else it concerned.")

    @classmethod
    def of(cls, entry: audit.Entry) -> "AuditEntry":
        time = to_datetime(entry.time_us)
        return cls(id=entry.id, time=time, patient_id=entry.patient_id, **entry.act._asdict())


async def _search(
    patient_id: _Filter = None,
    username: _Filter = None,
    show: audit.Show = audit.Show.ALL,
    before: Annotated[int | None, Query(ge=0, lt=2**62, description="An entry's id.")] = None,
) -> audit.Search:
    return audit.Search(patient_id, username and users.normalise(username), show, before)


Search = Annotated[audit.Search, Depends(_search)]


def read_page(ctx: Context, search: audit.Search, limit: int) -> Page[AuditEntry]:
    with ctx.write() as db:
        entries = audit.find(db, search, limit + 1)
        if search.before_id is None:
            audit.record(db, ctx.act)
    following = address_with(ctx.request, before=entries[-2].id) if len(entries) > limit else None
    return Page(items=[AuditEntry.of(entry) for entry in entries[:limit]], next=following)
