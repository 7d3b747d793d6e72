"""The firmware loop on a virtual board, against a real service."""

import sqlite3
from contextlib import closing

import numpy as np
import pytest

import fieldbit_edge
from fieldbit.simulation.boards import Faults, make_runner
from fieldbit_edge.virtual.board import VirtualBoard, run
from tests.support.boards import RecordingBoard, prepare_job, stored_bits
from tests.support.deployments import edit
from tests.support.lengths import sized, soak


@pytest.mark.parametrize("runtime", [soak("cpython"), "micropython"])
@sized("windows", 60, 400)
def test_through_power_cuts_each_queued_decision_arrives_once(
    service, runtime, windows, micropython
):
    faults = Faults(lose_requests=0.05, lose_answers=0.1, stalls=0.05, outages=0.05, drift_ppm=50)
    rare = [
        "before append outbox",
        "torn append outbox",
        "after append outbox",
        "before remove outbox",
        "after remove outbox",
        "before rename window",
        "after rename window",
        "before remove clock",
        "after remove clock",
    ]
    job, tables, expected = prepare_job(
        service, range(windows), faults, cuts={"*": 0.025} | dict.fromkeys(rare, 0.06)
    )
    result = make_runner(runtime)(job, tables)
    assert sum(result["cuts"].values()) >= 2.5 * windows

    with closing(sqlite3.connect(service.folder / "decisions.db")) as connection:
        rows = connection.execute('SELECT "window", bit FROM decisions').fetchall()
    queued = set(map(tuple, result["queued"]))
    assert len(rows) == len(set(rows)) and queued <= set(rows)
    assert len(queued) > 0.75 * windows and result["dropped"] == 0
    # Under a wrong window half the bits would differ. Lost readings change a few.
    assert np.mean([expected[window] == bit for window, bit in rows]) > 0.98

    board = RecordingBoard(
        job | {"end": job["begin"] + 10**8, "limit": job["begin"] + 10**8}, tables
    )
    run(board)
    assert set(result["cuts"]) <= set(board.steps)
    if windows == 400:  # long enough for the rarest step
        assert set(result["cuts"]) == set(board.steps)


@pytest.mark.usefixtures("rebuilds")
def test_a_stalling_network_delays_no_reading(service):
    edit(service.folder / "deployment.toml", '"1h"', '"40s"')
    job, tables, expected = prepare_job(service, range(100, 130))
    board = RecordingBoard(job, tables)
    connect = board.connect

    def stall_once_started(verify, wait):
        job["network"]["stall"] = job["times"][0] < board.time < job["end"]
        return connect(verify, wait)

    board.connect = stall_once_started
    assert "timed out" in run(board)["failure"]
    late = np.array([t for t in board.read_at if job["times"][0] <= t < job["end"]]) - job["times"]
    assert 0 <= late.min() <= late.max() <= 100
    assert stored_bits(service) == expected


@pytest.mark.usefixtures("rebuilds")
def test_active_hours_follow_the_hosts_schedule_across_tick_wrap_around(service):
    edit(
        service.folder / "deployment.toml",
        'period = "1h"',
        'period = "2d"\nactive_hours = [22, 6.5]',
    )
    edit(service.folder / "deployment.toml", "00:00:00Z", "00:00:00+05:30")
    job, tables, expected = prepare_job(service, range(3, 18))
    assert job["end"] - job["begin"] > 2 * 2**30
    board = RecordingBoard(job, tables)
    run(board)
    assert [t for t in board.read_at if job["times"][0] <= t < job["end"]] == job["times"]
    assert stored_bits(service) == expected


def test_without_a_signed_time_nothing_is_read_or_filed(service):
    job, tables, _ = prepare_job(service, range(5))
    board = RecordingBoard(job | {"outages": [[0, 2**60]]}, tables)
    assert run(board)["queued"] == board.read_at == []
    # It backs off, to one try in about a quarter of an hour.
    assert board.steps["join"] < 70


