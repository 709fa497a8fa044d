"""What a route is given: the stores, the settings and the caller."""

from collections.abc import Collection
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Annotated

from fastapi import Depends, Request
from sqlalchemy import Connection

from bodyhub_cloud.analysis.recognition import Recogniser
from bodyhub_cloud.clinic.accounts import audit
from bodyhub_cloud.clinic.accounts.caller import Caller
from bodyhub_cloud.core.settings import Settings
from bodyhub_cloud.storage.stores import Stores
from bodyhub_cloud.web.http import dry_runs

SAFE_METHODS = frozenset({"GET", "HEAD"})
_NOT_SUBJECTS = ("patient_id", "day")  # the first has its own column; the second is clinical


@dataclass(frozen=True)
class Context:
    request: Request
    stores: Stores
    settings: Settings
    caller: Caller
    action: str  # the route's name, for the audit log
    dry_run: bool = False

    def read(self) -> AbstractContextManager[Connection]:
        return self.stores.database.read()

    def write(self) -> AbstractContextManager[Connection]:
        """In a dry run the route ends with this block, and nothing is committed."""
        return dry_runs.transaction(self.stores) if self.dry_run else self.stores.database.write()

    @property
    def recogniser(self) -> Recogniser:
        """For what the models say about themselves."""
        recogniser: Recogniser = self.request.app.state.recogniser
        return recogniser

    @property
    def act(self) -> audit.Act:
        change = self.request.method not in SAFE_METHODS and not self.dry_run
        action = f"dry_run_of_{self.action}" if self.dry_run else self.action
        parameters = self.request.path_params
        ids = [str(parameters[name]) for name in parameters if name not in _NOT_SUBJECTS]
        subject = ascii(" ".join(ids))[1:-1][:100] or None
        username, token_id = self.caller.user.username, self.caller.token_id
        return audit.Act(username, action, change, token_id, subject=subject)

    def audit_reading(self, patient_ids: Collection[str], *, refused: bool = False) -> None:
        """Record that these patients were shown. A route with {patient_id} need not call it.

        Call it outside any transaction.
        """
        act = self.act._replace(outcome=audit.Outcome.REFUSED) if refused else self.act
        with self.read() as db:
            news = audit.not_lately_recorded(db, act, patient_ids)
        if news:
            with self.stores.database.write() as db:
                audit.record_each(db, act, news)

    def audit_target(
        self, db: Connection, *, patient_id: str | None = None, subject: str | None = None
    ) -> None:
        """Name what a change concerned, where its path does not, as when it creates something."""
        if not self.dry_run:
            audit.set_target(db, self.request.state.audit_entry_id, patient_id, subject)


async def _context(request: Request) -> Context:
    context: Context = request.state.context
    return context


Ctx = Annotated[Context, Depends(_context)]
