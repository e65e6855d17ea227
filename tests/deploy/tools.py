import os
import shutil
from contextlib import contextmanager

import pytest


def needed(*names):
    """The path of the first of these programs that is installed. Without one, a test is skipped, except in CI."""
    for name in names:
        if path := shutil.which(name):
            return path
    return (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"{names[0]} is not installed")


@contextmanager
def opened(browser, address, width=1400):
    """Fails a test in which the page meets an error, opens a dialog, or asks for anything from elsewhere."""
    troubles, page = [], browser.new_page(viewport={"width": width, "height": 850})
    page.on("pageerror", troubles.append)
    page.on("dialog", troubles.append)
    page.on("console", lambda message: "ERR_FAILED" in message.text or troubles.append(message.text))
    page.on("request", lambda request: request.url.startswith(address) or troubles.append(request.url))
    page.goto(address)
    yield page
    page.close()
    assert not troubles
