"""Who wore the sensors, from what a user says of them."""

from datetime import date
from numbers import Real
from pathlib import Path
from zoneinfo import ZoneInfo

from bodyhub_cloud.analysis.energy.calibrations import (
    BUILT_IN,
    MAX_FILE_BYTES,
    choose_calibration,
    parse_calibration,
)
from bodyhub_cloud.analysis.patient import HEIGHT_CM, MASS_KG, PatientFacts, Sex, Weight
from bodyhub_shared.errors import BodyhubError

VALID_DAY_HOURS = PatientFacts().valid_day_wear_minutes / 60
_BEFORE_ANY_RECORDING = date(1900, 1, 1)


def wearer_facts(
    zone: ZoneInfo | None,
    *,
    weight_kg: float | None,
    height_cm: float | None,
    sex: Sex | None,
    birth_year: int | None,
    calibration: str | Path | None,
    valid_day_hours: float,
) -> PatientFacts:
    _check("--weight-kg", weight_kg, MASS_KG, "the body mass in kilograms")
    _check("--height-cm", height_cm, HEIGHT_CM, "the height in centimetres")
    _check("--birth-year", birth_year, (1900, 2100), "the year with four digits")
    _check("--valid-day-hours", valid_day_hours, (0, 24), "a number of hours")
    if sex not in (None, "female", "male"):
        raise BodyhubError(f"--sex is {sex!r}", "Give female or male, or leave it out.")
    name, text = choose_calibration(weight_kg, height_cm), None
    if calibration is not None:
        name, text = read_calibration(str(calibration))
    return PatientFacts(
        time_zone=zone.key if zone else "UTC",
        weights=() if weight_kg is None else (Weight(_BEFORE_ANY_RECORDING, float(weight_kg)),),
        height_cm=height_cm,
        sex=sex,
        birth_year=birth_year,
        calibration=name,
        calibration_json=text,
        valid_day_wear_minutes=round(60 * valid_day_hours),
    )


def read_calibration(name_or_path: str) -> tuple[str, str | None]:
    """A calibration's name and, if it is a clinic's own, the checked text of its file."""
    if name_or_path.lower() in BUILT_IN:
        return name_or_path.lower(), None
    path = Path(name_or_path).expanduser()
    if not path.is_file():
        raise BodyhubError(
            f"{name_or_path!r} is neither a built-in calibration nor a file",
            f"Use one of {', '.join(BUILT_IN)}, or the calibration.json of `bodyhub calibrate`.",
        )
    with path.open("rb") as file:
        content = file.read(MAX_FILE_BYTES + 1)
    try:
        return parse_calibration(content).name, content.decode("utf-8-sig")
    except BodyhubError as error:
        raise BodyhubError(f"{path}: {error.cause}", error.remedy) from None


def _check(flag: str, value: float | None, limits: tuple[int, int], wanted: str) -> None:
    if value is not None and not isinstance(value, Real):
        raise BodyhubError(f"{flag} is {value!r}, which is not a number", f"Give {wanted}.")
    if value is not None and not limits[0] <= value <= limits[1]:
        raise BodyhubError(
            f"{flag} {value} is not between {limits[0]} and {limits[1]}", f"Give {wanted}."
        )
