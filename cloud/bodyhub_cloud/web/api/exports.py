"""Downloads. A file is named after the patient's id, never their name."""

from collections.abc import Iterator
from datetime import date, timedelta
from itertools import chain
from typing import Any, Literal

from fastapi import Response
from fastapi.responses import StreamingResponse

from bodyhub_cloud.analysis.log_rows import between
from bodyhub_cloud.clinic import patients
from bodyhub_cloud.clinic.accounts.roles import Scope
from bodyhub_cloud.clinic.care import completeness
from bodyhub_cloud.clinic.exports import archive, fhir, spreadsheet
from bodyhub_cloud.clinic.patients import Patient
from bodyhub_cloud.core.clock import now_us
from bodyhub_cloud.core.local_days import local_date
from bodyhub_cloud.storage.log import Series
from bodyhub_cloud.storage.log.reading import date_span, local_span
from bodyhub_cloud.web.http.access import allow, api_router
from bodyhub_cloud.web.http.context import Context, Ctx
from bodyhub_cloud.web.http.inputs import FirstDate, LastDate, date_range
from bodyhub_cloud.web.http.rendering import attachment
from bodyhub_cloud.web.views import bouts

router = api_router("Exports")
_FHIR_DAYS_AT_ONCE = 31
_CSV, _FHIR, _ZIP = "text/csv", "application/fhir+json", "application/zip"


def _answers(media_type: str) -> dict[str, Any]:
    return {"response_class": Response, "responses": {200: {"content": {media_type: {}}}}}


@router.get("/patients/{patient_id}/export.csv", **_answers(_CSV))
@allow(Scope.READ_PATIENTS)
def export_csv(
    ctx: Ctx,
    patient_id: str,
    rows: Literal["days", "minutes", "epochs"] = "days",
    start: FirstDate = None,
    end: LastDate = None,
) -> Response:
    """The log as a table: all of it unless told. What is unknown is left empty."""
    with ctx.read() as db:
        patient = patients.get(db, patient_id)
    series = Series(rows)
    leading: dict[str, object] = {"patient_id": patient.id, "simulated": patient.simulated}
    if series is Series.DAYS:
        span = date_span(start, end)
        leading |= {"name": patient.name, "reference": patient.reference}
    else:
        span = local_span(start, end, patient.time_zone)
    chunks = spreadsheet.write_series(ctx.stores, series, patient_id, span, **leading)
    return _download(chunks, _CSV, f"{patient_id}-{rows}.csv")


@router.get("/patients/{patient_id}/export.fhir", **_answers(_FHIR))
@allow(Scope.READ_PATIENTS)
def export_fhir(
    ctx: Ctx, patient_id: str, start: FirstDate = None, end: LastDate = None
) -> Response:
    """A FHIR R4 Bundle of Observations: the last 28 whole days unless told.

    One Bundle holds the whole range. Today's activity is left out, as it is not final.
    """
    with ctx.read() as db:
        patient = patients.get(db, patient_id)
        weights = patients.weights(db, [patient_id])[patient_id]
    yesterday = local_date(now_us(), patient.time_zone) - timedelta(1)
    first, last = date_range(start, end, yesterday, 28)
    observer = fhir.Observer(patient)
    parts = chain(
        (_observe_activity(ctx, patient, *days) for days in _split(first, min(last, yesterday))),
        (observer.of_weight(weight) for weight in weights if first <= weight.day <= last),
    )
    system = ctx.request.app.state.web_settings.fhir_identifier_system
    chunks = observer.bundle(parts, system or fhir.own_reference_system(ctx.stores.database))
    return _download(chunks, _FHIR, f"{patient_id}-fhir-{first}.json")


@router.get("/patients/{patient_id}/export.zip", **_answers(_ZIP))
@allow(Scope.EXPORT_PATIENTS)
def export_everything(ctx: Ctx, patient_id: str) -> Response:
    """All that is held about the patient, raw batches included. README.txt describes the files."""
    ctx.stores.log.check()
    return _download(archive.write(ctx.stores, patient_id), _ZIP, f"{patient_id}.zip")


def _split(first: date, last: date) -> Iterator[tuple[date, date]]:
    for offset in range(0, (last - first).days + 1, _FHIR_DAYS_AT_ONCE):
        start = first + timedelta(offset)
        yield start, min(last, start + timedelta(_FHIR_DAYS_AT_ONCE - 1))


def _observe_activity(
    ctx: Context, patient: Patient, first: date, last: date
) -> Iterator[fhir.Resource]:
    observer, log = fhir.Observer(patient), ctx.stores.log
    days = completeness.read_days(ctx.stores, patient.id, first - timedelta(6), last)
    yield from observer.of_days(between(days, *date_span(first, last)))
    for day in (first + timedelta(offset) for offset in range((last - first).days + 1)):
        if day.isoweekday() == 7:
            yield from observer.of_week(days, day)
    minutes = bouts.read_around(log, patient, first, last)
    shortest = fhir.SHORTEST_BOUT_MINUTES
    for kind, bout in bouts.list_bouts(minutes, first, last, patient.time_zone, shortest):
        if kind == "active":
            yield from observer.of_bout(bout, minutes)


def _download(chunks: Iterator[bytes], media_type: str, name: str) -> Response:
    first = next(chunks)  # while a failure can still be answered as one
    return StreamingResponse(
        chain([first], chunks), media_type=media_type, headers=attachment(name)
    )
