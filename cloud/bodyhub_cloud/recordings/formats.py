"""Recognises a file's format by its content."""

from pathlib import Path

from bodyhub_cloud.recordings.devices import cwa, geneactiv, gt3x
from bodyhub_cloud.recordings.errors import RecordingError
from bodyhub_cloud.recordings.options import ReadOptions
from bodyhub_cloud.recordings.rows import Reader
from bodyhub_cloud.recordings.source import Source
from bodyhub_cloud.recordings.text.delimited import DelimitedReader


def open_reader(source: Source, options: ReadOptions, *, labelled: bool = False) -> Reader:
    is_gt3x = any(member in source.members for member in gt3x.MEMBERS)
    if not is_gt3x:
        select_only_member(source)
    if not labelled:
        if is_gt3x:
            return gt3x.Gt3xReader(source, options)
        head = source.head(32).removeprefix(b"\xef\xbb\xbf")
        if head.startswith(cwa.SIGNATURE):
            return cwa.CwaReader(source, options)
        if head.startswith(geneactiv.SIGNATURE):
            return geneactiv.GeneactivReader(source, options)
    return DelimitedReader(source, options, labelled=labelled)


def select_only_member(source: Source) -> None:
    """Look inside a zip that holds one file."""
    if {"[Content_Types].xml", "xl/workbook.xml", "content.xml"} & set(source.members):
        raise RecordingError("this is a workbook or document", "Save the sheet as CSV.")
    members = [name for name in source.members if not Path(name).name.startswith(".")]
    if len(members) > 1:
        raise RecordingError(
            f"this is an archive of {len(members)} files", "Unpack it, and give one at a time."
        )
    if members:
        source.select(members[0])
