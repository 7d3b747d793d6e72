"""Where a log leaves a doubt, the reader stops, and each option that it names settles the doubt."""

import datetime as dt

import openpyxl
import pytest

from tests.support.ambiguous_logs import CASES, IDS, PLAIN, TIMES, log, sheets, write
from tests.support.inspecting import bare_deployment, options_named, readings


@pytest.mark.parametrize("case", CASES)
def test_each_option_that_is_named_settles_it(cli, tmp_path, case):
    name, content, words, sensor = CASES[case]
    arguments = (
        bare_deployment(tmp_path / "d", IDS),
        write(tmp_path / name, content),
        "--value",
        "Temp",
    )
    message = cli("inspect", *arguments, ok=False).stderr
    assert words in message
    first, *others = options_named(message)
    assert readings(*arguments, *first) == [
        [sensor, f"{t:%FT%T}Z", 10.5 + k] for k, t in enumerate(TIMES)
    ]
    for options in others:
        assert readings(*arguments, *options)


@pytest.mark.parametrize(
    ("wrong", "words"),
    [
        (["--encoding", "klingon"], "cannot be read as 'klingon'"),
        (["--encoding", "utf-16"], "cannot be read as 'utf-16'"),
        (["--sheet", "June"], "has no sheet 'June'"),
        (["--station", "S9"], "sensors.csv has no 'S9'"),
        (["--timezone", "Mars"], "'Mars' is not known"),
    ],
)
def test_a_wrong_option_is_answered_with_ones_that_work(cli, tmp_path, wrong, words):
    book = sheets({"Pilot's": 1})
    book.remove(book.active)
    book.create_sheet("Notes")
    path = write(tmp_path / "S1.log", book if "--sheet" in wrong else PLAIN)
    arguments = bare_deployment(tmp_path / "d", IDS), path, "--value", "Temp"
    message = cli("inspect", *arguments, *wrong, ok=False).stderr
    assert words in message and options_named(message)
    for options in options_named(message):
        assert len(readings(*arguments, *options)) == len(TIMES)


@pytest.mark.parametrize(
    "zone",
    [
        "IST",
        "EST/EDT",
        "Pacific Standard Time",
        "Hovd Standard Time",
        "UTC+5.75",
        "GMT.04.00",
        "Pacific Time",
    ],
)
def test_a_zone_in_the_header_that_is_in_doubt_is_asked_for(cli, tmp_path, zone):
    path = write(tmp_path / "S1.csv", PLAIN.replace("time", f"Time ({zone})"))
    arguments = bare_deployment(tmp_path / "d", IDS), path, "--value", "Temp"
    offset, region = options_named(cli("inspect", *arguments, ok=False).stderr)
    assert readings(*arguments, *offset)[0][1] == "2026-06-04T00:00:00Z"
    assert readings(*arguments, *region)[0][1][11:13] == ("15" if "Pacific" in zone else "06")


@pytest.mark.parametrize(
    ("option", "wrong", "words", "right"),
    [
        ("--where", "cm", "needs a column and a value", "cm=10"),
        ("--where", "depth=10", "has no column 'depth'", "cm=10"),
        ("--station-column", "who", "has no column 'who'", "id"),
        ("--time-column", "when", "has no column 'when'", "y,m,d,h"),
        ("--time-column", "d,m,y,h", "holds no year", "y,m,d,h"),
        ("--truth", "RH", "No log has a column 'RH'", "cm"),
    ],
)
def test_a_wrong_column_is_named(cli, tmp_path, option, wrong, words, right):
    path = write(tmp_path / "a.csv", log("id,y,m,d,h,cm,Temp", "S1,{t:%Y,%m,%d,%H},10,{v}"))
    arguments = bare_deployment(tmp_path / "d", IDS), path, "--value", "Temp"
    arguments += () if option == "--time-column" else ("--time-column", "y,m,d,h")
    assert words in cli("inspect", *arguments, option, wrong, ok=False).stderr
    assert readings(*arguments, option, right)[0][:3] == ["S1", "2026-06-04T08:00:00Z", 10.5]


