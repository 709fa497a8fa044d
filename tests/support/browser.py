"""Playwright on the system's Chromium, with axe-core."""

import re
from contextlib import contextmanager

import pytest
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect, sync_playwright

from bodyhub_cloud.web.http.identity import SESSION_COOKIE
from tests.support.servers import program
from tests.support.web import running

TIMEOUT_MS = 90_000  # it only ends a hang
_FLAGS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
    "--no-first-run",
    "--disable-gpu",
]


@contextmanager
def chromium():
    expect.set_options(timeout=TIMEOUT_MS)
    with sync_playwright() as playwright:
        launched = playwright.chromium.launch(executable_path=program("chromium"), args=_FLAGS)
        try:
            yield launched
        finally:
            launched.close()


def new_page(browser, address, session=None, **options):
    """A tab. Its `faults` are script errors, policy violations and requests to other servers."""
    defaults = {"viewport": {"width": 1280, "height": 900}, "locale": "en-GB"}
    context = browser.new_context(base_url=address, **defaults | options)
    context.set_default_timeout(TIMEOUT_MS)
    if session:
        context.add_cookies([{"name": SESSION_COOKIE, "value": session, "url": address}])
    page = context.new_page()
    page.faults = []

    def note_violation(message):
        if "Content Security Policy" in message.text:
            page.faults.append(message.text)

    def note_foreign(request):
        if not request.url.removeprefix("blob:").startswith((address, "data:")):
            page.faults.append(request.url)

    page.on("pageerror", lambda error: page.faults.append(str(error)))
    page.on("console", note_violation)
    page.on("request", note_foreign)
    return page


def assert_accessible(page):
    """axe-core finds nothing serious or critical on the page as it stands."""
    found = Axe().run(page, options={"resultTypes": ["violations"], "preload": False})
    serious = [
        (violation["id"], [node["html"][:200] for node in violation["nodes"][:3]])
        for violation in found.response["violations"]
        if violation["impact"] in ("serious", "critical")
    ]
    assert not serious, f"{page.url}: {serious}"


def press(page, name, role="button"):
    page.get_by_role(role, name=name, exact=True).click()


def save(page, button, told):
    with page.expect_event("load"):
        press(page, button)
    expect(page.locator("#toast")).to_have_text(told)


def fill(page, values):
    for label, value in values.items():
        page.get_by_label(re.compile(rf"^\s*{re.escape(label)}")).locator("visible=true").fill(
            value
        )


def check_page(page):
    assert_accessible(page)
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth"), page.url


# Not for the whole session: asyncio tests cannot run beside the event loop that Playwright keeps.
@pytest.fixture(scope="module")
def browser():
    with chromium() as launched:
        yield launched


@pytest.fixture
def open_page(browser, site):
    """`open_page("operator")` is a logged-in tab on `site`; `open_page()` is not logged in."""
    pages = []
    with running(site.settings) as address:

        def open_one(username=None, **options):
            pages.append(new_page(browser, address, username and site.session(username), **options))
            return pages[-1]

        yield open_one
        for page in pages:
            page.context.close()
    assert [fault for page in pages for fault in page.faults] == []
