"""Posting and reading over a real socket, on SQLite and on PostgreSQL."""

import multiprocessing
import os
import shutil
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from fieldbit import SBlue
from fieldbit.deployment.folder import load
from fieldbit_codegen.build import ensure_built
from fieldbit_codegen.output.manifest import read_manifest
from tests.support.deployments import edit
from tests.support.lengths import on_both_stores, sized, soak
from tests.support.services import Server, ServerProcess


def rebuilt(folder):
    return ensure_built(folder, load(folder).config).profiles


def check_map(server, window, sites, built, bits):
    field = load(server.folder).config.field
    fusion = SBlue(field, sites, [b.p01 for b in built], [b.p11 for b in built])
    answer, expected = (
        server.get(f"/v1/windows/{window}/field"),
        fusion.estimate(bits, field.grid.points()),
    )
    assert answer["reporting"] == len(bits) and answer["method"] == "exact"
    assert (answer["x"], answer["y"]) == tuple(axis.tolist() for axis in field.grid.axes())
    for layer in ("latent", "risk", "probability", "state"):
        np.testing.assert_allclose(answer[layer], getattr(expected, layer).reshape(7, 9), atol=1e-9)
    point = server.get(f"/v1/windows/{window}/point", x=1.23, y=-7)
    assert point["latent"] == pytest.approx(fusion.estimate(bits, (1.23, -7)).latent)


@on_both_stores
def test_valid_decisions_are_stored_beside_refused_ones_and_repeats_are_harmless(server):
    batch = [
        ("a", 5, 1), ("nobody", 5, 1), ("b", 5, 2), ("b", 5, True), ("b", -1, 0), ("b", 10**30, 0),
        ("b", 5, 0, "feedbeef"), {"window": 5}, 7, ("a", 5, 1), ("a", 5, 0), ("d", 5, 0),
    ]  # fmt: skip
    before = time.time()
    receipt = server.post(*batch).json()
    assert (receipt["stored"], receipt["duplicate"]) == (2, 1)
    assert int(before) <= receipt["now"] <= time.time()
    assert [(r["index"], r["code"], r["retry"]) for r in receipt["rejected"] if r["reason"]] == [
        (1, "unknown_sensor", True), (2, "bad_bit", False), (3, "bad_bit", False),
        (4, "bad_window", False), (5, "future_window", True), (6, "unknown_tables", True),
        (7, "malformed", False), (8, "malformed", False), (10, "conflict", False),
    ]  # fmt: skip
    again = server.post(*batch).json()
    assert (again["stored"], again["duplicate"], len(again["rejected"])) == (0, 3, 9)
    built = read_manifest(server.folder).profiles
    assert server.get("/v1/windows/latest/decisions")["decisions"] == [
        {"sensor": "a", "window": 5, "bit": 1, "tables": built["point"].tables},
        {"sensor": "d", "window": 5, "bit": 0, "tables": built["integral"].tables},
    ]


@pytest.mark.soak
def test_windows_and_history_are_paged_whole(server):
    assert server.http.get("/v1/windows/latest/field").status_code == 404
    batch = [(sensor, window, window % 2) for window in range(1666) for sensor in "abcdef"]
    assert server.post(*batch).json()["stored"] == len(batch)
    assert server.post(*batch).json()["duplicate"] == len(batch)
    first = server.get("/v1/windows", limit=1000)
    second = server.get("/v1/windows", limit=1000, before=first["next"])
    assert [w["window"] for w in first["windows"] + second["windows"]] == list(range(1665, -1, -1))
    assert second["next"] is None and second["windows"][-1]["reporting"] == 6
    assert server.stored() == batch
    assert len(server.http.get("/v1/decisions.csv?from=2&to=4").text.splitlines()) == 1 + 12


@pytest.mark.parametrize("db", [soak("sqlite"), "postgresql"], indirect=True)
def test_a_half_reflashed_fleet_fuses_with_each_boards_own_rates(server):
    old = read_manifest(server.folder).profiles["point"]
    server.post(*((sensor, 0, 1) for sensor in "abcdef"))
    edit(server.folder / "deployment.toml", "noise_std = 0.1", "noise_std = 0.8")
    shutil.rmtree(server.folder / "build")
    new, integral = rebuilt(server.folder).values()
    receipt = server.post(
        ("a", 1, 1, old.tables), ("c", 1, 0, new.tables), ("f", 1, 1), ("b", 1, 1)
    ).json()
    assert [refusal["code"] for refusal in receipt["rejected"]] == ["tables_required"]
    check_map(server, 1, [(0.5, 0.5), (2, 1.5), (2, 1.5)], [old, new, integral], [1, 0, 1])
    fleet = server.get("/v1/sensors")
    assert [sensor["id"] for sensor in fleet["sensors"] if sensor["old_tables"]] == ["a", "b"]


def test_moving_retiring_and_adding_sensors_reinterprets_nothing(server):
    point = read_manifest(server.folder).profiles["point"]
    server.post(("a", 0, 1), ("b", 0, 0))
    edit(server.folder / "sensors.csv", "a,0.5,0.5,point\nb,3.5,0.5", "a,1,2,point\nnew,3,3")
    assert server.post(("a", 1, 1), ("new", 1, 0), ("b", 1, 0)).json()["stored"] == 2
    check_map(server, 0, [(0.5, 0.5), (3.5, 0.5)], [point] * 2, [1, 0])
    check_map(server, "latest", [(1, 2), (3, 3)], [point] * 2, [1, 0])


