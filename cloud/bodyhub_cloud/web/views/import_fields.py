"""Messages about a file name options as flags. On the Import tab, they are the form's fields."""

import re

LABELS = {
    "tz": "Time zone",
    "date_order": "Order of dates",
    "start": "First sample at",
    "rate_hz": "Sample rate (Hz)",
    "units": "Unit of acceleration",
    "time_unit": "Unit of time",
    "columns": "Columns",
    "scale": "Scale",
    "offset": "Offset",
}

_NAMES = "|".join(name.replace("_", "-") for name in LABELS)
# Quoted text is the file's own. The form has a picker for the start, which needs no example.
_FLAG = re.compile(
    r"(?P<quoted>(?<!\w)'[^']*'(?!\w))|, such as --start \S*\w|"
    rf"(?P<example>such as )?(?<![^\s(])--(?P<name>{_NAMES})\b"
    r"(?: (?P<value>[^\s,]*/[^\s,]*\w|[dmy]{3}\b|m?g\b|[A-Z,]+,Z))?"
)


def with_field_names(message: str, file_name: str = "") -> str:
    """`give --units mg` becomes `give mg in “Unit of acceleration”`."""
    name = file_name if message.startswith(file_name) else ""
    return name + _FLAG.sub(_as_field, message.removeprefix(name))


def _as_field(flag: re.Match[str]) -> str:
    if not flag["name"]:
        return flag["quoted"] or ""
    if flag["example"] and flag["value"]:
        return f"such as {flag['value']}"
    field = f"“{LABELS[flag['name'].replace('-', '_')]}”"
    return (flag["example"] or "") + (f"{flag['value']} in {field}" if flag["value"] else field)
