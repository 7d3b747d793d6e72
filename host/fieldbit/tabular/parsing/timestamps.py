"""Parses the text of dates and times. Their date order and their zone are settled elsewhere.

Most patterns here match shapes, in lower case and with a 9 for each digit: the shape of "3 Jun 26"
is "9 jun 99". `group_by_shape` yields each shape, the indices of its cells, and their digits.
A date order says how to read a date like 03/06/26: it is "dmy", "mdy" or "ymd". A clock is a time
of day without a date.

In a Timestamps, `local` has the seconds as the writer's clock showed them, or NaN for an unreadable
cell. Its shape is (1, cells), or (3, cells) with a row for each date order if the order matters.
`offset` has each cell's seconds east of UTC, or NaN if the cell names no zone.
"""

import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from fieldbit.tabular.chunks import Cells, as_array, clean_cell, distinct_texts
from fieldbit.tabular.parsing.digit_patterns import Digits, group_by_shape
from fieldbit.tabular.parsing.timezones import ZONE_HOURS, ZONE_PATTERN, zone_offset
from fieldbit_codegen.model.base import Array

DAY_SECONDS = 86400
NOON_SECONDS = DAY_SECONDS // 2
DATE_ORDERS = ("dmy", "mdy", "ymd")
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_GERMAN_AND_DUTCH_MONTHS = {"mär": 3, "mrz": 3, "mrt": 3, "mai": 5, "mei": 5, "okt": 10, "dez": 12}
_AM_PM_SPELLINGS = {
    "am": r"a\.? ?m\.?|a|dop\.?|vorm\.?|fm|ap\.|π\.?μ\.?|上午|午前|오전",
    "pm": r"p\.? ?m\.?|p|odp\.?|nachm\.?|em|ip\.|μ\.?μ\.?|下午|午後|오후",
}

# "8", "08:30", "8h30", "083000", "8:5:7", "8:30:00.25 pm cest".
_CLOCK = (
    r"(?P<hour>99?)(?:[:.h]?(?P<minute>99)|:(?P<short_minute>9))?"
    r"(?:[:.]?(?P<second>99)|:(?P<short_second>9))?(?:[.,](?P<fraction>9+))?"
    r"\s*(?P<am_pm>[ap]m)?\s*" + ZONE_PATTERN
)
_MONTH_NAME = r"(?P<month_name>[a-zä]{3,9})\.?"
_DATES = (
    # "2026-06-03", "2026年6月3日"
    r"(?P<year>9999)[-/.年] ?(?P<month>99?)[-/.月] ?(?P<day>99?)[日.]?",
    # "03/06/2026", "3.6.26": the only form whose order is ambiguous
    r"(?P<left>99?)[-/.] ?(?P<middle>99?)[-/.] ?(?P<right>9999|99)(?!9)",
    # "3rd June 2026", "03-Jun-26"
    rf"(?P<day>99?)(?:st|nd|rd|th|\.)?[- /]?{_MONTH_NAME}[- /,]*(?P<year>9999|99)(?!9)",
    # "June 3, 2026"
    rf"{_MONTH_NAME}[- /](?P<day>99?)(?:st|nd|rd|th)?[- /,]+(?P<year>9999|99)(?!9)",
    # "2026-Jun-03"
    rf"(?P<year>9999)[- /]{_MONTH_NAME}[- /](?P<day>99?)",
    # "20260603"
    r"(?P<year>9999)(?P<month>99)(?P<day>99)",
)
_WEEKDAY = r"'?(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\s+)?"
_TIMESTAMP_SHAPES = [
    *(re.compile(rf"{_WEEKDAY}{date}(?:(?:[t_,\s-]*|\s+at\s+){_CLOCK})?") for date in _DATES),
    # "Wed Jun 3 08:30:00 2026", as C writes it
    re.compile(rf"{_WEEKDAY}{_MONTH_NAME} (?P<day>99?) {_CLOCK} (?P<year>9999)"),
]
# A spreadsheet may put a dummy date before a time of day: "1899-12-30 08:30".
_TIME_OF_DAY_SHAPE = re.compile(rf"(?:9999-99-99[t ])?{_CLOCK}")
# A time of day as a bare number: "8", "0830", "8.5".
_BARE_CLOCK_SHAPE = re.compile(r"(?P<integer>9{1,4})(?:[.,](?P<fraction>9+))?")
# A spreadsheet's day, "46176.25"; or a Unix time, "1780474000" or "1.780474e+09".
_NUMERIC_TIME_SHAPE = re.compile(
    r"(?P<integer>9{5}|9{9,}|9(?=[.,]9+e))(?:[.,](?P<fraction>9+))?(?:e\+?(?P<exponent>99))?"
)
_COMPACT_TIME_LENGTHS = (10, 12, 14)  # of yyyymmddhh, and with minutes, and with seconds
_SPREADSHEET_DAY_DIGITS = 5