def test_a_new_kernel_remaps_old_windows_openly_and_a_new_threshold_does_not(server):
    server.post(("a", 0, 1), ("b", 0, 0))
    first = server.get("/v1/windows/0/field")
    edit(server.folder / "deployment.toml", "length = 1.5", "length = 3")
    assert server.get("/v1/windows/0/field")["model"] != first["model"]
    edit(server.folder / "deployment.toml", "[field]", "[field]\nthreshold = 1.0")
    server.post(("a", 1, 1))
    assert server.get("/v1/windows/0/field") == first
    assert server.get("/v1/windows/1/field")["threshold"] == 1


@pytest.mark.parametrize("db", ["sqlite", soak("postgresql")], indirect=True)
def test_a_new_schedule_over_stored_decisions_is_refused_with_the_remedy(server_process, db, cli):
    server = server_process
    server.post(("a", 0, 1))
    edit(server.folder / "deployment.toml", '"1h"', '"2h"')
    assert server.get("/v1/deployment")["period"] == 3600
    remedy = 'Put it back (start = 2026-01-01T00:00:00+00:00, period = "1h", no active_hours)'
    assert remedy in server.log
    assert remedy in cli("serve", server.folder, "--db", db, "--port", 0, ok=False).stderr
    assert (
        remedy
        in cli("map", server.folder, "--db", db, "--out", server.folder / "m.png", ok=False).stderr
    )


@pytest.mark.usefixtures("rebuilds")
def test_boards_on_another_schedule_cannot_fill_a_new_store(small):
    old = read_manifest(small).profiles["point"].tables
    edit(small / "deployment.toml", '"1h"', '"2h"')
    with Server(small) as server:
        receipt = server.post(("a", 0, 1, old), ("b", 0, 1)).json()
    assert (receipt["stored"], receipt["rejected"][0]["code"]) == (1, "other_schedule")


def test_the_fleet_and_the_metrics_tell_who_is_silent(server_process):
    server = server_process
    now = load(server.folder).config.window.window_at()
    server.post(("a", now - 1, 1), ("b", now - 5, 1), ("a", 3, 0), ("z", 0, 0))
    fleet = server.get("/v1/sensors", trouble_first=True)
    assert [(s["id"], s["silent"], s["last_window"]) for s in fleet["sensors"]][::5] == [
        ("b", True, now - 5),
        ("a", False, now - 1),
    ]
    metrics = server.http.get("/metrics").text
    for line in (
        'sensors{state="silent"} 5.0',
        'decisions_total{outcome="stored"} 3.0',
        "store_up 1.0",
    ):
        assert f"fieldbit_{line}" in metrics


@pytest.mark.parametrize("db", ["postgresql"], indirect=True)
@pytest.mark.soak
def test_workers_and_another_instance_share_a_database(small, db, tmp_path):
    with (
        Server(small, "--db", db) as second,
        ServerProcess(
            shutil.copytree(small, tmp_path / "copy"), "--db", db, "--workers", 2, fresh=True
        ) as first,
    ):
        first.post(("a", 0, 1), ("d", 0, 0), ("e", 0, 1))
        second.post(("b", 1, 1))
        for path in ("/v1/windows", "/v1/sensors"):
            assert first.get(path) == second.get(path)
        assert len(first.stored()) == 4
        assert 'outcome="stored"} 3.0' in first.http.get("/metrics").text
    assert "Traceback" not in first.log and "hunter2" not in first.log


@pytest.mark.soak
def test_instances_and_workers_on_one_database_give_the_same_answers(small, db, tmp_path):
    with (
        ServerProcess(small, "--db", db, "--workers", 2, fresh=True, wait=False) as first,
        ServerProcess(shutil.copytree(small, tmp_path / "copy"), "--db", db) as second,
    ):
        first.wait().post(("a", 0, 1), ("d", 0, 0), ("e", 0, 1))
        first.get("/v1/windows/0/field")
        second.post(("b", 1, 1), ("a", 1, 0), ("f", 1, 0))
        for path in ("/v1/windows", "/v1/windows/0/field", "/v1/windows/1/field", "/v1/sensors"):
            assert first.get(path) == second.get(path)
        assert 'outcome="stored"} 3.0' in first.http.get("/metrics").text
    assert "Traceback" not in first.log and "hunter2" not in first.log + second.log


@sized("cells", 10, 300)
def test_a_large_fleet_is_fused_locally_while_ingest_goes_on(small, cells):
    sites = np.random.default_rng(0).uniform(0, 150, (9000, 2))
    (small / "sensors.csv").write_text(
        "id,x,y,profile\n" + "".join(f"s{i},{x},{y},point\n" for i, (x, y) in enumerate(sites))
    )
    edit(small / "deployment.toml", "x = [0, 4], y = [0, 3]", "x = [0, 150], y = [0, 150]")
    with Server(small) as server, ThreadPoolExecutor(1) as pool:
        server.post(*((f"s{i}", 0, i % 2) for i in range(9000)))
        assert server.http.get("/v1/windows/1/field").status_code == 404
        # Held still, the fusion outlasts the posts however fast or slow either is.
        [fuser] = multiprocessing.active_children()
        os.kill(fuser.pid, signal.SIGSTOP)
        try:
            fusing = pool.submit(server.get, "/v1/windows/0/field", nx=cells, ny=cells)
            meanwhile = sum(server.post((f"s{i}", 1, 1)).json()["stored"] for i in range(50))
            assert meanwhile == 50 and not fusing.done()
        finally:
            os.kill(fuser.pid, signal.SIGCONT)
        assert fusing.result()["method"] == "local"
