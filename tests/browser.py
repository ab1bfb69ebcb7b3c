"""Open a page in headless Chromium. A test module imports both `browser` and `open_page`."""

import os
import shutil
from pathlib import Path

import pytest

from support import UNDER_WINE

_NAMES = ("chromium", "chromium-browser", "google-chrome", "chrome", "msedge")


def _unavailable(reason):
    if os.environ.get("VARPLAN_REQUIRE_DATA"):
        pytest.fail(reason)
    pytest.skip(reason)


# Not for the session: while Playwright runs, its event loop keeps Dask from starting one.
@pytest.fixture(scope="module")
def browser():
    if UNDER_WINE:
        pytest.skip("Playwright's Node.js does not start under Wine")
    try:
        from playwright.sync_api import sync_playwright
    except ImportError:
        _unavailable("needs the playwright package")
    with sync_playwright() as playwright:
        on_path = next(filter(None, map(shutil.which, _NAMES)), None)
        program = os.environ.get("VARPLAN_CHROMIUM") or on_path
        program = program or playwright.chromium.executable_path
        if not Path(program).is_file():
            _unavailable("needs Chromium on PATH, or its path in VARPLAN_CHROMIUM")
        chromium = playwright.chromium.launch(executable_path=program)
        yield chromium
        chromium.close()


@pytest.fixture
def open_page(browser):
    """open_page(path) gives the loaded page, and fails on any console error or request."""
    context = browser.new_context(offline=True, viewport={"width": 1100, "height": 900})
    faults = []

    def open_(path):
        address, page = Path(path).resolve().as_uri(), context.new_page()

        def on_request(request):
            if request.url != address and not request.url.startswith("data:"):
                faults.append(f"request for {request.url}")

        def on_console(message):
            if message.type in ("error", "warning"):
                faults.append(f"console: {message.text}")

        page.on("request", on_request)
        page.on("console", on_console)
        page.on("pageerror", lambda error: faults.append(f"script: {error}"))
        page.goto(address)
        seen = faults.copy()
        faults.clear()
        assert not seen
        return page

    yield open_
    context.close()
    assert not faults
