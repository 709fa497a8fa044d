"""Small tables, such as people or calorimetry."""

import csv
import re
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from bodyhub_cloud.recordings.errors import RecordingError
from bodyhub_cloud.recordings.options import ReadOptions


@dataclass(frozen=True, slots=True)
class Row:
    path: Path
    line: int
    cells: dict[str, str]

    def text(self, *names: str) -> str:
        return next((self.cells[name] for name in names if name in self.cells), "")

    def number(self, *names: str) -> float | None:
        return float(self.text(*names)) if self.text(*names) else None

    def time_us(self, *names: str) -> int | None:
        text = self.text(*names)
        return round(datetime.fromisoformat(text).timestamp() * 1e6) if text else None

    def error(self, cause: str, remedy: str) -> RecordingError:
        return RecordingError(f"{self.path}, line {self.line}: {cause}", remedy)


@dataclass(frozen=True, slots=True)
class Table:
    path: Path
    columns: tuple[str, ...]
    rows: tuple[Row, ...]

    def require(self, *names: str) -> None:
        if not set(names) & set(self.columns):
            raise RecordingError(f"{self.path}: there is no column {names[0]!r}", "Add it.")


def read_table(path: Path, options: ReadOptions | None = None) -> Table:
    header, *rows = csv.reader(path.read_text("utf-8-sig").splitlines())
    columns = tuple("_".join(re.findall(r"[^\W_]+", name.lower())) for name in header)
    return Table(
        path,
        columns,
        tuple(
            Row(path, line, dict(zip(columns, map(str.strip, row), strict=False)))
            for line, row in enumerate(rows, 2)
            if row
        ),
    )
