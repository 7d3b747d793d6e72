"""The web page, in Chromium."""

import json
import re

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.deployments import edit
from tests.support.lengths import PATIENCE
from tests.support.needs import program
from tests.support.services import TOKEN, Server, board_key, signed

MARKUP = "<img src=x onerror=alert(1)>"
expect.set_options(timeout=1000 * PATIENCE)


@pytest.fixture
def page():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=program("chromium"), timeout=1000 * PATIENCE
        )
        page, problems = browser.new_page(), []
        page.set_default_timeout(1000 * PATIENCE)
        page.on("pageerror", problems.append)
        page.on("dialog", problems.append)
        page.on(
            "request",
            lambda r: re.match(r"(blob:)?http://127.0.0.1:", r.url) or problems.append(r.url),
        )
        yield page
        browser.close()
    assert not problems


def colour_at(page, u, v):
    """The map's red, green and blue at a share of its width and height."""
    script = (
        "(c, [u, v]) => [...c.getContext('2d').getImageData(u * c.width, v * c.height, 1, 1).data]"
    )
    return page.eval_on_selector("#map", script, [u, v])[:3]


def test_it_asks_for_the_token_and_has_empty_and_error_states(page, small):
    with Server(small) as server:
        page.goto(server.url)
        for token in ("wrong", TOKEN):
            page.get_by_label("Token").fill(token)
            page.get_by_role("button", name="Open the map").click()
            expect(
                page.get_by_text("No decisions yet" if token == TOKEN else "token was refused")
            ).to_be_visible()
        server.post(("a", 7, 1))
        expect(page.locator("#window-label")).to_contain_text("Window 7")
    expect(page.get_by_role("alert")).to_contain_text("cannot be reached")
    with Server(small, port=server.port):
        expect(page.get_by_role("alert")).to_be_hidden()


def test_it_shows_layers_windows_points_and_the_fleet(page, small):
    edit(small / "sensors.csv", "\nb,", f"\n{MARKUP},")
    edit(small / "deployment.toml", '"small"', '"<b>bold</b>"')
    with Server(small, "--open-reads") as server:
        # State 1 in the south in window 1, and in the north in window 2.
        server.post(
            *((s, w, int((s in "de") == (w == 2))) for s in ("a", MARKUP, "d", "e") for w in (1, 2))
        )
        health = {"serial": 0, "failed_readings": 9, "error": MARKUP, "battery_volts": 3.71}
        body = json.dumps({"decisions": [], "dropped": 1234, "health": health}).encode()
        server.http.post(
            "/v1/decisions", content=body, headers=signed(board_key(small, "a"), "a", body)
        )
        page.goto(server.url)
        expect(page.locator("#meaning")).to_contain_text("probability of state 1")
        north, south = colour_at(page, 0.5, 0.1), colour_at(page, 0.5, 0.85)
        assert north[0] > north[2] and south[0] < south[2]
        expect(page.locator("#name")).to_have_text("<b>bold</b>")
        expect(page.get_by_role("row", name=MARKUP)).to_contain_text("silent")
        expect(page.locator("#fleet")).to_contain_text("dropped 1,234")
        page.get_by_text("no readings").click()
        expect(page.locator("#fleet dd").filter(has_text=MARKUP)).to_be_visible()
        expect(page.get_by_text("3.71 V")).to_be_visible()

        box = page.locator("#map").bounding_box()
        page.locator("#map").click(position={"x": 0.7 * box["width"], "y": 0.8 * box["height"]})
        values = page.locator("#point dd")
        expect(values.last).to_have_text(f"{MARKUP}, sent 0")
        x, y = values.first.text_content().split(", ")
        expect(values.nth(2)).to_have_text(
            f"{server.get('/v1/windows/2/point', x=x, y=y)['probability']:.3f}"
        )
        page.locator("#window").fill("0")
        expect(values.last).to_have_text(f"{MARKUP}, sent 1")
        page.get_by_label("State", exact=True).check()
        assert colour_at(page, 0.5, 0.85) == [244, 164, 96]
        page.get_by_label("Risk").check()
        expect(page.locator("#meaning")).to_contain_text("squared error")
        with page.expect_download() as download:
            page.get_by_role("button", name="CSV").click()
        assert download.value.suggested_filename == "window-1.csv"

        edit(small / "deployment.toml", "[window]", '[window]\n"<b>x" = 1')
        expect(page.locator("#problems")).to_contain_text("window.<b>x")
        server.post(("a", 3, 1))
        page.get_by_role("button", name="Back to latest").click()
        expect(page.locator("#window-label")).to_contain_text(
            "1 reporting; still filling, to about 4"
        )
        expect(page.locator("#definition")).to_contain_text(
            re.compile(r" [1-9]\d% of the map is unknown")
        )

        page.set_viewport_size({"width": 360, "height": 740})
        assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_it_shows_references_and_a_corrected_value(page, small):
    with Server(small, "--open-reads") as server:
        reference = {"name": MARKUP, "x": 2, "y": 1.5, "window": 4, "value": 3.25}
        server.post_references(reference)
        page.goto(server.url)
        expect(page.locator("#references")).to_have_text(f"{MARKUP}3.25")
        red, _, blue = colour_at(page, 0.6, 0.4)
        assert red > blue
        server.post_references(reference | {"value": -3.25})
        expect(page.locator("#references")).to_have_text(f"{MARKUP}-3.25")
        red, _, blue = colour_at(page, 0.6, 0.4)
        assert red < blue