# Patterns on the cells themselves. Those with (?m) search a column's texts, one on each line.
_ISO_TIMESTAMP = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(?::[\d.]+)?(?P<utc>Z)?")
_HHMM_NUMBER = re.compile(r"(?m)^\d{3,4}(?:\.0)?$")  # "830", "1430.0"
# A number above 1 whose decimals are not two digits of minutes: "8.5", "8.75", "8.333".
_UNUSUAL_DECIMAL_CLOCK = re.compile(r"(?m)^(?:\d\d|[2-9]|1(?![.,]0+$))[.,](?:\d|[6-9]\d|\d{3,})$")
_MINUTE_DECIMALS = re.compile(r"([0-5]\d?)?")  # "15", or the "3" that is left of "30"

_SPREADSHEET_EPOCH_SECONDS = -25569 * DAY_SECONDS  # its day 0 is 30 December 1899
# A bare number before 1980 or after 2065 is more likely a count of seconds since some start.
_MIN_NUMERIC_TIME_SECONDS = 3.1e8
_MAX_NUMERIC_TIME_SECONDS = 3e9
MIN_YEAR, MAX_YEAR = 1900, 2200
# The first day of each month of those years and of the month after them, in days since 1970.
_MONTH_START_DAYS = np.arange("1900-01", "2201-02", dtype="M8[M]").astype("M8[D]").astype(float)


@dataclass
class Timestamps:
    """The times in some cells, as their writer's clock showed them."""

    # Seconds since 1970 on that clock, or NaN where a cell is unreadable. The shape is (1, cells),
    # or (3, cells) with a row for each of DATE_ORDERS if any date's order is ambiguous.
    local: Array
    offset: Array  # seconds east of UTC, or NaN where the cell names no zone
    ambiguous_example: str = ""  # a date whose order matters, such as "03/06/2026"
    unknown_zone: str = ""  # a zone in the cells that is unknown or has several meanings
    has_time_of_day: bool = False  # whether any cell has more than a date

    @property
    def unreadable(self) -> np.ndarray:
        """A mask of the cells that are no time in any date order."""
        return np.asarray(np.isnan(self.local).all(axis=0))

    @classmethod
    def blank(cls, size: int) -> "Timestamps":
        """Return `size` unreadable times, to be filled in."""
        return cls(np.full((1, size), np.nan), np.full(size, np.nan))


