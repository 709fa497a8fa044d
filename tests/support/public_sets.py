"""Small copies of the public data sets, made when a test runs."""

import re
import zipfile


def copy_part(public_data, name, pattern, folder, edit=lambda content: content):
    """Unpack the files of a set whose path matches `pattern` into folder/name."""
    with zipfile.ZipFile(public_data / f"{name}.zip") as archive:
        for member in filter(re.compile(pattern).search, archive.namelist()):
            path = folder / name / member
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(edit(archive.read(member)))
    return folder / name
