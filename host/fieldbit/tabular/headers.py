"""Finds columns by name, whatever their letter case, spacing and units."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from functools import lru_cache

_BRACKETS = re.compile(r"\(.*?\)|\[.*?\]")
_UNIT = re.compile(
    r"deg\w*|[cfk]|celsius|fahrenheit|kelvin|pct|percent|[hk]?pa|m?bar|[kcm]m|mv|pp[mb]|[μu]g|m3"
)
# Or else the name of another quantity, or what tells one column from another.
_MAYBE_UNIT = re.compile(r"in|[msv]|\d+|ms|sec\w*|utc|gmt|local|wgs|wgs84|dd")
_SUMMARIES = {"max", "min", "maximum", "minimum", "std", "sd"}
_HUMID = re.compile(r"hum|moist|damp|feucht|^rh$")
# Columns that may tell one station's series apart.
LAYER = re.compile(r"(?i)(?:depth|height|level|channel|port|probe)(?:[\W_].*)?")
STATION = (
    *("id", "sensor", "sensor id", "station", "station id", "station no", "stn", "stn no"),
    *("stn id", "site", "site id", "device", "device id", "node", "logger", "code", "name"),
    *(
        "sensor name",
        "station name",
        "stn name",
        "site name",
        "location",
        "site no",
        "station number",
    ),
    *("logger id", "node id", "mote id", "site code", "station code", "entity id"),
)


def words(text: str) -> list[str]:
    """Lower-case runs of letters and digits."""
    return list(_words(text))


@lru_cache(maxsize=4096)  # finding a header asks about the same few cells thousands of times
def _words(text: str) -> tuple[str, ...]:
    plain = unicodedata.normalize("NFKC", text.replace("º", "°")).casefold()
    return tuple(re.findall(r"[^\W_]+", plain))


def bare(text: str) -> list[str]:
    """The words of a header outside its brackets."""
    return list(_bare(text))


@lru_cache(maxsize=4096)
def _bare(text: str) -> tuple[str, ...]:
    return _words(_BRACKETS.sub(" ", text))


def is_unit(word: str, of: str) -> bool:
    """Whether a word is surely a unit that the quantity could have. RH is a quantity too."""
    if word in ("rh", "pct", "percent"):
        return bool(_HUMID.search(of.casefold())) or (word != "rh" and "temp" not in of.casefold())
    return bool(_UNIT.fullmatch(word))


def matching(header: Sequence[str], name: str) -> list[int]:
    """The columns that match `name` most strictly: as written, bar brackets, or bar a unit."""
    wanted = _words(name)
    if not wanted:
        return [i for i, cell in enumerate(header) if cell and cell == name.strip()]
    for same in (
        lambda cell: cell == name,
        lambda cell: _words(cell) == wanted,
        lambda cell: "".join(_bare(cell)) == "".join(wanted),
    ):
        if found := [index for index, cell in enumerate(header) if same(cell)]:
            # "Temp (max)" beside "Temp avg" is a choice.
            if _SUMMARIES & set(_words(header[found[0]])) - set(wanted):
                return [
                    i
                    for i, cell in enumerate(header)
                    if i in found or _bare(cell)[: len(wanted)] == wanted
                ]
            return found
    size = len(wanted)
    tails = {i: _bare(cell)[size:] for i, cell in enumerate(header) if _bare(cell)[:size] == wanted}
    found = [
        index
        for index, tail in tails.items()
        if all(is_unit(word, name) or _MAYBE_UNIT.fullmatch(word) for word in tail)
    ]
    # "Temp In" beside "Temp Out" is a choice.
    if len(found) == 1 and tails[found[0]] == ("in",):
        return list(tails)
    return found


def first_of(header: Sequence[str], names: Iterable[str]) -> int | None:
    """The column that has the earliest of `names`."""
    return next((found[0] for name in names if (found := matching(header, name))), None)
