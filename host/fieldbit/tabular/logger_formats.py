"""The known formats of loggers and data portals. docs/files.md has the source of each.

A format's signature is a pattern that recognises the format in a file's first lines. A function
that names a format's columns returns a list of rows: the header, and then any rows of other names
for the same columns. A user may choose a column by any of its names.

Such a function gets `head`, the start of the file. `head.lines` are the first lines, and
`head.rows` are those lines split into cells. `head.header` is the row at `head.header_index`.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

from fieldbit.tabular.chunks import Row, fill_merged_cells, padded
from fieldbit.tabular.csv_reader import Substitutions


class FileHead(NamedTuple):
    """The start of a file, from which a format works out its columns' names."""

    file_name: str
    lines: list[str]
    rows: list[Row]  # the same lines, split into cells
    header_index: int  # the line that the format's signature points at

    @property
    def header(self) -> Row:
        return self.rows[self.header_index]


# Returns the header, and then any rows of other names for the same columns.
ColumnNames = Callable[[FileHead], list[Row]]


@dataclass(frozen=True)
class Format:
    """How to recognise and read one kind of file.

    What a format does not specify, such as the time's columns, is detected as in any other table.
    """

    name: str
    # A pattern for the first lines, after their quotes are removed and each delimiter has become a
    # comma. Its empty group `header` (or `header2` and so on, in other alternatives) marks the
    # header, or the first record if there is no header.
    signature: str = ""
    delimiters: str = ",;\t"
    column_names: ColumnNames | None = None  # if they are not simply the header's cells
    may_have_sections: bool = True  # whether the file may go on under another header of one row
    header_rows: int = 1  # from the signature's mark to the first record
    substitutions: Substitutions = ()

    time_columns: tuple[str, ...] = ()  # patterns for the time's parts; later ones may be absent
    zone: str = ""  # "UTC", or "standard" for local time without daylight saving
    zone_abbreviations: Mapping[str, float] = field(default_factory=dict)  # hours east of UTC
    # Whether the records have no long gaps. If so, and the time jumps by a month at midnight, then
    # the day and the month were read in the wrong order.
    is_continuous: bool = True

    sensor_id_pattern: str = ""  # its groups are ids, in the file's name or above the records
    sensor_columns: str = ""  # a pattern for further columns that may hold ids
    text_around_id: str = ""  # if an id is only part of such a cell: a pattern to remove first
    sensor_names_quantity: bool = False  # whether that cell names the quantity too
    constant_columns: str = "units?"  # a pattern for columns in which a sensor's rows must agree

    skipped_sheets: str = ""  # a pattern for sheets that are read only when they are asked for
    missing_marks: tuple[str, ...] = ()
    may_have_thousands_marks: bool = False
    note: str = ""  # shown to the user whenever such a file is read


# In "Ch: 1 - Temp, °C (LGR S/N: 1, LBL: soil)", the first pattern matches everything except "Temp",
# and the second captures the label "soil".
_HOBO_DECORATION = re.compile(r"^Ch: ?\d+ *- *|\s*[,(].*")
_HOBO_LABEL = re.compile(r"LBL: *([^)]*)")
_METER_PORT = re.compile(r"Port ?(\d)")
# The "sm" of "..._Alder_sm_0.05_0.05_....stm" or "..._Alder_sm.stm".
_ISMN_VARIABLE = re.compile(r"_([a-z]+)(?:_-?\d+\.\d+_|\.stm)")
_ISMN_QUANTITIES = {"sm": "soil moisture", "ts": "soil temperature", "ta": "air temperature"}


def _fixed_names(*names: str) -> ColumnNames:
    """Return a function that gives a file's columns exactly these names."""
    return lambda _: [list(names)]


def _leading_names(*names: str) -> ColumnNames:
    """Return a function that gives these names to a file's first columns, and "" to the rest."""
    return lambda head: [padded(list(names), max(map(len, head.rows)))]


