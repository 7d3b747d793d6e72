"""The units that logs state, so that readings in different ones are not pooled."""

import re
from collections.abc import Iterator
from itertools import combinations

from fieldbit.logs.layout.sensor_ids import UNKNOWN
from fieldbit.logs.table_reader import Gatherer
from fieldbit.tabular import headers
from fieldbit.tabular.chunks import padded
from fieldbit_codegen.common.errors import UserError

_DEGREES = r"(?:deg(?:rees?)? ?)?"
# These count wherever they stand in a column's name.
_WORDS = {
    "°C": rf"{_DEGREES}(?:c|celsius)",
    "°F": rf"{_DEGREES}(?:f|fahrenheit)",
    "K": rf"{_DEGREES}(?:k|kelvin)",
    "hPa": r"hpa|mbar",
    **{unit: unit.lower() for unit in ("Pa", "kPa", "inHg", "mmHg", "psi", "ppm", "ppb")},
}
# These may mean something else, unless they fill a cell or a pair of brackets.
_WHOLE = _WORDS | {
    "%": r"percent(?: r[hf])?|rh percent|pct",
    "m³/m³": r"c?m ?3 c?m ?3",
    "inches": r"inch(?:es)?",
    **{unit: unit.lower() for unit in ("V", "mV", "m", "cm", "mm", "ft")},
}


def refuse_mixed_units(gatherers: list[Gatherer], role: str, name: str) -> None:
    """`role` is "value" or "truth", and `name` is what the user calls it."""
    places: dict[frozenset[str], str] = {}
    for one in gatherers:
        for units in filter(None, _stated(one, role, name)):
            places.setdefault(frozenset(units), one.table.name)
    for first, second in combinations(places, 2):
        if not first & second:
            both = " but ".join(f"{min(units)} in {places[units]}" for units in (first, second))
            raise UserError(f"{name!r} is in {both}; convert the logs to one unit.")


def _stated(gatherer: Gatherer, role: str, name: str) -> Iterator[set[str]]:
    """What each of its columns may be in, by its name, the rows below that, or its cells."""
    table, stations = gatherer.table, gatherer.request.stations
    own = [one for one in gatherer.used if getattr(one, role) is not None]
    for series in own:
        title = table.header[column := getattr(series, role)]
        words = set(headers.words(title)) - set(headers.words(name))
        wholes = re.findall(r"[(\[]([^)\]]*)", title)
        wholes += [padded(row, column + 1)[column] for row in table.below_header]
        yield {
            unit
            for texts, known in ((words, _WORDS), (wholes, _WHOLE))
            for text in texts
            for unit in _named(text, known)
            if stations.named(text) == UNKNOWN
        }
        # Beside a named quantity, a column "Unit" with C and F may tell flats or devices apart.
        is_plain = headers.first_of([title], ("value", "reading")) is not None
        for (other, _, quantity), text in gatherer.constants.items():
            is_unit = re.fullmatch(r"(?i)units?", table.header[other])
            if is_unit and quantity == series.quantity and (is_plain or len(text) > 1):
                yield _named(text, _WHOLE)
    for text in gatherer.suffixes.get(role, ()):
        yield _named(text, _WHOLE)


def _named(text: str, known: dict[str, str]) -> set[str]:
    plain = " ".join(headers.words(text.replace("%", " percent ")))
    return {unit for unit, pattern in known.items() if re.fullmatch(pattern, plain)}
