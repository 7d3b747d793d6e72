"""Logs of several kinds in one command: what suits one of them must not spoil another."""

import datetime as dt
import json

import openpyxl
import pytest

from tests.support.ambiguous_logs import CASES, IDS, PLAIN, TIMES, log, sheets, write
from tests.support.inspecting import bare_deployment, options_named, readings

OTHER = "RH;Temp;Zeit\n80;1,234;25.06.2026 10:00\n80;1,5;26.06.2026 10:00\n"
OTHER_READINGS = [["P1-1", "2026-06-25T10:00:00Z", 1.234], ["P1-1", "2026-06-26T10:00:00Z", 1.5]]
S1_READINGS = [["S1", f"{t:%FT%T}Z", 10.5 + k] for k, t in enumerate(TIMES)]


@pytest.fixture
def inspecting(tmp_path):
    """The arguments for a folder with those files."""

    def arguments(files, value="Temp"):
        for name, content in files.items():
            write(tmp_path / "logs" / name, content)
        return bare_deployment(tmp_path / "d", IDS), tmp_path / "logs", "--value", value

    return arguments


@pytest.mark.parametrize(
    "case",
    [
        *("two probes", "a near name", "two units", "two sheets", "only raw counts", "two years"),
        *("mixed orders", "a comma in three digits", "two depths", "a unit for each row"),
        *("an unknown hour", "start or end", "two id columns"),
    ],
)
def test_the_option_for_one_file_settles_it_and_leaves_the_others_alone(cli, tmp_path, case):
    name, content, _, sensor = CASES[case]
    paths = write(tmp_path / "it's $(a) [b]" / name, content), write(tmp_path / "P1-1.csv", OTHER)
    arguments = bare_deployment(tmp_path / "d", IDS), *paths, "--value", "Temp"
    options = options_named(cli("inspect", *arguments, ok=False).stderr)[-1]
    assert options[0] == "--per-file"
    result = [row for row in readings(*arguments, *options) if row[0] in (sensor, "P1-1")]
    assert result == [[sensor, *row[1:]] for row in S1_READINGS] + OTHER_READINGS


def test_a_zone_for_one_file(cli, inspecting):
    arguments = inspecting({"S1.csv": PLAIN.replace("time", "Time (IST)"), "P1-1.csv": OTHER})
    options = options_named(cli("inspect", *arguments, ok=False).stderr)[-1]
    assert readings(*arguments, *options)[::8] == [
        ["S1", "2026-06-04T06:00:00Z", 10.5],
        OTHER_READINGS[0],
    ]


def test_a_file_keeps_the_order_and_the_mark_that_it_shows(cli, inspecting):
    files = {
        "S1.csv": log("time,Temp", "{t:%m/%d/%Y %R},{v}"),
        "S2.csv": log("Date (dd/mm/yyyy),Temp", "{t:%d/%m/%Y %R},{v}"),
        "P1-1.csv": OTHER,
    }
    arguments = *inspecting(files), "--date-order", "mdy", "--decimal", "."
    assert (
        readings(*arguments)
        == S1_READINGS + [["S2", *row[1:]] for row in S1_READINGS] + OTHER_READINGS
    )
    assert "show another order than --date-order" in cli("inspect", *arguments).stdout
    assert readings(*arguments, "--per-file", "P1-1.csv --decimal .")[-2][2] == 1234


def test_a_slip_of_the_pen_does_not_overrule_a_given_order(inspecting):
    rows = [f"06/04/2026 {hour}:00,1\n" for hour in range(24)] + ["13/04/2026 0:00,1\n"]
    arguments = inspecting({"S1.csv": "time,Temp\n" + "".join(rows)})
    assert {row[1][:10] for row in readings(*arguments, "--date-order", "mdy")} == {"2026-06-04"}


@pytest.mark.parametrize(("order", "is_odd"), [("dmy", False), ("mdy", True)])
def test_days_that_lie_a_month_apart_are_pointed_out(cli, inspecting, order, is_odd):
    times = [dt.datetime(2026, 6, 3, 15) + dt.timedelta(hours=k) for k in range(60)]
    arguments = inspecting(
        {"S1.csv": "time,Temp\n" + "".join(f"{t:%d/%m/%Y %R},1\n" for t in times)}
    )
    assert ("swapped?" in cli("inspect", *arguments, "--date-order", order).stdout) == is_odd


def test_one_sheet_can_have_options_of_its_own(inspecting):
    arguments = inspecting({"a.xlsx": sheets({"S1": 1, "S2": 1}), "b.xlsx": sheets({"S2": 1})})
    rules = "a.xlsx/S2 --timezone=-08:00", "--per-file", "b.* --timezone +08:00"
    result = readings(*arguments, "--per-file", *rules)
    assert [row[1][11:13] for row in result[::8]] == ["08", "00", "16"]


