"""Posting and exporting readings, and the bits that the host makes of them."""

import json
import time

import httpx
import numpy as np
import pytest

import fieldbit_edge
from fieldbit.deployment.folder import load
from fieldbit.store.decisions import open_existing_store
from fieldbit_codegen.build import load_tables
from fieldbit_codegen.output.samplings import SamplingRecord, register_sampling
from tests.support.deployments import SMALL, edit
from tests.support.lengths import PATIENCE, on_both_stores
from tests.support.recording import START, post_readings, stored_readings, write_with_no_model
from tests.support.services import Server, board_key, signed
from tests.support.stores import query

VALUES = [14.2, None, 15, -0.5]
FOUR_SAMPLES = "[profiles.point]\nsamples = 4\n"


@pytest.fixture
def pilot(tmp_path, db):
    with Server(write_with_no_model(tmp_path / "pilot", FOUR_SAMPLES), "--db", db) as server:
        yield server


def post_as_board(server, route, sensor="a", **content):
    body = json.dumps(content).encode()
    headers = signed(board_key(server.folder, sensor), sensor, body, f"POST {route}")
    return server.http.post(route, content=body, headers=headers)


def wanted(server, *held):
    return post_as_board(server, "/v1/decisions", decisions=[], held=held).json().get("wanted", [])


@on_both_stores
def test_bad_readings_are_refused_one_by_one_and_the_first_stand(pilot):
    post_readings(pilot, ("a", 1, VALUES))
    items = {
        "bad_length": ("a", 2, VALUES[:3]),
        "bad_value": ("a", 3, [1, 2, "3", 4]),
        "unknown_sensor": ("nobody", 1, VALUES),
        "future_window": ("a", 10**9, VALUES),
        "bad_window": ("a", 1.5, VALUES),
        "malformed": {"sensor": "a", "window": 4},
        "unknown_tables": {"sensor": "a", "window": 5, "values": VALUES, "tables": "0badc0de"},
        "conflict": ("a", 1, [1, 2, 3, 4]),
    }
    good = ("a", 1, VALUES), ("b", 1, VALUES), ("b", 1, [14.2, None, 15.0, -0.5])
    receipt = post_readings(pilot, *items.values(), *good).json()
    assert [rejection["code"] for rejection in receipt["rejected"]] == list(items)
    retried = {rejection["code"] for rejection in receipt["rejected"] if rejection["retry"]}
    assert retried == {"unknown_sensor", "future_window", "unknown_tables"}
    assert "4 slots, but there are 3 values" in receipt["rejected"][0]["reason"]
    assert (receipt["stored"], receipt["duplicate"]) == (1, 2)
    for bad in (True, [1], 1e300, 10**400):
        [rejection] = post_readings(pilot, ("a", 6, [1, 2, 3, bad])).json()["rejected"]
        assert rejection["code"] == "bad_value"
    assert pilot.http.get("/v1/readings.csv?from=1&to=2026-01-02&sensor=a").text == (
        "sensor,time,value\na,2026-01-01T01:00:00+00:00,14.2\na,2026-01-01T01:15:00+00:00,\n"
        "a,2026-01-01T01:30:00+00:00,15.0\na,2026-01-01T01:45:00+00:00,-0.5\n"
    )


@on_both_stores
def test_a_board_is_asked_for_each_window_until_it_gives_it_or_cannot(pilot):
    assert wanted(pilot, [0, 20, 0]) == list(range(19, 7, -1))
    readings = [{"sensor": "a", "window": w, "values": VALUES[: w - 14]} for w in (17, 18)]
    content = {"readings": readings, "lacking": [19, 16, 10**9, "x"], "held": [[14, 20, 0]]}
    receipt = post_as_board(pilot, "/v1/readings", **content).json()
    assert (receipt["stored"], receipt["wanted"]) == (1, [15, 14])
    # What a board could not give may still come another way.
    assert post_readings(pilot, ("a", 19, VALUES)).json()["stored"] == 1
    assert list(stored_readings(pilot)) == [18, 19]

    pilot.post_references(("a", 31, 1.0), ("b", 32, 1.0), ("a", 50, 1.0))
    edit(pilot.folder / "sensors.csv", "a,0.5", "a,0.51")  # its coordinates are corrected
    assert wanted(pilot, [28, 30, 0], [30, 40, 1]) == [31, 29, 28]
    assert wanted(pilot, [10**9, 10**30, 0], "x", [1, 2], [-5, 1, 0]) == [0]


