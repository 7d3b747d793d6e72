"""Windows that are still filling, that have not begun, or that came before a sensor did."""

import csv
import io

import numpy as np
from PIL import Image

from tests.support.deployments import edit
from tests.support.lengths import on_both_stores
from tests.support.services import Server
from tests.support.stores import current_window, store_on_time


def sensors_by_id(server):
    return {sensor["id"]: sensor for sensor in server.get("/v1/sensors")["sensors"]}


def test_a_first_bit_gives_a_map_that_is_filling_and_mostly_unknown(cli, small, tmp_path):
    edit(small / "deployment.toml", "length = 1.5", "length = 0.7")
    with Server(small) as server:
        store_on_time(small, None, *((s, 3, 0) for s in "abcde"), ("a", 4, 0))
        server.post(("a", 5, 1))
        listed = server.get("/v1/windows")["windows"]
        field = server.get("/v1/windows/latest/field")
        near, far = (server.get("/v1/windows/5/point", x=x, y=0.5) for x in (0.5, 4))
        output = cli("map", small, "--out", tmp_path / "map.png").stdout
        server.post(*((s, 5, 1) for s in "bcde"))
        assert not server.get("/v1/windows/5/field")["filling"]
    assert [(w["reporting"], w["expected"], w["filling"]) for w in listed] == [
        (1, 5, True),
        (1, 5, False),  # nothing has come for it in months
        (5, 6, False),
    ]
    assert field["window"] == 5 and field["filling"] and np.all(field["state"])
    assert (near["unknown"], far["unknown"]) == (False, True)
    share = field["unknown_share"]
    assert 0.7 < share == np.mean(field["unknown"]) < 1
    assert f"{1 - share:.0%} of cells are in state 1, and {share:.0%} are unknown" in output
    assert "still filling: 1 of about 5" in output
    pixels = np.array(Image.open(tmp_path / "map.png").convert("RGB"))
    assert (pixels == 200).all(axis=2).sum() > 2 * (pixels == (244, 164, 96)).all(axis=2).sum() > 0


@on_both_stores
def test_what_came_under_a_fast_clock_is_not_the_latest_and_can_be_set_aside(cli, server, db):
    folder, now = server.folder, current_window(server.folder)
    store_on_time(folder, db, ("a", now - 9, 0), ("a", now + 50, 1), ("b", now + 50, 1))

    def check_it_is_ignored():
        assert server.get("/v1/windows/latest/field")["window"] == now - 9
        assert [entry["window"] for entry in server.get("/v1/windows")["windows"]] == [now - 9]
        a, b, *_ = sensors_by_id(server).values()
        assert (a["silent"], a["last_window"], b["silent"], b["last_window"]) == (
            True, now - 9, True, None,
        )  # fmt: skip
        assert f"fieldbit_latest_window {now - 9}" in server.http.get("/metrics").text

    check_it_is_ignored()
    assert "--future" in server.get("/v1/status")["problems"]["clock"]
    assert "Set aside 2" in cli("exclude", folder, "--future", "--db", db).stdout
    check_it_is_ignored()
    assert server.get("/v1/status")["problems"] == {} and len(server.stored()) == 1

    # When that window really comes, its bit finds the place free.
    store_on_time(folder, db, ("a", now + 50, 0))
    assert "back 1 rows. 1 stay" in cli("exclude", folder, "--future", "--undo", "--db", db).stdout
    assert server.stored()[1:] == [("a", now + 50, 0), ("b", now + 50, 1)]
    server.post(("b", now, 1))
    assert not sensors_by_id(server)["b"]["silent"]


def test_a_new_sensor_is_not_silent_before_it_has_had_its_chance(server):
    now = current_window(server.folder)
    server.post(("a", 3, 1))
    edit(server.folder / "sensors.csv", "a,0.5", "new,1,1,point\na,0.5")
    server.post(("a", now + 1, 1), ("a", now, 1))  # whichever is the present one by now
    assert "new" not in server.get("/v1/windows/3/sites")["sensor"]
    assert "b" in server.get("/v1/windows/3/sites")["sensor"]
    assert "new" in server.get("/v1/windows/latest/sites")["sensor"]
    assert [sensors_by_id(server)[name]["silent"] for name in ("new", "b")] == [False, True]


def test_exports_keep_to_their_filters(cli, server, db, tmp_path):
    rows = [(sensor, window, 1) for window in range(3) for sensor in "ab"]
    server.post(*rows)
    server.post_references(*rows)

    def keys(text):
        return [(row["sensor"], int(row["window"])) for row in csv.DictReader(io.StringIO(text))]

    for route, option in (("decisions", "--history"), ("references", "--references")):
        answer = server.http.get(f"/v1/{route}.csv?sensor=b&from=1")
        assert keys(answer.text) == [("b", 1), ("b", 2)]
        for window, wanted in (
            (["--window", 1], [1]),
            (["--window", "latest"], [2]),
            ([], [0, 1, 2]),
        ):
            cli("map", server.folder, option, *window, "--db", db, "--out", tmp_path / "out.csv")
            assert keys((tmp_path / "out.csv").read_text()) == [
                (s, w) for w in wanted for s in "ab"
            ]


def test_head_is_answered_as_get_is(small):
    with Server(small) as server:
        for path in ("/healthz", "/", "/v1/windows", "/metrics"):
            answer = server.http.head(path)
            assert (answer.status_code, answer.content) == (200, b""), path
        assert server.get("/healthz") == {"status": "ok"}
