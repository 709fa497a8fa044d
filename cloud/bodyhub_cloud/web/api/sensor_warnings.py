"""What the signals say of a patient's sensors."""

from datetime import datetime
from typing import Literal, Self

from pydantic import BaseModel, Field

from bodyhub_cloud.analysis.profile.cautions import Caution
from bodyhub_cloud.analysis.profile.misplacements import Misplacement
from bodyhub_cloud.clinic import patients
from bodyhub_cloud.clinic.accounts.roles import Scope
from bodyhub_cloud.core.clock import FOREVER_US, to_datetime
from bodyhub_cloud.storage.log.reading import local_span
from bodyhub_cloud.web.http.access import allow, api_router
from bodyhub_cloud.web.http.context import Ctx
from bodyhub_cloud.web.http.inputs import FirstDate, LastDate
from bodyhub_cloud.web.http.paging import Page, Paging
from bodyhub_cloud.web.views import sensor_cautions
from bodyhub_shared.placements import Placement

router = api_router("Kits")


class PlacementFinding(BaseModel):
    """Each list is in the order of the warning's `sources`. Two sources seem to be swapped."""

    start: datetime
    end: datetime | None = Field(description="Null while it lasts.")
    declared: list[Placement]
    looks_like: list[Literal["trunk", "thigh", "ankle", "wrist"]]
    likely: list[Placement | None] = Field(description="Null where the signal names none.")

    @classmethod
    def of(cls, found: Misplacement) -> Self:
        start_us, end_us = found.span
        return cls(
            start=to_datetime(start_us),
            end=None if end_us == FOREVER_US else to_datetime(end_us),
            declared=list(found.declared),
            looks_like=[region.label for region in found.looks_like],
            likely=list(found.likely),
        )


class SensorWarning(BaseModel):
    sources: list[int] = Field(description="The sensors' numbers in the log's `sources`.")
    text: str
    doubt: str | None = Field(description="A heading, if the figures may be wrong because of it.")
    placement: PlacementFinding | None

    @classmethod
    def of(cls, caution: Caution) -> Self:
        return cls(
            sources=[sensor.source for sensor in caution.sensors],
            text=str(caution),
            doubt=caution.doubt or None,
            placement=PlacementFinding.of(caution.misplacement) if caution.misplacement else None,
        )


@router.get("/patients/{patient_id}/sensor-warnings")
@allow(Scope.READ_PATIENTS)
def list_sensor_warnings(
    ctx: Ctx, patient_id: str, window: Paging, start: FirstDate = None, end: LastDate = None
) -> Page[SensorWarning]:
    """What `bodyhub classify` would say of the kits and imports of these dates.

    Placement is judged for all of them, and the rest for the latest 120 sensor-days.
    """
    with ctx.read() as db:
        patient = patients.get(db, patient_id)
        found = sensor_cautions.find(db, patient, local_span(start, end, patient.time_zone))
    return window.page([SensorWarning.of(caution) for caution in found])