@pytest.mark.parametrize(
    ("rule", "words"),
    [
        ("S1.csv", "in one text"),
        ("--sheet 1", "in one text"),
        ("S1.csv --from 2026-01-01", "and not --from"),
        ("S1.csv --date-order myd", "needs dmy or mdy or ymd"),
        ("S1.csv --value", "needs a value"),
        ("S1.csv --value Air Temp", "'Temp' is no option"),
        ("S1.csv --value 'Air", "not closed"),
        ("S1.csv --truth RH", "needs a --truth for the other files"),
        ("S1.csv --where cm=10", "has no column 'cm'"),
    ],
)
def test_a_wrong_rule_says_why(cli, inspecting, rule, words):
    arguments = inspecting({"S1.csv": PLAIN})
    assert words in cli("inspect", *arguments, f"--per-file={rule}", ok=False).stderr


def test_kept_rules_add_up(cli, inspecting):
    arguments = inspecting({"S1.csv": PLAIN, "S2.csv": PLAIN})
    for rule in ("S1* --timezone +01:00", "S2* --timezone +02:00", "S3* --missing 0"):
        cli("inspect", *arguments, "--per-file", rule, "--keep")
    report = json.loads(cli("inspect", *arguments, "--json").stdout)
    assert [table["zone"][:9] for table in report["logs"]] == ["UTC+01:00", "UTC+02:00"]
    assert "No log is called 'S3*'" in " ".join(report["notes"])
    assert readings(*arguments, "--per-file", "S1* --timezone +03:00")[0][1][11:13] == "05"
    failed = cli("inspect", *arguments, "--per-file", "S1* --value 2", "--keep", ok=False)
    assert "cannot be kept" in failed.stderr


def test_one_number_is_not_taken_for_two_quantities(cli, inspecting):
    arguments = inspecting({"S1.csv": PLAIN, "S2.csv": log("time,RH,Temp", "{t},80,{v}")}, 2)
    message = cli("inspect", *arguments, ok=False).stderr
    assert "column 2 is 'RH', but 'Temp'" in message
    by_name, alone = (readings(*arguments, *options) for options in options_named(message))
    assert by_name == alone == S1_READINGS + [["S2", *row[1:]] for row in S1_READINGS]
    assert readings(*inspecting({"S2.csv": PLAIN.replace("Temp", "Teplota")}, 2)) == alone
    arguments = inspecting({"S2.csv": PLAIN.replace("Temp", "Battery")}, 2)
    assert "column 2 is 'Battery'" in cli("inspect", *arguments, ok=False).stderr


@pytest.mark.parametrize(
    "name", ["S1_30cm.csv", "S1 0,3 m 300 mm.csv", "30 cm/S1.csv", "S1_0.3m.csv", "S1_8in.csv"]
)
def test_two_depths_are_not_joined_in_silence(cli, inspecting, name):
    later = log("time,Temp", "{t:2027-%m-%d %T},{v}")
    assert len(readings(*inspecting({"S1_10cm.csv": PLAIN, "S1 0.1m b.csv": later}))) == 16
    arguments = inspecting({name: later.replace("2027", "2028")})
    message = cli("inspect", *arguments, ok=False).stderr
    assert "different depths" in message
    [options] = options_named(message)
    assert len(readings(*arguments, *options)) == 24


@pytest.mark.parametrize("stamp", ["2026-06-05_10h{}m", "10h{}m30s", "10h-{}m-30s", "2026y{}m"])
def test_minutes_and_months_in_a_name_are_no_depths(cli, inspecting, stamp):
    later = log("time,Temp", "{t:2027-%m-%d %T},{v}")
    first, second = (f"S1_{stamp.format(number)}" for number in ("05", "11"))
    assert len(readings(*inspecting({f"{first}.csv": PLAIN, f"{second}.csv": later}))) == 16
    deeper = {f"{first}_1m.csv": PLAIN, f"{second}_2m.csv": later}
    assert "different depths" in cli("inspect", *inspecting(deeper), ok=False).stderr


def test_sheets_for_depths_are_chosen_among(cli, inspecting):
    arguments = inspecting({"S1.xlsx": sheets({"10 cm": 1, "30 cm": 3})})
    chosen, joined = options_named(cli("inspect", *arguments, ok=False).stderr)
    assert readings(*arguments, *chosen) == S1_READINGS
    assert readings(*arguments, *joined)[0][2] == 21