def test_a_power_cut_during_an_outage_stops_decisions_until_the_time_is_known(service):
    job, tables, expected = prepare_job(service, range(8))
    hour = [job["times"][20 * window] for window in range(8)]
    run(
        VirtualBoard(
            job | {"outages": [[hour[1], hour[5] - 10**6]], "reboots": [hour[3] + 1000]}, tables
        )
    )
    assert stored_bits(service) == {w: expected[w] for w in (0, 1, 2, 5, 6, 7)}


def test_a_window_survives_resets(service):
    job, tables, expected = prepare_job(service, range(4))
    result = run(VirtualBoard(job | {"reboots": [t + 60_000 for t in job["times"][::3]]}, tables))
    assert result["cuts"]["reboot"] == 27
    assert stored_bits(service) == expected


def test_an_integral_sensor_averages_over_each_slot(service):
    job, tables, _ = prepare_job(service, range(1))
    job["settings"]["READS"] = 16
    board, seen = RecordingBoard(job, tables), []
    # A ramp, whose mean over slot k is k + 1/2.
    board.read = lambda: (board.time - job["times"][0]) / 180_000
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(type(fieldbit_edge.load(tables)), "decide", lambda _, r: seen.append(list(r)))
        run(board)
    np.testing.assert_allclose(seen[0], np.arange(20) + 0.5, atol=1e-4)


@pytest.mark.parametrize(
    "failure", [lambda: 1 / 0, lambda: None, lambda: "warm", lambda: float("inf")]
)
def test_a_read_that_fails_is_a_missing_reading(service, failure):
    job, tables, _ = prepare_job(service, range(2))
    board = VirtualBoard(job, tables)
    read, bad = board.read, {*job["times"][3:5], *job["times"][20:30]}
    board.read = lambda: failure() if board.time in bad else read()
    run(board)
    assert list(stored_bits(service)) == [0]


@pytest.mark.parametrize("forgery", ["unsigned", "replayed", "altered"])
def test_a_forged_answer_neither_empties_the_outbox_nor_sets_the_clock(service, forgery):
    job, tables, _ = prepare_job(service, range(3))
    board, genuine = RecordingBoard(job, tables), []
    connect = board.connect

    def tampered(verify, wait):
        link = connect(verify, wait)

        def read(size):
            answer = b"".join(iter(lambda: link._socket.recv(4096), b""))
            genuine.append(answer)
            if board.time < job["times"][0]:
                return answer
            return {
                "unsigned": answer.replace(b"fieldbit-signature", b"fieldbit-something"),
                "replayed": genuine[1],
                "altered": answer.replace(b'"now_ms":1', b'"now_ms":2'),
            }[forgery]

        link.read = read
        return link

    board.connect = tampered
    assert "not signed" in run(board)["failure"]
    assert board.files.size("outbox.v1.1") == 3 * 12
    board.files.content.clear()
    board.time, board.read_at = job["times"][1], []
    run(board)
    assert board.read_at == []


def test_decisions_wait_for_a_sensor_that_the_service_does_not_know_yet(service):
    job, tables, expected = prepare_job(service, range(3))
    edit(service.folder / "sensors.csv", "a,0.5", "z,0.5")
    board = VirtualBoard(job, tables)
    assert "not in sensors.csv" in run(board)["failure"]
    edit(service.folder / "sensors.csv", "z,0.5", "a,0.5")
    job["limit"] += 10**6
    run(board)
    assert stored_bits(service) == expected


def test_a_decision_that_is_refused_for_good_leaves_the_outbox(service):
    job, tables, expected = prepare_job(service, range(2))
    service.post(("a", 0, 1 - expected[0]))
    board = VirtualBoard(job, tables)
    assert "first stands" in run(board)["failure"]
    assert not [name for name in board.files.names() if name.startswith("outbox")]


def test_dropped_decisions_are_reported(service):
    job, tables, _ = prepare_job(service, range(1))
    board = VirtualBoard(job, tables)
    board.files.content["dropped.v1.672"] = b""
    run(board)
    assert service.get("/v1/sensors")["sensors"][0]["dropped"] == 672
