"""The few quantities that loggers commonly write, so that one is not taken for another."""

import re

from fieldbit.tabular import headers

_KINDS = {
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
HOUSEKEEPING = {"battery", "signal"}  # never what a value under an unknown name stands for
_MEDIA = {"air", "soil", "water"}
_FILLER = re.compile(
    r"\d+(?:[cm]?m)?|air|soil|water|relative|speed|level|data|logs?|export|values|readings|all|hourly"
)


def kinds_in(text: str) -> set[str]:
    words = headers.words(text)
    return {kind for kind, names in _KINDS.items() for word in words if re.fullmatch(names, word)}


def differ(first: str, second: str) -> bool:
    """Whether the names are surely of different things, as air and soil temperature are."""
    media = [_MEDIA.intersection(headers.words(text)) for text in (first, second)]
    pairs = (kinds_in(first), kinds_in(second)), media
    return any(a and b and not a & b for a, b in pairs)


def is_only_a_quantity(text: str) -> bool:
    """As "Battery 2026" is, and "Wind farm" is not."""
    rest = [
        w for w in headers.bare(text) if not _FILLER.fullmatch(w) and not headers.is_unit(w, "")
    ]
    return bool(rest) and all(map(kinds_in, rest))