def test_a_choice_of_truths_is_settled_by_its_number(cli, tmp_path):
    path = write(tmp_path / "S1.csv", log("time,Temp,RH,RH", "{t},{v},80,90"))
    arguments = bare_deployment(tmp_path / "d", IDS), path, "--value", "Temp"
    [options] = options_named(cli("inspect", *arguments, "--truth", "RH", ok=False).stderr)
    assert readings(*arguments, *options)[0][2:] == [10.5, 80]


def test_a_file_with_no_header_is_read_by_numbers(cli, tmp_path):
    path = write(tmp_path / "a.csv", log("", "S1;{t.year};{t.month};{t.day};{t.hour};0;{v}"))
    folder = bare_deployment(tmp_path / "d", IDS)
    assert "no header row" in cli("inspect", folder, path, "--value", "Temp", ok=False).stderr
    assert "--time-column" in cli("inspect", folder, path, "--value", 7, ok=False).stderr
    result = readings(
        folder, path, "--value", 7, "--time-column", "2,3,4,5,6", "--station-column", 1
    )
    assert result[-1] == ["S1", "2026-06-04T15:00:00Z", 17.5]


def test_two_files_that_disagree_are_not_averaged_in_silence(cli, tmp_path):
    paths = (
        write(tmp_path / "S1 a.csv", PLAIN),
        write(tmp_path / "S1 b.csv", log("time,Temp", "{t},0")),
    )
    arguments = bare_deployment(tmp_path / "d", IDS), *paths, "--value", "Temp"
    assert "S1 b.csv, line 2" in cli("inspect", *arguments, ok=False).stderr
    assert readings(*arguments, "--average-repeats")[0][2] == 5.25
    assert len(readings(*arguments, "--station", "* b.csv=S2")) == 16


@pytest.mark.parametrize(
    ("minute", "words", "together"), [("00", "S1-2.csv, line 2", 8), ("05", "like two loggers", 16)]
)
def test_two_loggers_are_not_taken_for_one_in_silence(cli, tmp_path, minute, words, together):
    paths = (
        write(tmp_path / "S1.csv", PLAIN),
        write(tmp_path / "S1-2.csv", log("time,Temp", "{t:%F %H}:" + minute + ",0")),
    )
    arguments = bare_deployment(tmp_path / "d", IDS), *paths, "--value", "Temp"
    message = cli("inspect", *arguments, ok=False).stderr
    assert words in message
    apart, merged = (readings(*arguments, *options) for options in options_named(message))
    assert [row[0] for row in apart] == ["S1"] * 8 + ["S2"] * 8
    assert len(merged) == together and sum(row[2] for row in merged) == 7 * together


def test_exports_of_one_logger_may_overlap_or_follow_one_another(tmp_path):
    paths = [
        write(tmp_path / f"S1-{number}.csv", log("time,Temp", row))
        for number, row in enumerate(
            ["{t},{v}", "{t},{v}", "{t:%F %R}:09,{v}", "{t:2027-%m-%d %T},0"]
        )
    ]
    folder = bare_deployment(tmp_path / "d", IDS)
    assert len(readings(folder, *paths[:2], paths[3], "--value", "Temp")) == 16
    assert len(readings(folder, *paths[1:], "--value", "Temp")) == 24


def test_a_strangers_column_or_file_is_passed_over(cli, tmp_path):
    write(tmp_path / "logs/S11.csv", PLAIN)
    write(tmp_path / "logs/a.csv", log("time,S1 Temp,S2 Temp,S11 north Temp", "{t},{v},3,4"))
    arguments = bare_deployment(tmp_path / "d", IDS), tmp_path / "logs", "--value", "Temp"
    assert {row[0] for row in readings(*arguments)} == {"S1", "S2"}
    assert "S11.csv, which is from 'S11'" in cli("inspect", *arguments).stdout


def test_a_strangers_rows_do_not_go_to_the_sensor_in_the_files_name(cli, tmp_path):
    path = write(tmp_path / "north.csv", log("station,time,Temp", "S11,{t},{v}"))
    arguments = bare_deployment(tmp_path / "d", IDS), path, "--value", "Temp"
    assert "Not in sensors.csv: 'S11'" in cli("inspect", *arguments, ok=False).stderr


