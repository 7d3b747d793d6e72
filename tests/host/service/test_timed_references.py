"""References with a time: posted, averaged by window, withdrawn, exported and set aside."""

import json
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

import httpx
import pytest

from fieldbit.deployment.folder import load
from fieldbit.intake.references import ReferenceRules
from fieldbit.intake.store import open_for_intake
from fieldbit.store.readings import WindowReadings
from fieldbit_codegen.output.samplings import SamplingRecord
from tests.support.deployments import edit
from tests.support.lengths import on_both_stores, sized
from tests.support.services import Server
from tests.support.stores import query, run_script

WEIR = {"name": "=wéir", "x": 1.0, "y": 2.0}

pytestmark = pytest.mark.filterwarnings("ignore:.* is a new store")


def at(clock, value, **place):
    """A reference on 1 January. The windows are that day's hours, in UTC."""
    return (place or {"sensor": "a"}) | {"time": f"2026-01-01T{clock}", "value": value}


def outcome(answer):
    receipt = answer.json()
    return receipt["stored"], receipt["duplicate"], [r["code"] for r in receipt["rejected"]]


def put(store, deployment, *items, now=None):
    rules = ReferenceRules(deployment, int(now or time.time()))
    return rules.put(store, [rules.validate(item) for item in items])


def means(store):
    return {(r.window, r.name): (r.value, r.timed) for r in store.references.between(0, 10**9)}


def test_timed_values_are_mapped_as_their_mean_until_they_are_withdrawn(cli, server, db, tmp_path):
    def latent():
        return pytest.approx(server.get("/v1/windows/3/point", x=0.5, y=0.5)["latent"], abs=1e-3)

    def withdraw(**parameters):
        return server.http.delete("/v1/references", params=parameters).json()

    first = at("03:10", 1), at("05:40+02:00", 2), at("03:59:59.25Z", 7.125, **WEIR)
    assert outcome(server.post_references(*first)) == (3, 0, [])
    assert latent() == 1.5
    again = at("03:10:00Z", 1), at("03:40", 3), at("03:50", 5), at("04:00", 9)
    assert outcome(server.post_references(*again)) == (3, 1, [])
    assert latent() == 3
    assert server.get("/v1/windows/3/references")["references"] == [
        WEIR | {"window": 3, "value": 7.125, "timed": 1},
        {"sensor": "a", "x": 0.5, "y": 0.5, "window": 3, "value": 3, "timed": 3},
    ]

    export = tmp_path / "export.csv"
    export.write_bytes(server.http.get("/v1/references.csv?timed=true").content)
    by_window = server.http.get("/v1/references.csv").text
    assert by_window.startswith("\ufeffsensor,name,window,value,begins,received,x,y\n")
    assert withdraw(name="a", **{"from": "2026-01-01T03:45", "to": "4"}) == {"withdrawn": 1}
    assert latent() == 2
    assert withdraw(name=WEIR["name"]) == {"withdrawn": 1}
    assert withdraw(name="nobody") == {"withdrawn": 0}
    assert "neither a date" in withdraw(name="a", to="soon")["detail"]
    aside = query(db, "SELECT why, content FROM set_aside ORDER BY id")
    assert [(why, json.loads(content)["value"]) for why, content in aside] == [
        ("replaced", 2), ("withdrawn", 5), ("withdrawn", 7.125),
    ]  # fmt: skip

    output = cli("references", server.folder, export, "--db", db).stdout
    assert "2 new, 3 stored already, 0 in place" in output
    assert latent() == 3
    assert server.get("/v1/windows/3/references")["references"][0]["name"] == WEIR["name"]


def test_a_bad_time_is_refused_with_its_cause_and_only_the_token_withdraws(small):
    soon = datetime.fromtimestamp(time.time() + 600, UTC).isoformat()
    bad = [
        ("bad_time", "time of day", {"time": "2026-01-02"}),
        ("bad_time", "time of day", {"time": "20260102"}),
        ("bad_time", "must be text like", {"time": "2 January, 10:00"}),
        ("bad_time", "must be text like", {"time": 1767236400}),
        ("bad_time", "before the first window", {"time": "2026-01-01T00:30+01:00"}),
        ("bad_time", "before the first window", {"time": "0001-01-01T00:00+14:00"}),
        ("future_window", "in the future", {"time": soon}),
        ("future_window", "in the future", {"time": "9999-12-31T23:59-12:00"}),
        ("malformed", "not both", {"time": "2026-01-01T03:00", "window": 3}),
        ("bad_window", "needs a time", {}),
        ("bad_value", "missing value", {"time": "2026-01-01T03:00", "value": -9999}),
    ]
    with Server(small, "--open-reads") as server:
        items = [{"sensor": "a", "value": 1} | fields for _, _, fields in bad]
        receipt = server.post_references(*items, at("03:00", 1)).json()
        assert (
            httpx.delete(f"{server.url}/v1/references?name=a", trust_env=False).status_code == 401
        )
        assert len(server.get("/v1/windows/3/references")["references"]) == receipt["stored"] == 1
    for (code, words, _), rejection in zip(bad, receipt["rejected"], strict=True):
        assert rejection["code"] == code and words in rejection["reason"]


