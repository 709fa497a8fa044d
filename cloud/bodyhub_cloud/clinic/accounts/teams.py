"""Care teams. A patient is in at most one; a clinician sees the patients of theirs."""

from collections import defaultdict
from collections.abc import Collection
from typing import NamedTuple

from sqlalchemy import Connection, Select, delete, func, insert, select, update

from bodyhub_cloud.clinic.accounts import users
from bodyhub_cloud.clinic.accounts.names import check_name
from bodyhub_cloud.clinic.accounts.roles import Role, Scope
from bodyhub_cloud.core.errors import ConflictError, NotFoundError
from bodyhub_cloud.storage.sql import tables
from bodyhub_cloud.storage.sql.account_tables import team_members, team_patients, teams
from bodyhub_cloud.storage.sql.database import take_lock


class Team(NamedTuple):
    id: int
    name: str


def create(db: Connection, name: str) -> Team:
    _claim_name(db, name)
    team_id = db.execute(insert(teams).values(name=name).returning(teams.c.id)).scalar_one()
    return Team(team_id, name)


def ensure(db: Connection, name: str) -> Team:
    """The team of that name, which is created if it is new."""
    return next((team for team in find(db) if team.name == name), None) or create(db, name)


def rename(db: Connection, team_id: int, name: str) -> Team:
    if get(db, team_id).name != name:
        _claim_name(db, name)
        db.execute(update(teams).where(teams.c.id == team_id).values(name=name))
    return Team(team_id, name)


def remove(db: Connection, team_id: int) -> None:
    get(db, team_id)
    if db.scalar(select(team_patients.c.patient_id).where(team_patients.c.team_id == team_id)):
        raise ConflictError("The care team still has patients", "Move them to another team first.")
    db.execute(delete(teams).where(teams.c.id == team_id))


def get(db: Connection, team_id: int) -> Team:
    for team in find(db):
        if team.id == team_id:
            return team
    raise NotFoundError("There is no such care team", "List the care teams to see their ids.")


def find(db: Connection, user: users.User | None = None) -> list[Team]:
    """Every team, or those whose patients `user` sees."""
    query = select(teams).order_by(teams.c.name)
    if user and user.role is not Role.ADMINISTRATOR:
        query = query.join(team_members).where(team_members.c.username == user.username)
    return [Team(*row) for row in db.execute(query)]


def memberships(db: Connection) -> dict[str, list[int]]:
    """Team ids by user name; an empty list for an account in none."""
    found = defaultdict(list)
    for username, team_id in db.execute(select(team_members).order_by(team_members.c.team_id)):
        found[username].append(team_id)
    return found


def set_memberships(db: Connection, username: str, team_ids: Collection[int]) -> None:
    take_lock(db, "teams")
    username = users.get(db, username).username
    db.execute(delete(team_members).where(team_members.c.username == username))
    for team_id in set(team_ids):
        db.execute(insert(team_members).values(username=username, team_id=get(db, team_id).id))


def place_patient(db: Connection, patient_id: str, team_id: int | None) -> None:
    """Put a patient in a team's care. Only administrators see a patient who is in none."""
    take_lock(db, "teams")
    db.execute(delete(team_patients).where(team_patients.c.patient_id == patient_id))
    if team_id is not None:
        db.execute(insert(team_patients).values(patient_id=patient_id, team_id=get(db, team_id).id))


def teams_of(db: Connection, patient_ids: Collection[str]) -> dict[str, Team]:
    query = (
        select(team_patients.c.patient_id, teams)
        .join(teams)
        .where(team_patients.c.patient_id.in_(patient_ids))
    )
    return {patient_id: Team(*team) for patient_id, *team in db.execute(query)}


def patient_counts(db: Connection) -> dict[int, int]:
    team_id = team_patients.c.team_id
    return dict(db.execute(select(team_id, func.count()).group_by(team_id)).all())


def visible_patients(user: users.User) -> Select[str]:
    """A query for the ids of the patients whom `user` may see, to run or to use in `in_`."""
    everyone = select(tables.patients.c.id)
    if user.role is Role.ADMINISTRATOR:
        return everyone
    if Scope.READ_PATIENTS not in user.role.scopes:
        return everyone.where(tables.patients.c.id.is_(None))
    return (
        everyone.join(team_patients)
        .join(team_members, team_members.c.team_id == team_patients.c.team_id)
        .where(team_members.c.username == user.username)
    )


def sees(db: Connection, user: users.User, patient_id: str) -> bool:
    return bool(db.scalar(visible_patients(user).where(tables.patients.c.id == patient_id)))


def _claim_name(db: Connection, name: str) -> None:
    check_name("The care team's name", name)
    take_lock(db, "teams")
    if db.scalar(select(teams.c.id).where(teams.c.name == name)):
        raise ConflictError("A care team already has that name", "Choose another.")
