"""An operator leaves bits out, or replaces them, and nothing is lost."""

import json
from contextlib import closing

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fieldbit.store.database import Database
from fieldbit.store.exclusions import Exclusion, Exclusions
from fieldbit.store.url import database_url
from tests.support.deployments import edit
from tests.support.lengths import on_both_stores
from tests.support.services import WITH_TOKEN, Server, board_key, signed
from tests.support.stores import query


def reporting(server):
    return {entry["window"]: entry["reporting"] for entry in server.get("/v1/windows")["windows"]}


def test_a_sensor_is_left_out_of_every_map_until_that_is_undone(cli, server, db, tmp_path):
    def exclude(*options, **more):
        return cli("exclude", server.folder, "--db", db, *options, **more)

    server.post(("a", 1, 1), ("b", 1, 0), ("b", 0, 0))
    with_a, without_a = (server.get(f"/v1/windows/{n}/field")["latent"] for n in (1, 0))
    output = exclude("--sensor", "a", "--reason", "[red] fell in the pond").stdout
    assert "Left out 1 stored" in output and "[red] fell in the pond" in exclude().stdout
    server.post(("a", 2, 1))
    assert server.get("/v1/windows/latest/field")["latent"] == without_a
    assert reporting(server) == {1: 1, 0: 1} and len(server.stored()) == 4
    assert "not excluded" in server.http.get("/v1/windows/2/field").json()["detail"]
    assert (
        "from 1 sensors"
        in cli("map", server.folder, "--db", db, "--out", tmp_path / "m.csv").stdout
    )
    assert server.get("/v1/sensors")["sensors"][0]["excluded"] == "[red] fell in the pond"
    [listed] = server.get("/v1/exclusions")["exclusions"]
    assert (listed["sensor"], listed["first"], listed["before"]) == ("a", 0, None)
    assert "No exclusion" in exclude("--sensor", "b", "--undo", ok=False).stderr
    exclude("--sensor", "a", "--undo")
    assert server.get("/v1/windows/1/field")["latent"] == with_a
    assert query(db, "SELECT reason FROM exclusions") == [("[red] fell in the pond",)]


def test_a_period_is_given_in_dates_or_windows_and_may_be_undone_in_part(cli, small):
    edit(small / "deployment.toml", "2026-01-01T00:00:00Z", "2026-01-01T08:00:00+08:00")
    with Server(small) as server:
        server.post(*(("a", window, 1) for window in range(48)))
        cli("exclude", small, "--from", "2026-01-02", "--to", "2026-01-02T03:30")
        assert set(range(48)) - set(reporting(server)) == {16, 17, 18, 19}
        cli("exclude", small, "--from", 17, "--to", 19, "--undo")
        cli("exclude", small, "--from", 46)
        assert set(range(48)) - set(reporting(server)) == {16, 19, 46, 47}
    for options, words in (
        (["--sensor", "z"], "has a sensor 'z'"),
        (["--from", "3/4/26"], "neither a date"),
        (["--from", 5, "--to", 5], "must be after"),
        (["--undo"], "Say which"),
        (["--future", "--to", 5], "its own bits"),
    ):
        assert words in cli("exclude", small, *options, ok=False).stderr


SPANS = st.tuples(st.booleans(), st.sampled_from([None, "a"]), st.integers(0, 6), st.integers(1, 4))


@pytest.mark.soak
def test_whatever_was_said_last_of_a_window_holds(tmp_path):
    with closing(Database(database_url(tmp_path), create=True)) as database:
        database.migrate()
        exclusions = Exclusions(database)

        @given(st.lists(SPANS, max_size=5))
        def check(changes):
            left_out = set()
            for undo, sensor, first, length in [(1, None, 0, 99), (1, "a", 0, 99), *changes]:
                span = {(sensor, window) for window in range(first, first + length)}
                left_out = left_out - span if undo else left_out | span
                if undo:
                    exclusions.undo(sensor, first, first + length)
                else:
                    exclusions.add(Exclusion(sensor, first, first + length, "", 0))
            assert {(s, w) for w in range(11) for s in exclusions.reasons_in_window(w)} == left_out

        check()


@on_both_stores
def test_the_token_may_replace_bits_and_the_old_ones_are_kept(server, db):
    server.post(("a", 0, 1), ("b", 0, 1))
    batch = [
        {"sensor": s, "window": 0, "bit": int(bit)} for s, bit in ("a0", "b1", "c1", "a0", "a1")
    ]
    body = json.dumps({"decisions": batch[:1], "replace": True}).encode()
    headers = signed(board_key(server.folder, "a"), "a", body)
    assert server.http.post("/v1/decisions", content=body, headers=headers).status_code == 403
    receipt = server.http.post("/v1/decisions", json={"decisions": batch, "replace": True}).json()
    assert (receipt["stored"], receipt["duplicate"], receipt["rejected"][0]["index"]) == (2, 2, 4)
    assert server.stored() == [("a", 0, 0), ("b", 0, 1), ("c", 0, 1)]
    [(why, content)] = query(db, "SELECT why, content FROM set_aside")
    assert why == "replaced" and json.loads(content).items() >= {"sensor": "a", "bit": 1}.items()


@pytest.mark.usefixtures("quick_builds")
def test_replay_replaces_bits_after_a_refit_only_when_told_to(cli, learned):
    with Server(learned) as server:

        def replay(*options):
            logs = learned / "later.csv", "--value", "temperature", "--to", "2025-04-20"
            done = cli(
                "replay", learned, *logs, "--url", server.url, "--json", *options, env=WITH_TOKEN
            )
            return json.loads(done.stdout)["posted"], done.stderr

        count, before = replay()[0]["stored"], server.stored()
        edit(learned / "deployment.toml", "threshold = 62.0", "threshold = 70.0")
        posted, output = replay()
        assert posted["rejected"] and "--replace" in output and server.stored() == before
        assert replay("--replace")[0] == {"stored": count, "duplicate": 0, "rejected": 0}
        assert (
            server.stored() != before and server.get("/v1/windows/latest/field")["threshold"] == 70
        )
        assert server.get("/v1/sensors")["old_tables"] == 0
        assert replay("--replace")[0]["duplicate"] == count
