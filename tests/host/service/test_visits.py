"""Stored visits in the service's maps: what they change, and what they leave alone."""

import json
from unittest import mock

import pytest

from fieldbit.deployment.folder import load
from fieldbit.maps.fuse import fuse_window
from fieldbit.maps.series import maps_id
from fieldbit.store.decisions import open_existing_store
from fieldbit.store.rounds import StoredRounds
from tests.support.services import Server, wait_for
from tests.support.stored_pilots import (
    instrument_and_visits,
    readings_of,
    store_items,
    without_report,
)
from tests.support.stores import give_known_keys, query
from tests.support.weather import NETWORK, THRESHOLD

WINDOWS = range(110, 116)  # after the pilot
X, Y = NETWORK.xy[1].tolist()  # the site of s1, which never had the truth


@pytest.fixture
def farm(learned, db):
    """A service with a fitted model, and bits in each of WINDOWS."""
    with Server(learned, "--db", db) as running:
        running.post(*((f"s{i}", window, i % 2) for window in WINDOWS for i in range(12)))
        running.db = db
        yield running


def timed(window, hour, value, sensor="s1"):
    time = f"2025-04-{window - 89}T{hour:02}:00Z"
    return {"sensor": sensor, "time": time, "value": value}


def points(farm):
    return [farm.get(f"/v1/windows/{window}/point", x=X, y=Y) for window in WINDOWS]


def series(farm):
    wait_for(lambda: farm.get("/v1/series")["remaining"] == 0)
    return farm.get("/v1/series")["windows"]


def summary_keys(farm):
    series(farm)
    return dict(query(farm.db, 'SELECT "window", key FROM summaries'))


def post_readings(farm, window):
    readings = {"sensor": "s1", "window": window, "values": NETWORK.readings[1, window].tolist()}
    assert farm.http.post("/v1/readings", json={"readings": [readings]}).json()["stored"] == 1


def test_a_late_visit_changes_its_own_and_later_maps_until_it_is_withdrawn(farm, cli, tmp_path):
    plain, plain_series = points(farm), series(farm)
    farm.post_references(timed(112, 14, 95))
    visited, visited_series = points(farm), series(farm)
    assert visited[:2] == plain[:2] and visited_series[:2] == plain_series[:2]
    assert [point["earlier_visits"] for point in visited] == [0, 0, 0, 1, 1, 1]
    for index in range(2, 6):
        assert visited[index]["latent"] > plain[index]["latent"] + 1
        assert visited_series[index]["expected_share"] > plain_series[index]["expected_share"]
    assert farm.http.get("/v1/windows/116/field").status_code == 404

    target = tmp_path / "map.json"
    said = cli("map", farm.folder, "--db", farm.db, "--window", 114, "--out", target).stdout
    assert "1 earlier visit" in " ".join(said.split())
    assert json.loads(target.read_text()) == farm.get("/v1/windows/114/field")

    assert farm.http.delete("/v1/references", params={"name": "s1"}).json() == {"withdrawn": 1}
    assert points(farm) == plain and series(farm) == plain_series


@pytest.mark.soak
def test_whatever_changes_a_round_makes_only_its_own_and_later_results_stale(farm, cli):
    def stale_after(action, *arguments):
        """Return the windows whose summaries are made again, and whether the page's past is."""
        keys, past = summary_keys(farm), farm.get("/page/versions")["past"]
        action(*arguments)
        windows = [window for window, key in summary_keys(farm).items() if key != keys[window]]
        return sorted(windows), farm.get("/page/versions")["past"] != past

    def log(window, hours):
        return [timed(window, hour, 60 + hour % 3, "s0") for hour in hours]

    farm.post(("s0", 116, 1), ("s0", 117, 1))  # so that the page counts 112 among the past
    from_111 = list(range(111, 118)), True
    assert stale_after(farm.post_references, timed(111, 14, 95)) == from_111
    assert stale_after(farm.post_references, timed(111, 14, 90)) == from_111
    assert stale_after(farm.post_references, *log(111, range(24))) == from_111
    assert stale_after(post_readings, farm, 111) == from_111
    exclude = "exclude", farm.folder, "--db", farm.db, "--sensor", "s1", "--reason", "fell"
    assert stale_after(cli, *exclude, "--from", 111, "--to", 112) == from_111

    assert stale_after(farm.post_references, *log(110, range(24))) == ([110], True)
    assert stale_after(post_readings, farm, 112) == ([], False)
    for hours in range(6), range(6, 12), range(12, 24):  # an instrument fills the newest window
        assert stale_after(farm.post_references, *log(117, hours)) == ([117], False)


