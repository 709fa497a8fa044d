"""Names the formats that are not read, with the way from each to one that is."""

import re
from pathlib import PurePath

from bodyhub_cloud.recordings.errors import (
    FORMATS_REMEDY,
    RecordingError,
    epoch_counts,
    gravity_only,
)
from bodyhub_cloud.recordings.source import Source
from bodyhub_cloud.recordings.text.decoding import is_binary, text_start

_TABLE = "as CSV or Parquet, in columns time, x, y and z."
_UNPACK = "Unpack it first; gzip and zip are read as they are."
_SAVE = "Save the sheet as CSV or .xlsx."
_PAL = "an activPAL's own file (.datx)", "Export its acceleration data as CSV with PALanalysis."


def _load_with(tool: str) -> str:
    return f"Load it with {tool}, and save the acceleration {_TABLE}"


# A pattern for the file's start, what that shows it to be, and the remedy.
_BY_START = (
    (rb"\xd0\xcf\x11\xe0", "an Excel workbook in the old format (.xls), or with a password", _SAVE),
    (
        rb"SQLite format 3\0(?=.*(?:axis1|epochlength))",
        "ActiLife's .agd, which holds epoch counts and not raw acceleration",
        "Give the .gt3x file from which it was made.",
    ),
    (
        rb"SQLite format 3",
        "an SQLite database, such as ActiLife's .agd of epoch counts",
        f"For an .agd, give the .gt3x from which it was made. Export any other {_TABLE}",
    ),
    (rb"MATLAB \d", "a MATLAB file (.mat)", _load_with("MATLAB or scipy.io.loadmat")),
    (rb"\x89HDF\r\n", "an HDF5 file (.h5)", _load_with("h5py or its maker's software")),
    (
        rb"(?:0 {7}|\xffBIOSEMI).{160}\d\d\.\d\d\.\d\d",
        "an EDF or BDF file (.edf)",
        _load_with("EDFbrowser or pyedflib"),
    ),
    (
        rb".{8}\.FIT",
        "a Garmin FIT file (.fit), which seldom holds raw acceleration",
        f"If it does, convert it with Garmin's FitCSVTool, and save that {_TABLE}",
    ),
    (
        rb"RIFF.{4}WAVE",
        "a WAV file (.wav)",
        "If Axivity's software wrote it, give the .cwa from which it was made.",
    ),
    (rb"SBEM", "a Movesense log in binary (.sbem)", "Convert it to JSON with sbem2json."),
    (rb"Obj\x01", "an Avro file (.avro), as from an EmbracePlus", _load_with("fastavro")),
    (rb"ARROW1|FEA1", "an Arrow or Feather file", _load_with("pyarrow or pandas")),
    (rb"\x93NUMPY", "a NumPy array (.npy)", _load_with("numpy.load")),
    (
        rb"\x80[\x02-\x05][\x95c}\](]",
        "a Python pickle, which is never opened as it can run code",
        f"Have its author save the acceleration {_TABLE}",
    ),
    (rb"RD[AX]\d\n|X\n\0\0\0", "an R data file (.RData or .rds)", _load_with("R")),
    (rb"\$FL[23]", "an SPSS file (.sav)", _load_with("SPSS")),
    (rb"<stata_dta>", "a Stata file (.dta)", _load_with("Stata")),
    (rb"BZh\d", "a bzip2 archive", _UNPACK),
    (rb"\xfd7zXZ", "an xz archive", _UNPACK),
    (rb"\x28\xb5\x2f\xfd", "a Zstandard archive", _UNPACK),
    (rb"7z\xbc\xaf", "a 7-Zip archive", _UNPACK),
    (rb"Rar!", "a RAR archive", _UNPACK),
    (rb".{257}ustar[\0 ]", "a tar archive", _UNPACK),
    (rb"\x1f\x8b|PK\x03\x04", "an archive inside an archive", _UNPACK),
    (rb"%PDF", "a PDF document", FORMATS_REMEDY),
    (rb"\x89PNG|\xff\xd8\xff", "a picture", FORMATS_REMEDY),
)
_BY_MEMBER = (
    (r"content\.xml", "an OpenDocument file (.ods)", _SAVE),
    (r"xl/workbook\.bin", "a binary Excel workbook (.xlsb)", _SAVE),
    (r"word/document\.xml|ppt/presentation\.xml", "an Office document", FORMATS_REMEDY),
    (r"[^/]*\.npy", "a set of NumPy arrays (.npz)", _load_with("numpy.load")),
)
_BY_SUFFIX = {  # these have no signature
    ".datx": _PAL,
    ".c3d": ("a motion-capture file (.c3d)", _load_with("ezc3d")),
    ".omx": ("an Axivity .omx file", "Convert it to CSV with omconvert."),
}
_BY_TEXT = (
    (
        r"<.*<HealthData|<\?xml.*HealthKit",
        "an Apple Health export, which holds steps and other summaries",
        FORMATS_REMEDY,
    ),
    (r"<.*<(?:gpx|TrainingCenterDatabase)", "a GPS track (.gpx or .tcx)", FORMATS_REMEDY),
    (r"<(?:\?xml|!doctype|html)", "an XML or HTML document", f"Save the acceleration {_TABLE}"),
    (
        r'(?:\[\s*)*\{\s*"|\[\s*\[',
        "JSON, but not a Movesense log of acceleration",
        f"Export it from its app as CSV, or save the acceleration {_TABLE}",
    ),
)
_HEAD_BYTES = 2**14


