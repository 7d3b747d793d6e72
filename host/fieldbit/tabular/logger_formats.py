"""The known formats, each recognised by its own signature. docs/files.md has the sources."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from fieldbit.tabular.chunks import Row, padded, spread
from fieldbit.tabular.csv_reader import Mends


class Head(NamedTuple):
    """A file's first lines, the same in cells, and the place where the signature's `at` is."""

    name: str
    lines: list[str]
    rows: list[Row]
    at: int


@dataclass(frozen=True)
class Format:
    """All texts but `name`, `zone` and `note` are patterns. What is left out is found as usual."""

    name: str
    # Matched without quotes, and with commas for all delimiters. The groups named `at` mark the
    # header, or the first record if there is none.
    signature: str = ""
    delimiters: str = ",;\t"
    names: Callable[[Head], list[Row]] | None = None  # the columns' names, and other names for them
    sections: bool = True  # whether it may go on under another header of one row
    below: int = 1  # rows from `at` to the first record
    mends: Mends = ()
    time: tuple[str, ...] = ()  # the names of its parts, of which later ones may be absent
    zone: str = ""  # "UTC", or "standard" for local time without daylight saving
    abbreviations: Mapping[str, float] = field(default_factory=dict)  # of zones, in hours
    station: str = ""  # its groups are ids, in the file's name or above the records
    station_columns: str = ""  # where else than usual ids may be
    around_id: str = ""  # if an id may be part of a cell there: what to leave out of it first
    entities: bool = False  # whether that column names the quantity too
    constant: str = "units?"  # columns in which one sensor's readings must agree
    passed_over: str = ""  # sheets, unless they are asked for
    missing: tuple[str, ...] = ()
    thousands: bool = False
    continuous: bool = True  # so that a month's jump at midnight shows a wrong order of dates
    note: str = ""


def _fixed(*names: str) -> Callable[[Head], list[Row]]:
    return lambda _: [list(names)]


def _numbered_after(*names: str) -> Callable[[Head], list[Row]]:
    return lambda head: [padded(list(names), max(map(len, head.rows)))]


def _hobo(head: Head) -> list[Row]:
    """ "Ch: 1 - Temp, °C (LGR S/N: 1, LBL: soil)" is also "Temp" and "soil"."""
    header = head.rows[head.at]
    short = [re.sub(r"^Ch: ?\d+ *- *|\s*[,(].*", "", cell) for cell in header]
    return [header, short, ["".join(re.findall(r"LBL: *([^)]*)", cell)) for cell in header]]


def _meter(head: Head) -> list[Row]:
    """ "°C Soil Temperature", under "Port 2", with or without its port and its unit."""
    header = head.rows[head.at]
    ports = [re.sub(r"^Port ?(\d)|.*", _port, p) for p in spread(head.rows[0], len(header))]
    short = [
        cell.partition(" ")[2] if port else "" for port, cell in zip(ports, header, strict=False)
    ]
    return [_joined(ports, header), header, _joined(ports, short), short]


def _port(match: re.Match[str]) -> str:
    return f"Port {match[1]}" if match[1] else ""


def _tinytag(head: Head) -> list[Row]:
    """Its channels are only numbered at the top. The last row there says what each measures."""
    return [["", "Time", *head.rows[head.at][2:]]]


def _davis(head: Head) -> list[Row]:
    """Each name runs over two lines: between tabs, or above its right-aligned numbers."""
    lines = head.lines[head.at - 1 : head.at + 1]
    if "\t" in lines[1]:
        upper, lower = ["", "", *lines[0].strip().split("\t")], lines[1].rstrip().split("\t")
    else:
        record = next((line for line in head.lines[head.at :] if re.match(r" *\d", line)), lines[1])
        ends = [word.end() for word in re.finditer(r"\S+", record)]
        upper, lower = (
            [
                " ".join(w[0] for w in re.finditer(r"\S+", line) if 2 * a < sum(w.span()) <= 2 * b)
                for a, b in zip([0, *ends], ends, strict=False)
            ]
            for line in lines
        )
    upper = padded(upper, len(lower))
    return [_joined(upper, lower), _joined(lower, upper)]


def _joined(first: Row, second: Row) -> Row:
    return [f"{a.strip()} {b.strip()}".strip() for a, b in zip(first, second, strict=False)]


def _ismn(*before: str) -> Callable[[Head], list[Row]]:
    def names(head: Head) -> list[Row]:
        """Only the file's name says what the value is."""
        found = re.search(r"_([a-z]+)(?:_-?\d+\.\d+_|\.stm)", head.name)
        code = found[1] if found else "value"
        words = {"sm": "soil moisture", "ts": "soil temperature", "ta": "air temperature"}
        return [
            [*before, one, "flag", "provider flag"] for one in (code, words.get(code, ""), "value")
        ]

    return names


