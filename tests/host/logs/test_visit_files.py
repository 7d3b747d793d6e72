"""Reading the files of `--visits`."""

from datetime import datetime
from pathlib import Path

import numpy as np
import pytest

from fieldbit.deployment.folder import load
from fieldbit.logs.series import Series
from fieldbit.logs.visit_files import read_visits, split_options, with_visits
from fieldbit.tabular.options import ReadOptions
from fieldbit_codegen.common.errors import Notice, UserError
from fieldbit_codegen.common.progress import ignore_progress
from tests.support.weather import Weather

WEATHER = Weather(stations=3, days=1)
HEADER = "sensor,time,value\n"


@pytest.fixture
def farm(tmp_path):
    return load(WEATHER.write_unfitted(tmp_path / "farm"))


def read(farm, *texts, truth=None, options=None, **dates):
    paths = [farm.folder / f"sheet-{letter}.csv" for letter in "abc"[: len(texts)]]
    for path, text in zip(paths, texts, strict=True):
        path.write_text(text)
    _, options = split_options(options or ReadOptions(), paths)
    return read_visits(farm, paths, truth, options, ignore_progress, **dates)


def values(visits):
    return {place: series.truth.tolist() for place, series in visits.series_by_place.items()}


def test_each_file_gives_the_truths_column_or_else_its_value(farm):
    with_both = "sensor,time,value,damp\ns0,2025-01-02 10:00,1,61\n"
    visits = read(farm, with_both, HEADER + "s1,2025-01-02 11:00,62\n", HEADER, truth="damp")
    assert values(visits) == {0: [61], 1: [62]} and visits.has_truth_column
    # A number counts the columns of the logs.
    assert values(read(farm, with_both, truth="4")) == {0: [1]}


@pytest.mark.parametrize("text", [HEADER, "name;x;y;time;value", "sensor,time,damp\r\n,,\r\n"])
def test_a_header_alone_means_no_visits_yet(farm, text):
    assert values(read(farm, text, truth="damp")) == {}


def test_only_the_logs_zone_and_date_order_apply_and_rules_that_name_the_file(farm):
    options = ReadOptions(
        timezone="+02:00",
        date_order="dmy",
        station=("s2",),
        time_column=("1",),
        where=("depth=10",),
        per_file=("*.csv --value 1", "sheet-a.csv --missing 0"),
    )
    visits = read(farm, HEADER + "s0,03/02/2025 10:00,61\ns1,03/02/2025 11:00,0\n", options=options)
    assert values(visits) == {0: [61]}
    moment = datetime.fromisoformat("2025-02-03T10:00+02:00").timestamp()
    assert visits.series_by_place[0].truth_time.tolist() == [moment]
    assert split_options(options, [Path("sheet-a.csv")])[0].per_file == ("*.csv --value 1",)


def test_rows_that_are_left_out_are_counted_with_their_reasons(farm):
    rows = "s0,2024-12-30,1\ns0,2025-01-02,2\ns0,2025-01-03,\ns0,2025-02-01,4\ns9,2025-01-02,5\n"
    visits = read(farm, HEADER + rows, until="2025-02-01")
    assert values(visits) == {0: [2]}
    assert visits.summary.left_out == {
        "before the first window": 1,
        "the value is missing": 1,
        "outside --from and --to": 1,
        "not a sensor in sensors.csv": 1,
    }


def test_a_named_place_teaches_the_fit_only_at_a_sensors_site(farm):
    x, y = WEATHER.xy[1]
    visits = read(farm, f"name,x,y,time,value\nMast,{x},{y},2025-01-02,1\nGate,2,3,2025-01-02,2\n")
    with pytest.warns(Notice, match="visits to 'Gate' are at no sensor's site"):
        assert list(visits.at_sensors()) == [1]
    assert visits.summary.used == 1


def test_a_visit_replaces_a_truth_of_its_moment_and_yields_to_one_for_its_window(farm):
    visits = read(farm, HEADER + "s0,2025-01-01 12:00,1\ns0,2025-01-02 09:00,2\n")
    noons = farm.config.window.window_start(0) + 3600 * np.array([12.0, 36])
    stored = Series(np.empty(0), np.empty(0), noons, np.array([7.0, 8]), whole_windows=(1,))
    merged = with_visits({0: stored}, visits.series_by_place, farm.config.window)
    assert merged[0].truth.tolist() == [1, 8]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "sheet-a.csv is empty"),
        ("s0,2025-01-02 10:00,61\n", "has no column 'value'"),
        ("sensor,time,rh\ns0,2025-01-02 10:00,61\n", "has no column 'value'.*check --truth"),
        ("sensor,value\ns0,61\n", "no column of dates and times"),
        (HEADER + "s9,2025-01-02 10:00,61\n", "Not in sensors.csv: 's9'"),
        (HEADER + "s0,03/02/2025 10:00,61\n", "--date-order"),
    ],
)
def test_a_bad_file_is_refused_with_the_cause_and_the_columns_to_use(farm, text, message):
    with pytest.raises(UserError, match=message) as refusal:
        read(farm, text)
    assert "A file for --visits has the columns sensor" in str(refusal.value)
