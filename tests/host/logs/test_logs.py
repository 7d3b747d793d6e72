"""However a log was saved, it gives the clean file's windows."""

import datetime as dt
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fieldbit.deployment.sites.table import Sites
from fieldbit.logs.series import LogQuery, read_series
from fieldbit.logs.windows import cut_windows
from fieldbit.tabular import csv_reader, sheets
from fieldbit.tabular.options import ReadOptions
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.common.progress import ignore_progress
from fieldbit_codegen.config.schedule import Schedule
from tests.support.lengths import sized, soak

IDS = ("S1", "Küche", "007")
SITES = Sites(IDS, np.zeros((3, 2)), ("p",) * 3)
SCHEDULE = Schedule(start="2024-03-11T00:00+02:00", period="1d")
VALUES = np.random.default_rng(0).normal(3, 9, (3, 4, 24)).round(2)
VALUES[0, 1, 5] = VALUES[2, 0, 0] = np.nan
TRUTHS = np.random.default_rng(1).normal(1010, 9, (3, 4, 24)).round(1)
ROWS = [
    (IDS[s], SCHEDULE.start + dt.timedelta(days=d, hours=h), VALUES[s, d, h], TRUTHS[s, d, h])
    for s, d, h in np.ndindex(VALUES.shape)
]


def table(
    header="station,time,Temp,Damp",
    when="%Y-%m-%d %H:%M",
    rows=ROWS,
    sep=",",
    missing="",
    number=str,
):
    stamp = when if callable(when) else lambda moment: moment.strftime(when)
    lines = [
        sep.join([s, stamp(t), missing if np.isnan(v) else number(v), number(w)])
        for s, t, v, w in rows
    ]
    return "\n".join([header.replace(",", sep), *lines]) + "\n"


