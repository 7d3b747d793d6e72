"""Virtual boards that record and send readings, against a real service."""

import json
from unittest import mock

import pytest

from fieldbit.simulation.boards import Faults, make_runner
from fieldbit_edge.virtual.board import VirtualBoard, run
from tests.support.boards import HOUR, RecordingBoard, prepare_job, state_of, stored_bits
from tests.support.deployments import edit
from tests.support.flashed import EXCHANGE, FIRMWARE_HEAP, run_flashed
from tests.support.lengths import sized, soak
from tests.support.recording import recording_job, stored_readings, write_with_no_model
from tests.support.services import Server
from tests.support.stores import query


@pytest.fixture
def pilot(tmp_path):
    with Server(write_with_no_model(tmp_path / "pilot"), "--rate-limit", 0) as server:
        yield server


@pytest.mark.parametrize("options", [{}, soak({"battery": True})])
def test_readings_outlast_an_outage_and_arrive_unchanged(pilot, options):
    job, tables, readings = recording_job(pilot, range(50), options=options)
    job["outages"] = [[job["begin"] + 3 * HOUR, job["begin"] + 45 * HOUR]]
    run(VirtualBoard(job, tables))
    assert stored_readings(pilot) == readings
    assert pilot.stored() == []
    assert state_of(pilot)["troubles"] == [] and state_of(pilot)["health"]["abstentions"] == 0


@sized("windows", 25, 300)
def test_through_power_cuts_and_lost_posts_each_window_arrives_once(pilot, windows, micropython):
    faults = Faults(lose_requests=0.1, lose_answers=0.1, stalls=0.05, outages=0.05)
    cuts = {"*": 0.01, "torn append ring": 0.2, "after append ring": 0.2}
    job, tables, readings = recording_job(pilot, range(windows), faults, cuts=cuts)
    result = make_runner("micropython")(job, tables)
    assert result["cuts"]["torn append ring"] and result["cuts"]["after append ring"]
    stored = stored_readings(pilot)
    assert (
        len(stored) >= 0.95 * windows
    )  # a board that has lost the time in an outage reads nothing
    pairs = [pair for w in stored for pair in zip(stored[w], readings[w], strict=True)]
    assert all(value in (None, given) for value, given in pairs)
    assert sum(value is None for value, _ in pairs) < 0.05 * len(pairs)


@pytest.mark.parametrize("minutes_in", [1, 40])
def test_the_first_reading_is_shown_at_once_though_the_window_is_a_day_long(pilot, minutes_in):
    edit(pilot.folder / "deployment.toml", '"1h"', '"1d"')
    job, tables, readings = recording_job(pilot, [3], options={"battery": True})
    job["begin"] = job["times"][0] + 60_000 * minutes_in
    job["end"] = job["limit"] = job["begin"] + 2 * HOUR
    board = RecordingBoard(job, tables)
    run(board)
    [contact] = query(f"sqlite:///{pilot.folder}/decisions.db", "SELECT health FROM fleet")
    assert json.loads(contact[0])["reading"] == readings[3][0 if minutes_in < 30 else 1]
    assert len(board.called_at) <= 3


def test_a_board_that_is_switched_on_early_waits_quietly(pilot):
    edit(pilot.folder / "deployment.toml", '"1h"', '"1m"')
    job, tables, _ = recording_job(pilot, [0], options={"battery": True}, platform="rp2")
    job["begin"] -= 5 * HOUR
    board = RecordingBoard(job, tables)
    run(board)
    assert sum(time < job["times"][0] for time in board.called_at) == 2


def test_readings_that_cannot_be_sent_delay_no_bit(cli, service):
    cli("record", service.folder)
    job, tables, bits = prepare_job(service, range(6))
    board = RecordingBoard(job | {"windows": [0, 5]}, tables)
    with mock.patch("fieldbit_edge.firmware.upload.upload", side_effect=OSError("HTTP 403")):
        run(board)
    assert stored_bits(service) == bits
    for last_reading in job["times"][19::20]:
        assert any(0 < time - last_reading < 15_000 for time in board.called_at)
    assert state_of(service)["health"]["error"] == "cannot send readings: HTTP 403"


@sized("samples", 1440, 4096)
def test_a_very_large_window_goes_through_the_heap(cli, pilot, samples, tmp_path):
    edit(pilot.folder / "deployment.toml", '"1h"', f'"1d"\n[profiles.point]\nsamples = {samples}')
    cli("flash", pilot.folder, "a", "--url", pilot.url, "--out", tmp_path / "board")
    keep = (
        "from array import array\n"
        f"readings = array('f', range({samples}))\n"
        "for window in (1, 2): firmware.ring.keep(window, board.flashed_tables().ID, readings, 0)"
    )
    run_flashed(tmp_path / "board", EXCHANGE % keep, heap=FIRMWARE_HEAP)
    assert stored_readings(pilot, period=86400) == {w: list(range(samples)) for w in (1, 2)}


def test_windows_that_a_board_missed_are_asked_for_only_once(pilot):
    job, tables, readings = recording_job(pilot, range(32))
    job["readings"][24 : 30 * 24] = [None] * (29 * 24)
    board = RecordingBoard(job, tables)
    flash = run(board)["flash"]
    assert stored_readings(pilot) == {window: readings[window] for window in (0, 30, 31)}
    job, tables, _ = recording_job(pilot, [32], flash=flash)
    job["begin"] = board.time
    board = RecordingBoard(job, tables)
    run(board)
    assert len(board.called_at) <= 5  # the time, two reports, and two posts for the new window


def test_a_deciding_board_sends_readings_only_for_a_reference_or_while_set_to_record(cli, service):
    def live(windows, flash):
        job, tables, bits = prepare_job(service, windows, flash=flash)
        flash = run(VirtualBoard(job | {"windows": [windows[0], windows[-1]]}, tables))["flash"]
        assert bits.items() <= stored_bits(service).items()
        return flash, job["readings"]

    flash, readings = live(range(6), {})
    assert stored_readings(service) == {}
    at_its_site = {"name": "mast", "x": 0.5, "y": 0.5, "window": 4, "value": 1}
    service.post_references(("a", 2, 0.3), ("b", 3, 0.3), at_its_site)
    flash, _ = live(range(7, 9), flash)
    stored = stored_readings(service)
    assert list(stored) == [2, 4]
    assert stored[2] == pytest.approx(readings[40:60], rel=1e-6)

    assert "warning" not in cli("record", service.folder, "--sensor", "a").stderr
    flash, _ = live(range(10, 12), flash)
    assert set(stored_readings(service)) >= {*range(6), 7, 8, 10, 11}
    cli("record", service.folder, "--stop")
    live(range(14, 16), flash)
    assert not {14, 15} & set(stored_readings(service))