@pytest.mark.parametrize(("name", "options"), [("logger7.csv", []), ("a.csv", ["--station", 7])])
def test_a_loggers_numbered_channels_are_no_sensors(cli, tmp_path, name, options):
    path = write(tmp_path / name, log("time,1,2", "{t},{v},80"))
    arguments = bare_deployment(tmp_path / "d", IDS), path, *options, "--value"
    assert "has no column 'Temp'" in cli("inspect", *arguments, "Temp", ok=False).stderr
    assert readings(*arguments, "#2")[0] == ["7", "2026-06-04T08:00:00Z", 10.5]


def test_a_title_does_not_name_the_column_of_row_numbers_below_it(tmp_path):
    path = write(tmp_path / "a.csv", "Site,7\n" + log(",time,Temp", "{k},{t},{v}"))
    result = readings(bare_deployment(tmp_path / "d", IDS), path, "--value", "Temp")
    assert [row[0] for row in result] == ["7"] * len(TIMES)


def test_merged_cells_give_each_station_its_own_quantities(tmp_path):
    path = write(tmp_path / "a.csv", log("time,S1,,S2,\n,RH,Temp,RH,Temp", "{t},80,{v},90,3"))
    result = readings(
        bare_deployment(tmp_path / "d", IDS), path, "--value", "Temp", "--truth", "RH"
    )
    assert [row[2:] for row in result[::8]] == [[10.5, 80], [3, 90]]


@pytest.mark.parametrize(
    ("clocks", "read"), [("9.15 9.3 10", "09:15 09:30 10:00"), ("9.25 9.5 10", "09:15 09:30 10:00")]
)
def test_a_clock_with_a_point_has_minutes_or_parts_of_an_hour(tmp_path, clocks, read):
    rows = "".join(f"2026-06-04,{clock},1\n" for clock in clocks.split())
    path = write(tmp_path / "S1.csv", "date,time,Temp\n" + rows)
    result = readings(bare_deployment(tmp_path / "d", IDS), path, "--value", "Temp")
    assert [row[1][11:16] for row in result] == read.split()


def test_a_fraction_is_no_hhmm(cli, tmp_path):
    path = write(tmp_path / "S1.csv", "date,hhmm,Temp\n2026-06-04,930,1\n2026-06-04,9.45,2\n")
    result = readings(bare_deployment(tmp_path / "d", IDS), path, "--value", "Temp")
    assert result == [["S1", "2026-06-04T09:30:00Z", 1]]


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("logger 7_v1.2.csv", PLAIN),
        ("a.csv", log("id,station,time,Temp", "{k}{k},7,{t},{v}").replace("\n11,", "\n1,")),
    ],
    ids=["a version", "a bare id"],
)
def test_what_is_no_id_does_not_put_one_in_doubt(tmp_path, name, content):
    arguments = bare_deployment(tmp_path / "d", IDS), write(tmp_path / name, content)
    assert [row[0] for row in readings(*arguments, "--value", "Temp")] == ["7"] * len(TIMES)


def test_another_files_order_of_dates_does_not_scatter_a_log(cli, tmp_path):
    write(tmp_path / "logs/S1.csv", "time,Temp\n14/05/2026 10:00,1\n")
    write(tmp_path / "logs/S2.csv", log("time,Temp", "06/0{k}/2026 10:00,{v}"))
    arguments = bare_deployment(tmp_path / "d", IDS), tmp_path / "logs", "--value", "Temp"
    message = cli("inspect", *arguments, ok=False).stderr
    assert "S2.csv: dates like '06/01/2026" in message
    results = [readings(*arguments, *options) for options in options_named(message)]
    assert [[row[1][:10] for row in result[:3]] for result in results] == [
        ["2026-05-14", "2026-01-06", "2026-02-06"],
        *[["2026-05-14", "2026-06-01", "2026-06-02"]] * 2,
    ]


def test_the_option_for_one_of_a_folders_files_leaves_its_namesakes_alone(cli, tmp_path):
    for name in ("a", "b"):
        write(tmp_path / f"logs/{name}/May/data.csv", PLAIN)
    arguments = bare_deployment(tmp_path / "d", IDS), tmp_path / "logs", "--value", "Temp"
    [options] = options_named(cli("inspect", *arguments, ok=False).stderr)
    assert "b/May/data.csv: which sensor" in cli("inspect", *arguments, *options, ok=False).stderr
    assert {row[0] for row in readings(*arguments, *options, "--station", "b=S2")} == {"1", "S2"}


