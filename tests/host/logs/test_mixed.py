"""Logs of several kinds in one command: what suits one of them must not spoil another."""

import datetime as dt
import json

import openpyxl
import pytest

from tests.support.doubtful_logs import CASES, IDS, PLAIN, TIMES, log, sheets, write
from tests.support.inspecting import bare_deployment, options_named, readings

OTHER = "RH;Temp;Zeit\n80;1,234;25.06.2026 10:00\n80;1,5;26.06.2026 10:00\n"
OF_OTHER = [["P1-1", "2026-06-25T10:00:00Z", 1.234], ["P1-1", "2026-06-26T10:00:00Z", 1.5]]
OF_S1 = [["S1", f"{t:%FT%T}Z", 10.5 + k] for k, t in enumerate(TIMES)]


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
    found = [row for row in readings(*arguments, *options) if row[0] in (sensor, "P1-1")]
    assert found == [[sensor, *row[1:]] for row in OF_S1] + OF_OTHER


def test_a_zone_for_one_file(cli, inspecting):
    arguments = inspecting({"S1.csv": PLAIN.replace("time", "Time (IST)"), "P1-1.csv": OTHER})
    options = options_named(cli("inspect", *arguments, ok=False).stderr)[-1]
    assert readings(*arguments, *options)[::8] == [
        ["S1", "2026-06-04T06:00:00Z", 10.5],
        OF_OTHER[0],
    ]


def test_a_file_keeps_the_order_and_the_mark_that_it_shows(cli, inspecting):
    files = {
        "S1.csv": log("time,Temp", "{t:%m/%d/%Y %R},{v}"),
        "S2.csv": log("Date (dd/mm/yyyy),Temp", "{t:%d/%m/%Y %R},{v}"),
        "P1-1.csv": OTHER,
    }
    arguments = *inspecting(files), "--date-order", "mdy", "--decimal", "."
    assert readings(*arguments) == OF_S1 + [["S2", *row[1:]] for row in OF_S1] + OF_OTHER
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
    found = readings(*arguments, "--per-file", *rules)
    assert [row[1][11:13] for row in found[::8]] == ["08", "00", "16"]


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
    told = json.loads(cli("inspect", *arguments, "--json").stdout)
    assert [one["zone"][:9] for one in told["logs"]] == ["UTC+01:00", "UTC+02:00"]
    assert "No log is called 'S3*'" in " ".join(told["notes"])
    assert readings(*arguments, "--per-file", "S1* --timezone +03:00")[0][1][11:13] == "05"
    failed = cli("inspect", *arguments, "--per-file", "S1* --value 2", "--keep", ok=False)
    assert "cannot be kept" in failed.stderr


def test_one_number_is_not_taken_for_two_quantities(cli, inspecting):
    arguments = inspecting({"S1.csv": PLAIN, "S2.csv": log("time,RH,Temp", "{t},80,{v}")}, 2)
    message = cli("inspect", *arguments, ok=False).stderr
    assert "column 2 is 'RH', but 'Temp'" in message
    by_name, alone = (readings(*arguments, *options) for options in options_named(message))
    assert by_name == alone == OF_S1 + [["S2", *row[1:]] for row in OF_S1]
    assert readings(*inspecting({"S2.csv": PLAIN.replace("Temp", "Teplota")}, 2)) == alone
    arguments = inspecting({"S2.csv": PLAIN.replace("Temp", "Battery")}, 2)
    assert "column 2 is 'Battery'" in cli("inspect", *arguments, ok=False).stderr


@pytest.mark.parametrize("name", ["S1_30cm.csv", "S1 0,3 m 300 mm.csv", "30 cm/S1.csv"])
def test_two_depths_are_not_joined_in_silence(cli, inspecting, name):
    later = log("time,Temp", "{t:2027-%m-%d %T},{v}")
    assert len(readings(*inspecting({"S1_10cm.csv": PLAIN, "S1 100 mm b.csv": later}))) == 16
    arguments = inspecting({name: later.replace("2027", "2028")})
    message = cli("inspect", *arguments, ok=False).stderr
    assert "different depths" in message
    [options] = options_named(message)
    assert len(readings(*arguments, *options)) == 24


def test_sheets_for_depths_are_chosen_among(cli, inspecting):
    arguments = inspecting({"S1.xlsx": sheets({"10 cm": 1, "30 cm": 3})})
    chosen, joined = options_named(cli("inspect", *arguments, ok=False).stderr)
    assert readings(*arguments, *chosen) == OF_S1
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
    assert readings(*inspecting({"a.xlsx": alone})) == OF_S1[:1]


def test_a_table_of_stations_holds_what_it_is_named_after(cli, inspecting, tmp_path):
    wide = log("time,S1,S2", "{t},{v},3")
    files = {"Wind farm.csv": wide, "Battery 2026.csv": wide.replace("2026", "2027")}
    arguments = inspecting(files | {"Relative humidity.csv": log("time,S1,S2", "{t},80,90")})
    assert readings(*arguments, "--truth", "RH")[:8] == [[*row, 80] for row in OF_S1]
    assert "named after another quantity" in cli("inspect", *arguments).stdout
    arguments = arguments[0], tmp_path / "logs/Battery 2026.csv", "--value", "reading"
    [options] = options_named(cli("inspect", *arguments, ok=False).stderr)
    assert len(readings(*arguments, *options)) == 16
