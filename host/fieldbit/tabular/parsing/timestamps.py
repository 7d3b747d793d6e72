"""Parses the text of dates and times. Which order and zone they have is settled elsewhere."""

import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from fieldbit.tabular.chunks import Cells, as_array, clean, distinct
from fieldbit.tabular.parsing.digit_patterns import Digits, by_shape
from fieldbit.tabular.parsing.timezones import ZONE, ZONES, zone_offset
from fieldbit_codegen.model.base import Array

ORDERS = ("dmy", "mdy", "ymd")
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_OTHER_MONTHS = {"mär": 3, "mrz": 3, "mrt": 3, "mai": 5, "mei": 5, "okt": 10, "dez": 12}
_HALVES = {
    "am": r"a\.? ?m\.?|a|dop\.?|vorm\.?|fm|ap\.|π\.?μ\.?|上午|午前|오전",
    "pm": r"p\.? ?m\.?|p|odp\.?|nachm\.?|em|ip\.|μ\.?μ\.?|下午|午後|오후",
}
_CLOCK = (
    r"(?P<H>99?)(?:[:.h]?(?P<M>99)|:(?P<M1>9))?(?:[:.]?(?P<S>99)|:(?P<S1>9))?(?:[.,](?P<F>9+))?"
    r"\s*(?P<half>[ap]m)?\s*" + ZONE
)
_NAME = r"(?P<name>[a-zä]{3,9})\.?"
_DATES = (
    r"(?P<y>9999)[-/.年] ?(?P<m>99?)[-/.月] ?(?P<d>99?)[日.]?",
    r"(?P<a>99?)[-/.] ?(?P<b>99?)[-/.] ?(?P<c>9999|99)(?!9)",
    rf"(?P<d>99?)(?:st|nd|rd|th|\.)?[- /]?{_NAME}[- /,]*(?P<y>9999|99)(?!9)",
    rf"{_NAME}[- /](?P<d>99?)(?:st|nd|rd|th)?[- /,]+(?P<y>9999|99)(?!9)",
    rf"(?P<y>9999)[- /]{_NAME}[- /](?P<d>99?)",
    r"(?P<y>9999)(?P<m>99)(?P<d>99)",
)
_WEEKDAY = r"'?(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\s+)?"
_STAMPS = [re.compile(rf"{_WEEKDAY}{date}(?:(?:[t_,\s-]*|\s+at\s+){_CLOCK})?") for date in _DATES]
_STAMPS.append(re.compile(rf"{_WEEKDAY}{_NAME} (?P<d>99?) {_CLOCK} (?P<y>9999)"))  # as C writes it
_TIME_OF_DAY = re.compile(rf"(?:9999-99-99[t ])?{_CLOCK}")
_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(?::[\d.]+)?(Z)?")
_NUMBER = re.compile(r"(9{5}|9{9,}|9(?=[.,]9+e))(?:[.,](9+))?(?:e\+?(99))?")
_EXCEL_EPOCH = -25569 * 86400
_MONTH_STARTS = np.arange("1900-01", "2201-02", dtype="datetime64[M]").astype("M8[D]").astype(float)


@dataclass
class Stamps:
    """Seconds on the writer's clock since 1970 (NaN where unreadable), and UTC offsets."""

    local: Array  # a row for each of ORDERS if the order of day and month matters, or else one
    offset: Array  # NaN where the text gives none
    doubtful: str = ""  # a date whose order matters
    strange_zone: str = ""
    timed: bool = False  # whether any text has more than a date

    @property
    def timeless(self) -> np.ndarray:
        return np.asarray(np.isnan(self.local).all(axis=0))

    @classmethod
    def unread(cls, size: int) -> "Stamps":
        return cls(np.full((1, size), np.nan), np.full(size, np.nan))