def test_a_date_keeps_to_the_clock_of_its_own_zone(tmp_path):
    rows = "".join(f"20260604,0{h}00,2026060{3 + h // 6},{(h + 18) % 24:02}00,1\n" for h in (5, 6))
    path = write(tmp_path / "S1.csv", "UTC_DATE,UTC_TIME,LST_DATE,LST_TIME,Temp\n" + rows)
    result = readings(bare_deployment(tmp_path / "d", IDS), path, "--value", "Temp")
    assert [row[1] for row in result] == ["2026-06-04T05:00:00Z", "2026-06-04T06:00:00Z"]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (log("time,S1 RH,S2 RH", "{t},{v},3"), "has no column 'Temp'"),
        (log("time,S1 (RH),S2 (RH)", "{t},{v},3"), "has no column 'Temp'"),
        (log("time,S1,,S2\n,RH,Tair,RH,Tair", "{t},3,{v},3,4"), "has no column 'Temp'"),
        (log("time,S1,time,S2", "{t},{v},{t:%F %H}:30,3"), "each have the times of those after"),
        (PLAIN + "\nS2\n2026-07-01 00:00,3\n", "line 11 says 'S2' among the rows of 'S1'"),
        (log("time,1,2,3", "{t},{v},3,4"), "has no column 'Temp'"),
        (log("time,variable,value", "{t},rh,{v}"), "is of 'Temp'"),
        (log("seconds,Temp", "1000{k},{v}"), "no column of dates and times"),
        (log("time,Temp", "1000{k},{v}"), "no readable time"),
        (bytes(range(256)).decode("latin-1") * 9, "is binary"),
    ],
    ids=range(10),
)
def test_a_refusal_has_the_true_cause(cli, tmp_path, content, words):
    arguments = bare_deployment(tmp_path / "d", IDS), write(tmp_path / "S1.csv", content)
    message = cli("inspect", *arguments, "--value", "Temp", ok=False).stderr
    assert words in message and message.replace("\n", "").isprintable()


def test_dates_that_a_spreadsheet_has_half_swapped_are_refused(cli, tmp_path):
    book = openpyxl.Workbook()
    for row in (["time", "Temp"], [dt.datetime(2026, 12, 6, 8), 1], ["13/06/2026 08:00", 2]):
        book.active.append(row)
    arguments = bare_deployment(tmp_path / "d", IDS), write(tmp_path / "S1.xlsx", book)
    assert (
        "swapped days and months" in cli("inspect", *arguments, "--value", "Temp", ok=False).stderr
    )


def test_a_choice_among_the_values_rows_keeps_the_truths(cli, tmp_path):
    rows = [f"sensor.s1_{name},{{v}},{{t:%FT%T}}Z" for name in ("temp", "soil_temp", "damp")]
    path = write(tmp_path / "a.csv", log("entity_id,state,last_changed", *rows))
    arguments = bare_deployment(tmp_path / "d", IDS), path, "--value", "temp", "--truth", "damp"
    [options] = options_named(cli("inspect", *arguments, ok=False).stderr)
    assert readings(*arguments, *options)[0] == ["S1", "2026-06-04T08:00:00Z", 10.5, 10.5]


@pytest.mark.parametrize(
    ("name", "ids"),
    [
        ("log 1-2 June 3.csv", ["1-2", "1"]),
        ("logger =1+1 June 3.csv", ["=1+1", "1"]),
        ("log 1-2_2026-06.csv", ["1-2", "06"]),
    ],
)
def test_an_id_that_runs_into_a_date_does_not_give_way_to_another(cli, tmp_path, name, ids):
    folder, path = bare_deployment(tmp_path / "d", ids), write(tmp_path / name, PLAIN)
    refusal = cli("inspect", folder, path, "--value", "Temp", ok=False).stderr
    assert "which sensor" in refusal and all(repr(sensor) in refusal for sensor in ids)


def test_the_end_of_a_date_is_no_id(tmp_path):
    folder = bare_deployment(tmp_path / "d", ["1-2", "7"])
    path = write(tmp_path / "2026-1-2 logger 7.csv", PLAIN)
    assert {sensor for sensor, *_ in readings(folder, path, "--value", "Temp")} == {"7"}
