"""`fieldbit references`: an instrument's export and sheets of visits, before there is a model."""

import datetime as dt
from itertools import count

import openpyxl
import pytest

from fieldbit.deployment.folder import load
from fieldbit.intake.store import open_for_intake
from fieldbit.store.decisions import open_existing_store
from fieldbit.store.readings import WindowReadings
from fieldbit_codegen.output.samplings import SamplingRecord
from tests.support.deployments import edit
from tests.support.lengths import sized
from tests.support.services import Server
from tests.support.stores import query

SITES = "id,lat,lon\nS1,52.10,13.10\nS2,52.12,13.14\nS3,52.15,13.11\n"


@pytest.fixture
def farm(cli, tmp_path):
    """A deployment with no model and no store, whose windows are days at UTC+2."""
    (tmp_path / "sites.csv").write_text(SITES)
    schedule = "--start", "2026-01-01T00:00+02:00", "--period", "1d"
    cli("init", tmp_path / "farm", "--sites", tmp_path / "sites.csv", *schedule)
    return tmp_path / "farm"


@pytest.fixture
def sheet(tmp_path):
    """`sheet(text)` is a new CSV file, and `sheet(rows)` a workbook."""
    names = (tmp_path / f"visits-{chr(letter) * 3}" for letter in count(ord("a")))

    def write(content):
        if isinstance(content, str):
            (path := next(names).with_suffix(".csv")).write_text(content, encoding="utf-8")
            return path
        book = openpyxl.Workbook()
        for row in content:
            book.active.append(row)
        book.save(path := next(names).with_suffix(".xlsx"))
        return path

    return write


def stored(folder, db=None):
    """Each timed reference, as (name, local month, day and time, value)."""
    deployment = load(folder)
    time_text = deployment.config.window.time_text
    with open_for_intake(deployment, db) as store:
        rows = store.timed_references.between(0, 10**6)
    return [(row.name, time_text(row.time)[5:16], row.value) for row in rows]


