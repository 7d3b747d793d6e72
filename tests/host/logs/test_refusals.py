"""Where a log leaves a doubt, the reader stops, and each option that it names settles the doubt."""

import datetime as dt

import openpyxl
import pytest

from tests.support.inspecting import bare_deployment, options_named, readings

IDS = "1", "2", "3", "6", "7", "S1", "S2", "north", "P1-1", "P1"
TIMES = [dt.datetime(2026, 6, 4, 8 + k) for k in range(8)]


def log(header, *rows):
    """Each row is a format, with the time `t`, the value `v` and the row's number `k`."""
    body = [row.format(t=t, v=10.5 + k, k=k + 1) for k, t in enumerate(TIMES) for row in rows]
    return "\n".join([header, *body] if header else body) + "\n"


def sheets(gains, *titles):
    book = openpyxl.Workbook()
    for name, gain in gains.items():
        sheet = book.create_sheet(name)
        rows = ([t, gain * (10.5 + k)] for k, t in enumerate(TIMES))
        for row in (*titles, ["Timestamp", "Temp"], *rows):
            sheet.append(row)
    return book


PLAIN = log("time,Temp", "{t},{v}")
# The file's name, its content, words of the refusal, and the sensor that its first option gives.
CASES = {
    "two probes": ("S1.csv", log("time,Temp,Temp", "{t},{v},3"), "matches the columns", "S1"),
    "inside or out": ("S1.csv", log("time,Temp In,Temp Out", "{t},{v},3"), "matches the", "S1"),
    "channels": ("logger_7.csv", log("time,Temp 1,Temp 2", "{t},{v},3"), "matches the", "7"),
    "a near name": ("S1.csv", log("time,RH,AirTemp", "{t},3,{v}"), "has no column 'Temp'", "S1"),
    "two units": (
        "a.csv",
        log("time,S1 (°C),S1 (°F),S2 (°C)", "{t},{v},3,4"),
        "of 'S1' could be column",
        "S1",
    ),
    "two sheets": ("S1.xlsx", sheets({"In degrees": 1, "Counts": 400}), "disagree", "S1"),
    "only raw counts": (
        "S1.xlsx",
        sheets({"It's raw": 1}, ["z6-1", "Port 1"], ["Records: 8", "5TE"]),
        "has raw counts",
        "S1",
    ),
    "a stranger's sheet": ("S1.xlsx", sheets({"S11": 1}), "is from 'S11', which is not in", "1"),
    "a stranger beside an id": ("S11 north.csv", PLAIN, "says 'S11' or 'north'", "north"),
    "a stranger that begins with an id": ("P1-2.csv", PLAIN, "says 'P1' or 'P1 2'", "P1"),
    "a finer bearing": ("North-East.csv", PLAIN, "says 'NORTH EAST' or 'north'", "north"),
    "a stranger, or a date": ("P1-2 June.csv", PLAIN, "says 'P1' or 'P1 2'", "P1"),
    "a stranger in a sensor's folder": ("S1/S11.csv", PLAIN, "'S11', which is not in", "1"),
    "a stranger's title": ("S1.csv", "Station: S11\n" + PLAIN, "its title says 'S11'", "S1"),
    "a stranger's format": (
        "a.csv",
        log("TOA5,barn,CR1000,9\nTIMESTAMP,Temp\nTS,C\n,Avg", "{t},{v}"),
        "It names 'barn'",
        "1",
    ),
    "an id in the first row alone": (
        "a.csv",
        log("time,Temp,Serial", "{t},{v}").replace("10.5", "10.5,S2"),
        "take column 3",
        "1",
    ),
    "two years": (
        "S1.csv",
        log("year,yr,Temp,month,day,hour", "{t.year},1999,{v},{t.month},{t.day},{t.hour}"),
        "could be parts of the date",
        "S1",
    ),
    "mixed orders": (
        "S1.csv",
        log("time,Temp", "{t:%d/%m/%Y %R},{v}") + "13/06/2026 00:00,\n06/14/2026 00:00,\n",
        "mixed orders",
        "S1",
    ),
    "a comma in three digits": (
        "S1.csv",
        log("time\tTemp", "{t}\t{v:.3f}").replace(".", ","),
        "thousands mark",
        "S1",
    ),
    "two depths": (
        "a.csv",
        log("n,station,time,cm,Temp", "{k},S1,{t},10,{v}", "1{k}0,S1,{t},30,3"),
        "differ in column 4 'cm'",
        "S1",
    ),
    "two depths under no name": (
        "S1.csv",
        log("time,,Temp", "{t},10,{v}", "{t},30,3"),
        "differ in column 2",
        "S1",
    ),
    "a unit for each row": (
        "S1.csv",
        log("time,unit,Temp", "{t},C,{v}", "{t:%F %H}:30,F,70"),
        "both 'C' and 'F'",
        "S1",
    ),
    "an unknown hour": (
        "S1.csv",
        log("date,ora,Temp", "{t:%F},{t.hour},{v}"),
        "has their times",
        "S1",
    ),
    "start or end": (
        "S1.csv",
        log("from,until,Temp", "{t},{t:%F %H}:59,{v}"),
        "the time could be in",
        "S1",
    ),
    "a day with dots": (
        "S1.csv",
        log("time,Temp", "{t:%d.%m.%Y %R},{v}"),
        "day or the month",
        "S1",
    ),
    "two id columns": (
        "a.csv",
        log("station,sensor,time,Temp", "7,1,{t},{v}"),
        "the sensor could be in",
        "7",
    ),
    "probes or sensors": (
        "logger_7.csv",
        log("sensor,time,Temp", "2,{t},{v}"),
        "says '7', but column",
        "7",
    ),
    "a day's number": ("S1/2.csv", PLAIN, "folder's name says 'S1', but", "S1"),
    "a download's number": ("Logger 7/temp_1.csv", PLAIN, "folder's name says '7', but", "7"),
    "a month's sheet": ("Logger 7.xlsx", sheets({"6": 1}), "sheet's name says '6'", "7"),
    "a greatest beside a mean": (
        "S1.csv",
        log("time,Temp avg,Temp (max)", "{t},{v},44"),
        "matches the columns",
        "S1",
    ),
    "a month's folder": ("2026/6/a.csv", PLAIN, "which sensor", "1"),
    "depths a moment apart": (
        "S1.csv",
        log("time,depth,Temp", "{t},10,{v}", "{t:%F %R}:04,30,3"),
        "both '10' and '30'",
        "S1",
    ),
    "name or title": ("S1.csv", "Station: S2\n" + PLAIN, "its title says 'S2'", "S1"),
    "an unknown id column": ("a.csv", log("room,time,Temp", "1,{t},{v}"), "which sensor", "1"),
    **{
        name: (name, title + PLAIN, "which sensor", "1")
        for name, title in {
            "log_2026-06.csv": "",
            "06_2026.csv": "",
            "temp_06.csv": "",
            "7 June.csv": "",
            "export (2).csv": "",
            "channel_3.csv": "",
            "depth 7 cm.csv": "",
            "it's $(a) [b].csv": "",
            "firmware.csv": "Firmware 2.7, build 3\n",
            "bus.csv": "Sensor: 1-Wire\nPart number: 7\n",
        }.items()
    },
}


