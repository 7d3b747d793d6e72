"""Chromium, and what it has drawn."""

import base64
import io
from contextlib import contextmanager

import numpy as np
from PIL import Image
from playwright.sync_api import expect, sync_playwright

from tests.support.lengths import PATIENCE
from tests.support.needs import program

expect.set_options(timeout=1000 * PATIENCE)


@contextmanager
def chromium():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=program("chromium"), timeout=1000 * PATIENCE
        )
        yield browser
        browser.close()


@contextmanager
def tab(browser, **options):
    """It fails on an error in a script, or a dialog. `requests` has all that it asked for."""
    context = browser.new_context(timezone_id="America/Los_Angeles", **options)
    page, problems = context.new_page(), []
    page.set_default_timeout(1000 * PATIENCE)
    page.on("pageerror", problems.append)
    page.on("dialog", problems.append)
    page.requests = []
    page.on("request", lambda request: page.requests.append(request))
    yield page
    context.close()
    assert not problems


def drawn(page):
    """The map's own pixels, as (height, width, RGBA)."""
    address = page.eval_on_selector("#map .drawing", "canvas => canvas.toDataURL()")
    return np.array(Image.open(io.BytesIO(base64.b64decode(address.partition(",")[2])))).astype(int)
