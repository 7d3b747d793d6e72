"""With any ids, headers, titles and names, the reader returns what was written, or refuses."""

import csv
import datetime as dt
import tempfile
from collections import Counter
from pathlib import Path

from hypothesis import given, settings
from hypothesis import strategies as st

from fieldbit.logs.series import LogQuery, read_as_written
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.common.progress import ignore_progress
from fieldbit_codegen.config.schedule import Schedule
from tests.support.lengths import sized

SCHEDULE = Schedule(start="2026-01-01T00:00Z", period="1d")
IDS = [
    *("1", "2", "3", "06", "7", "10", "2026", "007", "1-2", "A", "B", "C", "A+", "A-", "S1", "S10"),
    *("S1 b", "T1", "north", "north 2", "Küche", "北", "55501234", "a,b", 'say "x"', "=1+1"),
]
LOOKALIKES = {"S1": "S11", "S10": "S12 north", "north 2": "north 3", "S1 b": "S2 b"}
NAMES = ["Temp", "Temp (°C)", "temp_degC", "TEMP [C]", "Temp (2 m)", "Temp, °C"]
OTHERS = ["RH", "RH (%)", "TS", "T", "DD", "zone", "min", "Temp flag", "V", "Dew Temp", "day", "id"]
TITLES = [
    *("1-Wire logger", "Firmware 2.1", "Channel 3", "Port 1 of 2", "Exported 7 June 2026", "v3"),
    *("Every 10 min", "Date: 2026-06-07", "Part number: 7", "Rows: 2", 'A "pilot', "Temp log, C"),
    "Start time,2026-01-02 03:00",
]
DECOYS = [
    "",
    "_2026-06",
    " (2)",
    " 07-06-2026",
    "_ch2",
    "_v1.2",
    " June 3",
    "_20260607_1200",
    " 10 cm",
]
TIMES = {
    "time": "%F %T",
    "moment": "%FT%TZ",
    "Date|Time": "%d/%m/%Y|%R",
    "Datum|Tijd": "%F|%T",
    "Date|Orario": "%m.%d.%Y|%R",
    "Date|ora": "%Y%m%d|%H",
    "Timestamp": "%m/%d/%y %I:%M %p",
    "Zeit": "%d.%m.%y %R",
    "Year|Month|Day|Hour": "%Y|%m|%d|%H",
}


@st.composite
def logs(draw):
    """The deployment's ids, the rows of each file by its name, a delimiter, and the readings."""
    ids = draw(st.lists(st.sampled_from(IDS), min_size=2, max_size=8, unique=True))
    sensors = ids[: draw(st.integers(1, 2))]
    # A logger that is not in the deployment, with an id like those that are.
    lookalikes = [LOOKALIKES[sensor] for sensor in ids if sensor in LOOKALIKES][
        : draw(st.integers(0, 1))
    ]
    sensors += lookalikes
    start = draw(st.datetimes(dt.datetime(2026, 1, 1), dt.datetime(2027, 1, 1)))
    start = start.replace(minute=0, second=0, microsecond=0, tzinfo=dt.UTC)
    times = [start + dt.timedelta(hours=k) for k in range(draw(st.integers(3, 30)))]
    name, time = draw(st.sampled_from(NAMES)), draw(st.sampled_from(list(TIMES)))
    others = draw(st.lists(st.sampled_from(OTHERS), max_size=3, unique=True))
    titles = [title.split(",") for title in draw(st.lists(st.sampled_from(TITLES), max_size=3))]
    stem = "log" + "{}" + draw(st.sampled_from(DECOYS))
    layout = draw(st.sampled_from(["long", "wide", "file", "title", "nowhere"]))
    written = {
        (s, t.timestamp()): 100.5 * (1 + n) + k
        for n, s in enumerate(sensors)
        for k, t in enumerate(times)
    }

    def stamp(moment):
        return moment.strftime(TIMES[time]).split("|")

    def rows(sensor, *before):
        return [
            [*before, *stamp(t), written[sensor, t.timestamp()], *[k + 1] * len(others)]
            for k, t in enumerate(times)
        ]

    header = [*time.split("|"), name, *others]
    if layout == "long":
        column = draw(st.sampled_from(["station", "sensor", "Site ID", "id", "room"]))
        files = {stem.format(""): [[column, *header], *(r for s in sensors for r in rows(s, s))]}
    elif layout == "wide":
        join = draw(st.sampled_from(["{0} {1}", "{1}_{0}", "{1} ({0})", "Station {0}: {1}"])).format
        columns = [join(s, quantity) for s in sensors for quantity in (name, *others)]
        width = len(time.split("|"))
        body = [
            [*parts[0][:width], *(cell for part in parts for cell in part[width:])]
            for parts in zip(*map(rows, sensors), strict=True)
        ]
        files = {stem.format(""): [[*time.split("|"), *columns], *body]}
    elif layout == "file":
        mark = draw(st.sampled_from([" ", "_", "ger "]))
        files = {stem.format(mark + s): [header, *rows(s)] for s in sensors}
    else:
        titles_of = (lambda s: [[f"Station: {s}"]]) if layout == "title" else (lambda s: [])
        files = {
            stem.format("x" * n): [*titles_of(s), header, *rows(s)] for n, s in enumerate(sensors)
        }
    files = {name: [*titles, *content] for name, content in files.items()}
    written = {key: value for key, value in written.items() if key[0] not in lookalikes}
    return ids, files, draw(st.sampled_from(",;\t")), written


@sized("examples", 100, 4000)
def test_it_returns_what_was_written_or_refuses(examples):
    outcomes = Counter()

    @settings(max_examples=examples)
    @given(logs(), st.booleans())
    def check(case, as_folder):
        ids, files, delimiter, written = case
        with tempfile.TemporaryDirectory() as scratch:
            (folder := Path(scratch, "logs")).mkdir()
            for name, rows in files.items():
                with (folder / f"{name}.csv").open("w", encoding="utf-8", newline="") as file:
                    csv.writer(file, delimiter=delimiter).writerows(rows)
            query = LogQuery([folder] if as_folder else sorted(folder.iterdir()), "Temp")
            try:
                series, _ = read_as_written(query, ids, SCHEDULE, ignore_progress)
            except UserError:
                outcomes["refused"] += 1
                return
        outcomes["read"] += 1
        assert written == {
            (ids[sensor], time): value
            for sensor, record in series.items()
            for time, value in zip(record.time.tolist(), record.value.tolist(), strict=True)
        }

    check()
    assert outcomes["read"] > 0.3 * outcomes.total()