def test_a_summary_is_not_read_as_more_rows(cli, inspecting):
    book = sheets({"S1": 1, "S2": 1})
    summary = book.create_sheet("Summary")
    for row in (["station", "date", "Temp"], ["S1", dt.date(2026, 6, 5), 14.0]):
        summary.append(row)
    arguments = inspecting({"a.xlsx": book})
    message = cli("inspect", *arguments, ok=False).stderr
    assert "looks like a summary" in message
    assert [len(readings(*arguments, *options)) for options in options_named(message)] == [16, 16]
    alone = openpyxl.Workbook()
    alone.active.title = "Overview"
    for row in (["station", "time", "Temp"], ["S1", TIMES[0], 10.5]):
        alone.active.append(row)
    assert readings(*inspecting({"a.xlsx": alone})) == S1_READINGS[:1]


def test_a_table_of_stations_holds_what_it_is_named_after(cli, inspecting, tmp_path):
    wide = log("time,S1,S2", "{t},{v},3")
    files = {"Wind farm.csv": wide, "Battery 2026.csv": wide.replace("2026", "2027")}
    arguments = inspecting(files | {"Relative humidity.csv": log("time,S1,S2", "{t},80,90")})
    assert readings(*arguments, "--truth", "RH")[:8] == [[*row, 80] for row in S1_READINGS]
    assert "named after another quantity" in cli("inspect", *arguments).stdout
    arguments = arguments[0], tmp_path / "logs/Battery 2026.csv", "--value", "reading"
    [options] = options_named(cli("inspect", *arguments, ok=False).stderr)
    assert len(readings(*arguments, *options)) == 16


def test_a_mark_for_one_kind_of_file_does_not_scale_another(cli, inspecting):
    points = log("time,Temp", "{t},{v:.3f}")
    arguments = inspecting(
        {"S1.txt": points.replace(",", "\t").replace(".", ","), "S2.csv": points}
    )
    options = options_named(cli("inspect", *arguments, ok=False).stderr)[0]
    assert readings(*arguments, *options) == S1_READINGS + [["S2", *row[1:]] for row in S1_READINGS]
    assert "to have a decimal mark" in cli("inspect", *arguments, *options, "--keep").stdout
    alone = arguments[0], arguments[1] / "S2.csv", *arguments[2:]
    assert "to have a thousands mark" in cli("inspect", *alone).stdout
    assert readings(*alone, "--per-file", "S2* --decimal .")[0][2] == 10.5


def test_a_mark_holds_for_files_of_one_kind(inspecting):
    points = log("time,Temp", "{t},1.013")
    arguments = inspecting({"S1.csv": points, "S2.csv": points})
    assert {row[2] for row in readings(*arguments, "--decimal", ",")} == {1013}


def days(pattern, *numbers):
    times = [dt.datetime(2026, 6, day, hour) for day in numbers for hour in (6, 18)]
    return "time,Temp\n" + "".join(f"{t:{pattern} %R},1\n" for t in times)


def test_an_order_for_slashes_leaves_days_with_dots_alone(inspecting):
    files = {"S1.csv": days("%d.%m.%Y", 3, 4, 5), "S2.csv": days("%m/%d/%Y", 3, 4, 5)}
    assert {row[1][:7] for row in readings(*inspecting(files), "--date-order", "mdy")} == {
        "2026-06"
    }


def test_an_order_that_the_dates_disprove_does_not_halve_a_log(cli, inspecting):
    folder, logs, *value = inspecting({"S1.csv": days("%d/%m/%Y", 11, 12, 13, 14), "S2.csv": PLAIN})
    arguments = folder, logs / "S1.csv", *value
    message = cli("inspect", *arguments, "--date-order", "mdy", ok=False).stderr
    [options] = options_named(message)
    right = readings(*arguments, *options)
    assert [row[1][5:10] for row in right[::2]] == ["06-11", "06-12", "06-13", "06-14"]
    cli("inspect", folder, logs / "S2.csv", *value, "--date-order", "mdy", "--keep")
    assert readings(*arguments) == right


def test_a_log_whose_dates_do_not_exist_says_so(cli, inspecting):
    folder, logs, *value = inspecting({"S1.csv": days("%d/%m/%Y", 13) + "06/14/2026 1:00,1\n"})
    failed = cli("inspect", folder, logs / "S1.csv", *value, "--date-order", "ymd", ok=False)
    assert "has a date that exists" in failed.stderr


def test_kept_stations_add_up(cli, inspecting):
    folder, logs, *value = inspecting({"a.csv": PLAIN, "b.csv": PLAIN})
    for name, sensor in (("a.csv", "S2"), ("b.csv", "S2"), ("a.csv", "S1")):
        cli("inspect", folder, logs / name, *value, "--station", f"{name}={sensor}", "--keep")
    assert [row[0] for row in readings(folder, logs, *value)[::8]] == ["S1", "S2"]
    assert readings(folder, logs / "a.csv", *value, "--station", "north")[0][0] == "north"