def _hobo_names(head: FileHead) -> list[Row]:
    """Return three rows of names for a HOBO logger's columns: in full, by quantity, and by label.

    The column "Ch: 1 - Temp, °C (LBL: soil)" has the quantity "Temp" and the label "soil".
    """
    quantities = [_HOBO_DECORATION.sub("", cell) for cell in head.header]
    labels = ["".join(_HOBO_LABEL.findall(cell)) for cell in head.header]
    return [head.header, quantities, labels]


def _meter_names(head: FileHead) -> list[Row]:
    """Return four names for each column of a METER file, whose top row names the ports.

    "°C Soil Temperature" below "Port 2" gives "Port 2 °C Soil Temperature", "°C Soil Temperature",
    "Port 2 Soil Temperature" and "Soil Temperature".
    """
    header = head.header
    matches = map(_METER_PORT.match, fill_merged_cells(head.rows[0], len(header)))
    ports = [f"Port {match[1]}" if match else "" for match in matches]
    # In a port's column, the first word of the name is the unit.
    without_units = [
        cell.partition(" ")[2] if port else "" for port, cell in zip(ports, header, strict=False)
    ]
    return [_join_rows(ports, header), header, _join_rows(ports, without_units), without_units]


def _tinytag_names(head: FileHead) -> list[Row]:
    """Return the header of a Tinytag logger's file, from the row that starts with "Property".

    That row has no names for the first two columns, which hold the record's number and its time.
    So "Property,,Temperature" gives ["", "Time", "Temperature"].
    """
    return [["", "Time", *head.header[2:]]]


def _davis_names(head: FileHead) -> list[Row]:
    """Return the names of a Davis weather station's columns, which are written over two lines.

    "Temp" above "Out" gives "Temp Out" in the first row of names, and "Out Temp" in the second.

    The file either has tabs between its columns, or has columns of fixed width. In the second
    case the numbers are right-aligned, so the first record shows where each column ends.
    """
    upper_line, lower_line = head.lines[head.header_index - 1 : head.header_index + 1]
    if "\t" in lower_line:
        upper = ["", "", *upper_line.strip().split("\t")]  # nothing is above "Date" and "Time"
        lower = lower_line.rstrip().split("\t")
    else:
        records = (line for line in head.lines[head.header_index :] if re.match(r" *\d", line))
        first_record = next(records, lower_line)  # the header stands in if there is no record
        column_ends = [word.end() for word in re.finditer(r"\S+", first_record)]
        upper = _split_fixed_width(upper_line, column_ends)
        lower = _split_fixed_width(lower_line, column_ends)
    upper = padded(upper, len(lower))
    return [_join_rows(upper, lower), _join_rows(lower, upper)]


def _split_fixed_width(line: str, column_ends: list[int]) -> Row:
    """Return a line's cells, where each word goes to the column that its middle lies in."""
    words = [(word[0], (word.start() + word.end()) / 2) for word in re.finditer(r"\S+", line)]
    return [
        " ".join(word for word, middle in words if start < middle <= end)
        for start, end in pairwise([0, *column_ends])
    ]


def _join_rows(first: Row, second: Row) -> Row:
    """Join two rows cell by cell: ["Temp", ""] and ["Out", "Date"] give ["Temp Out", "Date"]."""
    pairs = zip(first, second, strict=False)
    return [f"{start.strip()} {end.strip()}".strip() for start, end in pairs]


def _ismn_names(*leading_names: str) -> ColumnNames:
    """Return a function that names the columns of an International Soil Moisture Network file.

    `leading_names` are for the columns before the value. Only the file's name says which quantity
    the value is. Its column gets three names, like "sm", "soil moisture" and "value".
    """

    def column_names(head: FileHead) -> list[Row]:
        match = _ISMN_VARIABLE.search(head.file_name)
        variable = match[1] if match else "value"
        value_names = (variable, _ISMN_QUANTITIES.get(variable, ""), "value")
        return [[*leading_names, name, "flag", "provider flag"] for name in value_names]

    return column_names