def refuse_unread(source: Source) -> None:
    """Refuse a binary format that has no reader here."""
    for name, kind, remedy in _BY_MEMBER:
        if any(re.fullmatch(name, member) for member in source.members):
            raise RecordingError(f"this is {kind}", remedy)
    if source.members:
        return
    head = source.head(_HEAD_BYTES)
    for start, kind, remedy in _BY_START:
        if re.match(start, head, re.S):
            raise RecordingError(f"this is {kind}", remedy)


def refuse_text(source: Source) -> None:
    """Refuse what is left over for the reader of tables, if it is plainly no table."""
    head = source.head(_HEAD_BYTES)
    suffix = PurePath(source.name).suffix.lower()
    named = _PAL if _has_activpal_header(head) else _BY_SUFFIX.get(suffix)
    if named and (is_binary(head) or b"\0\0\0\0" in head):
        raise RecordingError(f"this is {named[0]}", named[1])
    text = text_start(head)
    for start, kind, remedy in () if _ends_in_rows(text) and text[:5] != "<?xml" else _BY_TEXT:
        if re.match(start, text, re.S | re.I):
            raise RecordingError(f"this is {kind}", remedy)
    # Actiwatch's .awd: a name, the date, the time and the epoch's code, each on a line.
    if re.match(r"(?:.*\n)?\d\d-[\w.]{3,5}-\d{2,4}\s*\n[\d:]{4,8}\s*\n *\w\w?\s*\n", text):
        raise epoch_counts("Actiwatch")


def _ends_in_rows(text: str) -> bool:
    """A table's title may be a line of JSON or XML."""
    line = "".join(text.split("\n")[-2:-1])
    return not re.search(r'[][{}<>]|":', line) and len(re.findall(r"[\d.]+", line)) >= 3


def _has_activpal_header(head: bytes) -> bool:
    """Its rate, and the hour, minute, second, day and month of its start and of its end."""
    limits = ((0, 23), (0, 59), (0, 59), (1, 31), (1, 12), (0, 99)) * 2
    stamps = zip(head[256:268], limits, strict=False)
    rated = len(head) > 1024 and head[35] in (10, 20, 40, 80)
    return rated and all(low <= byte <= high for byte, (low, high) in stamps)


def refuse_other_sensor(source: Source) -> None:
    """Sensor Logger gives every sensor's file the same header."""
    name = PurePath(source.name).name.lower()
    if b"seconds_elapsed" not in source.head(200):
        return
    if re.match(r"gravity\W*\d*\W*csv", name):
        raise gravity_only()
    if sensor := re.match(r"(gyroscope|magnetometer)(?:uncalibrated)?\.csv", name):
        raise RecordingError(
            f"it holds a {sensor[1]}'s readings, but no acceleration",
            "Give the app's whole zip, or its TotalAcceleration.csv.",
        )