def test_neither_a_fast_clock_nor_unknown_tables_blocks_a_boards_readings(pilot, db):
    now = int(time.time())
    with open_existing_store(pilot.folder, db) as store:
        store.readings.mark_lacking("a", [3], now)
        store.readings.mark_lacking("a", [4], now + 3600)
    assert wanted(pilot, [3, 5, 0]) == [4]

    recent = int(now - START) // 3600 - 2
    item = {"sensor": "a", "values": VALUES, "tables": "0badc0de"}
    post_as_board(pilot, "/v1/readings", readings=[item | {"window": w} for w in (7, recent)])
    assert wanted(pilot, [7, 8, 0], [recent, recent + 1, 0]) == [recent]


def test_late_readings_have_the_site_of_their_bit_and_are_cut_to_the_detectors_slots(server, db):
    server.post(("a", 1, 1))
    fine = SamplingRecord(schedule=load(server.folder).config.window.key, kind="point", samples=40)
    register_sampling(server.folder, fine.id, fine)
    edit(server.folder / "sensors.csv", "a,0.5", "a,1.5")
    smooth, rough = np.linspace(0, 2, 20), np.resize([-1.0, 3.0], 20)
    slots = [np.c_[even, odd].ravel().tolist() for even, odd in ((smooth, rough), (rough, smooth))]
    items = [
        {"sensor": "a", "window": w, "values": slots[w % 2], "tables": fine.id} for w in (1, 2, 3)
    ]
    assert post_readings(server, *items).json()["stored"] == 3
    assert query(db, 'SELECT x FROM readings ORDER BY "window"') == [(0.5,), (1.5,), (1.5,)]
    detector = fieldbit_edge.load(load_tables(server.folder, "point"))
    bits = [detector.decide(smooth.tolist()), detector.decide(rough.tolist())]
    assert bits[0] == 1 and bits[1] != 1
    assert server.stored()[1:] == [
        ("a", 2 + i, bit) for i, bit in enumerate(bits) if bit is not None
    ]


def test_readings_are_the_boards_own_to_post_and_the_tokens_to_read(tmp_path):
    with Server(write_with_no_model(tmp_path, FOUR_SAMPLES), "--open-reads") as server:
        item = {"sensor": "a", "window": 1, "values": VALUES}
        assert post_as_board(server, "/v1/readings", "b", readings=[item]).status_code == 403
        with httpx.Client(base_url=server.url, trust_env=False, timeout=PATIENCE) as stranger:
            assert stranger.post("/v1/readings", json={"readings": [item]}).status_code == 401
            assert stranger.get("/v1/readings.csv").status_code == 401
        assert stored_readings(server) == {}


def test_readings_keep_their_own_slots_when_the_profile_changes(cli, pilot):
    board = pilot.folder / "board"
    cli("flash", pilot.folder, "a", "--url", pilot.url, "--out", board)
    [first_tables] = (path.stem for path in (pilot.folder / "tables/samplings").iterdir())
    edit(pilot.folder / "deployment.toml", "samples = 4", "times = [0.25, 0.75]")
    old = {"sensor": "a", "window": 1, "values": VALUES, "tables": first_tables}
    assert post_readings(pilot, old, ("a", 2, [7, 8])).json()["stored"] == 2
    times = [line.split(",")[1] for line in pilot.http.get("/v1/readings.csv").text.split()[1:]]
    assert [time[11:16] for time in times] == ["01:00", "01:15", "01:30", "01:45", "02:15", "02:45"]


