"""Compares the units that logs state, so that readings in different units are not pooled.

A *role* is what a column of numbers is read as: "value" (the readings) or "truth".
"""

import re
from collections.abc import Iterator
from itertools import combinations

from fieldbit.logs.layout.detect import NUMBER_COLUMN_NAMES
from fieldbit.logs.layout.sensor_ids import UNKNOWN_SENSOR
from fieldbit.logs.table_reader import TableReader
from fieldbit.tabular import headers
from fieldbit.tabular.chunks import padded
from fieldbit_codegen.common.errors import UserError

# Each unit has a pattern for its spellings, as lower-case words with spaces between them.
_DEGREES = r"(?:deg(?:rees?)? ?)?"
# These count wherever they stand in a column's name, as in "temp_degC_mean".
_DISTINCTIVE_UNITS = {
    "°C": rf"{_DEGREES}(?:c|celsius)",
    "°F": rf"{_DEGREES}(?:f|fahrenheit)",
    "K": rf"{_DEGREES}(?:k|kelvin)",
    "hPa": r"hpa|mbar",
    **{unit: unit.lower() for unit in ("Pa", "kPa", "inHg", "mmHg", "psi", "ppm", "ppb")},
}
# The others may mean something else, so they must fill a cell or a pair of brackets, as in "(mm)".
_ALL_UNITS = _DISTINCTIVE_UNITS | {
    "%": r"percent(?: r[hf])?|rh percent|pct",
    "m³/m³": r"c?m ?3 c?m ?3",
    "inches": r"inch(?:es)?",
    **{unit: unit.lower() for unit in ("V", "mV", "m", "cm", "mm", "ft")},
}
_BRACKETED_TEXT = re.compile(r"[(\[]([^)\]]*)")
_UNIT_COLUMN_NAME = re.compile(r"(?i)units?")


def check_same_units(readers: list[TableReader], role: str, name: str) -> None:
    """Raise UserError if the logs state two different units for one quantity.

    `role` is "value" or "truth", and `name` is what the user calls that quantity.
    """
    # Each place that states a unit gives a set of possible units, like {"°C"}. For each such set,
    # remember the name of the first table that has it.
    table_by_units: dict[frozenset[str], str] = {}
    for reader in readers:
        for units in filter(None, _stated_units(reader, role, name)):
            table_by_units.setdefault(frozenset(units), reader.table.name)
    for units_a, units_b in combinations(table_by_units, 2):
        if units_a.isdisjoint(units_b):
            raise UserError(
                f"{name!r} is in {min(units_a)} in {table_by_units[units_a]} but "
                f"{min(units_b)} in {table_by_units[units_b]}; convert the logs to one unit."
            )


def _stated_units(reader: TableReader, role: str, name: str) -> Iterator[set[str]]:
    """Yield a set of possible units for each place where the table may state the role's unit.

    A unit may be stated in the header, in a column of units, or after each number. A set is empty
    if its place has no known unit. `name` is what the user calls the quantity.
    """
    table = reader.table
    for mapping in reader.used_mappings:
        column = mapping.column(role)
        if column is None:
            continue
        yield _units_in_header(reader, column, name)
        # In a column called "Unit", C and F may be the names of apartments or devices. So a single
        # letter counts as a unit only if the numbers' column has a general name like "value".
        has_general_name = (
            headers.first_matching([table.header[column]], NUMBER_COLUMN_NAMES) is not None
        )
        # `constants` has each sensor's text in each column that must not change, such as "Unit". If
        # the table has a row for each quantity, `key.quantity` says whose text it is.
        for key, cell in reader.constants.items():
            is_unit_column = _UNIT_COLUMN_NAME.fullmatch(table.header[key.column])
            if (
                is_unit_column
                and key.quantity == mapping.quantity
                and (has_general_name or len(cell) > 1)
            ):
                yield _units_spelt(cell, _ALL_UNITS)
    for text in reader.cell_units[role]:  # such as the "mV" of "950 mV"
        yield _units_spelt(text, _ALL_UNITS)


def _units_in_header(reader: TableReader, column: int, name: str) -> set[str]:
    """Return the units in a column's name and in the rows just below it.

    `name` is what the user calls the quantity, and its words are not taken for units. Nor is a
    sensor's id: with a sensor called C, "Temp C" states no unit.
    """
    column_name = reader.table.header[column]
    words = set(headers.words(column_name)) - set(headers.words(name))
    phrases = _BRACKETED_TEXT.findall(column_name)
    phrases += [padded(row, column + 1)[column] for row in reader.table.below_header]
    units = set()
    # A loose word counts only if it is a distinctive unit, like "degC". A unit like "m" may mean
    # something else, so it must fill a pair of brackets or a cell.
    for texts, spellings in ((words, _DISTINCTIVE_UNITS), (phrases, _ALL_UNITS)):
        for text in texts:
            if reader.request.sensor_ids.lookup(text) == UNKNOWN_SENSOR:
                units |= _units_spelt(text, spellings)
    return units


def _units_spelt(text: str, spellings: dict[str, str]) -> set[str]:
    """Return the units of which the whole text is a spelling.

    `spellings` has a regular expression for each unit.
    """
    words = " ".join(headers.words(text.replace("%", " percent ")))
    return {unit for unit, pattern in spellings.items() if re.fullmatch(pattern, words)}