@on_both_stores
def test_a_value_for_the_window_wins_whichever_comes_first(cli, small, db):
    deployment = load(small)
    with open_for_intake(deployment, db) as store:
        put(store, deployment, at("03:10", 1), {"sensor": "a", "window": 4, "value": 8})
        # It wins even if it equals the mean that it replaces.
        assert put(store, deployment, {"sensor": "a", "window": 3, "value": 1}) == ["stored"]
        put(store, deployment, at("03:20", 5), at("04:20", 6), at("04:40", 7))
        assert means(store) == {(3, "a"): (1, None), (4, "a"): (8, None)}
        assert "a     6       2" in cli("references", small, "--db", db).stdout

        cli("references", small, "--withdraw", "a", "--from", "2026-01-01T04:30", "--db", db)
        assert means(store) == {(3, "a"): (1, None), (4, "a"): (6, 1)}


def test_the_mean_is_of_the_active_hours_if_any_value_lies_in_them(small, db):
    edit(small / "deployment.toml", 'period = "1h"', 'period = "1d"\nactive_hours = [6, 18]')
    deployment = load(small)
    with open_for_intake(deployment, db) as store:
        put(store, deployment, at("02:00", 1), at("20:00", 2), at("01:00", 0, sensor="b"))
        assert means(store)[0, "a"] == (1.5, 2)
        put(store, deployment, at("06:00", 7))
        assert means(store)[0, "a"] == (7, 1)
        rows = store.timed_references.between(0, 1)
        assert [(row.name, row.value) for row in rows] == [("a", 1), ("a", 7), ("a", 2), ("b", 0)]


@on_both_stores
@sized("rounds", 5, 50)
def test_writers_that_add_to_one_window_at_once_leave_the_mean_of_all(small, db, rounds):
    deployment = load(small)
    with (
        open_for_intake(deployment, db) as one,
        open_for_intake(deployment, db) as other,
        ThreadPoolExecutor(2) as pool,
    ):
        for minute in range(rounds):
            items = at(f"03:{minute:02}:00", 0), at(f"03:{minute:02}:30", 1)
            list(pool.map(put, (one, other), [deployment] * 2, items))
            assert means(one) == {(3, "a"): (0.5, 2 * minute + 2)}


def test_readings_and_timed_references_from_a_fast_clock_are_set_aside_and_put_back(cli, small, db):
    deployment = load(small)
    fast = int(time.time()) + 10**6
    ahead = deployment.config.window.window_at(fast)
    sampling = SamplingRecord.of_profile(deployment.config, "point").id
    with open_for_intake(deployment, db) as store:
        put(store, deployment, at("03:10", 1), at("05:10", 2))
        in_future = {"sensor": "a", "time": deployment.config.window.time_text(fast), "value": 9}
        for_window = {"sensor": "a", "window": 5, "value": 8}
        put(store, deployment, at("03:20", 3), in_future, for_window, now=fast)
        store.readings.add([WindowReadings("a", ahead, "[1.5]", sampling, 0.5, 0.5, fast)])
        before, revision = means(store), store.revisions.total(3, 4)

        assert "Set aside 4 " in cli("exclude", small, "--future", "--db", db).stdout
        assert means(store) == {(3, "a"): (1, 1), (5, "a"): (2, 1)}
        assert store.revisions.total(3, 4) > revision and not list(store.readings.history())

        # The first release's rows have no `timed`.
        released = {"window": 7, "name": "b", "at_sensor": True, "x": 3.5, "y": 0.5, "value": 4.0}
        released |= {"model": "", "schedule": "[]", "received": fast}
        row = f"'reference_values', 'future', '{json.dumps(released)}', 0"
        run_script(db, f"INSERT INTO set_aside (origin, why, content, moved) VALUES ({row})")
        store.readings.mark_lacking("a", [ahead], 0)
        assert (
            "back 5 rows. 0 stay" in cli("exclude", small, "--future", "--undo", "--db", db).stdout
        )
        assert means(store) == before | {(7, "b"): (4, None)}
        assert [row.slots for row in store.readings.history()] == ["[1.5]"]
