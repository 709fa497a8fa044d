"""What a reader must know before trusting a profile, in plain sentences."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bodyhub_cloud.analysis.alignment import wording
from bodyhub_cloud.analysis.alignment.aligning import Witness, align, distrust
from bodyhub_cloud.analysis.alignment.shifts import UNMOVED, Alignment
from bodyhub_cloud.analysis.energy.calibrations import calibration_of
from bodyhub_cloud.analysis.log_rows import Rows, between
from bodyhub_cloud.analysis.patient import PatientFacts
from bodyhub_cloud.analysis.profile import misplacements
from bodyhub_cloud.analysis.profile.misplacements import Misplacement
from bodyhub_cloud.analysis.recognition import Recogniser
from bodyhub_cloud.analysis.signal.sphere import rest_error_g
from bodyhub_cloud.analysis.vocabulary import EPOCH_S, Quality, Site
from bodyhub_cloud.analysis.wear.mounting import Mounting, tilt_and_turn_deg
from bodyhub_cloud.analysis.wear.non_wear import never_moved
from bodyhub_cloud.analysis.wear.periods import WearPeriod
from bodyhub_cloud.analysis.wear.sensor_minutes import still_points_g
from bodyhub_cloud.core.clock import DAY_US, FOREVER_US, to_datetime
from bodyhub_cloud.core.spans import Span
from bodyhub_shared.placements import Placement

REST_ERROR_G = 0.03  # an error at rest that is worth a warning, if it could not be corrected
PROVISIONAL_SHARE = 0.25  # of the time worn; so much puts the figures in doubt

_CHECK = "; check how it is worn"
_FAULTS = {
    Quality.CLIPPED: "The signal is clipped at the end of the sensor's range for {}, so movement "
    "is underrated there. Set a wider range, such as 8 g.",
    Quality.FROZEN: "The signal is frozen at one value, or at zero, for {}, which is not counted "
    "as activity or rest. Check the sensor and its sleep mode.",
    Quality.LOW_RATE: "The sample rate is below 12.5 Hz for {}, which is unusable and not counted "
    "as activity or rest. Set the sensor to 25 Hz or more.",
}


@dataclass(frozen=True, slots=True, eq=False)
class Sensor:
    """All that is known of one sensor or file, apart from its samples."""

    name: str
    placement: Placement
    minutes: Rows  # SENSOR_MINUTE
    periods: Sequence[WearPeriod]
    source: int = 0
    span: Span = (0, FOREVER_US)  # in which it was the wearer's
    alignment: Alignment = UNMOVED
    is_kit: bool = False


class Caution(NamedTuple):
    text: str  # goes on from the sensors' names, so it starts in lower case
    doubt: str = ""  # a heading of a few words, if the figures may be wrong because of it
    sensors: tuple[Sensor, ...] = ()
    misplacement: Misplacement | None = None

    @property
    def names(self) -> str:
        return " and ".join(sensor.name for sensor in self.sensors)

    def __str__(self) -> str:
        return f"{self.names}: {self.text}"


def of_sensors(sensors: Sequence[Sensor], zone: str) -> Iterator[Caution]:
    """Every warning about a wearer's sensors. The command, the pages and the API all show these."""
    yield from _placement_cautions(sensors, zone)
    for sensor in sensors:
        for found in sensor_cautions(sensor.minutes, sensor.periods, zone):
            caution = Caution(found) if isinstance(found, str) else found
            yield caution._replace(sensors=(sensor,))
    yield from _clock_cautions([sensor for sensor in sensors if len(sensor.minutes)])


def _clock_cautions(sensors: Sequence[Sensor]) -> Iterator[Caution]:
    """Files were compared when they were analysed. A kit's sensors are here, on their last day."""
    recordings: dict[int, list[Sensor]] = {}  # one that changed its placement comes in parts
    for number, sensor in enumerate(sensors):
        recordings.setdefault(sensor.source or -number, []).append(sensor)
    for parts in recordings.values():
        sensor = parts[0]
        if aheads_s := [s for p in parts for s in wording.offsets_s(p.alignment, p.minutes)]:
            unsure = max(map(abs, aheads_s)) >= 60 and not sensor.alignment.trusts_kit
            text = wording.moved(sensor.alignment, aheads_s)
            yield Caution(text, "Clocks differ" if unsure else "", (sensor,))
    kits = sorted((one for one in sensors if one.is_kit), key=lambda s: distrust(s.placement, 0))
    for rank, sensor in enumerate(kits[1:], 1):
        last_day = between(sensor.minutes, sensor.minutes["time_us"][-1] - DAY_US, FOREVER_US)
        others = [Witness(other.placement, other.minutes) for other in kits[:rank]]
        found = align(Witness(sensor.placement, last_day), others)
        if aheads_s := wording.offsets_s(found, last_day):
            doubt = "Clocks differ" if max(map(abs, aheads_s)) >= EPOCH_S else ""
            yield Caution(wording.unmoved(found, aheads_s), doubt, (sensor,))


def _placement_cautions(sensors: Sequence[Sensor], zone: str) -> Iterator[Caution]:
    """In the log's time, in which alone two sensors show a swap at the same moment."""
    singles = [
        found._replace(span=sensor.alignment.span_in_log(found.span))
        for number, sensor in enumerate(sensors)
        for found in misplacements.stretches(number, sensor.placement, sensor.periods, sensor.span)
    ]
    for found in misplacements.with_swaps(singles):
        concerned = tuple(sensors[number] for number in found.sensors)
        yield Caution(found.text(zone), "Placement in doubt", concerned, found)


