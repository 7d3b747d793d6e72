"""Boards that sleep, on stand-ins for rp2 and esp32."""

import numpy as np
import pytest

from fieldbit_edge.virtual.board import run
from tests.support.boards import DAY, HOUR, RecordingBoard, prepare_job, state_of, stored_bits
from tests.support.deployments import edit
from tests.support.duty import daily_duty
from tests.support.lengths import soak

SLEEPERS = pytest.mark.parametrize(
    ("platform", "options"),
    [
        ("rp2", {"battery": True}),
        ("esp32", {"battery": True}),
        ("esp32", {"deep_sleep": True}),
    ],
)


@pytest.fixture
def daily(service, quick_builds):
    edit(service.folder / "deployment.toml", '"1h"', '"1d"')
    return service


@pytest.mark.parametrize("platform", ["rp2", "esp32"])
@pytest.mark.parametrize(("reads", "most"), [(1, 0.001), (16, 0.005)])
@pytest.mark.parametrize("watchdog", [False, True])
def test_on_a_battery_a_board_is_hardly_ever_awake(small, platform, reads, most, watchdog):
    shares = daily_duty(small, platform, reads, watchdog=watchdog).shares
    assert 0 < shares["awake"] <= most and 0 < shares["radio"] <= 0.0003
    assert shares["awake"] + shares["light"] + shares["deep"] == pytest.approx(1)
    assert shares["deep" if platform == "esp32" else "light"] > 0.97


def test_without_the_flag_it_is_always_awake_and_lasts_two_days(small):
    duty = daily_duty(small, "rp2", 1, battery=False)
    assert duty.shares["awake"] == duty.shares["radio"] == 1
    assert duty.days() == pytest.approx(2000 / 53 / 24)


@SLEEPERS
@pytest.mark.parametrize("watchdog", [False, True])
def test_a_sleeper_reads_on_time_and_never_abstains_falsely(service, platform, options, watchdog):
    options = options | {"watchdog": watchdog}
    job, tables, expected = prepare_job(service, range(6), options=options, platform=platform)
    board = RecordingBoard(job, tables)
    run(board)
    assert stored_bits(service) == expected
    late = np.array([t for t in board.read_at if job["times"][0] - 2000 <= t < job["end"] - 2000])
    assert np.abs(late - job["times"]).max() < 1500
    assert not [line for line in board.printed if "abstains" in line]
    assert board.steps["join"] == 7 and set(board.boots) <= {"power", "sleep"}
    assert state_of(service)["health"]["resets"] == 0


@SLEEPERS
def test_a_sleeper_retries_a_failed_post_and_shows_life_between_bits(daily, platform, options):
    job, tables, expected = prepare_job(daily, range(2), options=options, platform=platform)
    decided = job["times"][19]
    board = RecordingBoard(job | {"outages": [[decided - 1000, decided + HOUR // 4]]}, tables)
    run(board)
    assert stored_bits(daily) == expected
    assert min(t for t in board.called_at if t > decided) < decided + HOUR
    assert np.diff(board.called_at).max() < 6 * HOUR + HOUR // 2


@pytest.mark.parametrize("windows", [1, soak(4)])
def test_a_pico_that_wakes_every_64_ms_goes_back_to_sleep(service, windows):
    changes = {"platform": "rp2", "wakes_early": True}
    job, tables, expected = prepare_job(
        service, range(windows), options={"battery": True}, **changes
    )
    spent = run(RecordingBoard(job, tables))["spent"]
    assert stored_bits(service) == expected
    assert spent["awake"] < 0.04 * spent["light"]


@pytest.mark.usefixtures("quick_builds")
@pytest.mark.parametrize(("period", "deeply"), [("10m", False), ("1h", True)])
def test_an_esp32_boots_only_where_that_is_cheaper(service, period, deeply):
    edit(service.folder / "deployment.toml", '"1h"', f'"{period}"')
    job, tables, expected = prepare_job(service, range(9, 12), options={"battery": True})
    board = RecordingBoard(job, tables)
    run(board)
    assert stored_bits(service) == expected
    assert ("sleep" in board.boots) == deeply


@SLEEPERS
def test_after_a_reset_it_stays_awake_to_be_flashed(service, platform, options):
    job, tables, _ = prepare_job(service, range(1), options=options, platform=platform)
    spent = run(RecordingBoard(job | {"limit": job["begin"] + 30_000}, tables))["spent"]
    assert spent["awake"] >= 30_000 and spent["light"] + spent["deep"] == 0


def test_a_sleeping_clock_that_drifts_badly_is_not_trusted_for_long(service):
    changes = {"drift_ppm": 9000, "platform": "esp32"}
    job, tables, _ = prepare_job(service, range(100), options={"battery": True}, **changes)
    cut_off = job["begin"] + 27 * HOUR
    board = RecordingBoard(job | {"outages": [[cut_off, cut_off + 4 * DAY]]}, tables)
    run(board)
    assert 30 * HOUR < max(board.read_at) - cut_off < 50 * HOUR
