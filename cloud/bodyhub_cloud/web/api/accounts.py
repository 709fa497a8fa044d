"""Accounts, care teams, passwords and API tokens."""

from dataclasses import asdict
from datetime import datetime
from typing import Annotated

from fastapi import Query, Response
from pydantic import BaseModel, Field
from sqlalchemy import Connection

from bodyhub_cloud.clinic.accounts import credentials, login, sessions, teams, tokens, users
from bodyhub_cloud.clinic.accounts.roles import Role, Scope
from bodyhub_cloud.core.clock import to_datetime
from bodyhub_cloud.core.errors import InvalidError
from bodyhub_cloud.web.http import identity
from bodyhub_cloud.web.http.access import Anyone, allow, api_router
from bodyhub_cloud.web.http.context import Ctx
from bodyhub_cloud.web.http.errors import ForbiddenError
from bodyhub_cloud.web.http.inputs import Input, Line, RowId, RowNumber
from bodyhub_cloud.web.http.paging import Page, Paging

router = api_router("Accounts")
TeamIds = Annotated[list[RowNumber], Field(max_length=200)]


class UserIn(Input):
    username: Line
    name: Line
    role: Role
    team_ids: TeamIds = Field(default_factory=list)


class UserChange(Input):
    """Only what is sent, and not null, changes."""

    name: Line | None = None
    role: Role | None = None
    disabled: bool | None = None
    team_ids: TeamIds | None = None


class UserOut(BaseModel):
    username: str
    name: str
    role: Role
    disabled: bool
    team_ids: list[int]


class Me(UserOut):
    scopes: list[Scope] = Field(description="Those of this session or token.")


class NewPassword(BaseModel):
    username: str
    password: str = Field(description="Shown only this once.")


class PasswordChange(Input):
    current_password: str
    new_password: str


class TeamIn(Input):
    name: Line


class TeamOut(BaseModel):
    id: int
    name: str


class TokenIn(Input):
    label: Line
    scopes: Annotated[list[Scope], Field(max_length=len(Scope))]
    days: int | None = Field(90, ge=1, le=tokens.MAX_DAYS, description="Null never expires.")


class TokenOut(BaseModel):
    id: str
    username: str
    label: str
    scopes: list[Scope]
    created: datetime
    expires: datetime | None
    last_used: datetime | None

    @classmethod
    def of(cls, token: tokens.Token) -> "TokenOut":
        return cls(
            **token._asdict(),
            created=to_datetime(token.created_us),
            expires=to_datetime(token.expires_us) if token.expires_us else None,
            last_used=to_datetime(token.used_us) if token.used_us else None,
        )


class NewToken(TokenOut):
    secret: str = Field(description="Shown only this once.")


@router.get("/me")
@allow(Anyone.WITH_CREDENTIALS)
def read_own_account(ctx: Ctx) -> Me:
    with ctx.read() as db:
        (user,) = _describe(db, [ctx.caller.user])
    return Me(**dict(user), scopes=sorted(ctx.caller.scopes))


@router.put("/me/password", status_code=204)
@allow(Anyone.WITH_SESSION)
def change_own_password(ctx: Ctx, body: PasswordChange, response: Response) -> None:
    """Change your password, and end your other sessions."""
    username, address = ctx.caller.user.username, identity.client_address(ctx.request)
    if not login.check_password(ctx.stores.database, username, body.current_password, address):
        raise InvalidError("The current password is wrong", "Type it again.")
    with ctx.write() as db:
        users.set_password(db, username, body.new_password)
        identity.set_session_cookie(ctx.request, response, sessions.start(db, username))


@router.get("/tokens")
@allow(Anyone.WITH_SESSION)
def list_tokens(
    ctx: Ctx,
    window: Paging,
    everyone: Annotated[bool, Query(description="For administrators.")] = False,
) -> Page[TokenOut]:
    """Your API tokens."""
    if everyone and not ctx.caller.may(Scope.MANAGE_ACCOUNTS):
        raise ForbiddenError("Only administrators see others' tokens", "Leave out `everyone`.")
    with ctx.read() as db:
        found = tokens.find(db, None if everyone else ctx.caller.user.username)
    return window.page([TokenOut.of(token) for token in found])