def date_seconds(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> Array:
    """Return the start of each date in seconds since 1970, or NaN where there is no such date.

    The three arrays of integers broadcast together. A year of two digits is from 1970 to 2069.
    """
    if (is_short := year < 100).any():
        year = np.where(is_short, year + np.where(year < 70, 2000, 1900), year)
    is_valid = (year >= MIN_YEAR) & (year <= MAX_YEAR) & (month >= 1) & (month <= 12) & (day >= 1)
    # The months since January of MIN_YEAR. An invalid date uses month 0, and becomes NaN below.
    # At that index, _MONTH_START_DAYS has the month's first day, in days since 1970.
    month_index = np.where(is_valid, (year - MIN_YEAR) * 12 + month - 1, 0).astype(np.intp)
    days = _MONTH_START_DAYS[month_index] + (day - 1)
    next_month_start = _MONTH_START_DAYS[1:][month_index]
    is_past_month_end = days >= next_month_start
    days[~is_valid | is_past_month_end] = np.nan
    return days * DAY_SECONDS


def month_number(name: str) -> int:
    """Return 1 to 12 for a month's name or abbreviation, and 0 for any other text."""
    start = name[:3].lower()
    return MONTHS.index(start) + 1 if start in MONTHS else _GERMAN_AND_DUTCH_MONTHS.get(start, 0)


def _normalize_shape(shape: str) -> str:
    """Return a shape in lower case, with the marks of other languages written as in English.

    For example, "午後9時99分" becomes "9:99pm". No digit is added or removed.
    """
    shape = " ".join(clean_cell(shape).lower().split())
    shape = re.sub(r"分(?!9)|秒", "", shape)  # drop a final sign for "minute" or "second"
    shape = re.sub(r"[时時分]", ":", shape)  # a remaining "hour" or "minute" becomes a colon
    if "gmt" in shape:  # JavaScript adds a name like "(central european time)"
        shape = re.sub(r" \([a-z ]+\)$", "", shape)
    for am_pm, spellings in _AM_PM_SPELLINGS.items():
        # `spellings` is a pattern for "am", or for "pm", in many languages. A spelling that is not
        # in ASCII may come before the time, and is moved behind it: "午後9:99" becomes "9:99 pm".
        shape = re.sub(rf" ?(?=[^\0-\x7f])(?:{spellings}) ?(9[9:]*)$", rf" \1 {am_pm}", shape)
        # A spelling behind the time, at the end or before a zone: "9:99 p.m." becomes "9:99pm".
        shape = re.sub(rf"(?<=9) ?(?:{spellings})(?= [a-z+-]|$)", am_pm, shape)
    return shape.strip()


def parse_timestamps(cells: Cells) -> Timestamps:
    """Parse dates with or without a time of day, Unix times, and spreadsheets' day numbers."""
    if iso_times := _parse_iso(cells):
        return iso_times
    times = Timestamps.blank(len(cells))
    for shape, rows, digits in group_by_shape(cells):
        shape = _normalize_shape(shape)
        # Read the cells as dates, with the first pattern that fits their shape.
        matches = (pattern.fullmatch(shape) for pattern in _TIMESTAMP_SHAPES)
        match = next(filter(None, matches), None)
        fields = _Fields(match, digits) if match else None  # the year, the hour and so on
        local = fields.dates() + fields.time_of_day() if fields else np.full(len(rows), np.nan)

        # A run of digits may fit both ways: as a date like 2026060305, and as a Unix time.
        number = _NUMERIC_TIME_SHAPE.fullmatch(shape)
        if number and not _are_compact_dates(shape, local):
            # A spreadsheet's whole day number, like 46176, is the only number with no time of day.
            times.has_time_of_day |= len(shape) > _SPREADSHEET_DAY_DIGITS
            times.local[:, rows], times.offset[rows] = _parse_numeric_times(number, digits)
        elif fields:  # the cells of a shape that fits neither way stay NaN
            if fields.has_ambiguous_order and not times.ambiguous_example:
                # From the first ambiguous date on, `times.local` has a row for each date order.
                times.ambiguous_example = clean_cell(digits.text_bytes[0].tobytes().decode())
                times.local = np.repeat(times.local, len(DATE_ORDERS), axis=0)
            selection = slice(None) if len(rows) == len(cells) else rows  # a slice is faster
            times.local[:, selection] = local
            times.offset[selection] = fields.offset()
            times.unknown_zone = fields.unknown_zone or times.unknown_zone
            times.has_time_of_day |= fields.has("hour")
    return times


def _are_compact_dates(shape: str, read_as_dates: Array) -> bool:
    """Return whether runs of digits, like 202606030500, are dates rather than Unix times.

    `read_as_dates` has the cells' seconds since 1970 when they are read as yyyymmddhh and so on, or
    NaN where that fails. The cells are dates if more than half of them give a date before 2065.
    """
    if len(shape) not in _COMPACT_TIME_LENGTHS:
        return False
    is_plausible_date = read_as_dates < _MAX_NUMERIC_TIME_SECONDS  # False for NaN
    return bool(np.mean(is_plausible_date) > 0.5)


def _parse_iso(cells: Cells) -> Timestamps | None:
    """Return the times if all are in ISO 8601, in UTC or with no zone, and otherwise None.

    This is the commonest case, and Arrow reads it five times as fast as the patterns do. After
    None, the caller reads the cells with the patterns.
    """
    array = as_array(cells)
    first = _ISO_TIMESTAMP.fullmatch(array[0].as_py()) if len(array) else None
    if not first:
        return None
    is_utc = bool(first["utc"])
    try:
        microseconds = array.cast(pa.timestamp("us", "UTC" if is_utc else None)).cast(pa.int64())
    except pa.ArrowInvalid:
        return None
    local = microseconds.to_numpy() / 1e6
    end_of_max_year = DAY_SECONDS * _MONTH_START_DAYS[-1]
    if local.min() < 0 or local.max() >= end_of_max_year:
        # A time is before 1970 or after MAX_YEAR. The patterns then judge each cell separately.
        return None
    offset = np.full(len(local), 0.0 if is_utc else np.nan)
    return Timestamps(local[np.newaxis], offset, has_time_of_day=True)


def _parse_numeric_times(match: re.Match[str], digits: Digits) -> tuple[Array, Array]:
    """Return the seconds since 1970, and the UTC offsets, for times that are written as numbers.

    A number below 100,000 is a spreadsheet's count of days in local time, so its offset is NaN
    (unknown). A larger number is a Unix time, whose offset is 0. An implausible time gives NaN.

    `match` splits the cells' shape, like "9.999999e+99", into the groups "integer", "fraction" and
    "exponent". `digits` reads a run of digits from every cell, counting only the digits.
    """
    point = len(match["integer"])
    mantissa_end = point + len(match["fraction"] or "")
    exponent = digits.integer(mantissa_end, mantissa_end + len(match["exponent"] or ""))
    numbers = digits.decimal(point, mantissa_end) * 10.0**exponent

    # A Unix time below 1e11 is in seconds, one below 1e14 is in milliseconds, and so on.
    units_per_second = 1000.0 ** np.floor((np.log10(numbers.clip(min=1e8)) - 8) / 3)
    as_unix_time = np.round(numbers / units_per_second, 6)
    as_spreadsheet_day = np.round(numbers * DAY_SECONDS) + _SPREADSHEET_EPOCH_SECONDS
    is_day = numbers < 10**_SPREADSHEET_DAY_DIGITS
    local = np.where(is_day, as_spreadsheet_day, as_unix_time)
    is_plausible = (local > _MIN_NUMERIC_TIME_SECONDS) & (local < _MAX_NUMERIC_TIME_SECONDS)
    return np.where(is_plausible, local, np.nan), np.where(is_day, np.nan, 0.0)


def detect_clock_notation(cells: Cells) -> str:
    """Return how a column writes times of day as bare numbers, or "" if no cell shows that.

    Half past eight is 830 in the notation "hhmm", 8.30 in "h.mm", and 8.5 in "hours".
    """
    texts = "\n".join(distinct_texts(cells))
    if _HHMM_NUMBER.search(texts):
        return "hhmm"
    # A number like 8 or 8.15 settles nothing. Look for one like 8.5, 8.75 or 8.333, whose decimals
    # are not two digits of minutes.
    if not _UNUSUAL_DECIMAL_CLOCK.search(texts):
        return ""
    # A spreadsheet drops the zero of 9.30, so 9.3 may mean 9:30. But if the only decimals are .5
    # and .25, they are more likely to be fractions of an hour.
    decimals = {digits.rstrip("0") for digits in re.findall(r"[.,](\d+)", texts)}
    could_be_minutes = all(map(_MINUTE_DECIMALS.fullmatch, decimals))
    are_halves_or_quarters = decimals <= {"", "5", "25"}
    return "h.mm" if could_be_minutes and not are_halves_or_quarters else "hours"


def parse_clocks(cells: Cells, notation: str = "") -> Timestamps:
    """Parse times of day into seconds since midnight.

    They may be like 5, 05:00, 5:00 PM, 0500, 24:00 or 5.5, or a spreadsheet's fraction of a day.
    `notation` says how bare numbers are written: "hhmm" (830), "h.mm" (8.30), "hours" (8.5), or ""
    if that is unknown. With "", the count of decimals decides:

    - None, or two: hours and minutes. 830 is 8:30, and 9.15 is 9:15.
    - Any other count: hours, so 5.5 is 5:30. Up to 1 it is a fraction of a day, so 0.5 is 12:00.
    """
    times = Timestamps.blank(len(cells))
    for shape, rows, digits in group_by_shape(cells):
        shape = _normalize_shape(shape)
        number = _BARE_CLOCK_SHAPE.fullmatch(shape)
        decimal_count = len(number["fraction"] or "") if number else 0
        # Without a notation, 830 and 9.15 go to the second branch, as if written 8:30 and 9:15.
        has_unusual_decimals = decimal_count not in (0, 2)
        if number and (notation or has_unusual_decimals):
            values = digits.decimal(point=len(number["integer"]), stop=shape.count("9"))
            hours = _clock_hours(values, notation)
            times.local[0, rows] = np.where(hours <= 24, np.round(3600 * hours), np.nan)
        elif match := _TIME_OF_DAY_SHAPE.fullmatch(shape):
            fields = _Fields(match, digits)
            times.local[0, rows] = fields.time_of_day()
            times.offset[rows] = fields.offset()
            times.unknown_zone = fields.unknown_zone or times.unknown_zone
    return times


def _clock_hours(values: Array, notation: str) -> Array:
    """Return the hours since midnight for bare numbers, or NaN where the minutes are not valid.

    Half past eight is 830 in the notation "hhmm", 8.30 in "h.mm", and 8.5 in "hours". The notation
    is "" if it is unknown.
    """
    if not notation:
        return np.where(values <= 1, 24 * values, values)  # up to 1, it is a fraction of a day
    if notation == "hours":
        return values
    hhmm = values if notation == "hhmm" else np.round(100 * values)
    is_valid = (hhmm % 100 < 60) & (hhmm % 1 == 0)
    return np.where(is_valid, hhmm // 100 + hhmm % 100 / 60, np.nan)


class _Fields:
    """Reads the year, the hour and so on from all the texts of one shape.

    `match` is a pattern's match on the shape, whose named groups say where each field is. `digits`
    are the texts' digits. `self["hour"]` gives the hour of every text, as an array. A date like
    03/06/26, whose order is ambiguous, has the groups "left", "middle" and "right".
    """

    def __init__(self, match: re.Match[str], digits: Digits) -> None:
        self.match = match
        self.digits = digits

    def has(self, group: str) -> bool:
        """Return whether the pattern has that group, and the group matched any text."""
        return bool(self.match.groupdict().get(group))

    def __getitem__(self, group: str) -> np.ndarray:
        """Return the number that a group covers in each text.

        For "2026-06-03", the group "month" has 4 digits before it, and covers the digits 4:6, which
        give 6. If the group is absent, return the array [0], which broadcasts over the texts.
        """
        if not self.has(group):
            return np.zeros(1, np.int32)
        digits_before = self.match.string.count("9", 0, self.match.start(group))
        return self.digits.integer(digits_before, digits_before + len(self.match[group]))

    @property
    def has_ambiguous_order(self) -> bool:
        return self.has("left")

    @property
    def unknown_zone(self) -> str:
        """The zone's abbreviation in capitals, like "XYZ", if it is unknown, and otherwise "".

        An abbreviation does not count as unknown if an offset with a sign follows, as in "xyz+2".
        """
        if self.has("sign") or not self.has("zone") or self.match["zone"] in ZONE_HOURS:
            return ""
        return self.match["zone"].upper()

    def dates(self) -> Array:
        """Return the start of each date in seconds since 1970, or NaN if there is no such date.

        The shape is (texts,), or (3, texts) for dmy, mdy and ymd if the order is ambiguous.
        """
        if not self.has_ambiguous_order:
            # The month is either a number or a name. The absent one is 0, so they can be added.
            named_month = month_number(self.match["month_name"]) if self.has("month_name") else 0
            return date_seconds(self["year"], self["month"] + named_month, self["day"])
        left, middle, right = self["left"], self["middle"], self["right"]
        dmy = date_seconds(year=right, month=middle, day=left)
        mdy = date_seconds(year=right, month=left, day=middle)
        # 26/06/03 may have its year first, but 3/6/26 and 03/06/2026 cannot.
        may_be_ymd = len(self.match["left"]) == len(self.match["right"]) == 2
        if may_be_ymd:
            ymd = date_seconds(year=left, month=middle, day=right)
        else:
            ymd = np.full(len(left), np.nan)
        return np.array([dmy, mdy, ymd])

    def time_of_day(self) -> Array:
        """Return the seconds since midnight, or NaN where the time is not valid. 24:00 is valid."""
        hour = self["hour"]
        # A "short" group has one digit, as in 8:5:7. An absent group gives 0, so the two are added.
        minute = self["minute"] + self["short_minute"]
        second = self["second"] + self["short_second"]
        if self.has("am_pm"):
            first_hour = 12 if self.match["am_pm"] == "pm" else 0
            # 12 am is hour 0, and 12 pm is hour 12. An hour above 12, as in "14:00 pm", is kept.
            hour = np.where(hour > 12, hour, hour % 12 + first_hour)
        fraction = self["fraction"] / 10.0 ** len(self.match["fraction"] or "")
        seconds = 3600 * hour + 60 * minute + second + fraction
        return np.where((hour <= 24) & (minute < 60) & (second <= 60), seconds, np.nan)

    def offset(self) -> np.ndarray | float:
        """Return the seconds east of UTC, or NaN if the texts name no known zone."""
        if not self.has("sign"):  # no offset like +08:00, but perhaps an abbreviation like "cest"
            return zone_offset(self.match["zone"] or "")
        seconds = 3600 * self["zone_hours"] + 60 * self["zone_minutes"]
        return seconds if self.match["sign"] == "+" else -seconds
