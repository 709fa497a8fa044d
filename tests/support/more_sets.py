"""The converted public sets of `activities.zip` and `references.zip`: an .npz file a person."""

import io
import zipfile
from pathlib import Path

import numpy as np

ARCHIVES = ("activities.zip", "references.zip")
SITES = ("hip", "back", "chest", "thigh", "ankle", "wrist")


def people(data, name, chosen=None):
    """Each file of a set, as its stem and its arrays. The sites' arrays are in g."""
    for archive_name in ARCHIVES:
        with zipfile.ZipFile(Path(data) / archive_name) as archive:
            for member in sorted(map(Path, archive.namelist())):
                wanted = member.parent.name == name and (chosen is None or member.stem in chosen)
                if wanted and member.suffix == ".npz":
                    arrays = dict(np.load(io.BytesIO(archive.read(member.as_posix()))))
                    for site in arrays.keys() & SITES:
                        arrays[site] = arrays[site].astype(np.float32) / 1000
                    yield member.stem, arrays


def walking(arrays, site, minutes):
    """The first minutes that a person's labels call walking."""
    own = arrays[site][arrays["names"][arrays["label"]] == "walking"]
    return own[: round(minutes * 60 * float(arrays["rate_hz"]))]
