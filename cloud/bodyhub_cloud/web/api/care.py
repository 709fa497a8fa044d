"""Goals, adherence and notes."""

from datetime import datetime
from typing import Annotated

from fastapi import Query
from pydantic import BaseModel, Field

from bodyhub_cloud.clinic import patients
from bodyhub_cloud.clinic.accounts.roles import Role, Scope
from bodyhub_cloud.clinic.care import adherence, completeness, goals, notes
from bodyhub_cloud.core.clock import now_us, to_datetime
from bodyhub_cloud.core.local_days import local_date
from bodyhub_cloud.web.http.access import allow, api_router
from bodyhub_cloud.web.http.context import Ctx
from bodyhub_cloud.web.http.errors import ForbiddenError
from bodyhub_cloud.web.http.inputs import Date, Input, Line, RowId
from bodyhub_cloud.web.http.paging import Page, Paging
from bodyhub_cloud.web.views.progress import AdherenceOut, GoalOut

router = api_router("Goals and notes")


class GoalIn(Input):
    kind: goals.Kind
    target: int = Field(ge=1, description="Minutes a week, steps a day, or sessions a week.")
    activity: Line | None = Field(None, description=f"For sessions: {', '.join(goals.EXERCISES)}.")
    session_minutes: int | None = Field(None, ge=1, le=goals.MAX_SESSION_MINUTES)
    start: Date | None = Field(None, description="Today unless given.")


class NoteIn(Input):
    text: str = Field(min_length=1, max_length=notes.MAX_CHARACTERS)


class NoteOut(BaseModel):
    id: int
    text: str
    author: str
    written: datetime

    @classmethod
    def of(cls, note: notes.Note) -> "NoteOut":
        written = to_datetime(note.created_us)
        return cls(id=note.id, text=note.text, author=note.author, written=written)


@router.get("/patients/{patient_id}/goals")
@allow(Scope.READ_PATIENTS)
def list_goals(ctx: Ctx, patient_id: str, window: Paging) -> Page[GoalOut]:
    """Goals past, present and to come."""
    with ctx.read() as db:
        prescribed = goals.load(db, [patient_id])[patient_id]
    return window.page([GoalOut.model_validate(goal) for goal in prescribed])


@router.post("/patients/{patient_id}/goals", status_code=201)
@allow(Scope.WRITE_PATIENTS)
def prescribe_goal(ctx: Ctx, patient_id: str, body: GoalIn) -> GoalOut:
    """Add a goal. From its start it replaces any goal of the same kind and activity."""
    with ctx.write() as db:
        start = body.start or local_date(now_us(), patients.get(db, patient_id).time_zone)
        details = body.model_dump(exclude={"start"})
        author = ctx.caller.user.username
        goal = goals.prescribe(db, patient_id, start=start, author=author, **details)
        ctx.audit_target(db, subject=str(goal.id))
    return GoalOut.model_validate(goal)


@router.post("/patients/{patient_id}/goals/{goal_id}/stop", status_code=204)
@allow(Scope.WRITE_PATIENTS)
def stop_goal(ctx: Ctx, patient_id: str, goal_id: RowId) -> None:
    """End a goal with yesterday. One that had not begun by then is removed."""
    with ctx.write() as db:
        today = local_date(now_us(), patients.get(db, patient_id).time_zone)
        goals.stop(db, patient_id, goal_id, today)


@router.get("/patients/{patient_id}/adherence")
@allow(Scope.READ_PATIENTS)
def read_adherence(
    ctx: Ctx,
    patient_id: str,
    window: Paging,
    weeks: Annotated[int, Query(ge=1, le=104, description="The latest weeks of each goal.")] = 8,
) -> Page[AdherenceOut]:
    """Each goal's Monday-to-Sunday weeks, oldest first."""
    with ctx.read() as db:
        today = local_date(now_us(), patients.get(db, patient_id).time_zone)
        prescribed = goals.load(db, [patient_id])[patient_id]
    days = completeness.read_days(
        ctx.stores, patient_id, *adherence.dates_judged(prescribed, today)
    )
    return window.page(
        [
            AdherenceOut.model_validate(week)
            for goal in prescribed
            for week in adherence.by_week(goal, days, today, ctx.recogniser, weeks)
        ]
    )


@router.get("/patients/{patient_id}/notes")
@allow(Scope.READ_PATIENTS)
def list_notes(ctx: Ctx, patient_id: str, window: Paging) -> Page[NoteOut]:
    """Newest first."""
    with ctx.read() as db:
        return window.page([NoteOut.of(note) for note in notes.of_patient(db, patient_id)])


@router.post("/patients/{patient_id}/notes", status_code=201)
@allow(Scope.WRITE_PATIENTS, max_body_bytes=128 * 1024)  # JSON may spend 12 bytes on a character
def add_note(ctx: Ctx, patient_id: str, body: NoteIn) -> NoteOut:
    with ctx.write() as db:
        note = notes.add(db, patient_id, body.text, ctx.caller.user.username)
        ctx.audit_target(db, subject=str(note.id))
    return NoteOut.of(note)


@router.delete("/patients/{patient_id}/notes/{note_id}", status_code=204)
@allow(Scope.WRITE_PATIENTS)
def remove_note(ctx: Ctx, patient_id: str, note_id: RowId) -> None:
    """Only its author or an administrator may."""
    user = ctx.caller.user
    with ctx.write() as db:
        note = notes.get(db, patient_id, note_id)
        if note.author != user.username and user.role is not Role.ADMINISTRATOR:
            raise ForbiddenError("The note is someone else's", "Ask its author to remove it.")
        notes.remove(db, note)
