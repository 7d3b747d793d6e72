"""Tests the web page in Chromium."""

import json
import re
from urllib.parse import parse_qs

import numpy as np
import pytest
from playwright.sync_api import expect
from pyproj import Transformer
from scipy import ndimage

from tests.support.browser import chromium, map_pixels, open_tab
from tests.support.deployments import SENSORS, edit
from tests.support.lengths import soak
from tests.support.pilots import give_model, post_health, post_readings, wave, write_pilot
from tests.support.places import REGIONS, box, feature, write_geography
from tests.support.receivers import TileServer
from tests.support.services import TOKEN, Server, board_key, signed, wait_for
from tests.support.stores import current_window, store_on_time

MARKUP = "<img src=x onerror=alert(1)>"
MAP_SECTION = '[map]\nstates = ["dry", "<b>wet"]\nunit = "%"\n\n[field]'
EQUATOR_METRES = 40_075_016.686


@pytest.fixture(scope="module")
def browser():
    with chromium() as running:
        yield running


@pytest.fixture
def page(browser):
    with open_tab(browser, permissions=["clipboard-read", "clipboard-write"]) as opened:
        opened.clock.install()
        yield opened


def fast_forward_until(page, locator):
    """Run the page's timers ahead until the locator matches something."""
    wait_for(lambda: page.clock.fast_forward(4000) or locator.count())


def summary(page, text):
    return page.locator("#summary").filter(has_text=text)


def log_in(page, token=TOKEN):
    page.get_by_label("Token").fill(token)
    page.get_by_role("button", name="Open the map").click()


def wet_half(page):
    """Return the half of the map that is orange, "north" or "south", or else None."""
    red, _, blue, alpha = np.moveaxis(map_pixels(page), 2, 0)
    redness = np.where(alpha > 0, red - blue, 0)
    north, south = (half.sum() for half in np.array_split(redness, 2))
    if north > 0 > south:
        return "north"
    return "south" if south > 0 > north else None


def store_three_days(folder):
    """Store bits for three days: the south is wet on day 1, all on day 2, the north on day 3."""
    wet_sensors = {5: "ab", 29: "abcdef", 30: "ab", 53: "de"}
    store_on_time(
        folder, None, *((s, n, int(s in wet)) for n, wet in wet_sensors.items() for s in "abcdef")
    )
    store_on_time(folder, None, ("a", 54, 1))


def test_it_asks_for_the_token_and_has_empty_and_error_states(page, small):
    with Server(small) as server:
        page.goto(server.url)
        log_in(page, "wrong")
        expect(page.get_by_text("token was refused")).to_be_visible()
        log_in(page)
        expect(summary(page, "No decisions yet")).to_be_visible()
        server.post(("a", 7, 1))
        fast_forward_until(page, summary(page, "1 reporting; still filling, to about 6"))
        expect(summary(page, re.compile(r"is in state 1, \d+% unknown"))).to_be_visible()
        edit(small / "deployment.toml", "[window]", '[window]\n"<b>x" = 1')
        fast_forward_until(page, page.locator("#problems").filter(has_text="window.<b>x"))
        edit(small / "deployment.toml", '"<b>x" = 1', "")
    fast_forward_until(page, page.get_by_role("alert").filter(has_text="cannot be reached"))
    with Server(small, port=server.port):
        fast_forward_until(page, page.locator("#error[hidden]"))
    assert all(request.url.startswith(server.url) for request in page.requests)


