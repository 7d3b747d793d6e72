"""A radio that is stuck is recovered, and an outage that looks the same costs nothing."""

import pytest

from fieldbit_edge.virtual.board import run
from tests.support.boards import DAY, HOUR, RecordingBoard, prepare_job, state_of, stored_bits
from tests.support.lengths import sized, soak

KINDS = {
    "pico": ("rp2", {"watchdog": True}),
    "pico on a battery": ("rp2", {"battery": True}),
    "esp32": ("esp32", {}),
    "esp32 on a battery": ("esp32", {"battery": True}),
}


def board_of(service, kind, windows, **changes):
    platform, options = KINDS[kind]
    job, tables, expected = prepare_job(service, range(windows), options=options, platform=platform)
    return RecordingBoard(job | changes, tables), expected


@pytest.mark.parametrize("kind", ["pico", *map(soak, list(KINDS)[1:])])
@pytest.mark.parametrize(
    ("fault", "cure"),
    [
        ("dead link", "leave"),
        ("EPERM", "power"),
        ("ENOMEM", "reset"),
        soak("dead link", "reset"),
        soak("EPERM", "reset"),
    ],
)
@sized("windows", 25, 169)
def test_a_stuck_radio_costs_no_bit_and_gets_no_more_than_it_needs(
    service, kind, fault, cure, windows
):
    board, expected = board_of(service, kind, windows)
    job = board.job
    onsets = range(job["begin"] + 3 * HOUR + HOUR // 2, job["end"] - HOUR, 19 * HOUR)
    # With no time after the end, so that a slow recovery would show.
    faults = [[onset, fault, cure] for onset in onsets]
    board = RecordingBoard(job | {"radio_faults": faults, "limit": job["end"]}, board.tables)
    run(board)
    assert stored_bits(service) == expected
    assert "watchdog" not in board.boots
    if "battery" not in kind:
        assert board.boots.count("radio") == (len(onsets) if cure == "reset" else 0)
        assert state_of(service)["health"]["error"].startswith("post failed")
    assert state_of(service)["troubles"] == []


@pytest.mark.parametrize(
    "kind", ["pico", soak("pico on a battery"), soak("esp32"), "esp32 on a battery"]
)
@sized("days", 3, 10)
def test_a_long_outage_costs_no_window_though_the_board_resets(service, kind, days):
    board, expected = board_of(service, kind, 24 * days + 30, drift_ppm=20)
    first = board.job["begin"] + 27 * HOUR
    board.job["outages"] = [[first, first + days * DAY]]
    run(board)
    assert stored_bits(service) == expected
    assert 5 * days < board.boots.count("radio") <= 12 * days + 1
    assert state_of(service)["health"]["error"].endswith("no such network")


def test_a_service_that_answers_at_all_clears_the_radio(service):
    board, _ = board_of(service, "pico", 6)
    board.settings.KEY = b"another"
    assert run(board)["failure"] == "wrong key"
    assert board.boots == ["power"] and board.steps["join"] == 1


def test_the_time_is_carried_through_one_reset_alone(service):
    board, _ = board_of(service, "pico", 8)
    times = board.job["times"]
    board.job["outages"] = [[times[20], 2**60]]
    read = board.read

    def hanging_once():
        if board.time >= times[65] and "watchdog" not in board.boots:
            board.spend("awake", 9000)
        return read()

    board.read = hanging_once
    run(board)
    assert board.boots[:3] == ["power", "radio", "watchdog"]
    assert max(board.read_at) < times[65]
