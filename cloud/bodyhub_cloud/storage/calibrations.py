"""The energy calibrations that a patient can have: the built-in ones, and the clinic's own."""

from sqlalchemy import Connection


def choose(mass_kg: float | None, height_cm: float | None) -> str:
    return "general"


def check_exists(db: Connection, name: str) -> None:
    pass