def write(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    content.save(path) if isinstance(content, openpyxl.Workbook) else path.write_text(content)
    return path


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
    found = readings(
        folder, path, "--value", 7, "--time-column", "2,3,4,5,6", "--station-column", 1
    )
    assert found[-1] == ["S1", "2026-06-04T15:00:00Z", 17.5]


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
    found = readings(bare_deployment(tmp_path / "d", IDS), path, "--value", "Temp")
    assert [row[0] for row in found] == ["7"] * len(TIMES)


def test_merged_cells_give_each_station_its_own_quantities(tmp_path):
    path = write(tmp_path / "a.csv", log("time,S1,,S2,\n,RH,Temp,RH,Temp", "{t},80,{v},90,3"))
    found = readings(bare_deployment(tmp_path / "d", IDS), path, "--value", "Temp", "--truth", "RH")
    assert [row[2:] for row in found[::8]] == [[10.5, 80], [3, 90]]


@pytest.mark.parametrize(
    ("clocks", "read"), [("9.15 9.3 10", "09:15 09:30 10:00"), ("9.25 9.5 10", "09:15 09:30 10:00")]
)
def test_a_clock_with_a_point_has_minutes_or_parts_of_an_hour(tmp_path, clocks, read):
    rows = "".join(f"2026-06-04,{clock},1\n" for clock in clocks.split())
    path = write(tmp_path / "S1.csv", "date,time,Temp\n" + rows)
    found = readings(bare_deployment(tmp_path / "d", IDS), path, "--value", "Temp")
    assert [row[1][11:16] for row in found] == read.split()


def test_a_fraction_is_no_hhmm(cli, tmp_path):
    path = write(tmp_path / "S1.csv", "date,hhmm,Temp\n2026-06-04,930,1\n2026-06-04,9.45,2\n")
    found = readings(bare_deployment(tmp_path / "d", IDS), path, "--value", "Temp")
    assert found == [["S1", "2026-06-04T09:30:00Z", 1]]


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
    found = [readings(*arguments, *options) for options in options_named(message)]
    assert [[row[1][:10] for row in own[:3]] for own in found] == [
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
    found = readings(bare_deployment(tmp_path / "d", IDS), path, "--value", "Temp")
    assert [row[1] for row in found] == ["2026-06-04T05:00:00Z", "2026-06-04T06:00:00Z"]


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