def day_seconds(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> Array:
    """The start of each date, or NaN where there is no such date."""
    if (short := year < 100).any():
        year = year + short * np.where(year < 70, 2000, 1900)
    valid = (year >= 1900) & (year <= 2200) & (month >= 1) & (month <= 12) & (day >= 1)
    months = np.where(valid, (year - 1900) * 12 + month - 1, 0).astype(np.intp)
    days = _MONTH_STARTS[months] + (day - 1)
    days[~valid | (days >= _MONTH_STARTS[1:][months])] = np.nan
    return days * 86400


def month_number(name: str) -> int:
    """0 if it is none."""
    start = name[:3].lower()
    return MONTHS.index(start) + 1 if start in MONTHS else _OTHER_MONTHS.get(start, 0)


def _plain(shape: str) -> str:
    """With the marks of other languages as in English. No digit comes or goes."""
    shape = re.sub(
        r"[时時分]", ":", re.sub(r"分(?!9)|秒", "", " ".join(clean(shape).lower().split()))
    )
    shape = re.sub(r" \([a-z ]+\)$", "", shape) if "gmt" in shape else shape  # as JavaScript adds
    for half, marks in _HALVES.items():
        shape = re.sub(rf" ?(?=[^\0-\x7f])(?:{marks}) ?(9[9:]*)$", rf" \1 {half}", shape)
        shape = re.sub(rf"(?<=9) ?(?:{marks})(?= [a-z+-]|$)", half, shape)
    return shape.strip()


def parse_stamps(cells: Cells) -> Stamps:
    """Dates with or without a time, Unix times, and spreadsheets' day numbers."""
    if plain := _all_iso(cells):
        return plain
    stamps = Stamps.unread(len(cells))
    for shape, rows, digits in by_shape(cells):
        shape = _plain(shape)
        match = next(filter(None, (pattern.fullmatch(shape) for pattern in _STAMPS)), None)
        fields = _Fields(match, digits) if match else None
        local = fields.dates() + fields.clock() if fields else np.full(len(rows), np.nan)
        # Digits such as 201206030500 are a date, where they make one.
        number = _NUMBER.fullmatch(shape)
        if number and not (len(shape) in (10, 12, 14) and np.mean(local < 3e9) > 0.5):
            stamps.timed |= len(shape) > 5
            stamps.local[:, rows], stamps.offset[rows] = _from_numbers(number, digits)
        elif fields:
            if fields.has("a") and not stamps.doubtful:
                stamps.doubtful = clean(digits.texts[0].tobytes().decode())
                stamps.local = np.repeat(stamps.local, len(ORDERS), axis=0)
            where = slice(None) if len(rows) == len(cells) else rows
            stamps.local[:, where], stamps.offset[where] = local, fields.offset(stamps)
            stamps.timed |= fields.has("H")
    return stamps


def _all_iso(cells: Cells) -> Stamps | None:
    """The commonest case, which Arrow reads five times as fast."""
    array = as_array(cells)
    first = _ISO.fullmatch(array[0].as_py()) if len(array) else None
    if not first:
        return None
    try:
        moments = array.cast(pa.timestamp("us", first[1] and "UTC")).cast(pa.int64())
    except pa.ArrowInvalid:
        return None
    local = moments.to_numpy() / 1e6
    if local.min() < 0 or local.max() >= 86400 * _MONTH_STARTS[-1]:
        return None
    return Stamps(local[None], np.full(len(local), 0.0 if first[1] else np.nan), timed=True)


def clock_notation(cells: Cells) -> str:
    """What a column's bare numbers count, where any of them shows it: "hhmm", "h.mm" or "hours"."""
    texts = "\n".join(distinct(cells)[1])
    if re.search(r"(?m)^\d{3,4}(?:\.0)?$", texts):
        return "hhmm"
    if not re.search(r"(?m)^(?:\d\d|[2-9]|1(?![.,]0+$))[.,](?:\d|[6-9]\d|\d{3,})$", texts):
        return ""
    # A spreadsheet drops the zero of 9.30. Halves and quarters are of hours.
    parts = {part.rstrip("0") for part in re.findall(r"[.,](\d+)", texts)}
    are_minutes = all(re.fullmatch(r"([0-5]\d?)?", part) for part in parts)
    return "h.mm" if are_minutes and parts - {"", "5", "25"} else "hours"


def parse_clocks(cells: Cells, notation: str = "") -> Stamps:
    """Times of day: 5, 05:00, 5:00 PM, 0500, 24:00, 5.5, or a spreadsheet's fraction of a day."""
    stamps = Stamps.unread(len(cells))
    for shape, rows, digits in by_shape(cells):
        shape = _plain(shape)
        bare = re.fullmatch(r"(9{1,4})(?:[.,](9+))?", shape)
        if bare and (notation or len(bare[2] or "99") != 2):
            value = digits.decimal(len(bare[1]), shape.count("9"))
            if notation in ("hhmm", "h.mm"):
                value = value if notation == "hhmm" else np.round(100 * value)
                is_clock = (value % 100 < 60) & (value % 1 == 0)
                value = np.where(is_clock, value // 100 + value % 100 / 60, np.nan)
            hours = value if notation else np.where(value <= 1, 24 * value, value)
            stamps.local[0, rows] = np.where(hours <= 24, np.round(3600 * hours), np.nan)
        elif match := _TIME_OF_DAY.fullmatch(shape):
            fields = _Fields(match, digits)
            stamps.local[0, rows], stamps.offset[rows] = fields.clock(), fields.offset(stamps)
    return stamps


def _from_numbers(match: re.Match[str], digits: Digits) -> tuple[Array, Array]:
    whole, last = len(match[1]), len(match[1]) + len(match[2] or "")
    numbers = digits.decimal(whole, last) * 10.0 ** digits.number(last, last + len(match[3] or ""))
    days = numbers < 1e5
    # Unix time in seconds, or in thousandths of the unit before.
    unix = numbers / 1000.0 ** np.floor((np.log10(numbers.clip(min=1e8)) - 8) / 3)
    local = np.where(days, np.round(numbers * 86400) + _EXCEL_EPOCH, np.round(unix, 6))
    # Anything else, before 1980 or after 2065, is more likely a count of seconds since a start.
    return np.where((local > 3.1e8) & (local < 3e9), local, np.nan), np.where(days, np.nan, 0.0)


class _Fields:
    """The numbers that a pattern's groups cover, in all texts of one shape."""

    def __init__(self, match: re.Match[str], digits: Digits) -> None:
        self.match, self.digits = match, digits

    def has(self, group: str) -> bool:
        return bool(self.match.groupdict().get(group))

    def __getitem__(self, group: str) -> np.ndarray:
        if not self.has(group):
            return np.zeros(1, np.int32)
        first = self.match.string.count("9", 0, self.match.start(group))
        return self.digits.number(first, first + len(self.match[group]))

    def dates(self) -> Array:
        if self.has("a"):
            a, b, c = self["a"], self["b"], self["c"]
            year_first = len(self.match["c"]) == len(self.match["a"]) == 2
            ymd = day_seconds(a, b, c) if year_first else np.full(len(a), np.nan)
            return np.array([day_seconds(c, b, a), day_seconds(c, a, b), ymd])
        month = self["m"] + (month_number(self.match["name"]) if self.has("name") else 0)
        return day_seconds(self["y"], month, self["d"])

    def clock(self) -> Array:
        hour, minute, second = self["H"], self["M"] + self["M1"], self["S"] + self["S1"]
        if self.has("half"):
            hour = np.where(hour > 12, hour, hour % 12 + 12 * self.match["half"].startswith("p"))
        seconds = (
            3600 * hour + 60 * minute + second + self["F"] / 10.0 ** len(self.match["F"] or "")
        )
        return np.where((hour <= 24) & (minute < 60) & (second <= 60), seconds, np.nan)

    def offset(self, stamps: Stamps) -> np.ndarray | float:
        if self.has("sign"):
            return (3600 * self["zh"] + 60 * self["zm"]) * (1 if self.match["sign"] == "+" else -1)
        if self.has("zone") and self.match["zone"] not in ZONES:
            stamps.strange_zone = self.match["zone"].upper()
        return zone_offset(self.match["zone"] or "")
