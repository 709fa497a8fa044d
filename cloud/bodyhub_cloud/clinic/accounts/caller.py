"""The person or program behind a request."""

from dataclasses import dataclass

from bodyhub_cloud.clinic.accounts.roles import Scope
from bodyhub_cloud.clinic.accounts.users import User


@dataclass(frozen=True, slots=True)
class Caller:
    user: User
    scopes: frozenset[Scope]  # never more than the role holds now
    token_id: str | None = None  # None in a browser's session

    def may(self, scope: Scope | str) -> bool:
        return Scope(scope) in self.scopes
