"""What the import contracts cannot say about the layout."""

import re
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]
CLOUD = ROOT / "cloud/bodyhub_cloud"
PACKAGES = {path.parent.name for path in CLOUD.glob("*/__init__.py")}


def test_the_cloud_is_a_few_packages_and_no_loose_modules():
    assert {path.name for path in CLOUD.glob("*.py")} == {"__init__.py", "__main__.py"}
    assert len(PACKAGES) <= 15


def test_no_folder_is_crowded():
    folders = [path.parent for path in ROOT.glob("*/bodyhub*/**/__init__.py")]
    assert CLOUD / "web" in folders
    assert [folder for folder in folders if len(list(folder.glob("*.py"))) > 16] == []


def test_the_tests_mirror_the_packages():
    assert {path.parts[0] for path in modules_in("tests/cloud")} == PACKAGES


def modules_in(folder):
    return [path.relative_to(ROOT / folder) for path in (ROOT / folder).rglob("test_*.py")]


def test_the_architecture_names_every_package_in_the_contract_s_order():
    contracts = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]
    (layers,) = [c for c in contracts["contracts"] if c.get("containers") == ["bodyhub_cloud"]]
    page = (ROOT / "docs/developers/architecture.md").read_text()
    assert ["__main__", *re.findall(r"(?m)^\| `(\w+)/` \|", page)] == layers["layers"]
    assert layers["exhaustive"]
    assert not any("ignore_imports" in contract for contract in contracts["contracts"])


def test_the_paths_that_contributors_are_given_exist():
    paths = re.findall(r"`([\w/]+/[\w.]*)`", (ROOT / "CONTRIBUTING.md").read_text())
    assert len(paths) > 10
    assert [path for path in paths if not ((ROOT / path).exists() or (CLOUD / path).exists())] == []