_DATE = r"\d{1,4}[-/.]\d\d?[-/.]\d{2,4}"  # "2026.06.03" or "3/6/26"
_HOBO_MISSING_MARKS = ("-888.888", "-888.88")
_ISMN_TIME = r"\d{4}/\d\d/\d\d \d\d:\d\d +"
_ISMN_NOTE = "ISMN's flags were not applied; --where flag=G keeps only the good values."
_CEOP_COLUMNS = "date time actual_date actual_time CSE network station lat lon elevation from to"
_US_ZONE_HOURS = {
    "AST": -4,
    "CST": -6,
    "CDT": -5,
    "MST": -7,
    "PST": -8,
    "AKST": -9,
    "AKDT": -8,
    "HST": -10,
}

GENERIC_FORMAT = Format("table", may_have_thousands_marks=True, is_continuous=False)
# The comment above each format has, in backquotes, an example of what its signature matches.
FORMATS = (
    # `#,"Date Time, GMT+02:00","Temp, °C (LGR S/N: 123, SEN S/N: 123)"`
    Format(
        "HOBOware",
        r"^(?P<header>).*\bLGR S/N|^Plot Title:.*\n(?P<header2>)(?:#,)?Date"
        r"|^(?P<header3>)Date Time.{1,3}GMT ?[-+].*\*[CF]",
        column_names=_hobo_names,
        sensor_id_pattern=r"(?:LGR S/N|SEN S/N|Serial Number): ?(\d+)"
        r'|(?:Plot Title|LBL): *([^")\t\n,;]+)',
        missing_marks=_HOBO_MISSING_MARKS,
        may_have_thousands_marks=True,
    ),
    # `#,Date-Time (CEST),Ch: 1 - Temperature (°C)`
    Format(
        "HOBOconnect",
        r"^(?P<header>)#,Date-Time \(",
        column_names=_hobo_names,
        missing_marks=_HOBO_MISSING_MARKS,
        may_have_thousands_marks=True,
    ),
    # `"TOA5","barn","CR1000","1234"`, and then rows of names, units and kinds of processing
    Format(
        "Campbell TOA5",
        r"^TOA5,.*\n(?P<header>)",
        header_rows=3,
        sensor_id_pattern=r'TOA5"?[,;\t]"?([^",;\t]*)"?[,;\t][^,;\t]*[,;\t]"?([^",;\t]*)',
        missing_marks=("-7999", "7999", "-2147483648", "INF", "-INF"),
    ),
    # `101,2026,154,830,21.5` on at least three lines, with no header
    Format(
        "Campbell mixed array",
        r"\A(?P<header>)(?:\d{1,4},(?:19|20)\d\d,[1-3]?\d?\d,\d{1,4}(?:,[-+.\dE]+)+\n){3}",
        column_names=_leading_names("array", "year", "day of year", "hhmm"),
        header_rows=0,
        time_columns=("year", "day of year", "hhmm"),
        constant_columns="array",
        missing_marks=("-6999", "6999"),
    ),
    # `z6-01234,Port 1`, and two lines below that `Timestamp,°C Soil Temperature`
    Format(
        "METER",
        r"\A.*,Port ?\d.*\n.*\n(?P<header>)(?:Timestamps?|Measurement Time)\b",
        column_names=_meter_names,
        may_have_sections=False,
        sensor_id_pattern=r'\A.*\n\W*([^",;\t]+)',
        skipped_sheets=r"(?i).*\braw\b.*",
    ),
    # `0;2026.06.03 08:00;4;21.5;21.6;21.7;1500;202;0`, with no header
    Format(
        "TOMST",
        rf"\A(?:sep=.\n)?(?P<header>)\d+,{_DATE}[^,\n]*(?:,-?[\d.]+){{5,8}},\d{{1,3}},[01],?$",
        column_names=_fixed_names(
            "index", "time", "offset", "T1", "T2", "T3", "moisture", "shake", "error"
        ),
        header_rows=0,
        time_columns=("time",),
        zone="UTC",
        sensor_id_pattern=r"\A.*?(?<!\d)(9\d{7})(?!\d)",
        missing_marks=("-200", "65336"),
    ),
    # `Date/Time,Unit,Value`, below lines that describe the mission
    Format(
        "iButton",
        r"^(?P<header>)Date/Time,Unit,Value",
        # Its viewer quotes nothing, whatever commas the computer's language has. So the date and
        # time in "3/6/26, 8:00" are joined, and the decimal comma in ",C,21,5" becomes a point.
        substitutions=(
            (rf"^({_DATE}), ?(?=\d+[:.]\d)", r"\1 "),
            (r"([,;](?:C|F|%RH)[,;]-?\d+),", r"\1."),
        ),
        sensor_id_pattern=r"Registration Number: *(\w+)",
    ),
    # `,Time,1`, and then lines that start with S/N, Type, Description and Property
    Format(
        "Tinytag",
        r"^,Time,1\b.*\nS/N,.*\nType,.*\nDescription,.*\n(?P<header>)Property,",
        column_names=_tinytag_names,
        may_have_sections=False,
        sensor_id_pattern=r"(?m)^(?:S/N|Description)[,;\t]+([^,;\t\n]+)",
    ),
    # `Temp Hi Low` above `Date Time Out Temp Temp`
    Format(
        "Davis WeatherLink",
        r"^[ ,]*Temp[ ,]+Hi[ ,]+Low[ ,].*\n(?P<header>) *Date[ ,]+Time[ ,]",
        delimiters="\t ",
        column_names=_davis_names,
        may_have_sections=False,
        time_columns=("Date", "Time"),
        missing_marks=("------",),
    ),
    # `"Date & Time","Temp - °C"`
    Format(
        "Davis weatherlink.com",
        r"^(?P<header>)Date & Time,.*\b(?:Temp|Hum|Barometer) - ",
        may_have_thousands_marks=True,
    ),
    # A line with the network, the site and five decimals, and then `2026/06/03 08:00 0.25 G M`
    Format(
        "ISMN",
        rf"\A[^\s/]+ +\S+ +\S.*?(?: +-?\d+\.\d+){{5}}.*\n+(?P<header>){_ISMN_TIME}",
        delimiters=" ",
        column_names=_ismn_names("date", "time"),
        header_rows=0,
        time_columns=("date", "time"),
        zone="UTC",
        sensor_id_pattern=r"\A.*\n\S+ +\S+ +(\S.*?) +-?\d+\.\d+",
        note=_ISMN_NOTE,
    ),
    # `2026/06/03 08:00 2026/06/03 08:00` and the site and value, with no header
    Format(
        "ISMN (CEOP)",
        rf"\A(?P<header>){_ISMN_TIME * 2}",
        delimiters=" ",
        column_names=_ismn_names(*_CEOP_COLUMNS.split()),
        header_rows=0,
        time_columns=("date", "time"),
        zone="UTC",
        note=_ISMN_NOTE,
    ),
    # `,result,table,_time,_value,_field`
    Format(
        "InfluxDB annotated CSV",
        r"^(?P<header>),?result,table,.*\b_time\b"
        r"|^#(?:group|datatype|default),.*\n(?P<header2>)(?!#).*\b_time\b",
        time_columns=("_time",),
        zone="UTC",
        sensor_columns=r"_measurement|(?!_|result$|table$).+",
        constant_columns="_field|_measurement",
    ),
    # `name,tags,time,temp`
    Format(
        "InfluxDB 1 CSV",
        r"^(?P<header>)name,tags,time,",
        time_columns=("time",),
        zone="UTC",
        sensor_columns="tags",
        text_around_id=r"[^,=]*(?:depth|height|level)=[^,]*",
        constant_columns="name|tags",
    ),
    # `entity_id,state,last_changed`, above ids like sensor.barn_temperature_2
    Format(
        "Home Assistant",
        r"^(?P<header>)entity_id,state,last_changed",
        time_columns=("last_changed",),
        zone="UTC",
        sensor_columns="entity_id",
        text_around_id=r"^\w+\.|_\d+$",  # the "sensor." in front, and a "_2" at the end
        sensor_names_quantity=True,
        constant_columns="entity_id",
        missing_marks=("unknown", "unavailable"),
        note="Home Assistant records only changes, so a steady value leaves gaps.",
    ),
    # `TIMESTAMP_START,TIMESTAMP_END,TA`
    Format(
        "AmeriFlux",
        r"^(?P<header>)(?:.*,)?TIMESTAMP_START,TIMESTAMP_END\b",
        time_columns=("TIMESTAMP_START",),
        zone="standard",
        sensor_id_pattern=r"# Site: *([^,\s]+)|\b(?:AMF|FLX)_([^_]+)_",
    ),
    # `# STN,YYYYMMDD,HH,T`
    Format(
        "KNMI",
        r"^(?P<header>)#? *STN,YYYYMMDD,",
        time_columns=("YYYYMMDD", "HH?"),
        zone="UTC",
        note="KNMI's numbers were kept as written: most are in tenths, and its RH is rain.",
    ),
    # `STATIONS_ID;MESS_DATUM;TT_TU`
    Format(
        "DWD",
        r"^(?P<header>) *STATIONS_ID,MESS_DATUM(?:_BEGINN)?,",
        substitutions=((r"^( *\d+;19\d{10});", r"\1+01:00;"),),  # minutes were in MEZ until 2000
        time_columns=("MESS_DATUM(?:_BEGINN)?",),
        zone="UTC",
        sensor_columns="STATIONS_ID",
    ),
    # `"STATION","DATE","QUALITY_CONTROL","TMP"`
    Format(
        "NOAA ISD",
        r"^(?P<header>)STATION,DATE,.*\bQUALITY_CONTROL\b",
        # A cell such as "+0215,1" is a number and a quality code. "+9999" and "99999" are gaps,
        # and only their width tells them from "09999", which is 999.9 hPa.
        substitutions=((r'"(?:\+9999|99999),\w"', ""), (r'"([-+]\d{4}|\d{5}),\w"', r"\1")),
        time_columns=("DATE",),
        zone="UTC",
        note="NOAA's numbers were kept as written, in tenths, without their quality codes.",
    ),
    # A row of names above a row of widths and types, such as `5s 15s 20d`
    Format(
        "USGS RDB",
        r"^(?P<header>)\w+(?:,\w+)+\n\d+[sdn](?:,\d+[sdn])+$",
        header_rows=2,
        zone_abbreviations=_US_ZONE_HOURS,
    ),
)
# Files of DWD, AmeriFlux and ISMN that only describe the logs beside them in a folder or archive.
METADATA_FILE = re.compile(r"Metadaten_|.*_BIF_|.*_static_variables")

_MAX_SIGNATURE_LINE_CHARS = 20_000
_QUOTE_OR_BYTE_ORDER_MARK = re.compile('["\ufeff]')
_DELIMITER = re.compile(r" *[,;\t] *")


def recognise_format(lines: list[str]) -> tuple[Format, int] | None:
    """Return the first format whose signature matches, and the index of the header's line.

    In a format without a header, the index is that of the first record. Return None if no format
    matches.
    """
    text = "\n".join(line[:_MAX_SIGNATURE_LINE_CHARS] for line in lines) + "\n"
    # The signatures expect a text without quotes, and with a comma for every delimiter.
    text = _DELIMITER.sub(",", _QUOTE_OR_BYTE_ORDER_MARK.sub("", text))
    for file_format in FORMATS:
        if match := re.search(file_format.signature, text, re.MULTILINE):
            # A signature marks the header's start with an empty group, like (?P<header>). It may
            # have several such groups. Those that did not match start at -1, so `max` skips them.
            header_start = max(match.start(group) for group in match.groupdict())
            return file_format, text.count("\n", 0, header_start)
    return None