_DATE = r"\d{1,4}[-/.]\d\d?[-/.]\d{2,4}"
_NO_ANSWER = ("-888.888", "-888.88")
_ISMN_TIME = r"\d{4}/\d\d/\d\d \d\d:\d\d +"
_ISMN_NOTE = "ISMN's flags were not applied; --where flag=G keeps only the good values."
_CEOP = "date time actual_date actual_time CSE network station lat lon elevation from to"
_US_ZONES = {"AST": -4, "CST": -6, "CDT": -5, "MST": -7, "PST": -8, "AKST": -9, "AKDT": -8}

GENERAL = Format("table", thousands=True, continuous=False)
FORMATS = (
    Format(
        "HOBOware",
        r"^(?P<at>).*\bLGR S/N|^Plot Title:.*\n(?P<at2>)(?:#,)?Date"
        r"|^(?P<at3>)Date Time.{1,3}GMT ?[-+].*\*[CF]",
        names=_hobo,
        station=r'(?:LGR S/N|SEN S/N|Serial Number): ?(\d+)|(?:Plot Title|LBL): *([^")\t\n,;]+)',
        missing=_NO_ANSWER,
        thousands=True,
    ),
    Format(
        "HOBOconnect", r"^(?P<at>)#,Date-Time \(", names=_hobo, missing=_NO_ANSWER, thousands=True
    ),
    Format(
        "Campbell TOA5",
        r"^TOA5,.*\n(?P<at>)",
        below=3,
        station=r'TOA5"?[,;\t]"?([^",;\t]*)"?[,;\t][^,;\t]*[,;\t]"?([^",;\t]*)',
        missing=("-7999", "7999", "-2147483648", "INF", "-INF"),
    ),
    Format(
        "Campbell mixed array",
        r"\A(?P<at>)(?:\d{1,4},(?:19|20)\d\d,[1-3]?\d?\d,\d{1,4}(?:,[-+.\dE]+)+\n){3}",
        names=_numbered_after("array", "year", "day of year", "hhmm"),
        below=0,
        time=("year", "day of year", "hhmm"),
        constant="array",
        missing=("-6999", "6999"),
    ),
    Format(
        "METER",
        r"\A.*,Port ?\d.*\n.*\n(?P<at>)(?:Timestamps?|Measurement Time)\b",
        names=_meter,
        sections=False,
        station=r'\A.*\n\W*([^",;\t]+)',
        passed_over=r"(?i).*\braw\b.*",
    ),
    Format(
        "TOMST",
        rf"\A(?:sep=.\n)?(?P<at>)\d+,{_DATE}[^,\n]*(?:,-?[\d.]+){{5,8}},\d{{1,3}},[01],?$",
        names=_fixed("index", "time", "offset", "T1", "T2", "T3", "moisture", "shake", "error"),
        below=0,
        time=("time",),
        zone="UTC",
        station=r"\A.*?(?<!\d)(9\d{7})(?!\d)",
        missing=("-200", "65336"),
    ),
    Format(
        "iButton",
        r"^(?P<at>)Date/Time,Unit,Value",
        # Its viewer quotes nothing, whatever commas the computer's language has.
        mends=((rf"^({_DATE}), ?(?=\d+[:.]\d)", r"\1 "), (r"([,;](?:C|F|%RH)[,;]-?\d+),", r"\1.")),
        station=r"Registration Number: *(\w+)",
    ),
    Format(
        "Tinytag",
        r"^,Time,1\b.*\nS/N,.*\nType,.*\nDescription,.*\n(?P<at>)Property,",
        names=_tinytag,
        sections=False,
        station=r"(?m)^(?:S/N|Description)[,;\t]+([^,;\t\n]+)",
    ),
    Format(
        "Davis WeatherLink",
        r"^[ ,]*Temp[ ,]+Hi[ ,]+Low[ ,].*\n(?P<at>) *Date[ ,]+Time[ ,]",
        delimiters="\t ",
        names=_davis,
        sections=False,
        time=("Date", "Time"),
        missing=("------",),
    ),
    Format(
        "Davis weatherlink.com",
        r"^(?P<at>)Date & Time,.*\b(?:Temp|Hum|Barometer) - ",
        thousands=True,
    ),
    Format(
        "ISMN",
        rf"\A[^\s/]+ +\S+ +\S.*?(?: +-?\d+\.\d+){{5}}.*\n+(?P<at>){_ISMN_TIME}",
        delimiters=" ",
        names=_ismn("date", "time"),
        below=0,
        time=("date", "time"),
        zone="UTC",
        station=r"\A.*\n\S+ +\S+ +(\S.*?) +-?\d+\.\d+",
        note=_ISMN_NOTE,
    ),
    Format(
        "ISMN (CEOP)",
        rf"\A(?P<at>){_ISMN_TIME * 2}",
        delimiters=" ",
        names=_ismn(*_CEOP.split()),
        below=0,
        time=("date", "time"),
        zone="UTC",
        note=_ISMN_NOTE,
    ),
    Format(
        "InfluxDB annotated CSV",
        r"^(?P<at>),?result,table,.*\b_time\b"
        r"|^#(?:group|datatype|default),.*\n(?P<at2>)(?!#).*\b_time\b",
        time=("_time",),
        zone="UTC",
        station_columns=r"_measurement|(?!_|result$|table$).+",
        constant="_field|_measurement",
    ),
    Format(
        "InfluxDB 1 CSV",
        r"^(?P<at>)name,tags,time,",
        time=("time",),
        zone="UTC",
        station_columns="tags",
        around_id=r"[^,=]*(?:depth|height|level)=[^,]*",
        constant="name|tags",
    ),
    Format(
        "Home Assistant",
        r"^(?P<at>)entity_id,state,last_changed",
        time=("last_changed",),
        zone="UTC",
        station_columns="entity_id",
        around_id=r"^\w+\.|_\d+$",  # it numbers entities of one name
        entities=True,
        constant="entity_id",
        missing=("unknown", "unavailable"),
        note="Home Assistant records only changes, so a steady value leaves gaps.",
    ),
    Format(
        "AmeriFlux",
        r"^(?P<at>)(?:.*,)?TIMESTAMP_START,TIMESTAMP_END\b",
        time=("TIMESTAMP_START",),
        zone="standard",
        station=r"# Site: *([^,\s]+)|\b(?:AMF|FLX)_([^_]+)_",
    ),
    Format(
        "KNMI",
        r"^(?P<at>)#? *STN,YYYYMMDD,",
        time=("YYYYMMDD", "HH?"),
        zone="UTC",
        note="KNMI's numbers were kept as written: most are in tenths, and its RH is rain.",
    ),
    Format(
        "DWD",
        r"^(?P<at>) *STATIONS_ID,MESS_DATUM(?:_BEGINN)?,",
        mends=((r"^( *\d+;19\d{10});", r"\1+01:00;"),),  # minutes were in MEZ until 2000
        time=("MESS_DATUM(?:_BEGINN)?",),
        zone="UTC",
        station_columns="STATIONS_ID",
    ),
    Format(
        "NOAA ISD",
        r"^(?P<at>)STATION,DATE,.*\bQUALITY_CONTROL\b",
        # The comma is before a quality code. Only the width tells 999.9 hPa from a gap.
        mends=((r'"(?:\+9999|99999),\w"', ""), (r'"([-+]\d{4}|\d{5}),\w"', r"\1")),
        time=("DATE",),
        zone="UTC",
        note="NOAA's numbers were kept as written, in tenths, without their quality codes.",
    ),
    Format(
        "USGS RDB",
        r"^(?P<at>)\w+(?:,\w+)+\n\d+[sdn](?:,\d+[sdn])+$",
        below=2,
        abbreviations=_US_ZONES | {"HST": -10},
    ),
)
# In a folder or an archive, these describe the logs beside them.
COMPANIONS = re.compile(r"Metadaten_|.*_BIF_|.*_static_variables")


def recognise(lines: list[str]) -> tuple[Format, int] | None:
    """The format, and the line that its signature points at."""
    text = "\n".join(line[:20_000] for line in lines) + "\n"
    text = re.sub(r" *[,;\t] *", ",", re.sub('["\ufeff]', "", text))
    for known in FORMATS:
        if match := re.search(known.signature, text, re.MULTILINE):
            start = max(match.start(group) for group in match.groupdict())
            return known, text.count("\n", 0, start)
    return None
