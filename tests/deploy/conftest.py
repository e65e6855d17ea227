import pytest
from playwright.sync_api import expect, sync_playwright

from tests.deploy.tools import needed

expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    chromium = needed("chromium", "chromium-browser", "google-chrome")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=["--no-proxy-server"])