def sensor_cautions(
    minutes: Rows, periods: Sequence[WearPeriod], zone: str
) -> Iterator[str | Caution]:
    """About one sensor, from its SENSOR_MINUTE rows and its wear periods."""
    rows = {period: between(minutes, period.start_us, period.end_us) for period in periods}
    rows = {period: own for period, own in rows.items() if len(own)}

    def extent(chosen: list[WearPeriod]) -> str:
        total_s = 60 * sum(len(rows[period]) for period in chosen)
        first = to_datetime(rows[chosen[0]]["time_us"][0], zone)
        return f"{duration_text(total_s)}, first at {first:%Y-%m-%d %H:%M}"

    if no_body := [period for period in rows if period.no_body]:
        yield Caution(
            f"it was moved about with no sign of a body for {extent(no_body)}, as in the post or "
            "a vehicle. That time counts as not worn, and towards no valid day.",
            "No sign of a body",
        )
    if shaken := [period for period in rows if period.shaken]:
        yield (
            f"vibration, as in a vehicle, was set aside for {extent(shaken)}. It has no rhythm of "
            "gait, so it counts as keeping still, with no steps or active minutes."
        )
    if off := [period for period in rows if not period.worn and not period.no_body]:
        yield f"not worn for {extent(off)}. That time earns no activity, rest or energy."
    elif never_moved(minutes):
        yield (
            "the sensor never moves, and no breathing shows. The recording is too short to tell "
            "non-wear from rest, so none of it is counted as non-wear."
        )
    placed = [p for p in rows if p.worn and not p.looks_like]  # elsewhere, no mounting is right
    for mounting in Mounting:
        if turned := [p for p in placed if p.turned and p.mounting == mounting]:
            yield (
                f"the sensor's mounting was {_mounting_text(turned)} for {extent(turned)}. "
                f"Its orientation was corrected{'' if mounting is Mounting.ASKEW else _CHECK}."
            )
    if unsure := [p for p in placed if p.provisional or not p.mounting]:
        share = sum(len(rows[p]) for p in unsure) / sum(len(rows[p]) for p in rows if p.worn)
        yield Caution(
            f"postures are provisional for {extent(unsure)}, as no walking has shown how the "
            "sensor was put on. If it sits askew, lying, sitting and standing may be confused.",
            "Postures provisional" if share >= PROVISIONAL_SHARE else "",
        )
    yield from _correction_cautions(minutes, [period for period in rows if period.corrected])


def _mounting_text(periods: list[WearPeriod]) -> str:
    if (mounting := periods[0].mounting) is not Mounting.ASKEW:
        return mounting.label.replace("_", " ")
    tilt_deg, turn_deg = np.max([tilt_and_turn_deg(p.to_body_frame) for p in periods], axis=0)
    return f"askew (tilted by up to {tilt_deg:.0f}° and turned by up to {turn_deg:.0f}°)"


def _correction_cautions(minutes: Rows, corrected: list[WearPeriod]) -> Iterator[str]:
    if corrected:
        offset_mg = 1000 * max(abs(value) for period in corrected for value in period.offset_g)
        gain = max(abs(value - 1) for period in corrected for value in period.gain)
        yield (
            f"auto-calibration corrected offsets of up to {offset_mg:.0f} mg "
            f"and gain errors of up to {gain:.1%}."
        )
    elif len(points_g := still_points_g(minutes)):
        error_g = rest_error_g(points_g)
        if error_g > REST_ERROR_G:
            yield (
                f"at rest the sensor is {1000 * error_g:.0f} mg from 1 g, and auto-calibration "
                "lacks the postures to correct it. ENMO is biased; MAD is hardly affected."
            )


def epoch_cautions(epochs: Rows, recogniser: Recogniser) -> Iterator[str]:
    """About faults in the signal, and about the models that labelled it."""
    for fault, text in _FAULTS.items():
        if count := int((epochs["quality"] == fault).sum()):
            yield text.format(duration_text(count * EPOCH_S))
    if (epochs["quality"] == Quality.PARTIAL).sum() > 2 + len(epochs) / 10:  # two are the edges
        yield "Gaps cut more than a tenth of the 5 s epochs, whose activity is therefore unknown."
    for model in np.unique(epochs["model"]).tolist():
        for caveat in recogniser.caveats(model.decode()) if model else ():
            yield f"Model {model.decode()}: {caveat.rstrip('.')}."


def energy_cautions(epochs: Rows, patient: PatientFacts) -> Iterator[str]:
    """About what the energy figures rest on."""
    if not patient.weights:
        return
    calibration = calibration_of(patient)
    covered = {Site.NONE, *(equation.site for equation in calibration.equations)}
    for site in sorted(set(map(Site, np.unique(epochs["site"]).tolist())) - covered):
        yield (
            f"The {calibration.name} calibration has no equation for the "
            f"{site.label.replace('_', ' ')}, so energy from that sensor rests on curves that "
            "were measured on the thigh, in people with a BMI up to 30."
        )


def duration_text(seconds: float) -> str:
    if seconds < 60:
        return f"{seconds:.0f} s"
    hours, minutes = divmod(round(seconds / 60), 60)
    return f"{hours} h {minutes:02} min" if hours else f"{minutes} min"
