"""Opens what a file is wrapped in, and picks the recording among an archive's members."""

import re
from pathlib import PurePosixPath

from bodyhub_cloud.recordings.containers import tabular
from bodyhub_cloud.recordings.devices import cwa, geneactiv, gt3x, movesense
from bodyhub_cloud.recordings.errors import NotRawError, RecordingError, quoted
from bodyhub_cloud.recordings.options import ReadOptions
from bodyhub_cloud.recordings.source import ARCHIVE_SIGNATURES, Source
from bodyhub_cloud.recordings.text.columns import words
from bodyhub_cloud.recordings.text.delimited import survey_head
from bodyhub_cloud.recordings.unread import refuse_other_sensor, refuse_text, refuse_unread

_SIGNATURES = (*ARCHIVE_SIGNATURES, cwa.SIGNATURE, geneactiv.SIGNATURE, tabular.PARQUET_SIGNATURE)
# Apps call every sensor's columns x, y and z, so only a member's name tells them apart.
_ACCELERATION = re.compile(r"\bacc(?:el\w*)?\b")
_OTHER_SENSOR = re.compile(
    r"\b(?:gyr|giro|magn?\b|magnet|compass|grav\b|gravit|schwerkraft|linear|orient|rotat|attitude|"
    r"quat|euler|locat|gps|baro|pressure|meta ?data)"
)
_HIDDEN = re.compile(r"(?:^|/)(?:\.[^./]|__MACOSX/)")


def is_gt3x(source: Source) -> bool:
    return any(member in source.members for member in gt3x.MEMBERS)


def unwrap(source: Source) -> Source:
    """A single file's content, or else an archive or workbook that has several members."""
    if is_gt3x(source):
        return source
    if tabular.WORKBOOK_MEMBER in source.members:
        source = tabular.sheets_of(source)
    elif source.head(4) == tabular.PARQUET_SIGNATURE:
        return tabular.parquet_table(source)
    else:
        refuse_unread(source)
    names = contents(source)
    return unwrap(source.member(names[0])) if len(names) == 1 else source


def contents(source: Source) -> list[str]:
    return [name for name in source.members if not _HIDDEN.search(name)]


def name_of(member: str) -> str:
    return words(PurePosixPath(member).stem)


def choose_member(archive: Source, options: ReadOptions) -> str:
    """The one member that holds acceleration."""
    names = contents(archive)
    refusals = {name: _refusal(archive, name, options) for name in names}
    found = [name for name in names if refusals[name] is None]
    said = {name: _own_words(name, names) for name in names}
    found = [name for name in found if not _OTHER_SENSOR.search(said[name])] or [
        name for name in found if _ACCELERATION.search(said[name]) and "linear" not in said[name]
    ]
    found = [name for name in found if "uncalibrated" not in said[name]] or found
    if len(found) == 1:
        return found[0]
    kind, remedy = (
        (f"a workbook of {len(names)} sheets", "Save the sheet that is wanted as CSV.")
        if archive.container
        else (f"an archive of {len(names)} files", "Unpack it, and give one at a time.")
    )
    if found:
        raise RecordingError(
            f"this is {kind}, of which {len(found)} could be the recording, such as "
            f"{quoted(found[0])} and {quoted(found[1])}",
            remedy,
        )
    filled = [name for name in names if archive.member_bytes.get(name) != 0]
    telling = [n for n in filled if _ACCELERATION.search(said[n]) or name_of(n) == "raw data"]
    for name in telling or [name for name in names if isinstance(refusals[name], NotRawError)]:
        if refusal := refusals[name]:
            raise RecordingError(f"{quoted(name)}: {refusal.cause}", refusal.remedy)
    raise RecordingError(f"this is {kind}, and none seems to hold raw acceleration", remedy)


def _own_words(member: str, members: list[str]) -> str:
    """Each sensor may have a folder of its own. One that holds them all says nothing."""
    own = (part for part in member.split("/") if not all(f"{part}/" in one for one in members))
    return words(" ".join(own))


def _refusal(archive: Source, name: str, options: ReadOptions) -> RecordingError | None:
    """Why a member is no recording, judged by its start."""
    member = archive.member(name, unpack=False)
    try:
        if not member.head(32).startswith(_SIGNATURES) and not movesense.is_log(member):
            refuse_unread(member)
            refuse_text(member)
            refuse_other_sensor(member)
            survey_head(member, options)
    except RecordingError as error:
        return error
    return None
