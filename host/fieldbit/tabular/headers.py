"""Finds columns by name, whatever their letter case, spacing and units."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from functools import lru_cache

# The names of a column of sensor ids, in order of preference.
SENSOR_COLUMN_NAMES = (
    *("id", "sensor", "sensor id", "station", "station id", "station no", "stn", "stn no"),
    *("stn id", "site", "site id", "device", "device id", "node", "logger", "code", "name"),
    *("sensor name", "station name", "stn name", "site name", "location", "site no"),
    *("station number", "logger id", "node id", "mote id", "site code", "station code"),
    "entity id",
)
# A column that may tell apart several series of one sensor: "depth", "Height (m)", "port_no".
LAYER_COLUMN = re.compile(r"(?i)(?:depth|height|level|channel|port|probe)(?:[\W_].*)?")

_WORD = re.compile(r"[^\W_]+")
_BRACKETED = re.compile(r"\(.*?\)|\[.*?\]")
# A word that is surely a unit: "degc", "hpa", "cm", "ppm".
_UNIT = re.compile(
    r"deg\w*|[cfk]|celsius|fahrenheit|kelvin|pct|percent|[hk]?pa|m?bar|[kcm]m|mv|pp[mb]|[μu]g|m3"
)
# A word that may be a unit, but may also name another quantity or tell two columns apart: the
# "in" of "Rain in" or "Temp In", or the "2" of "Temp 2".
_MAYBE_UNIT = re.compile(r"in|[msv]|\d+|ms|sec\w*|utc|gmt|local|wgs|wgs84|dd")
_HUMIDITY_NAME = re.compile(r"hum|moist|damp|feucht|^rh$")
_STATISTIC_WORDS = {"max", "min", "maximum", "minimum", "std", "sd"}


def words(text: str) -> list[str]:
    """Return the runs of letters and digits in lower case: "Temp_1 (°C)" gives temp, 1 and c."""
    return list(_words(text))


@lru_cache(maxsize=4096)  # finding a header asks about the same few cells thousands of times
def _words(text: str) -> tuple[str, ...]:
    normalized = unicodedata.normalize("NFKC", text.replace("º", "°")).casefold()
    return tuple(_WORD.findall(normalized))


def unbracketed_words(text: str) -> list[str]:
    """Return the words that are outside any brackets: "Temp_1 (°C)" gives temp and 1."""
    return list(_unbracketed_words(text))


@lru_cache(maxsize=4096)
def _unbracketed_words(text: str) -> tuple[str, ...]:
    return _words(_BRACKETED.sub(" ", text))


def is_unit(word: str, quantity: str = "") -> bool:
    """Return whether a lower-case word is surely a unit that the quantity could have.

    `quantity` is the quantity's name, like "Air Temp". Two units depend on it. "rh" (relative
    humidity) also names a quantity, so it counts as a unit only if `quantity` is a humidity.
    "pct" and "percent" count for any quantity except a temperature.
    """
    if word not in ("rh", "pct", "percent"):
        return bool(_UNIT.fullmatch(word))
    if _HUMIDITY_NAME.search(quantity.casefold()):
        return True
    return word != "rh" and "temp" not in quantity.casefold()


def matching(header: Sequence[str], name: str) -> list[int]:
    """Return the columns that match `name` under the strictest rule that matches any.

    For "Air Temp", the rules accept in turn:

    1. The same text.
    2. The same words, as in "air_temp".
    3. The same letters outside brackets, as in "AirTemp (°C)".
    4. The same words and then a unit, as in "air_temp_degC".

    The result is [] if no column matches. If it has several columns, the user must choose one.
    """
    name_words = _words(name)
    if not name_words:  # a name with no letter or digit, like "%", must match exactly
        return [column for column, cell in enumerate(header) if cell and cell == name.strip()]
    for is_match in (
        lambda cell: cell == name,
        lambda cell: _words(cell) == name_words,
        lambda cell: "".join(_unbracketed_words(cell)) == "".join(name_words),
    ):
        columns = [column for column, cell in enumerate(header) if is_match(cell)]
        if not columns:
            continue
        extra_words = set(_words(header[columns[0]])) - set(name_words)
        # "Temp (max)" matches "Temp" by rule 3, but the user may mean "Temp avg". So if the match
        # names a statistic, like "max", also return every column that starts with `name`.
        if extra_words & _STATISTIC_WORDS:
            return sorted({*columns, *_words_after(header, name_words)})
        return columns
    return _matching_with_unit(header, name)


def _matching_with_unit(header: Sequence[str], name: str) -> list[int]:
    """Return the columns whose names are `name` and then only words that may be units.

    For the name "Air Temp", "air_temp_degC" matches, and "air_temp_flag" does not.
    """
    ending_by_column = _words_after(header, _words(name))  # like {2: ("degc",), 3: ("flag",)}
    columns = [
        column
        for column, ending in ending_by_column.items()
        if all(is_unit(word, name) or _MAYBE_UNIT.fullmatch(word) for word in ending)
    ]
    # "in" may mean inches or indoors, so "Temp In" must not be preferred to "Temp Out". Return
    # every column that starts with `name`, and the user must then choose one.
    if len(columns) == 1 and ending_by_column[columns[0]] == ("in",):
        return list(ending_by_column)
    return columns


def _words_after(header: Sequence[str], prefix: tuple[str, ...]) -> dict[int, tuple[str, ...]]:
    """Return, for each column whose unbracketed words start with `prefix`, the words after it.

    The header ["Time", "Air Temp max (°C)"] and the prefix ("air", "temp") give {1: ("max",)}.
    """
    return {
        column: cell_words[len(prefix) :]
        for column, cell_words in enumerate(map(_unbracketed_words, header))
        if cell_words[: len(prefix)] == prefix
    }


def first_matching(header: Sequence[str], names: Iterable[str]) -> int | None:
    """Try `names` in order, and return the first column that matches, or None if none does."""
    for name in names:
        if columns := matching(header, name):
            return columns[0]
    return None