@pytest.mark.parametrize(
    ("device", "width"),
    [("keyboard", 1280), soak("keyboard", 360), soak("mouse", 1280), soak("mouse", 360)],
)
def test_each_everyday_task_takes_three_actions_at_most(browser, page, small, device, width):
    edit(small / "deployment.toml", "[field]", MAP_SECTION)

    def activate(key, control):
        if device == "keyboard":
            page.keyboard.press(key)
        else:
            control.click()

    def button(name):
        return page.get_by_role("button", name=name)

    with Server(small) as server:
        store_three_days(small)
        page.set_viewport_size({"width": width, "height": 740})
        page.goto(server.url)
        log_in(page)
        expect(summary(page, "2026-01-03 05:00 (window 53")).to_be_visible()  # not the lone bit's

        activate("/", page.get_by_role("searchbox"))
        page.keyboard.type("E")
        activate("Enter", page.locator("#suggestions button").first)
        expect(page.locator("#sensor-name")).to_be_in_viewport()
        expect(page.locator("#sensor-span")).to_contain_text("2 of 4 bits say <b>wet")

        activate("w", button("Worst day"))
        expect(summary(page, "(window 29, 6 reporting): 100% is <b>wet")).to_be_visible()
        activate("c", button("Since the day before"))
        expect(
            summary(page, re.compile(r"Since 2026-01-01 05:00, [5-8]\d% is newly <b>wet"))
        ).to_be_visible()
        page.get_by_role("button", name="Zoom in").click()
        activate("l", button("Copy link"))
        expect(page.get_by_text("Copied.")).to_be_visible()
        link = page.evaluate("navigator.clipboard.readText()")
        pixels = map_pixels(page)
        assert TOKEN not in link and page.evaluate("document.documentElement.scrollWidth") <= width

        with open_tab(browser, viewport={"width": width, "height": 740}) as other:
            other.goto(link)
            log_in(other)
            expect(other.locator("#summary")).to_have_text(page.locator("#summary").text_content())
            expect(other.locator("#sensor-name")).to_have_text("e")
            assert (map_pixels(other) == pixels).all(axis=2).mean() > 0.9


def test_it_moves_through_time_and_follows_every_change(cli, page, small):
    with Server(small, "--open-reads") as server:
        store_three_days(small)
        page.goto(server.url)
        expect(summary(page, "window 53")).to_be_visible()
        assert wet_half(page) == "north"
        chart = page.get_by_role("slider")
        chart.click(position={"x": 45, "y": 40})
        expect(summary(page, "window 5,")).to_be_visible()
        assert wet_half(page) == "south"
        page.get_by_label("Go to a date").fill("2026-01-02")
        expect(summary(page, "window 29")).to_be_visible()
        chart.press("ArrowRight")
        expect(summary(page, "window 30")).to_be_visible()
        with page.expect_download() as download:
            page.get_by_role("button", name="CSV").click()
        assert download.value.suggested_filename == "window-30.csv"

        before = map_pixels(page)
        edit(small / "deployment.toml", "length = 1.5", "length = 0.4")
        fast_forward_until(page, summary(page, "unknown"))
        assert (map_pixels(page) != before).any(axis=2).mean() > 0.1
        cli("exclude", small, "--sensor", "a")
        fast_forward_until(page, summary(page, "5 reporting"))
        for value in (3.25, -3.25):
            server.post_references({"name": MARKUP, "x": 2, "y": 1.5, "window": 30, "value": value})
            fast_forward_until(
                page, page.locator("#references").filter(has_text=f"{MARKUP}{value}")
            )

        page.get_by_role("button", name="Play").click()
        fast_forward_until(
            page, summary(page, re.compile("Window 54 has no decisions that are not excluded"))
        )
        page.get_by_label("How often").check()
        page.get_by_label("From").fill("2026-01-02")
        expect(summary(page, "in 3 windows from 2026-01-02 00:00")).to_be_visible()
        page.get_by_role("searchbox").fill("b")
        page.keyboard.press("Enter")
        expect(page.locator("#point dd").last).to_have_text("67%")


