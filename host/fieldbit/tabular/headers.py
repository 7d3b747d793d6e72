"""Finds columns by name, whatever their letter case, spacing and units."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from functools import lru_cache

from fieldbit_codegen.errors import UserError

_BRACKETS = re.compile(r"\(.*?\)|\[.*?\]")
_UNIT = re.compile(
    r"in|deg\w*|[cfkm]|celsius|fahrenheit|kelvin|pct|percent|rh|[hk]?pa|m?bar|[kcm]m|m?v|pp[mb]"
    r"|m?s|sec\w*|utc|gmt|local|wgs|wgs84|dd|\d+"
)
STATION = (
    *("id", "sensor", "sensor id", "station", "station id", "station no", "stn", "stn no"),
    *("stn id", "site", "site id", "device", "device id", "node", "logger", "code", "name"),
    *("sensor name", "station name", "stn name", "site name", "location"),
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
    return words(_BRACKETS.sub(" ", text))


def matching(header: Sequence[str], name: str) -> list[int]:
    """The columns that match `name` most strictly: as written, bar brackets, or bar a unit."""
    wanted = words(name)
    if not wanted:
        return [i for i, cell in enumerate(header) if cell and cell == name.strip()]

    def with_unit(cell: str) -> bool:
        found = bare(cell)
        return found[: len(wanted)] == wanted and all(map(_UNIT.fullmatch, found[len(wanted) :]))

    for same in (
        lambda cell: cell == name,
        lambda cell: words(cell) == wanted,
        lambda cell: "".join(bare(cell)) == "".join(wanted),
        with_unit,
    ):
        if found := [index for index, cell in enumerate(header) if same(cell)]:
            return found
    return []


def first_of(header: Sequence[str], names: Iterable[str]) -> int | None:
    """The column that has the earliest of `names`."""
    return next((found[0] for name in names if (found := matching(header, name))), None)


def only(header: Sequence[str], name: str, place: str) -> int | None:
    """The column that the user named, which must not be in doubt."""
    found = matching(header, name)
    if len(found) > 1:
        options = " and ".join(repr(header[index]) for index in found)
        raise UserError(
            f"{place}: {name!r} matches the columns {options}; give the whole header, or "
            "rename one."
        )
    return found[0] if found else None
