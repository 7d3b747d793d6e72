"""The service and the commands on its store, before there is a model and for boards that record."""

import json
import time
from contextlib import closing

import pytest

from fieldbit.client.operator import OperatorClient
from fieldbit.deployment.folder import load
from fieldbit.intake.host_decisions import HostDecider
from fieldbit.simulation.boards import make_runner
from fieldbit.simulation.network_server import forward_uplinks
from fieldbit.store.decisions import open_existing_store
from fieldbit_codegen.build import load_tables
from tests.support.boards import state_of
from tests.support.deployments import edit
from tests.support.lengths import on_both_stores, soak
from tests.support.modems import prepare_job
from tests.support.pilots import (
    give_model,
    post_health,
    post_readings,
    recording_sampling,
    store_readings_on_time,
    wave,
    write_pilot,
)
from tests.support.receivers import Webhook
from tests.support.services import TOKEN, Server, wait_for
from tests.support.stores import current_window, store_on_time

MAP_ROUTES = (
    "/v1/windows/latest/field",
    "/v1/windows/3/field.png",
    "/v1/windows/9/point?x=1&y=1",
    "/v1/windows/latest/sites",
    "/v1/series",
    "/page/layer?window=3&layer=state",
    "/page/counts?from=0&to=9",
)
OTHER_ROUTES = (
    "/",
    "/metrics",
    "/openapi.json",
    "/v1/deployment",
    "/v1/sensors",
    "/v1/windows",
    "/v1/windows/3/decisions",
    "/v1/windows/3/references",
    "/v1/agreement",
    "/v1/exclusions",
    "/v1/decisions.csv",
    "/v1/references.csv",
    "/page/versions",
    "/page/setting",
    "/page/windows",
    "/page/sensor?sensor=a&to=9",
    "/page/readings",
)
NO_TOKEN = {"Authorization": ""}


@pytest.fixture
def pilot(tmp_path):
    return write_pilot(tmp_path / "pilot")


def test_only_the_map_routes_wait_for_a_model_and_they_need_no_restart(pilot, db, built):
    def check_routes():
        for route in MAP_ROUTES:
            answer = server.http.get(route)
            assert answer.status_code == 404 and "`fieldbit fit`" in answer.text, route
            assert str(pilot) not in answer.text
        for route in OTHER_ROUTES:
            assert server.http.get(route).status_code == 200, route
        assert server.get("/v1/status") == {"problems": {}}

    with Server(pilot, "--db", db) as server:
        check_routes()
        post_readings(server, ("a", 3, wave(1)), ("b", 3, wave(1)))
        server.post_references(("a", 3, 0.5))
        check_routes()
        assert 'fieldbit_sensors{state="recording"} 2.0' in server.http.get("/metrics").text
        [window] = server.get("/v1/windows")["windows"]
        assert (window["references"], window["expected"], window["filling"]) == (1, 0, False)
        assert not server.get("/v1/deployment")["has_model"]

        give_model(pilot, built("small"))
        wait_for(lambda: len(server.stored()) == 2)
        assert server.get("/v1/deployment")["has_model"]
        assert server.get("/v1/windows/3/point", x=1, y=1)["reporting"] == 2


def test_readings_and_a_first_contact_count_as_life_and_the_hosts_bits_do_not(pilot, db, built):
    def states(*keys):
        return [tuple(state_of(server, sensor)[key] for key in keys) for sensor in "abcd"]

    now = current_window(pilot)
    with Server(pilot, "--db", db) as server:
        for sensor in "abc":
            post_health(server, sensor)
        post_readings(server, ("a", now - 1, wave(1)), ("b", now - 9, wave(1)))
        # Board c is in its first window, and d has never been heard.
        life = [
            (False, None, now - 1),
            (True, None, now - 9),
            (False, None, None),
            (True, None, None),
        ]
        assert states("silent", "last_window", "last_recorded_window") == life
        assert states("recording", "old_tables", "awaits")[:3] == [(True, False, None)] * 3
        fleet = server.get("/v1/sensors", trouble="recording")
        assert (fleet["recording"], fleet["recording_silent"], fleet["matching"]) == (3, 1, 3)

        give_model(pilot, built("small"))
        wait_for(lambda: len(server.stored()) == 2)
        assert states("silent", "last_window", "last_recorded_window") == life
        assert states("awaits") == [("rollout",)] * 3 + [(None,)]

        post_health(server, "a", tables=load_tables(pilot, "point").ID)
        assert states("recording", "old_tables", "awaits")[0] == (False, False, None)
        with open_existing_store(pilot, db) as store:
            store.readings.set_recording(["a"], is_on=True)
        assert states("recording", "old_tables", "awaits")[0] == (True, False, None)

        post_health(server, "c", tables=load_tables(pilot, "point").ID)  # now its bit is awaited
        assert state_of(server, "c")["silent"]


