"""`fit --visits` and `replay --visits`."""

import io
import json

import pandas as pd
import pytest

from fieldbit.deployment.folder import load
from tests.support.logs import simulated_logs
from tests.support.services import WITH_TOKEN, Server
from tests.support.stored_pilots import (
    instrument_and_visits,
    readings_of,
    reference_at,
    store_items,
    without_report,
)
from tests.support.weather import COLUMNS, NETWORK, Weather

DAYS = slice(100, 106)
WITH_INSTRUMENT = *COLUMNS, "--reference", "s0"
WET_VISIT = {"sensor": "s3", "time": "2025-04-13T10:00Z", "value": 85}  # in window 102
AT_GATE = {"name": "Gate", "x": 3.5, "y": 4.5, "time": "2025-04-14T09:30Z", "value": 48}
PILOT = Weather(stations=5, days=40, seed=1)
QUICK_FIT = "--value", "temperature", "--test", "learned", "--threshold", 60


def write_visits(folder, visits, name="visits.csv"):
    pd.DataFrame(visits).to_csv(folder / name, index=False)
    return "--visits", folder / name


def replayed(cli, folder, logs, *options):
    """Return the probabilities, with a row for each window and a column for each site."""
    cli("replay", folder, logs, *options, "--out", folder / "out.csv")
    rows = pd.read_csv(folder / "out.csv")
    return rows.pivot(index="window", columns=rows.columns[0], values="probability")


@pytest.fixture
def logs(tmp_path):
    return NETWORK.write_logs(tmp_path / "logs.csv", DAYS)


def test_a_visit_changes_its_own_and_later_windows_and_no_earlier_one(cli, learned, logs):
    without = replayed(cli, learned, logs, *WITH_INSTRUMENT)
    visited = replayed(cli, learned, logs, *WITH_INSTRUMENT, *write_visits(learned, [WET_VISIT]))
    pd.testing.assert_frame_equal(visited.loc[:101], without.loc[:101], check_exact=True)
    assert (visited.s3.loc[102:] > without.s3.loc[102:]).all()


@pytest.mark.soak
def test_visits_before_the_replayed_windows_still_count(cli, learned, logs):
    options = *WITH_INSTRUMENT, *write_visits(learned, [WET_VISIT, AT_GATE])
    whole = replayed(cli, learned, logs, *options)
    later = replayed(cli, learned, logs, *options, "--from", "2025-04-15")
    pd.testing.assert_frame_equal(later, whole.loc[104:], atol=1e-9)

    short = NETWORK.write_logs(learned / "short.csv", slice(104, 106))
    unvisited = replayed(cli, learned, short, *WITH_INSTRUMENT)
    assert (replayed(cli, learned, short, *options).s3 > unvisited.s3).all()


@pytest.mark.soak
def test_a_visited_site_is_still_scored_and_a_glitch_among_visits_is_dropped(cli, learned, logs):
    options = write_visits(learned, [WET_VISIT | {"value": 765}])
    plain = json.loads(cli("replay", learned, logs, *COLUMNS, "--json").stdout)
    visited = json.loads(cli("replay", learned, logs, *COLUMNS, *options, "--json").stdout)
    assert visited.keys() - plain.keys() == {"visits", "visits_left_out"}
    assert (visited["scored"], visited["worth"]["stations"]) == (72, plain["worth"]["stations"])
    assert any("like 765" in note for note in visited["notes"])
    pd.testing.assert_frame_equal(
        replayed(cli, learned, logs, *COLUMNS, *options), replayed(cli, learned, logs, *COLUMNS)
    )


def test_a_model_with_no_history_takes_a_visit_as_exact_in_its_window_alone(cli, small, tmp_path):
    logs, value = tmp_path / "logs.csv", ("--value", "reading")
    simulated_logs(load(small), range(3), 0).to_csv(logs, index=False)
    options = write_visits(small, [{"sensor": "b", "time": "2026-01-01T01:20Z", "value": -2}])
    without, visited = (replayed(cli, small, logs, *value, *more) for more in ((), options))
    assert visited.b[1] < 1e-6 < without.b[1]
    pd.testing.assert_frame_equal(visited.drop(1), without.drop(1))
    refusal = cli("replay", small, logs, *value, *options, "--out", options[1], ok=False)
    assert "give the output another name" in refusal.stderr
    assert cli("replay", small, logs, *value, *options).stderr.count("`fieldbit fit` again") == 1


