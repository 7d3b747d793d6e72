"""The share in state 1 over time is that of each window's map, whatever has happened since."""

import numpy as np
import pytest

from fieldbit.maps import series
from tests.support.deployments import edit
from tests.support.lengths import on_both_stores
from tests.support.places import box, feature, write_geography
from tests.support.services import Server
from tests.support.stores import current_window, store_on_time


def check_series(server, due):
    """Assert that `due` windows are still to be fused, and that the series then fits the maps."""
    assert server.get("/v1/series", wait=0)["remaining"] == due
    answer = server.get("/v1/series", wait=60)
    listed = server.get("/v1/windows")["windows"][::-1]
    assert answer["next"] is None and len(answer["windows"]) == len(listed)
    for entry, listed_entry in zip(answer["windows"], listed, strict=True):
        field = server.get(f"/v1/windows/{entry['window']}/field")
        inside = np.array(field.get("inside", np.ones((7, 9))), bool)
        state, chance, unknown = (
            np.array(field[k])[inside] for k in ("state", "probability", "unknown")
        )
        assert entry == {name: listed_entry[name] for name in ("window", "begins", "reporting")} | {
            "share": pytest.approx(state.mean()),
            "expected_share": pytest.approx(chance.mean()),
            "informed_share": pytest.approx((state > unknown).mean()),
            "unknown_share": pytest.approx(unknown.mean()),
        }


@on_both_stores
def test_it_is_right_after_every_kind_of_change_and_redoes_only_what_it_must(cli, server, db):
    folder = server.folder
    check_series(server, 0)
    server.post(*((s, n, (n + k) % 2) for n in (1, 2, 4) for k, s in enumerate("abd")))
    check_series(server, 3)
    server.post(("a", 1, 1), ("e", 2, 1))  # a repeat, and a late bit
    check_series(server, 1)
    for value in (2.0, -2.0):
        server.post_references(("c", 4, value), ("c", 7, value))
        check_series(server, 2)
    replacing = {"decisions": [{"sensor": "e", "window": 2, "bit": 0}], "replace": True}
    server.http.post("/v1/decisions", json=replacing)
    check_series(server, 1)
    for options, due in ((["--sensor", "a", "--to", 3], 2), (["--from", 2, "--to", 3], 1)):
        cli("exclude", folder, "--db", db, *options)
        check_series(server, due)
    cli("exclude", folder, "--db", db, "--from", 2, "--undo")
    check_series(server, 1)
    edit(folder / "deployment.toml", "length = 1.5", "length = 0.7")
    check_series(server, 4)
    for east in (2.2, 3.2):
        write_geography(folder, feature("outline", box(0, 0, east, 3)))
        check_series(server, 4)
    store_on_time(folder, db, ("a", current_window(folder) + 5, 1))
    check_series(server, 0)


def test_it_is_paged_and_bounded_by_windows_or_dates(small, monkeypatch):
    monkeypatch.setattr(series, "MAX_PAGE_WINDOWS", 3)
    with Server(small) as server:
        server.post(*(("a", n, 1) for n in (0, 5, 23, 24, 30, 48)))

        def windows(**bounds):
            answer = server.get("/v1/series", wait=60, **bounds)
            return [entry["window"] for entry in answer["windows"]], answer["next"]

        assert server.get("/v1/series", wait=0) == {"windows": [], "next": 0, "remaining": 3}
        assert windows() == ([0, 5, 23], 24)
        assert windows(**{"from": 24}) == ([24, 30, 48], None)
        assert windows(**{"from": "2026-01-02", "to": 48}) == ([24, 30], None)
        assert windows(to=0) == ([], None)
        for bad in ("from=yesterday", "area=nowhere"):
            assert server.http.get(f"/v1/series?{bad}").status_code == 422


def test_sensors_are_searched_and_filtered(small):
    edit(small / "sensors.csv", "a,0.5", "Värriö 2,0.5")
    edit(small / "sensors.csv", "b,3.5", "VARRIO,3.5")
    with Server(small) as server:
        server.post(("VARRIO", current_window(small), 1))

        def search_fleet(**query):
            fleet = server.get("/v1/sensors", **query)
            return [sensor["id"] for sensor in fleet["sensors"]], fleet["matching"], fleet["total"]

        assert search_fleet(search="varrio") == (["VARRIO", "Värriö 2"], 2, 6)
        assert search_fleet(search="ö", trouble="silent") == (["Värriö 2"], 1, 6)
        assert search_fleet(trouble="any", limit=1) == (["Värriö 2"], 5, 6)
        assert search_fleet(trouble="low_battery") == ([], 0, 6)
