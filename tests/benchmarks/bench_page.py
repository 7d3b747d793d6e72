"""Measures the page in Chromium: a step in time with a large fleet, and a long record's chart."""

import time

import numpy as np
from playwright.sync_api import expect

from tests.benchmarks.report import show
from tests.support.browser import chromium, open_tab
from tests.support.commands import run_command
from tests.support.deployments import SMALL, edit, write_deployment
from tests.support.services import ServerProcess

HOURS_PER_YEAR = 8760


def write_square_deployment(folder, sensors, side, cells):
    """Write a deployment with random sites in a square, and `cells` cells along each side."""
    sites = np.random.default_rng(0).uniform(0, side, (sensors, 2))
    rows = "".join(f"s{i},{x:.4f},{y:.4f},point\n" for i, (x, y) in enumerate(sites))
    grid = f"x = [0, {side}], y = [0, {side}], nx = {cells}, ny = {cells}"
    toml = SMALL.replace("x = [0, 4], y = [0, 3], nx = 9, ny = 7", grid).replace("2026", "2025")
    return write_deployment(folder, toml, "id,x,y,profile\n" + rows)


def post_random_bits(server, sensors, windows):
    """Post random bits, which compress worst, with one in fifty missing."""
    rng = np.random.default_rng(1)
    draws = rng.random((len(windows), sensors))
    rows, columns = np.nonzero(draws > 0.02)
    bits = (draws[rows, columns] > 0.5).astype(int)
    decisions = [(f"s{s}", windows[n], b) for n, s, b in np.c_[rows, columns, bits].tolist()]
    for start in range(0, len(decisions), 10_000):
        server.post(*decisions[start : start + 10_000])


def measure_step(browser, folder):
    """Report how many bytes the page fetches to show the previous window."""
    with ServerProcess(folder, "--open-reads", fresh=True) as server, open_tab(browser) as page:
        post_random_bits(server, 20_000, range(6))
        server.get("/v1/series", wait=60)
        page.goto(server.url, wait_until="networkidle")
        expect(page.locator("#summary")).to_contain_text("window 5")
        public_bytes = sum(
            len(server.http.get(f"/v1/windows/4/{part}").content) for part in ("field", "sites")
        )
        step_bytes = []
        for window in (4, 3, 2):
            page.requests.clear()
            page.get_by_label("Previous window").click()
            expect(page.locator("#summary")).to_contain_text(f"window {window}")
            step_bytes.append(
                sum(len(request.response().body()) for request in list(page.requests))
            )
    show("20,000 sensors, 400 × 400: a step in time moves", max(step_bytes) / 1000, "KB", most=500)
    show(
        "20,000 sensors, 400 × 400: against the public routes",
        max(step_bytes) / public_bytes,
        "times",
    )


def open_chart(browser, server):
    """Return the seconds until the chart is complete, and whether it showed its progress."""
    with open_tab(browser) as page:
        start = time.perf_counter()
        page.goto(server.url)
        page.locator("#chart[aria-busy=false], #progress:visible").first.wait_for()
        showed_progress = page.locator("#progress").is_visible()
        page.locator("#chart[aria-busy=false]").wait_for()
        return time.perf_counter() - start, showed_progress


def series_error(server, window):
    """Return how far a window's cached expected share is from that of a fresh map."""
    [point] = server.get("/v1/series", **{"from": window, "to": window + 1})["windows"]
    return abs(
        point["expected_share"] - np.mean(server.get(f"/v1/windows/{window}/field")["probability"])
    )


def measure_chart(browser, folder):
    """Report how long the chart takes with and without its cache, and whether it stays right."""
    with ServerProcess(folder, "--open-reads", fresh=True) as server:
        post_random_bits(server, 250, range(HOURS_PER_YEAR))
        first, showed_progress = open_chart(browser, server)
    show("A year, hourly, 250 sensors: the chart's first opening", first, "s")
    show("A year: it showed its progress", showed_progress, least=1)
    with ServerProcess(folder, "--open-reads", fresh=True) as server:
        again, _ = open_chart(browser, server)
        show("A year: opening it again, after a restart", again, "s", most=2)
        show("A year: against the first opening", again / first, "times")
        server.post(*((f"s{sensor}", 4000, 1) for sensor in range(250)))
        errors = [series_error(server, 4000)]
        run_command("exclude", folder, "--sensor", "s7", "--from", 3990, "--to", 4010)
        errors.append(series_error(server, 4000))
        edit(folder / "deployment.toml", "length = 1.5", "length = 1")
        errors.append(series_error(server, 4000))
        show("A year: error after late bits, an exclusion and a new model", max(errors), most=1e-9)


def run(scratch):
    with chromium() as browser:
        measure_step(browser, write_square_deployment(scratch / "large", 20_000, 200, 400))
        measure_chart(browser, write_square_deployment(scratch / "long", 250, 10, 50))
