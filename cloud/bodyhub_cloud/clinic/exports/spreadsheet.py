"""CSV that a spreadsheet opens with the right letters, and without running anyone's text."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence

from bodyhub_cloud.clinic.exports import log_values
from bodyhub_cloud.storage.log import Series
from bodyhub_cloud.storage.stores import Stores

_BYTE_ORDER_MARK = "\ufeff"  # without it, Excel reads UTF-8 as a Western code page
# Where the separator is a semicolon or a tab, a cell can also start inside one of ours.
_FORMULA = re.compile(r"(?:^|(?<=[;\t\r\n]))(?=[^\S\t\r\n]*\"*[=+\-@\uff1d\uff0b\uff0d\uff20])")
_ROWS_PER_CHUNK = 2000


def defuse(text: str) -> str:
    """Put an apostrophe, which marks a cell as text, before whatever could start a formula."""
    return _FORMULA.sub("'", text)


def write(header: Sequence[str], records: Iterable[Iterable[object]]) -> Iterator[bytes]:
    """None is left empty. Numbers stay numbers, negative ones too."""
    buffer = io.StringIO()
    buffer.write(_BYTE_ORDER_MARK)
    writer = csv.writer(buffer)
    writer.writerow(header)
    for count, record in enumerate(records, 1):
        writer.writerow(map(_cell, record))
        if count % _ROWS_PER_CHUNK == 0:
            yield buffer.getvalue().encode()
            buffer.seek(0)
            buffer.truncate()
    yield buffer.getvalue().encode()


def write_series(
    stores: Stores, series: Series, patient_id: str, span: tuple[int, int], /, **leading: object
) -> Iterator[bytes]:
    """A span of the log, with the API's field names, after the `leading` columns."""
    records = (
        (*leading.values(), *record.values())
        for piece in log_values.read(stores, series, patient_id, span)
        for record in log_values.to_records(series, piece)
    )
    return write([*leading, *log_values.field_names(series)], records)


def _cell(value: object) -> object:
    if isinstance(value, bool):
        return "true" if value else "false"
    return defuse(value) if isinstance(value, str) else value
