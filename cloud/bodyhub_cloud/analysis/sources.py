"""The column `sources`: the numbers of the sensors and imports that a row rests on, as `3+12`.

It is empty where they are not known, as in an analysis of files, and in what the first release
stored.
"""

from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from bodyhub_cloud.analysis.log_rows import SOURCES, Mask, Rows


def spell(sources: Iterable[int]) -> bytes:
    """An epoch's always fit. A day with too many names none, rather than some."""
    text = "+".join(map(str, sorted(set(sources) - {0}))).encode()
    return text if len(text) <= SOURCES.itemsize else b""


def parse(text: bytes) -> list[int]:
    return [int(number) for number in text.split(b"+")] if text else []


def groups(rows: Rows) -> Iterator[tuple[list[int], Mask]]:
    """Each set of sources that occurs, and the rows that name it."""
    for text in set(rows["sources"].tolist()):
        yield parse(text), rows["sources"] == text


def named(rows: Rows) -> set[int]:
    return {source for text in set(rows["sources"].tolist()) for source in parse(text)}


def spell_columns(parts: NDArray[np.int64]) -> NDArray[np.bytes_]:
    """The sources of each column of a matrix, in which 0 is none."""
    kinds, kind = np.unique(parts, axis=1, return_inverse=True)
    return np.array([spell(own) for own in kinds.T.tolist()], SOURCES)[kind.ravel()]
