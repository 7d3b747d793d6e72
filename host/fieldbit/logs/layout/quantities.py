"""Knows the few quantities that loggers commonly write, so that one is not taken for another."""

import re

from fieldbit.tabular import headers

# A pattern for the lower-case words that name each quantity.
_QUANTITY_WORDS = {
    "temperature": r"temp(?:s|eratur[ea]?s?)?|tair|tsoil",
    "humidity": r"rh|hum(?:id(?:ity)?)?|damp|(?:luft)?feuchte",
    "moisture": r"moisture|vwc|swc|damp|(?:boden)?feuchte",
    "battery": r"batt(?:ery|eries)?|vbat|volt(?:age)?s?",
    "signal": r"rssi|snr",
    "pressure": r"pressure|baro(?:meter)?",
    "light": r"light|lux",
    "rain": r"rain(?:fall)?|precip(?:itation)?",
    "wind": r"wind",
}
# A logger reports these about itself. A `--value` with an unknown name never stands for them.
HOUSEKEEPING_QUANTITIES = {"battery", "signal"}
_MEDIA = {"air", "soil", "water"}
# A word that may stand beside a quantity in a name, as in "Hourly soil moisture 10cm export".
_FILLER_WORD = re.compile(
    r"\d+(?:[cm]?m)?|air|soil|water|relative|speed|level|data|logs?|export|values|readings|all|hourly"
)


def quantities_named(text: str) -> set[str]:
    """Return the known quantities that a text names: "Temp_RH" has temperature and humidity."""
    words = headers.words(text)
    return {
        quantity
        for quantity, pattern in _QUANTITY_WORDS.items()
        if any(re.fullmatch(pattern, word) for word in words)
    }


def are_different_quantities(first: str, second: str) -> bool:
    """Return whether two names surely mean different things.

    "Temp" and "RH" are different. So are "Air temp" and "Soil temp", because their media (air, soil
    or water) differ. "Temp" and an unknown name are not surely different.
    """
    first_media = _MEDIA.intersection(headers.words(first))
    second_media = _MEDIA.intersection(headers.words(second))
    differ_in_quantity = _conflict(quantities_named(first), quantities_named(second))
    return differ_in_quantity or _conflict(first_media, second_media)


def _conflict(first: set[str], second: set[str]) -> bool:
    """Return whether both sets have members, and none in common."""
    return bool(first and second) and first.isdisjoint(second)


def names_only_a_quantity(text: str) -> bool:
    """Return whether a name is just a quantity, as "Battery 2026" is and "Wind farm" is not."""
    words = [
        word
        for word in headers.unbracketed_words(text)
        if not _FILLER_WORD.fullmatch(word) and not headers.is_unit(word)
    ]
    return bool(words) and all(map(quantities_named, words))
