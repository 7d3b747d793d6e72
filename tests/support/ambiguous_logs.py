"""Small logs that are each ambiguous in one way, and helpers that write more."""

import datetime as dt

import openpyxl

IDS = "1", "2", "3", "6", "7", "S1", "S2", "north", "P1-1", "P1"
TIMES = [dt.datetime(2026, 6, 4, 8 + k) for k in range(8)]


def log(header, *rows):
    """Return a log. Each row is a template with the time `t`, value `v` and row number `k`."""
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
    "a month under a logger": ("3/2026/7.csv", PLAIN, "says '3', but its name says '7'", "3"),
    "a depth for a sheet": ("7.xlsx", sheets({"2": 1}), "says '7', but its sheet's", "7"),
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