@pytest.mark.soak
def test_windows_between_two_rounds_share_one_fusion_and_read_each_round_once(farm):
    farm.post_references(timed(110, 14, 70), timed(113, 14, 75))
    deployment = load(farm.folder)
    read = StoredRounds.measurements
    with (
        open_existing_store(farm.folder, farm.db) as store,
        mock.patch.object(StoredRounds, "measurements", autospec=True, side_effect=read) as reads,
    ):
        fusions = [fuse_window(store, deployment, window).fusion for window in WINDOWS]
    assert [fusions.index(fusion) for fusion in fusions] == [0, 0, 0, 3, 3, 3]
    assert [call.args[1] for call in reads.call_args_list] == [110, 113]


@pytest.mark.soak
def test_a_window_with_only_a_visit_is_mapped_before_any_board_has_reported(learned):
    with Server(learned) as server:
        server.post_references(timed(110, 14, 50), timed(111, 14, 90))
        low, high = (server.get(f"/v1/windows/{w}/point", x=X, y=Y) for w in (110, 111))
        assert (low["reporting"], low["references"], low["state"], high["state"]) == (0, 1, 0, 1)


@pytest.mark.soak
def test_a_visit_that_the_fit_saw_counts_once_and_stays_until_the_next_fit(cli, tmp_path):
    def fit():
        with without_report():
            cli("fit", folder, "--threshold", THRESHOLD, "--test", "learned")

    def point():
        return server.get("/v1/windows/40/point", x=X, y=Y)

    folder, days = NETWORK.write_unfitted(tmp_path / "farm", slice(14)), range(30)
    give_known_keys(folder)
    store_items(folder, readings_of(NETWORK, days), instrument_and_visits(NETWORK, days))
    fit()
    with Server(folder) as server:
        server.post(("s0", 40, 1))
        before = point()
        assert before["earlier_visits"] == 13
        answer = server.http.delete("/v1/references", params={"name": "s1"}).json()
        assert answer["withdrawn"] == 1 and "fit saw 1 of these visits" in answer["warning"]
        assert point() == pytest.approx(before)

        assert "fit saw 1 of these" in cli("references", folder, "--withdraw", "s2").stderr
        server.post_references(timed(110, 14, 70, "s3"))
        assert not cli("references", folder, "--withdraw", "s3", "--from", 100).stderr
    fit()
    with Server(folder) as server:
        assert point()["earlier_visits"] == 11


@pytest.mark.soak
def test_visits_do_not_say_to_fit_again_as_the_same_values_would_as_means(farm):
    windows = range(92, 120)  # s1 says "damp" throughout
    farm.post(*(("s1", window, 1) for window in windows))
    farm.post_references(*(timed(window, 14, 61) for window in windows if window > 98))
    agreement = farm.get("/v1/agreement")
    assert agreement["overall"] is None and "Visits are too rough" in agreement["advice"]
    farm.post_references(*(("s1", window, 50) for window in windows))
    assert farm.get("/v1/agreement")["refit"]


def test_a_released_model_takes_a_visit_for_its_windows_mean_and_then_forgets_it(server, db):
    def point(window):
        return server.get(f"/v1/windows/{window}/point", x=0.5, y=0.5)

    server.db = db
    server.post(("b", 3, 1), ("b", 4, 1))
    later = point(4)
    server.post_references({"sensor": "a", "time": "2026-01-01T03:10", "value": 1.5})
    assert point(3)["latent"] == pytest.approx(1.5, abs=1e-3)
    assert point(4) == later and later["earlier_visits"] == 0
    deployment_digest = maps_id(load(server.folder))
    assert summary_keys(server) == {3: f"{deployment_digest} 2", 4: f"{deployment_digest} 1"}