@sized("minutes", 6000, 43_200)
def test_an_export_is_loaded_listed_withdrawn_and_brought_back(cli, farm, sheet, db, minutes):
    start = dt.datetime(2026, 1, 2)
    lines = (f"{start + dt.timedelta(minutes=n)},{n // 1440},3\n" for n in range(-30, minutes))
    export = sheet("Date Time,RH (%),Temp\n" + "".join(lines))
    command = "references", farm, export, "--truth", "RH", "--station", "S2", "--db", db
    output = cli(*command, "--from", "2026-01-02").stdout
    assert f"{minutes:,} new" in output and "30 left out: outside --from" in output
    assert "fieldbit fit" in output

    deployment = load(farm)
    days = -(-minutes // 1440)
    with open_for_intake(deployment, db) as store:
        references = store.references.between(0, 99)
        assert [(r.window, r.value, r.model) for r in references] == [
            (day + 1, day, "") for day in range(days)
        ]
        assert sum(r.timed for r in references) == len(stored(farm, db)) == minutes
        assert store.metadata.read()["truth"] == "RH"
        [profile] = deployment.config.profile_settings
        sampling = SamplingRecord.of_profile(deployment.config, profile).id
        store.readings.add([WindowReadings("S2", 1, "[1]", sampling, 13.14, 52.12, 0)])
        store.readings.mark_lacking("S2", [2], 0)
    line = cli("references", farm, "--db", db).stdout.splitlines()[1].split()
    assert line[:5] == ["S2", f"{minutes:,}", str(days), "1", "2026-01-02T00:00:00+02:00"]
    assert line[-3:] == ["0", "to", str(days - 1)]

    output = cli("references", farm, "--withdraw", "S2", "--db", db).stdout
    assert f"Withdrew {minutes:,} " in output and "No references are stored" in output
    assert query(db, "SELECT count(*) FROM set_aside") == [(minutes,)]
    if minutes > 6000:
        assert f"{minutes + 30:,} new" in cli(*command).stdout


def test_a_sheet_of_visits_says_what_became_of_each_row(cli, farm, sheet):
    cli("references", farm, sheet("sensor,time,value\nS1,2026-01-14 09:10,31.5\n"))
    visits = sheet(
        "Field visits\n\nSensor;Name;Lat;Lon;Date;Time;Value;Notes\n"
        "S1;;;;14.01.2026;9:10;31,5;as before\n"
        "s2;;;;14.01.2026;9:45;28,2;\n"
        ";weir;52,13;13,12;14.01.2026;10:30;40;\n"
        ";weir;;;21.01.2026;11:00;41;same place\n"
        ";barn;13,1;52,1;21.01.2026;11:30;42;\n"
        "S9;;;;21.01.2026;12:00;1;\n"
        "S3;;;;21.01.2026;;2;no watch\n"
        "S3;;;;22.01.2026;8:00;n/a;\n"
        "S3;;;;22.01.2025;8:00;3;\n"
        "S3;;;;22.01.2062;8:00;4;\n"
    )
    done = cli("references", farm, visits)
    assert "Used 5 of 10" in done.stdout and "4 new, 1 stored already, 0 in place" in done.stdout
    for reason in (
        "not a sensor",
        "no readable",
        "the value is",
        "the time is be",
        "the time is in",
    ):
        assert f"1 left out: {reason}" in done.stdout
    assert "'barn' is far off the map" in done.stderr and "weir" not in done.stderr

    correction = sheet("sensor,time,value\nS2,2026-01-14T07:45Z,28.7\n")
    assert "0 new, 0 stored already, 1 in place" in cli("references", farm, correction).stdout
    assert stored(farm) == [
        ("S1", "01-14T09:10", 31.5),
        ("S2", "01-14T09:45", 28.7),
        ("barn", "01-21T11:30", 42),
        ("weir", "01-14T10:30", 40),
        ("weir", "01-21T11:00", 41),
    ]
    with Server(farm) as server:  # the first `serve` takes the store that the command made
        weir = server.get("/v1/windows/20/references")["references"][1]
        assert (weir["x"], weir["y"]) == (13.12, 52.13)
        posted = {"sensor": "S1", "time": "2026-01-14 09:10", "value": 31.5}
        assert server.post_references(posted).json()["duplicate"] == 1


def test_a_bare_date_is_noon_in_daily_windows_and_midnight_in_a_regular_log(cli, farm, sheet):
    visits = [["S1", dt.datetime(2026, 1, 14, 9), 1], ["S2", dt.date(2026, 1, 15), 2]]
    output = cli("references", farm, sheet([["Sensor", "Time", "Value (%)"], *visits])).stdout
    assert "put at noon (first: " in output and "line 3" in output
    cli("references", farm, sheet("sensor,time,value\nS2,2026-01-16 00:00,3\nS2,2026-01-17,4\n"))
    start = dt.datetime(2026, 1, 20)
    log = [["S3", start + dt.timedelta(hours=6 * n), n] for n in range(9)]
    assert (
        "at noon" not in cli("references", farm, sheet([["sensor", "time", "value"], *log])).stdout
    )
    assert [time for _, time, _ in stored(farm)][:6] == [
        "01-14T09:00", "01-15T12:00", "01-16T00:00", "01-17T12:00", "01-20T00:00", "01-20T06:00",
    ]  # fmt: skip


def test_a_bare_date_is_left_out_if_a_day_has_several_windows(cli, farm, sheet):
    edit(farm / "deployment.toml", '"1d"', '"1h"')
    only_dates = sheet("sensor,date,value\nS1,2026-01-14,1\n")
    assert "no time of day" in cli("references", farm, only_dates, ok=False).stderr
    mixed = sheet("sensor,time,value\nS1,2026-01-14 09:00,1\nS2,2026-01-14,2\n")
    assert "1 left out: no time of day" in cli("references", farm, mixed).stdout
    assert stored(farm) == [("S1", "01-14T09:00", 1)]


def test_options_for_other_files_do_not_misread_a_sheet_of_visits(cli, farm, sheet):
    with (farm / "deployment.toml").open("a") as toml:
        toml.write('[reading]\ntimezone = "UTC"\ntime_column = ["Stamp"]\nwhere = ["depth=10"]\n')
    export = sheet("Stamp,depth,value\n2026-01-14 01:00,10,1\n2026-01-14 01:00,30,9\n")
    at_sensor = sheet("sensor,time,value\nS2,2026-01-14 02:00,2\n")
    at_place = sheet("name,x,y,time,value\nweir,13.12,52.13,2026-01-14 03:00,3\n")
    cli("references", farm, export, at_sensor, at_place, "--station", "S1")
    assert stored(farm) == [
        ("S1", "01-14T03:00", 1), ("S2", "01-14T04:00", 2), ("weir", "01-14T05:00", 3),
    ]  # fmt: skip


def test_a_row_with_an_id_a_name_and_coordinates_is_at_the_sensor(cli, farm, sheet):
    rows = "S2,North field,52.1201,13.14,2026-01-14 09:00,1\n,weir,52.13,13.12,2026-01-14 10:00,2\n"
    cli("references", farm, sheet(f"id,name,lat,lon,time,value\n{rows}"))
    assert stored(farm) == [("S2", "01-14T09:00", 1), ("weir", "01-14T10:00", 2)]


def test_doubtful_places_and_quantities_get_a_warning(cli, farm, sheet):
    rows = "car,13.10,52.1,2026-01-14 03:00,3,4\ncar,13.14,52.1,2026-01-14 04:00,3,4\n"
    visits = sheet(f"name,x,y,time,rh,temp\n{rows}")
    assert "'car' is at several places" in cli("references", farm, visits, "--value", "rh").stderr
    replaced = cli("references", farm, visits, "--value", "temp").stderr
    assert "were of 'rh'" in replaced and "--withdraw" not in replaced
    one_more = sheet("sensor,time,rh\nS1,2026-01-14 09:00,80\n")
    assert "--withdraw" in cli("references", farm, one_more, "--value", "rh").stderr
    with open_existing_store(farm, None) as store:
        assert store.metadata.read()["truth"] == "temp"  # as most of the values are


def test_a_mistake_is_named_and_stores_nothing(cli, farm, sheet):
    good = sheet("sensor,time,value\nS1,2026-01-14 09:00,1\n")
    export = sheet("time,RH\n2026-01-14 09:00,1\n")
    no_place = sheet("name,x,y,time,value\nweir,east,52.1,2026-01-14 09:00,1\n")
    for words, *arguments in (
        ("check --value", good, export),
        ("--station", export, "--value", "RH"),
        ("line 2", good, no_place),
        ("--date-order", sheet("sensor,time,value\nS1,02/01/2026 09:00,1\n")),
        ("takes no file", good, "--withdraw", "S1"),
        ("name the file", "--value", "RH"),
        ("need a file", "--from", "2026-01-02"),
        ("No reference of 'S1'", "--withdraw", "S1"),
    ):
        assert words in cli("references", farm, *arguments, ok=False).stderr
    assert "No references are stored" in cli("references", farm).stdout
    assert not (farm / "decisions.db").exists()