@router.post("/tokens", status_code=201)
@allow(Anyone.WITH_SESSION)
def create_token(ctx: Ctx, body: TokenIn) -> NewToken:
    """Make a token that acts as you, within its scopes."""
    with ctx.write() as db:
        token, secret = tokens.create(db, ctx.caller.user.username, **body.model_dump())
        ctx.audit_target(db, subject=token.id)
    return NewToken(**dict(TokenOut.of(token)), secret=secret)


@router.delete("/tokens/{token_id}", status_code=204)
@allow(Anyone.WITH_SESSION)
def revoke_token(ctx: Ctx, token_id: str) -> None:
    """Revoke one of your tokens; an administrator may revoke anyone's."""
    owner = None if ctx.caller.may(Scope.MANAGE_ACCOUNTS) else ctx.caller.user.username
    with ctx.write() as db:
        tokens.revoke(db, token_id, owner)


@router.get("/users")
@allow(Scope.MANAGE_ACCOUNTS)
def list_users(ctx: Ctx, window: Paging) -> Page[UserOut]:
    with ctx.read() as db:
        return window.page(_describe(db, users.find(db)))


@router.post("/users", status_code=201)
@allow(Scope.MANAGE_ACCOUNTS)
def create_user(ctx: Ctx, body: UserIn) -> NewPassword:
    """Add an account, with a random password for its owner to change."""
    password = credentials.new_password()
    with ctx.write() as db:
        user = users.create(db, body.username, body.role, password, body.name)
        teams.set_memberships(db, user.username, body.team_ids)
        ctx.audit_target(db, subject=user.username)
    return NewPassword(username=user.username, password=password)


@router.patch("/users/{username}")
@allow(Scope.MANAGE_ACCOUNTS)
def change_user(ctx: Ctx, username: str, body: UserChange) -> UserOut:
    """Disabling an account also ends its sessions and revokes its tokens."""
    with ctx.write() as db:
        user = users.change(db, username, **body.model_dump(exclude={"team_ids"}))
        if body.team_ids is not None:
            teams.set_memberships(db, username, body.team_ids)
        return _describe(db, [user])[0]


@router.post("/users/{username}/password")
@allow(Scope.MANAGE_ACCOUNTS)
def reset_password(ctx: Ctx, username: str) -> NewPassword:
    """Give an account a random password, end its sessions and lift any lock on its log-in."""
    password = credentials.new_password()
    with ctx.write() as db:
        users.set_password(db, username, password)
        login.forget_failures(db, username)
    return NewPassword(username=users.normalise(username), password=password)


@router.get("/teams")
@allow(Anyone.WITH_CREDENTIALS)
def list_teams(ctx: Ctx, window: Paging) -> Page[TeamOut]:
    """Your care teams; for an administrator, all of them."""
    with ctx.read() as db:
        return window.page([TeamOut(**team._asdict()) for team in teams.find(db, ctx.caller.user)])


@router.post("/teams", status_code=201)
@allow(Scope.MANAGE_ACCOUNTS)
def create_team(ctx: Ctx, body: TeamIn) -> TeamOut:
    with ctx.write() as db:
        team = teams.create(db, body.name)
        ctx.audit_target(db, subject=str(team.id))
    return TeamOut(**team._asdict())


@router.put("/teams/{team_id}")
@allow(Scope.MANAGE_ACCOUNTS)
def rename_team(ctx: Ctx, team_id: RowId, body: TeamIn) -> TeamOut:
    with ctx.write() as db:
        return TeamOut(**teams.rename(db, team_id, body.name)._asdict())


@router.delete("/teams/{team_id}", status_code=204)
@allow(Scope.MANAGE_ACCOUNTS)
def remove_team(ctx: Ctx, team_id: RowId) -> None:
    """Remove a care team that has no patients."""
    with ctx.write() as db:
        teams.remove(db, team_id)


def _describe(db: Connection, accounts: list[users.User]) -> list[UserOut]:
    team_ids = teams.memberships(db)
    return [UserOut(**asdict(user), team_ids=team_ids[user.username]) for user in accounts]
