"""Runs Chromium, and reads what the page has drawn."""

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
    """Start the system's Chromium, and yield the browser."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=program("chromium"), timeout=1000 * PATIENCE
        )
        yield browser
        browser.close()


@contextmanager
def open_tab(browser, **options):
    """Yield a new page, and fail at the end if a script threw an error or opened a dialog.

    The page's `requests` lists every request that it has made.
    """
    context = browser.new_context(timezone_id="America/Los_Angeles", **options)
    page = context.new_page()
    problems = []
    page.set_default_timeout(1000 * PATIENCE)
    page.on("pageerror", problems.append)
    page.on("dialog", problems.append)
    page.requests = []
    page.on("request", lambda request: page.requests.append(request))
    yield page
    context.close()
    assert not problems


def map_pixels(page):
    """Return the pixels of the map's canvas, without tiles, in the shape (height, width, RGBA)."""
    data_url = page.eval_on_selector("#map .drawing", "canvas => canvas.toDataURL()")
    png = base64.b64decode(data_url.partition(",")[2])
    return np.array(Image.open(io.BytesIO(png))).astype(int)
