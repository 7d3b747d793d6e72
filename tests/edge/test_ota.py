"""New tables over the air, from `fieldbit rollout` to the bits that they label."""

import json
import shutil
from base64 import b64decode

import numpy as np
import pytest

import fieldbit_edge
from fieldbit.flashing import ota
from fieldbit.flashing.known_answers import KnownWindows
from fieldbit_codegen.build import load_tables
from fieldbit_edge.virtual.board import run
from tests.support.boards import (
    RecordingBoard,
    prepare_job,
    state_of,
    stored_bits,
    stored_tables_ids,
)
from tests.support.deployments import edit
from tests.support.lengths import sized, soak
from tests.support.services import Server, board_key, signed

pytestmark = pytest.mark.usefixtures("quick_builds")


def refit(cli, folder, test="wgplrt"):
    """Builds tables of another detector, whose bits often differ."""
    edit(
        folder / "deployment.toml",
        'noise_std = 0.1\ntest = "copula"',
        f'noise_std = 0.1\ntest = "{test}"\nalpha = 0.4',
    )
    cli("build", folder)
    return load_tables(folder, "point")


def offer_at(board, server, reading):
    """Holds back the rollout that was made until the board's nth reading."""
    offers, read = server.folder / "rollout/offers.json", board.read
    held = offers.rename(offers.with_name("held"))

    def read_and_offer():
        if len(board.read_at) == reading:
            held.rename(offers)
        return read()

    board.read = read_and_offer


def as_board(server, route, content, sensor="a"):
    body = json.dumps(content).encode()
    headers = signed(board_key(server.folder, sensor), sensor, body, f"POST {route}")
    return server.http.post(route, content=body, headers=headers)


def download(server, sensor="a"):
    """The signed tables, written from docs/protocol.md alone."""
    report = {"decisions": [], "health": {"serial": 0}}
    offer = as_board(server, "/v1/decisions", report, sensor).json()["offer"]
    wanted = {"serial": offer["serial"], "start": 0, "size": offer["bytes"]}
    return b64decode(as_board(server, "/v1/tables", wanted, sensor).json()["data"])


@pytest.mark.parametrize("options", [{}, {"battery": True}])
def test_a_board_switches_between_windows_and_the_fleet_shows_it(cli, service, options):
    job, old, _ = prepare_job(service, range(6), options=options)
    new, board, stages = refit(cli, service.folder), RecordingBoard(job, old), []
    read = board.read

    def read_and_watch():
        count = len(board.read_at)
        if count == 30:
            assert state_of(service)["old_tables"] and not board.files.size("ready.v1")
            assert "to sensor a" in cli("rollout", service.folder, "--sensor", "a").stdout
        if count % 10 == 0:
            stages.append(state_of(service)["rollout"])
        return read()

    board.read = read_and_watch
    run(board)
    assert list(dict.fromkeys(stages)) == [None, "offered", "done"]
    assert stored_tables_ids(service) == [old.ID] * 2 + [new.ID] * 4
    fleet = service.get("/v1/sensors")
    assert fleet["rollout"] == {"done": 1} and fleet["old_tables"] == 0
    assert 'fieldbit_rollout{stage="done"} 1' in service.http.get("/metrics").text


def test_tables_fetched_in_mid_window_wait_for_its_end(cli, service):
    job, old, expected = prepare_job(service, range(2))
    new = refit(cli, service.folder)
    cli("rollout", service.folder)
    board = RecordingBoard(job | {"reboots": [job["times"][5] + 9000]}, old)  # which makes it call
    offer_at(board, service, 3)
    run(board)
    assert stored_tables_ids(service) == [old.ID, new.ID] and stored_bits(service)[0] == expected[0]


@pytest.mark.soak
def test_a_later_build_changes_no_offer(cli, service):
    job, old, _ = prepare_job(service, range(1))
    new = refit(cli, service.folder)
    cli("rollout", service.folder)
    edit(service.folder / "deployment.toml", "alpha = 0.4", "alpha = 0.2")
    cli("build", service.folder)
    run(RecordingBoard(job, old))
    assert stored_tables_ids(service) == [new.ID] != [load_tables(service.folder, "point").ID]