@on_both_stores
def test_a_window_does_not_wait_for_a_board_whose_readings_came_by_cable(server, small, db):
    now = current_window(small)
    store_on_time(small, db, *((sensor, n, 0) for sensor in "ab" for n in (now - 5, now)))
    post_readings(server, ("c", now - 5, wave(1)))
    newest, earlier = server.get("/v1/windows")["windows"]
    assert earlier["reporting"] == 3 and (newest["expected"], newest["filling"]) == (2, False)

    # Readings that come on time are as good as bits, so the next window does wait for them.
    store_on_time(small, db, *((sensor, now - 1, 0) for sensor in "ab"))
    store_readings_on_time(small, db, ("c", now - 1, wave(1)))
    with open_existing_store(small, db) as store:
        assert HostDecider(store, load(small)).decide_all() == 1
    newest = server.get("/v1/windows")["windows"][0]
    assert (newest["expected"], newest["filling"]) == (3, True)


@pytest.mark.soak
def test_board_alerts_work_in_a_pilot_and_place_alerts_wait(cli, pilot, caplog):
    now = current_window(pilot)
    store_readings_on_time(pilot, None, ("a", now - 9, wave(1)))
    (pilot / "alerts.toml").write_text('check_every = "1s"\n[places]\nGate = { x = 1, y = 1 }')
    (pilot / "secrets").mkdir()
    with closing(Webhook()) as hook:
        (pilot / "secrets/alerts").write_text(hook.address)
        with Server(pilot) as server:
            post_readings(server, ("b", now - 9, wave(1)))  # late, as from an old log
            server.post_references(("a", now - 1, 5))
            post_health(server, "c", failed_readings=5, error="no reading", reading=77.125)
            wait_for(lambda: "Sensor c gets no readings" in hook.text)
            assert "Sensor a has not reported since" in hook.text
            assert (
                "Watched once there is a model: the references, Gate" in cli("alerts", pilot).stdout
            )
            post_readings(server, ("a", now - 1, wave(1)))
            wait_for(lambda: "Sensor a reports again" in hook.text)
    assert not any(words in hook.text for words in ("Sensor b", "Gate", "77.125"))
    assert "could not be checked" not in caplog.text


@pytest.mark.parametrize("runtime", ["cpython", soak("micropython")])
def test_a_lorawan_board_that_only_records_is_alive_and_well(pilot, small, built, runtime):
    def check_board(awaits):
        state, fleet = state_of(server), server.get("/v1/sensors")
        assert (state["recording"], state["silent"], state["troubles"]) == (True, False, [])
        assert (state["last_window"], state["last_recorded_window"]) == (None, now - 1)
        assert state["awaits"] == awaits and state["health"]["abstentions"] == 0
        assert (fleet["recording_on_lorawan"], fleet["refused_frames"]) == (1, 0)

    now = current_window(pilot)
    job, *_ = prepare_job(small, range(now - 4, now))
    job["limit"] = job["end"] + 3_000_000  # so that it reports no later window
    uplinks, *_ = make_runner(runtime)(job, recording_sampling(pilot).recording_tables())["air"]
    with Server(pilot) as server:
        client = OperatorClient(server.url, TOKEN)
        assert forward_uplinks(client, "a", uplinks) is None
        check_board(awaits=None)
        give_model(pilot, built("small"))
        assert forward_uplinks(client, "a", uplinks) is None
        check_board(awaits="flash")

        tables_id = state_of(server)["health"]["tables"]
        for window, codes, reason in ((now, "c0", "only record"), (now + 9, "40", "not begun")):
            frame = f"{window:06x}{tables_id}{codes}000000"
            assert reason in forward_uplinks(client, "b", [(job["end"], 1, frame, 9)])
        assert not server.stored() and state_of(server, "b")["last_seen"] is None


