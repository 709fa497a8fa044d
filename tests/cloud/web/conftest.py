from tests.support.browser import browser, open_page
from tests.support.web import site

__all__ = ["browser", "open_page", "site"]