def test_areas_and_sensors_have_their_panels_and_all_names_stay_text(cli, page, small):
    edit(small / "sensors.csv", "\nb,", f"\n{MARKUP},")
    edit(
        small / "sensors.csv",
        "\nc,",
        "\n" + "".join(f"s{n},2,1.5,point\n" for n in range(600)) + "c,",
    )
    edit(small / "deployment.toml", '"small"', '"<b>bold</b>"')
    edit(small / "deployment.toml", "[field]", MAP_SECTION)
    write_geography(small, feature("outline", box(0, 0, 4, 1)), feature(MARKUP, box(3, 0, 4, 1)))
    with Server(small, "--open-reads") as server:
        server.post(
            *((s, n, int((s == "a") == (n == 1))) for s in ("a", MARKUP) for n in (1, 2, 3))
        )
        server.post(("a", 0, 0), (MARKUP, 0, 0))
        health = {"serial": 0, "failed_readings": 9, "error": MARKUP, "battery_volts": 3.71}
        body = json.dumps({"decisions": [], "dropped": 1234, "health": health}).encode()
        server.http.post(
            "/v1/decisions", content=body, headers=signed(board_key(small, "a"), "a", body)
        )
        cli("exclude", small, "--sensor", "a", "--from", 3, "--reason", MARKUP)
        page.goto(f"{server.url}/#window=1")
        expect(page.locator("#name")).to_have_text("<b>bold</b>")
        expect(page.locator("#areas td")).to_have_text([MARKUP, "0%", "0%"])
        rows, columns = np.nonzero(
            (map_pixels(page)[..., 3] == 255) & (np.ptp(map_pixels(page)[..., :3], axis=2) > 9)
        )
        assert np.ptp(columns) / np.ptp(rows) == pytest.approx(4, rel=0.03)  # the outline's shape
        page.locator("#areas button").click()
        page.get_by_role("button", name="Worst day").click()
        expect(page.locator("#areas td")).to_have_text([MARKUP, "100%", "0%"])

        for _ in range(2):
            with page.expect_response("**/v1/sensors*"):
                page.get_by_role("button", name="Show more").click()
        expect(page.locator("#fleet tr")).to_have_count(606)
        page.get_by_label("Show only").select_option("no readings")
        expect(page.locator("#fleet tr")).to_have_count(1)
        page.locator("#fleet button").click()
        for text in (
            "dropped 1,234",
            "3.71 V",
            f"Last error{MARKUP}",
            f"Excluded{MARKUP}",
            "copula test",
        ):
            expect(page.locator("#sensor")).to_contain_text(text)
        window = re.search(r"window (\d+)", page.locator("#summary").text_content())[1]
        point = server.get(f"/v1/windows/{window}/point", x=0.5, y=0.5)
        estimate = f"{point['latent']:.2f} ± {point['risk'] ** 0.5:.2f} %"
        expect(page.locator("#point dd").last).to_have_text(estimate)
        page.get_by_label("Uncertainty").check()
        expect(page.locator("#key")).to_contain_text("± 1 %")
    assert all(request.url.startswith(server.url) for request in page.requests)


@pytest.mark.parametrize(("boards", "width"), [(0, 1280), soak(250, 360)])
def test_a_pilot_shows_wrong_probes_and_then_its_maps(page, built, tmp_path, boards, width):
    others = [f"s{n}" for n in range(boards)]
    rows = "".join(
        f"{sensor},{n % 20 / 5},{n // 20 / 5},point\n" for n, sensor in enumerate(others)
    )
    pilot = write_pilot(tmp_path / "pilot", SENSORS.replace("\nc,", f"\n{MARKUP},") + rows)
    window, tiles = current_window(pilot) - 1, page.locator("#readings .tile")
    with Server(pilot, "--open-reads") as server:
        page.set_viewport_size({"width": width, "height": 740})
        page.goto(server.url)
        expect(summary(page, f"pilot is under way, with 0 of {boards + 6}")).to_be_visible()
        assert (map_pixels(page)[..., 3] > 0).any()  # the sites
        expect(page.get_by_label("Probability")).to_be_hidden()

        levels = {"a": 1, "b": 2, MARKUP: 34} | dict.fromkeys(others, 1.5)
        post_readings(server, *((sensor, window, wave(level)) for sensor, level in levels.items()))
        post_health(server, "a")
        post_health(server, "d", reading=1.25)
        fast_forward_until(page, summary(page, f"{boards + 4} of {boards + 6} boards recording"))
        expect(page.locator("#readings")).to_contain_text("Readings need the token")
        for token, answer in (("wrong", "That token was refused"), (TOKEN, "1.25")):
            page.locator("#readings input").fill(token)
            page.get_by_role("button", name="Show readings").click()
            expect(page.locator("#readings")).to_contain_text(answer)
        expect(tiles).to_have_count(boards + 4)
        expect(tiles.first).to_contain_text(re.compile(f"^{re.escape(MARKUP)}33.69at .*far above"))
        expect(tiles.first).to_contain_text("33 to 35")
        # On the shared scale of 0 to 3, board b's line is a third of the plot above board a's.
        a, b = (tiles.nth(n).locator("path").evaluate("path => path.getBBox().y") for n in (1, 2))
        assert (a, b) == pytest.approx((100 / 3, 0), abs=0.1)
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        page.get_by_role("searchbox").fill("d")
        expect(tiles).to_have_count(1)
        expect(page.locator("#fleet td")).to_have_text(["d", "connected, recording", "–"])
        page.get_by_role("searchbox").fill("a")
        page.keyboard.press("Enter")

        give_model(pilot, built("small"))
        fast_forward_until(page, summary(page, f"(window {window},"))
        expect(page.get_by_label("Probability")).to_be_visible()
        expect(page.locator("#readings-card")).to_be_hidden()
        expect(page.locator("#fleet-summary")).to_contain_text("fieldbit rollout")
        expect(page.locator("#sensor")).to_contain_text("awaits a rollout, recording")
        expect(page.locator("#sensor-readings")).to_contain_text("0 to 2")
        expect(page.locator("#error")).to_be_hidden()