def test_a_rollout_may_change_the_samples_and_the_kind(cli, service):
    job, old, _ = prepare_job(service, range(3))
    edit(service.folder / "sensors.csv", "a,0.5,0.5,point", "a,0.5,0.5,integral")
    cli("rollout", service.folder)
    board = RecordingBoard(job, old)
    run(board)
    assert stored_tables_ids(service) == [load_tables(service.folder, "integral").ID] * 3
    assert len([t for t in board.read_at if t < job["end"]]) == 3 * 12 * 16


class CutOnce(RecordingBoard):
    """Loses power at its nth step after the first window."""

    def step(self, name):
        super().step(name)
        if self.time >= self.job["times"][19]:
            self.job["countdown"] -= 1
            if self.job["countdown"] == -1:
                self.cut_at = self.time
                self.cut_power(name)


@sized("stride", 7, 1)
@pytest.mark.parametrize("platform", ["rp2", soak("esp32")])
def test_a_power_cut_at_any_step_leaves_old_or_new_tables_and_true_labels(
    cli, service, stride, platform
):
    drawn = np.reshape(prepare_job(service, range(100))[0]["readings"], (100, 20))
    job, old, _ = prepare_job(service, range(4), platform=platform)
    new = refit(cli, service.folder)
    cli("rollout", service.folder)
    detectors = {tables.ID: fieldbit_edge.load(tables) for tables in (old, new)}
    # Windows on which the two differ, so that a wrong label shows.
    bits = {
        name: list(map(detector.decide, drawn.tolist())) for name, detector in detectors.items()
    }
    row = next(i for i in range(100) if {bits[old.ID][i], bits[new.ID][i]} == {0, 1})
    job["readings"] = drawn[row].tolist() * 4
    cuts = set()
    for countdown in range(0, 1000, stride):
        board = CutOnce(job | {"countdown": countdown}, old)
        offer_at(board, service, 3)
        queued, append = [], board.files.append

        def recording(name, pieces, append=append, queued=queued):
            pieces = list(pieces)
            if name.startswith("outbox"):
                queued.append((pieces[-1][0], pieces[-1][4], pieces[-1][5:9].hex()))
            append(name, pieces)

        board.files.append = recording
        run(board)
        assert all(bit == bits[label][row] for _, bit, label in queued)
        assert {window for window, _, _ in queued} == {0, 1, 2, 3}
        assert queued[0][2] == old.ID and queued[-1][2] == new.ID
        cuts |= set(board.cuts)
        if not board.cuts or board.cut_at > job["times"][45]:
            break
    assert stride > 1 or {"torn append part", "after rename part", "after rename ready"} <= cuts


@pytest.mark.parametrize(
    "harm", [soak("truncated"), "altered", soak("another board's"), "replayed"]
)
def test_tables_that_are_not_whole_or_not_new_are_refused(cli, service, harm):
    job, old, _ = prepare_job(service, range(2))
    new = refit(cli, service.folder)
    cli("rollout", service.folder)
    earlier, others = download(service), download(service, "b")
    board, running = RecordingBoard(job, old), old.ID
    if harm == "replayed":
        edit(service.folder / "deployment.toml", "alpha = 0.4", "alpha = 0.2")
        cli("rollout", service.folder)
        board.files.content["tables.v1"] = download(service)
        running = load_tables(service.folder, "point").ID
    shutil.rmtree(service.folder / "rollout")
    board.files.content["ready.v1"] = {
        "truncated": earlier[:-1],
        "altered": earlier[:900] + bytes([earlier[900] ^ 1]) + earlier[901:],
        "another board's": others,
        "replayed": earlier,
    }[harm]
    run(board)
    assert stored_tables_ids(service) == [running] * 2 and running != new.ID
    cause = "no newer" if harm == "replayed" else "cut short, altered or another"
    assert cause in state_of(service)["health"]["refusal"]


def test_tables_that_fail_their_known_windows_are_refused_once(cli, service, monkeypatch):
    job, old, expected = prepare_job(service, range(3))
    refit(cli, service.folder)
    known = ota.choose_known_windows

    def miscomputed(*args):
        correct = known(*args)
        return KnownWindows(correct.windows, [*correct.bits[:-1], 0])

    with monkeypatch.context() as patch:
        patch.setattr(ota, "choose_known_windows", miscomputed)
        cli("rollout", service.folder)
    board = RecordingBoard(job, old)
    run(board)
    assert stored_bits(service) == expected and board.steps["after rename part"] == 1
    state = state_of(service)
    assert state["rollout"] == "refused" and "known window wrongly" in state["health"]["refusal"]


