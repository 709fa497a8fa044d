"""Recognises a file's format by its content."""

from bodyhub_cloud.recordings.containers import archives, phone_apps
from bodyhub_cloud.recordings.devices import cwa, geneactiv, gt3x, movesense
from bodyhub_cloud.recordings.errors import quoted
from bodyhub_cloud.recordings.options import ReadOptions
from bodyhub_cloud.recordings.rows import Reader
from bodyhub_cloud.recordings.source import Source
from bodyhub_cloud.recordings.text.delimited import DelimitedReader
from bodyhub_cloud.recordings.text.vendors import Start
from bodyhub_cloud.recordings.unread import refuse_other_sensor, refuse_text


def open_reader(
    source: Source, options: ReadOptions, *, labelled: bool = False, starts: tuple[Start, ...] = ()
) -> tuple[Source, Reader]:
    """The part of the file that holds the recording, and its reader."""
    source = archives.unwrap(source)
    if archives.is_gt3x(source) and not labelled:
        return source, gt3x.Gt3xReader(source, options)
    if source.members:
        return _open_member(source, options, labelled)
    if not labelled:
        head = source.head(32).removeprefix(b"\xef\xbb\xbf")
        if head.startswith(cwa.SIGNATURE):
            return source, cwa.CwaReader(source, options)
        if head.startswith(geneactiv.SIGNATURE):
            return source, geneactiv.GeneactivReader(source, options)
        if movesense.is_log(source):
            return source, movesense.MovesenseReader(source, options)
    refuse_text(source)
    refuse_other_sensor(source)
    return source, DelimitedReader(source, options, labelled=labelled, starts=starts)


def _open_member(archive: Source, options: ReadOptions, labelled: bool) -> tuple[Source, Reader]:
    if not labelled and (reader := phone_apps.open_sensor_logger(archive, options)):
        return archive, reader
    name, starts = archives.choose_member(archive, options), phone_apps.phyphox_starts(archive)
    source, reader = open_reader(archive.member(name), options, labelled=labelled, starts=starts)
    if not starts and reader.format in ("plain CSV", archive.container):
        reader.remarks += (f"of its {len(archive.members)} parts, only {quoted(name)} was read",)
    return source, reader
