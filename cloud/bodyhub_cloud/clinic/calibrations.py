"""The energy calibrations that a patient can have: the built-in ones, and the clinic's own."""

from sqlalchemy import Connection, insert, select

from bodyhub_cloud.analysis.energy.calibrations import CALIBRATION_NAMES, parse_calibration
from bodyhub_cloud.core.errors import ConflictError, InvalidError
from bodyhub_cloud.storage.sql.tables import calibrations
from bodyhub_shared.errors import BodyhubError


def names(db: Connection) -> list[str]:
    own = db.scalars(select(calibrations.c.name).order_by(calibrations.c.name))
    return [*CALIBRATION_NAMES, *own]


def add(db: Connection, document: str) -> str:
    """Keep what `bodyhub calibrate` wrote, and return its name.

    A name always means the same equations, so that no patient's trend changes unasked.
    """
    try:
        new = parse_calibration(document)
    except BodyhubError as error:
        raise InvalidError(error.cause, error.remedy) from None
    if new.name not in names(db):
        db.execute(insert(calibrations).values(name=new.name, document=document))
        return new.name
    kept = db.scalar(select(calibrations.c.document).where(calibrations.c.name == new.name))
    if kept is None or parse_calibration(kept) != new:
        raise ConflictError(
            f"A different calibration is already called {new.name}",
            "Run `bodyhub calibrate` with another name.",
        )
    return new.name


def check_exists(db: Connection, name: str) -> None:
    if name not in (known := names(db)):
        raise InvalidError(f"{name!r} is not a calibration", f"Use one of: {', '.join(known)}.")
