"""The folders that `record.py` wrote, one for each release."""

import json
import shutil
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[2]
FOLDER = Path(__file__).with_name("releases")


class Release:
    def __init__(self, folder):
        self.folder = Path(folder)
        self.name = self.folder.name

    def read(self, name):
        return json.loads((self.folder / f"{name}.json").read_text("utf-8"))

    def write(self, name, value):
        path = self.folder / f"{name}.json"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(_in_lines(value) + "\n", "utf-8")

    def copy(self, name, into):
        """Opening a store changes it, so nothing is opened where it lies."""
        return shutil.copytree(self.folder / name, into / name)


def recorded():
    return [Release(folder) for folder in sorted(FOLDER.glob("[!.]*"))]


def project(root=ROOT):
    return tomllib.loads((root / "pyproject.toml").read_text("utf-8"))


def package_folders(root=ROOT):
    wheel = project(root)["tool"]["hatch"]["build"]["targets"]["wheel"]
    return [root / folder for folder in wheel["packages"]]


def _in_lines(value):
    """JSON with a line for each row: smaller than indented, and still fit for grep."""
    text = json.dumps(value, ensure_ascii=False, separators=(",", ":"))
    if len(text) < 600 or not isinstance(value, dict | list):
        return text
    if isinstance(value, list):
        return "[\n" + ",\n".join(map(_in_lines, value)) + "\n]"
    lines = (f"{json.dumps(key)}:{_in_lines(item)}" for key, item in value.items())
    return "{\n" + ",\n".join(lines) + "\n}"
