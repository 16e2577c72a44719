"""Chromium, and pages that fail their test on a console error or a request to another origin."""

import os
import shutil
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect, sync_playwright

from support import api
from support.server import serving

BROWSERS = ("chromium", "chromium-browser", "google-chrome")
PATIENCE_MS = 20_000


# Not for the session: Playwright keeps an event loop running, which would break other tests' `asyncio.run`.
@pytest.fixture(scope="module")
def browser():
    named = os.environ.get("CHROMIUM")
    program = next(filter(None, map(shutil.which, [named] if named else BROWSERS)), None)
    if program is None:
        stop = pytest.fail if named or os.environ.get("REQUIRE_BROWSER") == "1" else pytest.skip
        stop("the dashboard's tests need Chromium: put it on PATH, or set CHROMIUM to its path")
    expect.set_options(timeout=PATIENCE_MS)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=["--disable-quic"])
        yield browser
        browser.close()


@pytest.fixture
def errors():
    """What went wrong in the test's pages."""
    found = []
    yield found
    assert found == []


@pytest.fixture
def visit(browser, errors):
    """Opens an address in a new profile. The page may reach its own origin, and those in `also`."""
    contexts = []

    def visit(address, also=(), **options):
        hosts = {urlsplit(url).netloc for url in (address, *also)}

        def foreign(url):
            parts = urlsplit(url)
            return parts.scheme not in ("data", "blob") and parts.netloc not in hosts

        def refuse(route):
            errors.append(f"request to {route.request.url}")
            route.abort()

        context = browser.new_context(**options)
        contexts.append(context)
        context.set_default_timeout(PATIENCE_MS)
        context.route(foreign, refuse)
        page = context.new_page()
        page.on("websocket", lambda socket: foreign(socket.url) and errors.append(f"socket to {socket.url}"))
        page.on("console", lambda message: message.type == "error" and errors.append(message.text))
        page.on("pageerror", lambda error: errors.append(error.stack or error.message))
        page.goto(address)
        return page

    yield visit
    for context in contexts:
        context.close()


@pytest.fixture(scope="session")
def own_server(tmp_path_factory):
    with serving(tmp_path_factory.mktemp("dashboard") / "output.log") as server:
        yield server


@pytest.fixture
def server(own_server):
    """With no tracks."""
    for track_id in api.track_ids(own_server.http):
        own_server.http.delete(api.path(track_id))
    return own_server