@pytest.mark.parametrize(
    ("header", "row", "value", "same", "other"),
    [
        ("time,Temperature_UNIT", "{t},{v}", "Temperature", ("Celsius", "degC"), "Fahrenheit"),
        ("time,VWC (UNIT)", "{t},{v}", "VWC", ("m³/m³", "cm3/cm3"), "%"),
        ("time,Temp\n,UNIT", "{t},{v}", "Temp", ("°C", "C"), "°F"),
        ("TOA5,x,CR1000,9\nTIMESTAMP,T\nTS,UNIT\n,Avg", "{t},{v}", "T", ("Deg C", ""), "Deg F"),
        ("Date/Time,Unit,Value", "{t},UNIT,{v}", "Value", ("C", "C"), "%RH"),
        ("time,variable,value,unit", "{t},Temp,{v},UNIT", "Temp", ("°C", "deg C"), "K"),
        ("time,Battery", "{t},{v} UNIT", "Battery", ("V", "V"), "mV"),
    ],
)
def test_units_are_not_pooled_wherever_they_stand(cli, inspecting, header, row, value, same, other):
    first, second, odd = (log(header, row).replace("UNIT", unit) for unit in (*same, other))
    assert len(readings(*inspecting({"S1.csv": first, "S2.csv": second}, value))) == 16
    assert "to one unit" in cli("inspect", *inspecting({"S2.csv": odd}, value), ok=False).stderr


def test_a_flats_letter_is_no_unit(inspecting):
    flats = log("time,station,Unit,Temp", "{t},S1,C,{v}", "{t},S2,F,{v}")
    assert len(readings(*inspecting({"a.csv": flats}))) == 16


@pytest.mark.parametrize(
    ("header", "row", "value"),
    [
        ("entity_id,state,last_changed", "sensor.ID_WHAT_2,{v},{t}", "state"),
        ("entity_id,state,last_changed", "sensor.WHAT_ID,{v},{t}", "state"),
        ("time,station,variable,value", "{t},ID,WHAT,{v}", "value"),
    ],
)
def test_one_sensors_humidity_is_not_pooled_with_anothers_temperature(
    cli, inspecting, header, row, value
):
    rows = [
        row.replace("ID", sensor).replace("WHAT", what)
        for sensor, what in (("S1", "temperature"), ("S2", "humidity"))
    ]
    arguments = inspecting({"a.csv": log(header, *rows)}, value)
    [options] = options_named(cli("inspect", *arguments, ok=False).stderr)
    assert readings(*arguments, *options) == S1_READINGS


@pytest.mark.parametrize(
    ("name", "title", "value"),
    [
        ("a.csv", "Relative humidity (%)\n", "Temp"),
        ("Humidity/2027-06.csv", "", "Temp"),
        ("Air temperature.csv", "", "Soil temp"),
    ],
)
def test_a_title_or_folder_may_name_another_quantity(cli, inspecting, name, title, value):
    wide = log("time,S1,S2", "{t},{v},3")
    arguments = inspecting({"b.csv": wide, name: title + wide.replace("2026", "2027")}, value)
    assert len(readings(*arguments)) == 16
    assert "inspect it alone" in cli("inspect", *arguments).stdout


def test_bare_dates_beside_a_log_are_a_summary_whatever_their_name(cli, inspecting):
    book = sheets({"Daten": 1})
    monthly = book.create_sheet("Monate")
    for row in (["date", "Temp"], [dt.date(2026, 6, 1), 14.0]):
        monthly.append(row)
    earlier = "date,Temp\n2025-06-01,14\n"
    arguments = inspecting({"S1.xlsx": book, "S1 by hand.csv": earlier})
    ways = options_named(cli("inspect", *arguments, ok=False).stderr)
    assert [len(readings(*arguments, *options)) for options in ways] == [9, 10]
    inspecting({"means.csv": "station,date,Temp\nS1,2026-06-30,14\n"})
    assert "Leave it out" in cli("inspect", *arguments, *ways[0], ok=False).stderr


@pytest.mark.parametrize(
    ("name", "sensor"),
    [
        ("S1/2026/07.csv", "S1"),
        ("3/2026/07.csv", "3"),
        ("3/2026/06/data.csv", "3"),
        ("2026/7.csv", "7"),
        ("7_20260616T101500+0300.csv", "7"),
        ("7_2026-06-16T10_00_00-0500.csv", "7"),
    ],
)
def test_dates_in_a_path_are_no_ids(inspecting, name, sensor):
    assert {row[0] for row in readings(*inspecting({name: PLAIN}))} == {sensor}


def test_a_title_with_numbers_is_no_header_of_stations(inspecting):
    rows = log("time;RH;Temp", "{t};80;{v}").replace(".", ",")
    assert readings(*inspecting({"S1.csv": "End time;min 10,2,3\n" + rows}, 3)) == S1_READINGS