def test_only_the_token_sees_readings_even_with_open_reads(pilot):
    with Server(pilot, "--open-reads") as server:
        post_health(server, "a", reading=77.125, reading_at=5)
        post_readings(server, ("a", 2, wave(5)), ("a", 3, [66.125, None, 3, *[None] * 17]))
        for route in OTHER_ROUTES:
            answer = server.http.get(route, headers=NO_TOKEN)
            assert answer.status_code == (401 if route == "/page/readings" else 200)
            assert "77.125" not in answer.text and "66.125" not in answer.text
        assert "reading" not in state_of(server)["health"]
        [board] = server.get("/page/readings")["boards"]
    start = load(pilot).config.window.window_start(3)
    assert board["reported"] == {"value": 77.125, "time": pytest.approx(time.time(), abs=900)}
    assert board["stored"]["values"][:3] == [66.125, None, 3]
    assert board["stored"]["times"] == [start + 180 * slot for slot in range(20)]
    assert board["stored"]["last"] == {"value": 3, "time": start + 360}


def test_wrong_probes_are_pointed_out_and_do_not_stretch_the_scale(tmp_path):
    values = {
        "shade": wave(18),
        "sun": wave(23),
        "field": wave(20),
        "glitch": [-127, *wave(21)[1:]],
        "fahrenheit": wave(68),
        "stuck": [20] * 20,
        "unplugged": [None] * 20,
    }
    rows = [
        f"{name},{n},{n % 2},point\n" for n, name in enumerate([*values, "new", "failing", "boxed"])
    ]
    with Server(write_pilot(tmp_path, "id,x,y,profile\n" + "".join(rows))) as server:
        post_readings(server, *((sensor, 3, window) for sensor, window in values.items()))
        post_health(server, "new", reading=-127)
        post_health(server, "failing", failed_readings=3, reading="NaN")
        latest = server.get("/page/readings")
    assert latest["scale"] == [17, 24]
    assert {board["sensor"]: board["warning"] for board in latest["boards"]} == {
        **dict.fromkeys(["shade", "sun", "field", "glitch"]),
        "fahrenheit": "high",
        "stuck": "flat",
        "unplugged": "no_readings",
        "new": "low",
        "failing": "no_readings",
    }


def test_readings_from_a_fast_clock_are_a_problem_and_no_sign_of_life(pilot):
    store_readings_on_time(pilot, None, ("a", current_window(pilot) + 50, wave(1)))
    with Server(pilot) as server:
        assert list(server.get("/v1/status")["problems"]) == ["clock"]
        assert state_of(server)["silent"] and not server.get("/page/readings")["boards"]


def test_a_pilot_is_backed_up_and_then_mapped_with_no_service(cli, pilot, built, tmp_path):
    store_readings_on_time(pilot, None, *((sensor, 3, wave(1)) for sensor in "abc"))
    cli("exclude", pilot, "--sensor", "c")
    backup, restored, target = (tmp_path / name for name in ("backup.zip", "restored", "map.json"))
    assert "3 windows of readings" in cli("backup", pilot, "--out", backup).stdout
    assert "3 windows of readings" in cli("restore", backup, restored).stdout
    assert "`fieldbit fit`" in cli("map", restored, "--out", target, ok=False).stderr
    cli("map", restored, "--references", "--out", tmp_path / "references.csv")

    give_model(restored, built("small"))
    edit(restored / "deployment.toml", "samples = 20", "samples = 21")
    assert "`fieldbit build`" in cli("map", restored, "--out", target, ok=False).stderr
    edit(restored / "deployment.toml", "samples = 21", "samples = 20")
    assert "window 3, from 2 sensors" in cli("map", restored, "--out", target).stdout
    assert json.loads(target.read_text())["window"] == 3