def test_readings_guard_the_stores_schedule_and_owner(cli, tmp_path):
    folder = write_with_no_model(tmp_path / "pilot", FOUR_SAMPLES)
    with Server(folder) as server:
        post_readings(server, ("a", 1, VALUES))
    other = write_with_no_model(tmp_path / "other")
    edit(other / "sensors.csv", "a,0.5", "a,1.5")
    refused = cli("record", other, "--db", folder / "decisions.db", ok=False)
    assert "seems to be another deployment's" in refused.stderr
    edit(folder / "deployment.toml", '"1h"', '"2h"')
    assert 'period = "1h"' in cli("serve", folder, ok=False).stderr
    to_folder = "--url", "http://127.0.0.1:1", "--out", tmp_path / "board"
    assert "will refuse this board's data" in cli("flash", folder, "a", *to_folder).stderr
    assert "is a new store" in cli("record", other, "--db", tmp_path / "typo.db").stderr


def test_init_sets_the_samples_to_record_and_warns_of_a_start_that_is_to_come(cli, tmp_path):
    (tmp_path / "sites.csv").write_text("id,x,y,profile\na,0,0,Mast\nb,1,1,mast\nc,1,0,low roof\n")
    sites = "--sites", tmp_path / "sites.csv", "--period", "1d"
    done = cli("init", tmp_path / "farm", *sites, "--start", "2226-06-01T00:00Z", "--samples", 48)
    assert "boards read nothing until then" in done.stderr
    config = load(tmp_path / "farm").config
    samples = {name: config.sampling(name).samples for name in config.profile_settings}
    assert samples == {"Mast": 48, "low roof": 48}
    assert not cli("init", tmp_path / "past", *sites, "--start", "2020-06-01T00:00Z").stderr
    assert load(tmp_path / "past").config.sampling("Mast").samples == 24


@on_both_stores
def test_readings_with_no_bit_get_the_boards_own_test_once_there_is_a_model(small, db):
    toml = small / "deployment.toml"
    toml.write_text(SMALL.split("[signal")[0] + "[profiles.point]\nsamples=20\n[profiles.integral]")
    rows = np.random.default_rng(0).normal(1, 1, (12, 20))
    rows[::2] = rows[::2].cumsum(axis=1) / 8 + 1  # smooth, as in state 1
    bits = [fieldbit_edge.load(load_tables(small, "point")).decide(row) for row in rows.tolist()]
    assert set(bits) == {0, 1}
    items = [("a", window, row) for window, row in enumerate(rows.tolist())]
    with Server(small, "--db", db) as server:
        post_readings(server, *items[:10], ("b", 0, [None] * 19 + [1]))
        assert "fieldbit fit" in server.http.get("/v1/windows/0/field").json()["detail"]
        assert server.post(("a", 0, 1)).json()["rejected"][0]["retry"]
        toml.write_text(SMALL)
        assert server.post(("a", 11, 1 - bits[11])).json()["stored"] == 1
        post_readings(server, *items[10:])
        assert [bit for _, _, bit in server.stored()] == [*bits[:11], 1 - bits[11]]
        assert server.get("/v1/windows/3/field")["reporting"] == 1

        # A board's own bit takes the place of the host's, and is then final.
        assert server.post(("a", 3, 1 - bits[3])).json()["stored"] == 1
        assert server.post(("a", 3, bits[3])).json()["rejected"][0]["code"] == "conflict"
        assert server.get("/v1/windows/3/sites")["bit"][0] == 1 - bits[3]

        toml.write_text(SMALL.split("[signal")[0] + "[profiles.point]\n[profiles.integral]")
        assert "no model" in server.get("/v1/status")["problems"]["edit"]
        assert server.get("/v1/windows/3/field")["reporting"] == 1


def test_record_names_the_boards_that_will_send_nothing(cli, small):
    with Server(small) as server:
        post_as_board(server, "/v1/decisions", "a", decisions=[], held=[])
        post_as_board(server, "/v1/decisions", "b", decisions=[], health={"serial": 0})
    lorawan = "--link", "lorawan", "--region", "EU868", "--out", small / "board"
    cli("flash", small, "c", *lorawan)
    done = cli("record", small)
    assert "on for 6 of 6 sensors" in done.stdout
    assert "none will come from c." in done.stderr and "firmware of b keeps" in done.stderr
    assert "on for 5 of 6" in cli("record", small, "--stop", "--sensor", "a").stdout
    assert "no such sensor" in cli("record", small, "--sensor", "z", ok=False).stderr