def read(folder, files, kind="point", schedule=SCHEDULE, sites=SITES, **options):
    files = files if isinstance(files, dict) else {"log.csv": files}
    for name, content in files.items():
        if isinstance(content, openpyxl.Workbook):
            content.save(folder / name)
        else:
            (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    query = LogQuery(
        [folder / name for name in files], "temp", "Damp", options=ReadOptions(**options)
    )
    series, read_summary = read_series(query, sites, schedule, ignore_progress)
    return cut_windows(series, schedule, kind, 24, read_summary), read_summary


def check(folder, files, **options):
    windows, read_summary = read(folder, files, **options)
    assert windows.sensor.tolist() == np.repeat(range(3), 4).tolist()
    assert windows.window.tolist() == [0, 1, 2, 3] * 3
    np.testing.assert_allclose(windows.readings, VALUES.reshape(12, 24), atol=1e-9)
    np.testing.assert_allclose(windows.truth, TRUTHS.mean(axis=2).ravel())
    return read_summary


def comma(value):
    return str(value).replace(".", ",")


def hour_24(moment):
    before = moment - dt.timedelta(hours=1)
    return f"{before.year},{before.month},{before.day},{before.hour + 1}"


def wide(header, *columns):
    times = [t for _, t, _, _ in ROWS[:96]]
    cells = np.concatenate([values.reshape(3, 96) for values in columns]).T
    return "\n".join(
        [
            header,
            *(f"{t:%F %R}," + ",".join(map(str, row)) for t, row in zip(times, cells, strict=True)),
        ]
    )


def workbook(sheets):
    book = openpyxl.Workbook()
    book.active.append(["About these records"])
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append([None if cell != cell else cell for cell in row])
    return book


def naive(moment):
    return moment.replace(tzinfo=None)


UNITS = "Station ID,Time,Temp (°C),Damp [hPa]"
FORMS = {
    "clean": table(),
    **{
        codec: table(UNITS, missing="—").encode(codec)
        for codec in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252", "cp1250")
    },
    "CRLF": table().replace("\n", "\r\n"),
    "CRLF, and a note that spans lines": table("station,time,Temp,Damp,Note")
    .replace("\nS1", ',"a\nb"\nS1')
    .replace('Note,"a\nb"', "Note")
    .replace("\n", "\r\n"),
    "CR further down": table(rows=ROWS[:250]) + table(rows=ROWS[250:]).replace("\n", "\r"),
    "CR": table().replace("\n", "\r"),
    "tabs": table(sep="\t"),
    "spaces": table(sep="  ", when="%FT%T", missing="NA"),
    "semicolons and decimal commas": table(sep=";", number=comma),
    "quoted decimal commas": table(number=lambda v: f'"{comma(v)}"'),
    "thousands marks": table(
        sep=";", number=lambda v: f"{v:_.2f}".replace(".", ",").replace("_", ".")
    ),
    "typographic minus": table(number=lambda v: str(v).replace("-", "−")),
    "accountants' minus": table(
        number=lambda v: f"({-v})" if v < -5 else f"{-v}-" if v < 0 else str(v)
    ),
    "full-width digits": table(number=lambda v: str(v).replace("1", "１")),
    "a stray byte": table().encode() + b"\xff\n",
    "exponents": table(number="{:.5E}".format),
    "sep line": "sep=;\n" + table(sep=";"),
    "titles and empty rows": 'Pilot "A, March\n,,,\nTime zone: local\n\n'
    + table().replace("\n", "\n\n,,,\n")
    + "End of file\n",
    "header again": table(rows=ROWS[:99]) + table(rows=ROWS[99:]),
    "units row": table().replace("\n", "\n,,degC,hPa\n", 1),
    "stray spaces and case": table("STATION ,Time ,TEMP, damp ", sep=" , ").replace(
        "S1", " s1\xa0"
    ),
    "trailing delimiters": table().replace("\n", ",,\n"),
    "units as suffixes": table("sensor_id,timestamp,temp_degC,damp_hpa"),
    "a sensor's id in a unit": table("station,time,Temp (7 m),Damp (7 m)"),
    "leading zeros lost": table().replace("007,", "7,"),
    "a row number called id": "".join(
        f"{n or 'id'},{line}\n" for n, line in enumerate(table().splitlines())
    ),
    "an id for each row, which begins again": "".join(
        f"{(n - 1) % 96 + 1 if n else 'id'},{line}\n" for n, line in enumerate(table().splitlines())
    ),
    "NULs after a power cut": table().replace("\nKüche", "\n\0\0\0Küche", 1),
    **{
        f"missing as {mark}": table(missing=mark)
        for mark in ("NA", "n/a", "NaN", "null", "-", "#N/A", "-999", "-9999.0", "ERR")
    },
    "a time under an unknown name": table("station,moment,Temp,Damp"),
    "a clock under an unknown name": table("station,Date,Orario,Temp,Damp", "%F,%R"),
    "year, day of year and hhmm": table(
        "station,Year,DOY,Hour,Temp,Damp", lambda t: f"{t:%Y,%j},{100 * t.hour}"
    ),
    "local time beside UTC": table(
        "station,Time,Time (UTC),Temp,Damp",
        lambda t: f"{t + dt.timedelta(hours=3):%F %R},{t.astimezone(dt.UTC):%F %R}",
    ),
    "a local date and clock before those in UTC": table(
        "station,LST_DATE,LST_TIME,UTC_DATE,UTC_TIME,Temp,Damp",
        lambda t: f"{t - dt.timedelta(hours=7):%F,%H%M},{t.astimezone(dt.UTC):%F,%H%M}",
    ),
    "a zone in a title": "Time zone: UTC-05:00\n"
    + table(when=lambda t: f"{t - dt.timedelta(hours=7):%F %R}"),
    "a soil temperature called TS, and a wind called DD": table(
        "station,TS,DD,Date,Time,Temp,Damp", "12.5,21,%F,%R"
    ),
    "joined to a file with other columns": table(rows=ROWS[:99])
    + table("station,time,Damp,Temp", rows=[(s, t, w, v) for s, t, v, w in ROWS[99:]]),
    "a zone in a table above": "lat,lon,utc_offset_seconds\n1,2,0\n\n"
    + table(when=lambda t: f"{t.astimezone(dt.UTC):%F %R}"),
    "Unix seconds called t": table("station,t,Temp,Damp", lambda t: str(int(t.timestamp()))),
    "AM and PM apart": table("station,Date,Time,Half,Temp,Damp", "%F,%I:%M,%p"),
    "the order in the header": table("station,Time (yy/mm/dd),Temp,Damp", "%y/%m/%d %R"),
    "as JavaScript writes it": table(
        when="%a %b %d %Y %T GMT+0200 (Eastern European Standard Time)"
    ),
    "plots": table("plot,time,Temp,Damp"),
    "as C writes it": table(when=dt.datetime.ctime),
    "ISO with offset": table(when=dt.datetime.isoformat),
    "ISO in UTC": table(when=lambda t: f"{t.astimezone(dt.UTC):%FT%T}.000Z"),
    "zone in the header": table(
        "station,Time (UTC),Temp,Damp", lambda t: f"{t.astimezone(dt.UTC):%F %T}"
    ),
    "offset in the header": table(
        "station,Date Time GMT-05:00,Temp,Damp", lambda t: f"{t - dt.timedelta(hours=7):%F %T}"
    ),
    "zone column": table(
        "station,time,tz,Temp,Damp", lambda t: f"{t + dt.timedelta(hours=7):%F %T},Asia/Tokyo"
    ),
    "a region in the header": table(
        "station,Time (Asia/Tokyo),Temp,Damp", lambda t: f"{t + dt.timedelta(hours=7):%F %T}"
    ),
    "a mere zone, with offsets": table(
        "station,time,zone,Temp,Damp", lambda t: f"{t + dt.timedelta(hours=7):%F %T},UTC+09:00"
    ),
    "a zone in some cells": table(when=lambda t: t.isoformat() if t.hour % 2 else f"{t:%F %T}"),
    "zone's abbreviation": table(when="%F %T EET"),
    "Unix seconds": table(when=lambda t: str(int(t.timestamp()))),
    "Unix milliseconds": table(when=lambda t: str(int(1000 * t.timestamp()))),
    "spreadsheet days": table(
        when=lambda t: f"{(naive(t) - dt.datetime(1899, 12, 30)) / dt.timedelta(1):.6f}"
    ),
    "packed digits": table(when="%Y%m%d%H%M"),
    "day first": table(when="%d/%m/%Y %H:%M"),
    "day first, short year": table(when="%d.%m.%y %H:%M:%S"),
    "month first, AM and PM": table(when=lambda t: f"{t.month}/{t.day}/{t.year} {t:%I:%M:%S %p}"),
    "month's name": table(when="%d-%b-%Y %H:%M"),
    "date and time apart": table("station,Date,Time,Temp,Damp", "%d/%m/%Y,%H:%M"),
    "date and hhmm": table("station,Date,Hour,Temp,Damp", "%Y%m%d,%H%M"),
    "split, with hour 24": table("Station,Year,Month,Day,Hour,Temp,Damp", hour_24),
    "split, with minutes": table("Station,Year,Month,Day,Hour,Minute,Temp,Damp", "%Y,%B,%d,%H,%M"),
    "24:00": table(when=lambda t: f"{t:%F %R}" if t.hour else f"{t - dt.timedelta(1):%F} 24:00"),
    "jitter": table(when=lambda t: f"{t + dt.timedelta(seconds=t.hour % 5 - 2):%F %T}"),
    "unsorted and repeated": table(
        rows=[ROWS[i] for i in np.random.default_rng(0).permutation([*range(288), *range(50)])]
    ),
    "other stations too": table() + "S9,2024-03-11 00:00,1,1\n",
    "a file for each station": {
        f"logger {name} 2024.csv": table(
            "time,Temp,Damp", rows=[r for r in ROWS if r[0] == name]
        ).replace(f"\n{name},", "\n")
        for name in IDS
    },
    "a column for each station and quantity": wide(
        "time,S1 Temp,Küche_Temp,Temp 007 (°C),S1 Damp,Küche_Damp,Damp 007", VALUES, TRUTHS
    ),
    "stations above quantities": wide(
        ",S1,Küche,007,S1,Küche,007\ntime,Temp,Temp,Temp,Damp,Damp,Damp", VALUES, TRUTHS
    ),
    "stations above quantities, beside the time": wide(
        "time,S1,Küche,007,S1,Küche,007\n,Damp,Damp,Damp,Temp,Temp,Temp", TRUTHS, VALUES
    ),
    "a column for each station, a file for each quantity": {
        "pilot.csv": wide("time,S1,Küche,007", VALUES),
        "damp.csv": wide("time,S1,Küche,007", TRUTHS),
    },
    "a row for each quantity": "time,sensor,measurement,value\n"
    + "".join(
        f"{t:%F %R},{s},temp,{v}\n{t:%F %R},{s},battery,3\n{t:%F %R},{s},damp,{w}\n"
        for s, t, v, w in ROWS
    ),
    "xlsx": {
        "log.xlsx": workbook(
            {
                "data": [
                    ["Pilot"],
                    [],
                    UNITS.split(","),
                    *((s, naive(t), v, w) for s, t, v, w in ROWS),
                ]
            }
        )
    },
    "xlsx, a sheet for each station": {
        "log.xlsx": workbook(
            {
                name: [
                    ["Date", "Time", "Temp", "Damp"],
                    *((t.date(), t.time(), v, w) for s, t, v, w in ROWS if s == name),
                ]
                for name in IDS
            }
        )
    },
}


# One form of each family for `make test`.
TYPICAL = (
    "cp1252",
    "utf-16",
    "semicolons and decimal commas",
    "titles and empty rows",
    "missing as -999",
    "ISO with offset",
    "month first, AM and PM",
    "split, with hour 24",
    "a file for each station",
    "stations above quantities",
    "a row for each quantity",
    "xlsx",
)


@pytest.mark.parametrize("chunk", [pytest.param(37, id="in chunks"), soak(1 << 15, id="whole")])
@pytest.mark.parametrize("form", [form if form in TYPICAL else soak(form) for form in FORMS])
def test_every_form_gives_the_clean_result(tmp_path, monkeypatch, form, chunk):
    monkeypatch.setattr(sheets, "_CHUNK_ROWS", chunk)
    monkeypatch.setattr(csv_reader, "_BLOCK_CHARS", 30 * chunk)
    assert check(tmp_path, FORMS[form]).used in (286, 286 + 288)  # a truth may have its own row


@pytest.mark.parametrize("names", [("Day",), ("Clock",), ("Clock", "Day"), ("2,3",)])
def test_either_half_of_a_time_names_the_whole(tmp_path, names):
    check(tmp_path, table("station,Day,Clock,Temp,Damp", "%F,%R"), time_column=names)


def test_a_truth_with_only_a_date_goes_to_that_days_window(tmp_path):
    days = "".join(
        f"{day}/03/2024,S1,{word}\n" for day, word in ((11, "yes"), (12, "no"), (14, "Yes"))
    )
    files = {"log.csv": table("station,time,Temp,Other"), "visits.csv": "Date,Site,Damp\n" + days}
    schedule = Schedule(start="2024-03-11T03:00+02:00", period="1d", active_hours=(14, 20))
    np.testing.assert_equal(
        read(tmp_path, files, schedule=schedule)[0].truth[:4], [1, 0, np.nan, 1]
    )


def test_glitches_in_the_truth_are_left_out_and_counted_aloud(tmp_path):
    text = table(sep=";", number=comma) + "S1;2024-03-11 00:30;1,5;6553,5\n"
    assert "lie far beyond the rest, like 6553.5" in check(tmp_path, text).as_text()
    assert "far beyond" not in check(tmp_path, text, missing=("6553.5",)).as_text()


def test_a_code_page_is_settled_by_the_sensors_names(tmp_path):
    sites = Sites(("S1", "Кухня", "007"), SITES.xy, SITES.profiles)
    check(tmp_path, table().replace("Küche", "Кухня").encode("cp1251"), sites=sites)


@pytest.mark.parametrize("kind", ["point", "integral"])
def test_finer_logs_give_the_first_reading_or_the_mean(tmp_path, kind):
    shifts = (0, 5, -1, -4) if kind == "point" else (3, -3, 1, -1)
    rows = [
        (s, t + dt.timedelta(minutes=15 * k), v + shift, w)
        for s, t, v, w in ROWS
        for k, shift in enumerate(shifts)
    ]
    check(tmp_path, table(rows=rows), kind=kind)


@pytest.mark.parametrize("step", [1, -1], ids=["oldest first", "newest first"])
def test_the_hour_that_the_clocks_repeat_is_told_apart(tmp_path, step):
    schedule = Schedule(start="2024-10-25T00:00+02:00", period="1d")
    later, berlin = schedule.start - SCHEDULE.start, ZoneInfo("Europe/Berlin")
    text = table(when=lambda t: f"{(t + later).astimezone(berlin):%F %R}", rows=ROWS[::step])
    check(tmp_path, text, schedule=schedule, timezone="Europe/Berlin")
    assert "--timezone Europe/Berlin" in read(tmp_path, text, schedule=schedule)[1].as_text()


EARLY = [row for row in ROWS if row[1].day < 13]


@pytest.mark.parametrize(
    ("content", "message", "options"),
    [
        (
            table(when="%d/%m/%Y %R", rows=EARLY),
            "'11/03/2024 00:00' could have the day or the month first.*--date-order",
            {"date_order": "dmy"},
        ),
        (table(when="%y-%m-%d %R"), "--date-order", {"date_order": "ymd"}),
        (
            table(sep="\t", number=lambda v: comma(f"{v % 9 + 1:.3f}")),
            "thousands mark.*--decimal",
            {"decimal": ","},
        ),
        (table(when="%F %T IST"), "'IST'.*--timezone", {"timezone": "+02:00"}),
        (
            table("station,moment,Temp,Damp", lambda t: str(int(t.timestamp()))),
            "--time-column.*'moment'",
            {"time_column": ("moment",)},
        ),
        (
            table("room,time,Temp,Damp"),
            "which sensor.*--station-column",
            {"station_column": "room"},
        ),
    ],
    ids=range(6),
)
def test_what_is_ambiguous_names_the_option_that_settles_it(tmp_path, content, message, options):
    with pytest.raises(UserError, match=message):
        read(tmp_path, content)
    windows, _ = read(tmp_path, content, **options)
    assert windows.window[:2].tolist() == [0, 1] and np.nanmax(windows.readings) < 100


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (b"PK\x03\x04 broken", "not a readable workbook"),
        (table("station,time,Heat,Wet"), "has no column 'temp'.*'Heat'"),
        (table("station,time,Temp,Wet"), "No log has a column 'Damp'"),
        (table("station,time,Temp (°C),Temp (°F)"), "matches the columns"),
        (table().replace("\nKüche", '\n"Küche', 1), "quote.*line 98"),
        (table(number=lambda v: f"{v} {'mV' if v < 1 else 'V'}"), "one quantity in V and mV"),
        (
            "id,lat,utc_offset_seconds\n0,1,0\n1,2,7200\n\n" + table(),
            r"places are in UTC, UTC\+02:00",
        ),
        (table(number=comma), "more cells than the header"),
        (
            {"a.csv": table(UNITS), "b.csv": table(UNITS.replace("(°C)", "°F (LGR 7)"))},
            "°C in .*a.csv but °F in .*b.csv",
        ),
    ],
    ids=range(10),
)
def test_a_file_that_cannot_be_read_says_why(tmp_path, content, message):
    with pytest.raises(UserError, match=message):
        read(tmp_path, content)


def test_it_says_how_many_rows_it_used_and_why_it_left_others(tmp_path):
    extra = (
        "S9,2024-03-11 00:00,1,1\nS1,soon,1,1\nS1,2024-03-01 00:00,1,1\n" + table().splitlines()[1]
    )
    summary = check(tmp_path, table() + extra).as_text()
    assert summary.startswith("Used 286 of 292 rows.\n  2 left out: the value is missing")
    for line in (
        "not a sensor in sensors.csv (first: ",
        "log.csv, line 290: 'S9')",
        "line 291: 'soon'",
        "1 left out: before the first window",
        "1 left out: repeats",
        "Not in sensors.csv: 'S9'.",
    ):
        assert line in summary


@sized("examples", 4, 40)
def test_no_text_in_a_cell_causes_a_crash(tmp_path, examples):
    @settings(max_examples=examples)
    @given(st.text(max_size=30), st.text(max_size=12))
    def check_cells(when, value):
        quoted = [text.replace('"', '""') for text in (when, value)]
        try:
            windows, _ = read(tmp_path, table() + 'S1,"{}","{}",1\n'.format(*quoted))
        except UserError as error:
            assert "log.csv" in str(error)
        else:
            assert len(windows.window) >= 12

    check_cells()
