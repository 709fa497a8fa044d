"""`bodyhub user`: accounts and API tokens, for whoever can reach the database."""

import argparse
import sys

from sqlalchemy import Connection

from bodyhub_cloud.clinic.accounts import audit, credentials, login, teams, tokens, users
from bodyhub_cloud.clinic.accounts.roles import Role, Scope
from bodyhub_cloud.storage.stores import Stores


def configure(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", metavar="ACTION", required=True)

    def action(name: str, summary: str) -> argparse.ArgumentParser:
        added = actions.add_parser(name, help=summary, description=summary)
        added.add_argument("username")
        return added

    actions.add_parser("list", help="list the accounts and their tokens")
    add = action("add", "add an account, and print its random password")
    add.add_argument("--role", required=True, choices=[role.value for role in Role])
    add.add_argument("--name", help="the person's full name")
    add.add_argument(
        "--team", action="append", default=[], help="a care team to join, created if it is new"
    )
    password = action("password", "give an account a new random password, and lift any lock")
    for command in (add, password):
        command.add_argument(
            "--password-stdin", action="store_true", help="read the password from standard input"
        )
    action("disable", "stop an account logging in, end its sessions and revoke its tokens")
    action("enable", "let a disabled account log in again")
    token = action("token", "make an API token for an account, and print it")
    token.add_argument("--label", default="command line", help="what will use it")
    token.add_argument(
        "--scope",
        action="append",
        choices=[scope.value for scope in Scope],
        help="repeat for each; all of the role's unless given",
    )
    token.add_argument("--days", type=int, default=90, help="its life: 90 unless given, 0 for ever")
    action("revoke", "revoke one of an account's API tokens").add_argument("token_id")


def run(args: argparse.Namespace) -> int:
    args.password = (
        sys.stdin.readline().rstrip("\r\n") if vars(args).get("password_stdin") else None
    )
    with Stores.for_command(changes_log=False) as stores, stores.database.write() as db:
        if args.action == "list":
            output = _list(db)
        else:
            name, perform = _CHANGES[args.action]
            output = perform(db, args)
            subject = users.normalise(args.username)
            audit.record(db, audit.Act(audit.COMMAND_LINE, name, change=True, subject=subject))
    print(output)
    return 0


def _list(db: Connection) -> str:
    names = {team.id: team.name for team in teams.find(db)}
    memberships, lines = teams.memberships(db), []
    for user in users.find(db):
        notes = [names[team_id] for team_id in memberships[user.username]]
        notes += ["disabled"] * user.disabled
        lines.append(
            f"{user.username:<20} {user.role:<14} {user.name}  {', '.join(notes)}".rstrip()
        )
        for token in tokens.find(db, user.username):
            lines.append(f"  token {token.id}  {token.label}  {' '.join(token.scopes)}")
    return "\n".join(lines) or "No accounts. Run `bodyhub user add NAME --role administrator`."


def _add(db: Connection, args: argparse.Namespace) -> str:
    password = credentials.new_password() if args.password is None else args.password
    user = users.create(db, args.username, Role(args.role), password, args.name)
    teams.set_memberships(db, user.username, [teams.ensure(db, name).id for name in args.team])
    return f"Added {user.username}." + (f" Password: {password}" if args.password is None else "")


def _password(db: Connection, args: argparse.Namespace) -> str:
    password = credentials.new_password() if args.password is None else args.password
    users.set_password(db, args.username, password)
    login.forget_failures(db, args.username)
    return f"Password: {password}" if args.password is None else "Changed the password."


def _switch(db: Connection, args: argparse.Namespace) -> str:
    user = users.change(db, args.username, disabled=args.action == "disable")
    return f"{user.username} is {args.action}d."


def _token(db: Connection, args: argparse.Namespace) -> str:
    scopes = args.scope and [Scope(scope) for scope in args.scope]
    return tokens.create(db, args.username, args.label, scopes, args.days or None)[1]


def _revoke(db: Connection, args: argparse.Namespace) -> str:
    tokens.revoke(db, args.token_id, users.get(db, args.username).username)
    return f"Revoked {args.token_id}."


# action: (its name in the audit log, what does it)
_CHANGES = {
    "add": ("create_user", _add),
    "password": ("reset_password", _password),
    "disable": ("change_user", _switch),
    "enable": ("change_user", _switch),
    "token": ("create_token", _token),
    "revoke": ("revoke_token", _revoke),
}
