"""The docs name only pages, commands and settings that exist, and every page can be found."""

import re
import subprocess
from pathlib import Path

import pytest

from bodyhub_cloud.cli import _COMMANDS
from bodyhub_cloud.core.settings import Settings

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
INDEX = DOCS / "README.md"
PAGES = sorted([*ROOT.glob("*.md"), *DOCS.rglob("*.md")])


def named(page):
    return page.relative_to(ROOT).as_posix()


def prose(page):
    """A page without its code blocks, where a comment would pass for a heading."""
    return re.sub(r"(?ms)^```.*?^```", "", page.read_text())


def anchors(page):
    headings = re.findall(r"^#+ (.+)", prose(page), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def links(page):
    found = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page))
    return [((page.parent / path).resolve() if path else page, anchor) for path, anchor in found]


def resolves(target, anchor):
    return target.exists() and (not anchor or anchors(target).count(anchor) == 1)


@pytest.mark.parametrize("page", PAGES, ids=named)
def test_links_and_commands(page):
    assert [link for link in links(page) if not resolves(*link)] == []
    assert set(re.findall(r"`bodyhub ([a-z]+)", page.read_text())) <= set(_COMMANDS)


def test_the_index_lists_every_page():
    listed = {target for target, _ in links(INDEX)}
    assert [page for page in DOCS.rglob("*.md") if page.resolve() not in listed] == [INDEX]


def test_every_page_that_another_file_cites_exists():
    # What tests/upgrade keeps was written by an earlier release, and cites that release's pages.
    command = ["git", "grep", "-zIoE", r"docs/[[:alnum:]_/-]+\.md(#[[:alnum:]_-]+)?"]
    found = subprocess.run(
        [*command, "--", ".", ":!tests/upgrade"], cwd=ROOT, capture_output=True, text=True
    )
    assert found.returncode == 0, found.stderr
    broken = []
    for line in found.stdout.splitlines():
        file, *_, citation = line.split("\0")
        path, _, anchor = citation.partition("#")
        if not resolves(ROOT / path, anchor):
            broken.append(f"{file}: {citation}")
    assert broken == []


def test_benchmarks_stay_out_of_the_task_pages():
    citing = {
        page.parent.name
        for page in DOCS.rglob("*.md")
        if re.search(r"python (-m )?benchmarks", page.read_text())
    }
    assert citing <= {"evidence", "developers"}


def test_every_setting_of_the_pipeline_is_described():
    text = (DOCS / "admins/settings.md").read_text()
    assert [name for name in Settings.model_fields if f"`{name.upper()}`" not in text] == []
