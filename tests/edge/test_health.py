"""What a board in trouble does, and what the service then says of it."""

import json

import pytest

import fieldbit_edge
from fieldbit_edge.firmware.outbox import Outbox
from fieldbit_edge.firmware.sampler import Sampler
from fieldbit_edge.virtual.board import run
from tests.support.boards import HOUR, RecordingBoard, prepare_job, state_of, stored_bits
from tests.support.services import board_key, signed


@pytest.fixture
def board(service):
    job, tables, expected = prepare_job(
        service, range(4), options={"watchdog": True}, platform="rp2"
    )
    board = RecordingBoard(job, tables)
    board.expected = expected
    return board


def patch_decide(monkeypatch, board, before):
    """`before()` runs at the start of each decision on the job's second window."""
    kind, second = type(fieldbit_edge.load(board.tables)), board.job["readings"][20]
    decide = kind.decide

    def patched(self, readings):
        if readings[0] == pytest.approx(second):
            before()
        return decide(self, readings)

    monkeypatch.setattr(kind, "decide", patched)


def test_a_sound_board_tells_its_signal_firmware_and_battery(service, board):
    board.battery, board.LOW_BATTERY = lambda: 3.7104, 3.3
    run(board)
    state = state_of(service)
    assert state["troubles"] == [] and not state["needs_flash"]
    health = state["health"]
    assert (health["rssi"], health["battery_volts"], health["resets"]) == (-67, 3.71, 0)
    assert health["firmware"].startswith("0.1.0+") and health["tables"] == board.tables.ID


@pytest.mark.parametrize(("volts", "troubles"), [(3.1, ["low_battery"]), (float("nan"), [])])
def test_a_low_or_unreadable_battery_costs_no_bit(service, board, volts, troubles):
    board.battery, board.LOW_BATTERY = lambda: volts, 3.3
    run(board)
    assert state_of(service)["troubles"] == troubles
    assert stored_bits(service) == board.expected


@pytest.mark.parametrize(
    ("read", "troubles", "why", "error"),
    [
        (lambda: [][0], ["no_readings", "abstaining"], "sensor", "no reading: IndexError"),
        (lambda: None, ["no_readings", "abstaining"], "sensor", "the driver gave None"),
        (lambda: int("温\0\n" * 99), ["no_readings", "abstaining"], "sensor", "ValueError"),
        (lambda: -127.0, ["abstaining"], "wild", None),
    ],
)
def test_a_dead_sensor_does_not_look_like_a_new_board(service, board, read, troubles, why, error):
    board.read = read
    run(board)
    state = state_of(service)
    assert state["troubles"] == troubles and state["last_window"] is None
    assert state["health"]["abstained_for"] == why and state["health"]["abstentions"] >= 3
    assert error is None or error in state["health"]["error"]
    assert service.get("/v1/sensors")["unhealthy"] == 1


def test_a_board_switched_on_in_mid_window_is_in_no_trouble(service, board):
    times = board.job["times"]
    run(
        RecordingBoard(
            board.job | {"begin": times[10], "end": times[21], "limit": times[21]}, board.tables
        )
    )
    state = state_of(service)
    assert state["health"]["abstained_for"] == "interrupted" and state["troubles"] == []


@pytest.mark.parametrize(("hours", "troubles"), [(40, []), (50, ["frozen"])])
def test_one_reading_for_days_is_flagged_through_deep_sleep(service, hours, troubles):
    job, tables, _ = prepare_job(service, range(hours + 2), options={"battery": True})
    job["readings"][40:] = [1.1] * 20 * hours
    run(RecordingBoard(job, tables))
    assert state_of(service)["troubles"] == troubles


def test_a_detector_that_raises_costs_one_window_and_no_reset(service, board, monkeypatch):
    patch_decide(monkeypatch, board, lambda: 1 / 0)
    run(board)
    assert board.boots == ["power"]
    assert stored_bits(service) == {w: bit for w, bit in board.expected.items() if w != 1}
    health = state_of(service)["health"]
    assert health["abstained_for"] == "test" and "cannot decide: ZeroDivision" in health["error"]


def test_a_detector_that_raises_only_on_ulab_costs_nothing(service, board, monkeypatch):
    failures = [TypeError("input must be an ndarray")]

    def once():
        if failures:
            raise failures.pop()

    patch_decide(monkeypatch, board, once)
    run(board)
    assert stored_bits(service) == board.expected and not failures


def test_a_detector_that_hangs_costs_one_window_and_three_resets(service, board, monkeypatch):
    patch_decide(monkeypatch, board, lambda: board.spend("awake", 9000))
    run(board)
    assert board.boots == ["power"] + 3 * ["watchdog"]
    assert stored_bits(service) == {w: bit for w, bit in board.expected.items() if w != 1}
    health = state_of(service)["health"]
    assert (health["resets"], health["reset_cause"]) == (3, "watchdog")


@pytest.mark.parametrize("where", [(Sampler, "__init__"), (Sampler, "poll"), (Outbox, "add")])
def test_any_other_lasting_failure_is_told_and_costs_no_reset(service, board, monkeypatch, where):
    monkeypatch.setattr(*where, lambda *_: 1 / 0)
    board.job["end"] = board.job["limit"] = board.job["begin"] + 7 * HOUR
    run(board)
    state = state_of(service)
    assert board.boots == ["power"] and "abstaining" in state["troubles"]


def test_a_failure_outside_all_of_those_resets_ever_less_often(service, board):
    board.fits_deep_sleep = lambda ms: 1 / 0
    run(board)
    assert 5 < board.boots.count("error") < 20
    state = state_of(service)
    assert "resetting" in state["troubles"] and "ZeroDivision" in state["health"]["error"]


@pytest.mark.parametrize("junk", [b"", b"[", b"7", b"\xff" * 300])
def test_damaged_and_stray_files_do_not_stop_a_board(service, board, junk):
    for name in ("notes.v1", "window.v1", "done.v1", "tables.v1", "ready.v1", "outbox.v1.1.bak"):
        board.files.content[name] = junk
    run(board)
    assert stored_bits(service) == board.expected and board.boots == ["power"]


def test_a_long_window_is_restored_under_the_watchdog(service, board):
    board.boot()
    sampler = Sampler(board, board.tables, 200, lambda window: 1.0)
    for step in range(200):
        sampler.poll(board.job["times"][0] + 900 * step + 450)
        sampler.save()
    read = board.files.read
    board.files.read = lambda *what: board.spend("awake", 5000) or read(*what)
    assert Sampler(board, board.tables, 200, None).is_open
    assert board.spent["awake"] > 50_000


def post(server, body):
    body = json.dumps(body).encode()
    headers = signed(board_key(server.folder, "a"), "a", body)
    return server.http.post("/v1/decisions", content=body, headers=headers)


@pytest.mark.parametrize(
    "junk", [{"rssi": "strong", "resets": -1, "error": "x" * 999, "later": []}, {"error": "\0"}]
)
def test_a_faulty_report_costs_no_bit_and_the_rest_of_it_is_kept(server, junk):
    health = {"serial": 0, "battery_volts": 3.5} | junk
    decision = {"sensor": "a", "window": 1, "bit": 1}
    assert post(server, {"decisions": [decision], "health": health}).json()["stored"] == 1
    server.post(("a", 2, 1))  # the operator's, which must not clear it
    assert state_of(server)["health"]["battery_volts"] == 3.5
    assert post(server, {"decisions": [], "health": 7}).status_code == 200