def viewport_from_tiles(page):
    """Return the map's west and north edges and a pixel's size, in Mercator metres, from a tile."""
    tile = page.locator("img.leaflet-tile-loaded").first
    zoom, column, row = map(
        int, re.findall(r"/(\d+)/(\d+)/(\d+)\.png", tile.get_attribute("src"))[0]
    )
    tile_box = tile.bounding_box()
    map_box = page.locator("#map").bounding_box()
    tile_size = EQUATOR_METRES / 2**zoom
    pixel_size = tile_size / tile_box["width"]
    west = column * tile_size - EQUATOR_METRES / 2 + (map_box["x"] - tile_box["x"]) * pixel_size
    north = EQUATOR_METRES / 2 - row * tile_size - (map_box["y"] - tile_box["y"]) * pixel_size
    return west, north, pixel_size


@pytest.mark.parametrize("kind", ["projected", soak("lonlat"), soak("planar")])
def test_cells_sensors_clicks_and_tiles_agree_to_a_pixel(page, small, kind):
    site = REGIONS[kind]
    with TileServer() as tiles:
        map_settings = f'tiles = "{tiles.template}"\nattribution = "{MARKUP}"' if site.crs else ""
        with Server(site.write(small, map_settings)) as server:
            server.post(*((s, 3, int(s in "bd")) for s in "abcde"))
            field = server.get("/v1/windows/3/field")
            page.goto(f"{server.url}/#layer=state")
            log_in(page)
            expect(summary(page, "window 3")).to_be_visible()
            page.get_by_role("button", name="Copy link").click()
            with_sensors = map_pixels(page)
            page.get_by_label("Sensors:").uncheck()
            pixels = map_pixels(page)
            if site.crs:
                west, north, size = viewport_from_tiles(page)
                to_place = Transformer.from_crs(3857, site.crs, always_xy=True).transform
                expect(page.locator(".leaflet-control-attribution")).to_have_text(MARKUP)
            else:
                view = parse_qs(page.locator("#link").input_value())["view"][0]
                west, _, east, north = map(float, view.split(","))
                size, to_place = (east - west) / pixels.shape[1], lambda x, y: (x, y)
            page.locator("#map").click(position={"x": 400, "y": 150})
            expect(page.locator("#point dd")).to_have_count(4)
            clicked = json.loads(f"[{page.locator('#point dd').first.text_content()}]")

    def place(across, down):
        return to_place(west + size * across, north - size * down)

    def nearest_pixel(x, y):
        scaled = np.hypot((xs - x) / site.size[0], (ys - y) / site.size[1])
        return np.add(np.unravel_index(scaled.argmin(), xs.shape), 0.5)

    rows, columns = np.indices(pixels.shape[:2]) + 0.5
    xs, ys = place(columns, rows)
    i, j = (
        np.round((v - a[0]) / (a[1] - a[0])).astype(int) + 1
        for v, a in ((xs, field["x"]), (ys, field["y"]))
    )
    cells = np.pad(np.where(field["unknown"], 2, field["state"]), 1, constant_values=3)
    expected = cells[j.clip(0, cells.shape[0] - 1), i.clip(0, cells.shape[1] - 1)]
    redness = pixels[..., 0] - pixels[..., 2]
    actual = np.select([pixels[..., 3] == 0, redness > 20, redness < -20], [3, 1, 0], 2)
    assert all((expected == code).mean() > 0.03 for code in (0, 1, 3))
    for code in range(4):
        assert not (actual == code)[
            ~ndimage.binary_dilation(expected == code, np.ones((3, 3)))
        ].any()

    assert np.abs(nearest_pixel(*clicked) - (150, 400)).max() <= 1.5
    # Sensor a's white disc, without its name.
    row, column = nearest_pixel(*site.at((0.5, 0.5))).astype(int)
    disc = (with_sensors[row - 6 : row + 7, column - 6 : column + 7] == 255).all(axis=2)
    assert np.abs(np.add(ndimage.center_of_mass(disc), -6)).max() <= 1 and disc.sum() > 30

    elsewhere = [r.url for r in page.requests if not r.url.startswith((server.url, "data:"))]
    assert bool(elsewhere) == bool(site.crs) and all(url.startswith(tiles.url) for url in elsewhere)
    assert not any(TOKEN in request or "Authorization" in request for request in tiles.requests)
