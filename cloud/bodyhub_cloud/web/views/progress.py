"""The shapes of a goal, and of a week judged against it."""

from datetime import date

from pydantic import BaseModel, Field

from bodyhub_cloud.clinic.care import adherence, goals


class GoalOut(BaseModel, from_attributes=True):
    id: int
    title: str
    kind: goals.Kind
    target: int
    activity: str | None
    session_minutes: int | None
    start: date
    end: date | None = Field(description="Its last day.")
    author: str


class AdherenceOut(BaseModel, from_attributes=True):
    goal: GoalOut
    first: date
    last: date
    valid_days: int
    achieved: float | None = Field(description="As measured, in the target's unit.")
    share: float | None = Field(description="Of the target, allowing for missing days.")
    verdict: adherence.Verdict
    awaited: bool = Field(description="Unknown until data that may still come has come.")
    withheld: bool = Field(description="Unknown, since its data awaits a kit's confirmation.")
    reason: str | None = Field(description="Why it is unknown, if for time not seen or awaited.")
