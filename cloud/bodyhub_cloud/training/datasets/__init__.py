"""Labelled recordings: seven public sets in their publishers' layouts, or a clinic's own."""

import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from bodyhub_cloud.training.datasets import dsads, hapt, harth, hugadb, umafall, usc_had
from bodyhub_cloud.training.datasets.cache import cached_arrays, cached_recordings
from bodyhub_cloud.training.datasets.folder import load_folder
from bodyhub_cloud.training.datasets.records import (
    Credit,
    Dataset,
    DatasetError,
    Person,
    Recording,
    Track,
)
from bodyhub_cloud.training.datasets.source import Source, open_source

__all__ = [
    "PUBLIC_SETS",
    "Credit",
    "Dataset",
    "DatasetError",
    "Person",
    "Recording",
    "Track",
    "cached_arrays",
    "load_folder",
    "load_public",
]

_READER_VERSION = 2  # raise it when a reader's output changes, so that caches are rebuilt


class PublicSet(NamedTuple):
    credit: Credit
    files: str  # a pattern for its data files
    read: Callable[[Source], Iterator[Recording]]
    download_names: str  # a pattern for its archive or folder, in lower-case letters and digits


PUBLIC_SETS = {
    "hapt": PublicSet(hapt.CREDIT, hapt.FILES, hapt.read, "hapt|smartphonebasedrecognition"),
    "harth": PublicSet(harth.CREDIT, harth.FILES, harth.read, "harth"),
    "har70plus": PublicSet(harth.CREDIT_70, harth.FILES_70, harth.read_70, "har70"),
    "usc_had": PublicSet(usc_had.CREDIT, usc_had.FILES, usc_had.read, "uschad"),
    "dsads": PublicSet(dsads.CREDIT, dsads.FILES, dsads.read, "dsads|dailyandsports"),
    "hugadb": PublicSet(hugadb.CREDIT, hugadb.FILES, hugadb.read, "hugadb"),
    "umafall": PublicSet(umafall.CREDIT, umafall.FILES, umafall.read, "umafall"),
}


def load_public(name: str, path: Path) -> Dataset:
    """Read a public set from its zip archive, its unpacked folder, or a folder that has either."""
    if name not in PUBLIC_SETS:
        raise DatasetError(f"{name!r} is not a public set", f"Use {', '.join(PUBLIC_SETS)}.")
    public = PUBLIC_SETS[name]
    for candidate in _candidates(public, path):
        with open_source(candidate) as source:
            if source.find(public.files):
                fingerprint = f"{name}-{_READER_VERSION}-{source.fingerprint()}"
                recordings = cached_recordings(name, fingerprint, lambda: _read(public, source))
                return Dataset(name, public.credit, recordings, fingerprint)
    raise DatasetError(
        f"{path} does not hold the {public.credit.title} data set",
        f"Download it ({public.credit.citation}), and give its zip archive, its unpacked folder, "
        f"or a folder that has it as {name}.zip.",
    )


def _candidates(public: PublicSet, path: Path) -> Iterator[Path]:
    for child in sorted(path.iterdir()) if path.is_dir() else ():
        named = re.match(public.download_names, re.sub(r"[\W_]", "", child.name.lower()))
        if named and (child.is_dir() or child.suffix.lower() == ".zip"):
            yield child
    yield path


def _read(public: PublicSet, source: Source) -> list[Recording]:
    recordings = sorted(public.read(source), key=lambda recording: recording.person.id)
    if not recordings:
        raise DatasetError(f"{source.path} holds no samples", "Download the set again.")
    return recordings