@pytest.mark.soak
def test_tables_that_hang_the_board_are_given_up(cli, service, monkeypatch):
    job, old, expected = prepare_job(service, range(2), options={"watchdog": True})
    kind = type(fieldbit_edge.load(refit(cli, service.folder)))
    cli("rollout", service.folder)
    board = RecordingBoard(job, old)
    monkeypatch.setattr(kind, "decide", lambda *_: board.spend("awake", 9000))
    run(board)
    assert board.boots.count("watchdog") == 3 and stored_bits(service) == expected
    assert state_of(service)["rollout"] == "refused"


@pytest.mark.parametrize("trouble", ["damaged on the host", soak("no room")])
def test_tables_that_cannot_be_fetched_hold_up_no_bit(cli, service, trouble):
    job, old, expected = prepare_job(service, range(2))
    refit(cli, service.folder)
    cli("rollout", service.folder)
    board = RecordingBoard(job, old)
    if trouble == "no room":
        append = board.files.append

        def within_a_kilobyte(name, pieces):
            if board.files.size(name) > 1000:
                raise OSError(28)
            append(name, pieces)

        board.files.append = within_a_kilobyte
    else:
        for path in (service.folder / "rollout").glob("*.bin"):
            path.write_bytes(path.read_bytes()[::-1])
    run(board)
    assert stored_bits(service) == expected
    assert not [name for name in board.files.names() if name.startswith("part")]
    assert state_of(service)["health"]["error"].startswith("cannot fetch new tables")


def test_a_board_of_the_first_release_carries_on_and_is_shown_as_needing_a_flash(cli, service):
    _, old, _ = prepare_job(service, range(1))
    refit(cli, service.folder)
    cli("rollout", service.folder, "--sensor", "a")
    decision = {"sensor": "a", "window": 1, "bit": 1, "tables": old.ID}
    answer = as_board(service, "/v1/decisions", {"dropped": 0, "decisions": [decision]}).json()
    assert answer["stored"] == 1 and "offer" not in answer
    state = state_of(service)
    assert (state["needs_flash"], state["rollout"], state["health"]) == (True, "needs_flash", None)
    assert not state_of(service, "b")["needs_flash"]


@pytest.mark.soak
def test_a_flash_outranks_an_earlier_rollout(cli, service):
    job, old, _ = prepare_job(service, range(1))
    refit(cli, service.folder)
    cli("rollout", service.folder)
    job["settings"]["SERIAL"] = json.loads((service.folder / "rollout/offers.json").read_text())[
        "sensors"
    ]["a"]["serial"]
    board = RecordingBoard(job, old)
    board.files.content["tables.v1"] = download(service)
    run(board)
    assert stored_tables_ids(service) == [old.ID] and state_of(service)["rollout"] is None


@pytest.mark.soak
def test_each_site_gets_its_own_threshold(cli, learned):
    cli("rollout", learned)
    offers = json.loads((learned / "rollout/offers.json").read_text())["sensors"]
    assert len({offer["tables"] for offer in offers.values()}) > len(offers) / 2
    with Server(learned) as server:
        for sensor in list(offers)[:3]:
            assert offers[sensor]["tables"].encode() in download(server, sensor)
            server.post((sensor, 1, 1))  # which means the tables that `flash` would give it
            assert state_of(server, sensor)["rollout"] == "done"


def test_only_its_own_board_gets_an_offer(cli, service):
    assert "has no sensor 'z'" in cli("rollout", service.folder, "--sensor", "z", ok=False).stderr
    cli("rollout", service.folder, "--sensor", "a")
    offers = json.loads((service.folder / "rollout/offers.json").read_text())
    wanted = {"serial": offers["sensors"]["a"]["serial"], "start": 0, "size": 10}
    assert as_board(service, "/v1/tables", wanted).status_code == 200
    assert as_board(service, "/v1/tables", wanted, "b").status_code == 404
    assert as_board(service, "/v1/tables", wanted | {"start": -1}).status_code == 422
    assert service.http.post("/v1/tables", json=wanted).status_code == 401
