"""`fit` with no files, which takes the stored readings and references."""

import shutil

import numpy as np
import pytest

from fieldbit.deployment.folder import load
from fieldbit.intake.store import open_for_intake
from fieldbit.logs.stored import StoreQuery
from fieldbit.logs.windows import cut_truths
from fieldbit.pilot.fit_folder import fit_without_saving, read_fit_inputs
from fieldbit.pilot.fitting.inputs import FitOptions
from fieldbit.pilot.from_store import read_store
from fieldbit.store.exclusions import Exclusion
from fieldbit_codegen.common.progress import ignore_progress
from tests.support.deployments import edit
from tests.support.lengths import soak
from tests.support.stored_pilots import (
    instrument_and_visits,
    readings_of,
    reference_at,
    store_items,
    without_report,
)
from tests.support.weather import UNFITTED, Weather

WEATHER = Weather(stations=5, days=60, seed=1)
MONTH = range(30)
LEARNED = "--test", "learned"


@pytest.fixture
def farm(tmp_path):
    return WEATHER.write_unfitted(tmp_path / "farm")


def read(folder, **query):
    return read_store(folder, read_fit_inputs(folder, FitOptions()), StoreQuery(**query))[0]


def truths(stored, folder):
    """Return the mean truth by (sensor, window), as the fit will see it."""
    rows = cut_truths(stored.series_by_sensor, load(folder).config.window)
    return dict(zip(zip(rows.sensor, rows.window, strict=True), rows.truth, strict=True))


def write_files(folder, readings, references):
    """Write the same rows as two logs, with each reading at the start of its slot."""
    schedule = load(folder).config.window
    lines = ["sensor,time,value"]
    for item in readings:
        starts = schedule.slot_starts(item["window"], len(item["values"])).round(3)
        for start, value in zip(starts, item["values"], strict=True):
            lines.append(f"{item['sensor']},{schedule.time_text(start)},{value or ''}")
    (folder / "readings.csv").write_text("\n".join(lines))
    lines = [f"{item['sensor']},{item['time']},{item['value']}" for item in references]
    (folder / "references.csv").write_text("\n".join(["sensor,time,damp", *lines]))
    return folder / "readings.csv", folder / "references.csv"


@pytest.mark.parametrize(
    ("settings", "options"),
    [
        ("active_hours = [5, 22]\n[profiles.integral]\n", LEARNED),
        soak("", ("--test", "copula")),
        soak(
            "[profiles.mast]\nkind = 'integral'\n",
            (*LEARNED, "--samples", 8, "--from", "2025-01-02T06:00", "--to", "2025-02-07T18:00"),
        ),
    ],
)
def test_the_store_and_its_export_give_the_same_model(
    cli, tmp_path, quick_builds, settings, options
):
    weather = Weather(stations=5, days=40, seed=1, gaps=0.1)
    weather.readings[2, 5, 7] = 850  # a glitch
    stored = weather.write_unfitted(tmp_path / "stored" / "farm")
    (stored / "deployment.toml").write_text(UNFITTED + settings)
    filed = shutil.copytree(stored, tmp_path / "filed" / "farm")
    readings, references = readings_of(weather, range(40)), instrument_and_visits(weather, MONTH)
    references += [reference_at(weather, 0, day) for day in range(30, 40)]
    references.append(reference_at(weather, 0, 8, hour=11, error=900))  # another
    store_items(stored, readings, references)

    options = "--value", "value", "--truth", "damp", *options
    with without_report():
        done = cli("fit", stored, *options)
        cli("fit", filed, *write_files(filed, readings, references), *options)
    assert done.stdout.count("look like glitches") == 2
    # The TOML names the findings by a digest of their content.
    assert (stored / "deployment.toml").read_text() == (filed / "deployment.toml").read_text()


@pytest.mark.soak
def test_a_pilot_gets_maps_and_a_refit_keeps_its_labels(cli, farm, db, quick_builds):
    store_items(farm, readings_of(WEATHER, MONTH), instrument_and_visits(WEATHER, MONTH), db)
    done = cli("fit", farm, "--db", db, *LEARNED)
    assert "State 1 is a mean true value of" in done.stdout and "None" not in done.stdout
    assert "30 windows with stored readings have maps" in done.stdout
    assert "`fieldbit rollout`" in done.stdout
    cli("map", farm, "--db", db, "--window", 3, "--out", farm / "map.csv")

    with open_for_intake(load(farm), db) as store:
        store.metadata.put("truth", "Humidity")
    cli("fit", farm, "--db", db, *LEARNED, "--value", "Air")
    # In the season, a board sends only the windows that have a reference at its site.
    season = range(30, 60)
    log = [reference_at(WEATHER, 0, day) for day in season]
    store_items(farm, readings_of(WEATHER, season, stations=[0]), log, db)
    assert "60 windows with stored readings" in cli("fit", farm, "--db", db, *LEARNED).stdout
    config = load(farm).config
    assert (config.columns.value, config.columns.truth) == ("Air", "Humidity")
    assert config.profiles["point"].measured.span == (0, 59)