@pytest.mark.soak
def test_a_service_makes_the_replays_maps_from_what_it_posts(cli, learned, logs):
    places = learned / "places.csv"
    places.write_text("id,x,y\nbarn,3,4\npond,7,7\n")
    options = *WITH_INSTRUMENT, *write_visits(learned, [WET_VISIT, AT_GATE])
    maps = replayed(cli, learned, logs, *options, "--at", places)
    with Server(learned) as server:
        done = cli("replay", learned, logs, *options, "--url", server.url, "--json", env=WITH_TOKEN)
        readings = pd.read_csv(io.StringIO(server.http.get("/v1/readings.csv").text))
        served = [server.get(f"/v1/windows/{n}/point", x=3, y=4)["probability"] for n in maps.index]
    counts = json.loads(done.stdout)
    # The instrument has 24 values in each of the two visits' windows, and a mean in four others.
    assert counts["posted_references"] == {"stored": 2 + 48 + 4, "duplicate": 0, "rejected": 0}
    assert readings.sensor.value_counts().to_dict() == {"s0": 6 * 24, "s3": 24}
    assert served == pytest.approx(maps.barn.tolist(), abs=1e-4)


@pytest.mark.soak
def test_visits_in_a_file_or_in_the_store_give_one_model(cli, tmp_path, quick_builds):
    stored, mixed, filed = (PILOT.write_unfitted(tmp_path / name / "farm") for name in "abc")
    readings, references = readings_of(PILOT, range(40)), instrument_and_visits(PILOT, range(40))
    log, visits = references[:-4], [*references[-4:], reference_at(PILOT, 2, 20, error=700)]
    store_items(stored, readings, log + visits)
    store_items(mixed, readings, log)
    rows = PILOT.logs().assign(temperature=PILOT.readings.astype("f4").astype(float).ravel())
    rows.drop(columns="damp").to_csv(tmp_path / "readings.csv", index=False)
    pd.DataFrame(log).rename(columns={"value": "damp"}).to_csv(tmp_path / "log.csv", index=False)

    options, from_file = (*QUICK_FIT, "--truth", "damp"), write_visits(tmp_path, visits)
    with without_report():
        cli("fit", stored, *options)
        cli("fit", mixed, *options, *from_file, "--timezone", "UTC")
        done = cli(
            "fit", filed, tmp_path / "readings.csv", tmp_path / "log.csv", *options, *from_file
        )
    assert "Visits: Used 5 of 5 rows" in done.stdout and "look like glitches" in done.stdout
    assert len({(folder / "deployment.toml").read_text() for folder in (stored, mixed, filed)}) == 1


@pytest.mark.soak
def test_a_fit_to_visits_alone_counts_them_once_in_a_replay(cli, tmp_path, quick_builds):
    farm = PILOT.write_unfitted(tmp_path / "farm")
    logs = tmp_path / "logs.csv"
    PILOT.logs().drop(columns="damp").to_csv(logs, index=False)
    visits = [
        reference_at(PILOT, site, day, 9 + site) for site in range(5) for day in range(0, 40, 5)
    ]
    options = write_visits(farm, visits)
    with without_report():
        done = cli("fit", farm, logs, *QUICK_FIT, *options, "--to", "2025-02-01")
    assert "5 left out: outside --from and --to" in done.stdout

    without, again = (replayed(cli, farm, logs, *QUICK_FIT[:2], *more) for more in ((), options))
    pd.testing.assert_frame_equal(again.loc[:34], without.loc[:34], atol=1e-9)
    assert (again.loc[35] != without.loc[35]).all()  # the round that the fit did not see


def test_fit_says_what_to_measure_if_there_is_no_true_value_yet(cli, tmp_path):
    farm = PILOT.write_unfitted(tmp_path / "farm")
    PILOT.logs(slice(2)).drop(columns="damp").to_csv(tmp_path / "logs.csv", index=False)
    (farm / "visits.csv").write_text("sensor,time,damp\n")
    options = *COLUMNS, "--visits", farm / "visits.csv"
    refusal = cli("fit", farm, tmp_path / "logs.csv", *options, ok=False).stderr
    assert "Add a spot reading at each sensor" in refusal and "Visits: None yet" in refusal
