"""What a clinician saw a patient do, and when.

A label names no sensor. Its samples are those of whatever the patient's assignments say that they
wore, so samples may come after it, and it follows every correction of an assignment or an import.
"""

from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import NamedTuple

from sqlalchemy import ColumnElement, Connection, delete, insert, select, update

from bodyhub_cloud.analysis.vocabulary import EPOCH_S, EPOCH_US, Activity, words
from bodyhub_cloud.clinic import patients
from bodyhub_cloud.clinic.assignments import find_assignments
from bodyhub_cloud.clinic.labelling import consents
from bodyhub_cloud.core import spans
from bodyhub_cloud.core.clock import FOREVER_US, HOUR_US, MINUTE_US, SKEW_US, now_us, to_datetime
from bodyhub_cloud.core.errors import ConflictError, InvalidError, NotFoundError
from bodyhub_cloud.storage.sql.care_tables import kept_spans, labels
from bodyhub_cloud.storage.sql.database import overwrite, take_lock
from bodyhub_shared.samples import SECOND_US

ACTIVITIES = tuple(activity for activity in Activity if activity > Activity.NON_WEAR)
LONGEST_HOURS = 2
_CONTEXT_US = MINUTE_US  # kept either side, since a model looks at an epoch's neighbours
_column = labels.c


class Label(NamedTuple):
    id: int
    patient_id: str
    activity: Activity
    start_us: int
    end_us: int
    author: str
    written_us: int

    @property
    def span(self) -> spans.Span:
        return self.start_us, self.end_us


def find(
    db: Connection, patient_id: str | None = None, span: spans.Span = (0, FOREVER_US)
) -> list[Label]:
    """One patient's or everyone's that reach into a span, by patient and time."""
    own = () if patient_id is None else (_column.patient_id == patient_id,)
    return _select(db, *own, _column.start_us < span[1], _column.end_us > span[0])


def get(db: Connection, patient_id: str, label_id: int) -> Label:
    if found := _select(db, _column.patient_id == patient_id, _column.id == label_id):
        return found[0]
    raise NotFoundError("The patient has no such label", "List their labels.")


def write(
    db: Connection,
    patient_id: str,
    activity: Activity,
    span: spans.Span,
    author: str,
    replacing: Label | None = None,
) -> Label:
    """Add a label or correct one, to the second. One that is sent twice is stored once."""
    consents.require(db, patient_id)
    span = (span[0] // SECOND_US * SECOND_US, span[1] // SECOND_US * SECOND_US)
    _check_times(span)
    for other in find(db, patient_id, span):
        if not replacing and (other.activity, other.span) == (activity, span):
            return other
        if not replacing or other.id != replacing.id:
            zone = patients.get(db, patient_id).time_zone
            start, end = (f"{to_datetime(edge_us, zone):%H:%M:%S}" for edge_us in other.span)
            raise ConflictError(
                f"It overlaps the label {words(other.activity)}, {start}–{end}",
                "Change the times, or correct that label on the Day page.",
            )
    statement = update(labels).filter_by(id=replacing.id) if replacing else insert(labels)
    values = {"patient_id": patient_id, "activity": activity.label, "author": author}
    times = {"start_us": span[0], "end_us": span[1], "written_us": now_us()}
    label_id = db.scalar(statement.values(values | times).returning(_column.id))
    label = get(db, patient_id, label_id or 0)
    _keep_samples(db, [label], now_us())
    return label


def move(db: Connection, patient_id: str, label_ids: Collection[int], to_id: str) -> None:
    """Give labels to the patient whom they were meant for."""
    take_lock(db, consents.LOCK)
    for label in [get(db, patient_id, label_id) for label_id in set(label_ids)]:
        try:
            write(db, to_id, label.activity, label.span, label.author, replacing=label)
        except ConflictError as error:
            cause = f"In the other patient's record: {error.cause[0].lower()}{error.cause[1:]}"
            raise ConflictError(cause, error.remedy) from None


def remove(db: Connection, label: Label) -> None:
    db.execute(delete(labels).filter_by(id=label.id))


def renew_kept_spans(db: Connection, time_us: int, lapsed_before_us: int) -> None:
    """Before batches expire.

    A span that no label needs any longer lapses only after a while, so that a mistaken removal,
    undo or date can be taken back with the samples still there.
    """
    take_lock(db, consents.LOCK)
    _keep_samples(db, find(db), time_us)
    db.execute(delete(kept_spans).where(kept_spans.c.needed_us < lapsed_before_us))
    db.execute(update(kept_spans).where(kept_spans.c.needed_us > time_us).values(needed_us=time_us))


def _keep_samples(db: Connection, needing: Sequence[Label], time_us: int) -> None:
    wanted = defaultdict(list)
    for label in needing:
        wanted[label.patient_id].append(spans.widen(label.span, _CONTEXT_US, MINUTE_US))
    rows = [
        {"sensor_id": use.sensor_id, "patient_id": use.patient_id, "needed_us": time_us}
        | {"start_us": own[0], "end_us": own[1]}
        for use in find_assignments(db, patient_ids=wanted)
        for own in spans.merge(
            spans.within(map(use.alignment.to_own, wanted[use.patient_id]), use.span)
        )
    ]
    overwrite(db, kept_spans, rows, "needed_us")


def _check_times(span: spans.Span) -> None:
    if not EPOCH_US <= span[1] - span[0] <= LONGEST_HOURS * HOUR_US:
        raise InvalidError(
            f"A label must end from {EPOCH_S} seconds to {LONGEST_HOURS} hours after it starts",
            "Check its times, and mark only what was seen.",
        )
    if span[1] > now_us() + SKEW_US:
        raise InvalidError(
            "The label ends in the future", "Check its date, its time zone and the device's clock."
        )


def _select(db: Connection, *conditions: ColumnElement[bool]) -> list[Label]:
    query = select(labels).where(*conditions).order_by(_column.patient_id, _column.start_us)
    return [
        Label(*row)._replace(activity=Activity[row.activity.upper()]) for row in db.execute(query)
    ]