@pytest.mark.soak
def test_fit_says_what_it_could_not_check_map_or_use(cli, farm, quick_builds):
    readings = readings_of(WEATHER, MONTH)
    for item in readings:
        if item["sensor"] == "s4":
            item["values"] = item["values"][:6] + [None] * 18
    references = [reference_at(WEATHER, 0, day) for day in MONTH]
    references += [reference_at(WEATHER, station, 4) for station in (1, 2, 3)]
    store_items(farm, readings, references)
    with without_report():
        first = cli("fit", farm, *LEARNED)
        threshold = load(farm).config.field.threshold
        second = cli("fit", farm, *LEARNED, "--threshold", threshold + 0.01)
    assert "No verdict yet" in first.stdout and "No site has a later visit" in first.stdout
    assert "most windows of s4 give no bit" in first.stderr
    assert "30 windows had maps at another threshold" in second.stderr
    assert "have maps" in first.stdout and "have maps" not in second.stdout


def test_a_value_for_a_window_wins_over_its_timed_references(farm):
    timed = [reference_at(WEATHER, 0, day, hour) for day in (0, 1) for hour in (12, 23.99)]
    given = {"sensor": "s0", "window": 1, "value": 41.0}
    store_items(farm, readings_of(WEATHER, range(2)), [*timed, given])
    assert truths(read(farm), farm) == {(0, 0): WEATHER.damp[0, 0], (0, 1): 41}


def test_a_named_reference_teaches_only_at_a_sensors_site(farm):
    x, y = WEATHER.xy[2].tolist()
    references = [
        {"name": "beside", "x": x, "y": y, "window": 0, "value": 50},
        {"name": "mast", "x": x + 0.01, "y": y, "window": 0, "value": 60},
    ]
    store_items(farm, readings_of(WEATHER, range(1)), references)
    stored = read(farm)
    assert truths(stored, farm) == {(2, 0): 50}
    assert "'mast' are at no sensor's site" in stored.warnings[0]


def test_excluded_windows_and_unlisted_sensors_are_left_out(farm):
    store_items(farm, readings_of(WEATHER, range(3)), [reference_at(WEATHER, s, 0) for s in (0, 4)])
    with open_for_intake(load(farm), None) as store:
        store.exclusions.add(Exclusion("s1", first=1, before=3, reason="fell over", made=0))
    WEATHER.write_unfitted(farm, stations=slice(4))
    stored = read(farm)
    assert [len(series.value) for series in stored.series_by_sensor.values()] == [72, 24, 72, 72]
    assert (stored.summary.rows, stored.summary.used) == (5 * 72 + 2, 3 * 72 + 24 + 1)


def test_a_corrected_site_keeps_its_rows_and_a_moved_one_does_not(farm):
    store_items(farm, readings_of(WEATHER, range(1)), [reference_at(WEATHER, s, 0) for s in (0, 1)])
    for station, shift in ((0, 0.05), (1, 3)):
        x = WEATHER.xy[station, 0]
        edit(farm / "sensors.csv", f"s{station},{x},", f"s{station},{x + shift},")
    stored = read(farm)
    assert list(stored.series_by_sensor) == [0, 2, 3, 4]
    assert "rows of 's1' were" in stored.warnings[0] and "--ignore-moves" in stored.warnings[0]
    assert truths(read(farm, ignore_moves=True), farm).keys() == {(0, 0), (1, 0)}


@pytest.mark.soak
@pytest.mark.parametrize("slots", ["kind = 'integral'\nsamples = 300", "times = [0, 3, 7, 12, 15]"])
def test_slots_are_as_recorded_when_the_profile_no_longer_says(farm, slots):
    (farm / "deployment.toml").write_text(f"{UNFITTED}[profiles.point]\n{slots}\n")
    recorded = load(farm).config.sampling("point")
    hours = np.linspace(0, 23, recorded.samples)
    readings = [
        item | {"values": np.interp(hours, range(24), item["values"]).tolist()}
        for item in readings_of(WEATHER, MONTH)
    ]
    store_items(farm, readings, instrument_and_visits(WEATHER, MONTH))
    (farm / "deployment.toml").write_text(UNFITTED)
    fit = fit_without_saving(farm, StoreQuery(), FitOptions(test="learned"), ignore_progress).fit
    fitted = fit.pilot.slots["point"].sampling
    assert (fitted.kind, fitted.samples) == (recorded.kind, recorded.samples)
    assert fitted.times == pytest.approx(recorded.times)


def test_each_lack_is_named_with_the_next_step(cli, farm):
    def error(*options):
        return cli("fit", farm, *options, ok=False).stderr

    assert "nothing to fit" in error() and not (farm / "decisions.db").exists()
    store_items(farm)
    assert "nothing to fit" in error()
    store_items(farm, references=[reference_at(WEATHER, 0, 9)])
    assert "no readings to fit. Run `fieldbit serve`" in error()
    store_items(farm, readings_of(WEATHER, range(3)))
    assert "no references at a sensor within --from and --to" in error("--to", "2025-01-05")
    assert "references are at 's0' from 2025-01-10 to 2025-01-10, and the" in error()
    store_items(farm, references=[reference_at(WEATHER, 0, 1)])
    assert "recorded 24 readings a window, which leave 24 of the 48" in error("--samples", 48)
    assert "need files" in error("--timezone", "UTC")
    assert "--value for what the boards read" in error(farm / "sensors.csv")
