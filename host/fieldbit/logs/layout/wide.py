"""Recognises a wide table, which has a column for each sensor: "S1", or "S1 Temperature".

A *role* is what a column of numbers is read as: "value" (the readings) or "truth". A `sensor` is a
position in sensors.csv. A *short id*, such as 7 or B, may appear in a name by chance. A *label* is
a text outside the rows: the name of the sheet, file or folder, or a title above the header.
GENERIC_FORMAT is that of a table from no known logger.
"""

import re
import shlex
from collections import Counter
from typing import NamedTuple

from fieldbit.logs.layout.quantities import (
    HOUSEKEEPING_QUANTITIES,
    are_different_quantities,
    names_only_a_quantity,
    quantities_named,
)
from fieldbit.logs.layout.sensor_ids import is_short_id
from fieldbit.logs.layout.sensor_labels import find_labels
from fieldbit.logs.layout.sensor_source import SensorFinder
from fieldbit.tabular import headers
from fieldbit.tabular.chunks import Row
from fieldbit.tabular.logger_formats import GENERIC_FORMAT
from fieldbit.tabular.sources import MatchLevel, UnusableFile
from fieldbit.tabular.table import Table

# The columns that could hold each sensor's numbers in each role.
_ColumnsBySensorAndRole = dict[tuple[int, str], list[int]]

# A word in brackets that may be part of a unit: those of "(m3/m3)", "(g/l)" or "(W/m2)".
_UNIT_PART = re.compile(r"[mlgw]|\w?m?\d+")


class _SensorColumn(NamedTuple):
    """The sensor in a column's name, and the other words of that name."""

    sensor: int
    other_words: tuple[str, ...]


class WideLayoutFinder:
    """Finds each sensor's columns in one table.

    `quantities` has the user's name for each role, as in {"value": "Temp"}. `_quantity_label` is
    the label that says which quantity the whole table holds, such as a sheet called "Humidity", or
    "".
    """

    def __init__(self, sensor_finder: SensorFinder, quantities: dict[str, str]) -> None:
        self.sensor_finder = sensor_finder
        self.quantities = quantities
        self.table = sensor_finder.table
        self.sensor_ids = sensor_finder.sensor_ids
        self._quantity_label = _quantity_label(self.table)

    def find(
        self, matches: dict[str, list[int]], time_columns: list[int]
    ) -> dict[int, dict[str, int]]:
        """Return each sensor's column for each role, or {} if the table is not wide.

        `matches` has the columns that match each role's name. Raise UserError if a sensor has
        several columns for one role.
        """
        header = self._full_header(time_columns)
        sensor_columns = self._sensor_columns(header)
        if any(
            self._is_plain_column(role, matches[role], header, sensor_columns) for role in matches
        ):
            return {}
        candidates = self._assign_roles(header, sensor_columns)
        sensors = {sensor for sensor, _ in candidates}
        # A single column may name a sensor by chance, as "Temp 2" does.
        if not sensors or (len(sensors) == 1 and any(matches.values())):
            return {}
        if self._are_channels(sensors, sensor_columns):
            return {}
        if self.sensor_finder.has_sensor_column([*time_columns, *sensor_columns]):
            return {}

        columns_by_sensor: dict[int, dict[str, int]] = {}
        for (sensor, role), columns in candidates.items():
            if len(columns) > 1:
                series = f"{self.quantities[role]!r} of {self.sensor_ids.ids[sensor]!r}"
                raise self.table.ambiguity_error(f"{series} could be column", columns, f"--{role}")
            columns_by_sensor.setdefault(sensor, {})[role] = columns[0]
        return columns_by_sensor

    def _full_header(self, time_columns: list[int]) -> Row:
        """Return the header, with "" for the time columns.

        If names repeat, as "Temp" does under "S1" and under "S2", each name is joined to the cell
        above it. `header_variants[1]` has those joined names.
        """
        table = self.table
        header = table.header_without(time_columns)
        names = list(filter(None, header))
        has_repeats = len(set(names)) < len(names)
        if has_repeats and table.format is GENERIC_FORMAT and len(table.header_variants) > 1:
            pairs = zip(header, table.header_variants[1], strict=True)
            return [joined_name if name else "" for name, joined_name in pairs]
        return header

    def _sensor_columns(self, header: Row) -> dict[int, _SensorColumn]:
        """Return the columns whose names contain the id of exactly one sensor."""
        sensor_columns = {}
        for column, name in enumerate(header):
            sensors = self.sensor_ids.in_header(name)
            if len(sensors) > 1:  # as in "1 Temp (probe 2)"
                sensors = self.sensor_ids.in_header(" ".join(headers.unbracketed_words(name)))
            if len(sensors) == 1:
                sensor, other_words = sensors.popitem()
                sensor_columns[column] = _SensorColumn(sensor, tuple(other_words))
        return sensor_columns

    def _is_plain_column(
        self, role: str, matches: list[int], header: Row, sensor_columns: dict[int, _SensorColumn]
    ) -> bool:
        """Return whether the role's option picks an ordinary column, so the table is not wide.

        `matches` are the columns that the option matches. The option picks an ordinary column if it
        is a column number, or matches a column that names no sensor. It also does if it matches a
        single column, and either is that column's full name or the table is in a known logger's
        format.
        """
        name = self.quantities[role]
        if is_column_number(name) or any(column not in sensor_columns for column in matches):
            return True
        if len(matches) != 1:
            return False
        is_full_name = headers.words(header[matches[0]]) == headers.words(name)
        return is_full_name or self.table.format is not GENERIC_FORMAT

    def _are_channels(self, sensors: set[int], sensor_columns: dict[int, _SensorColumn]) -> bool:
        """Return whether the table is one logger's, whose columns are named like sensors by chance.

        "Temp 1" and "Temp 2" in "logger_7.csv" are the channels (inputs) of logger 7, and not the
        sensors 1 and 2.
        """
        table = self.table
        ids = {self.sensor_ids.ids[sensor] for sensor in sensors}
        are_short = all(map(is_short_id, ids))
        if self.sensor_finder.sensor_from_option(has_id_column=not are_short) is not None:
            return True
        if not are_short:
            return False
        labels = [label for label in find_labels(table, self.sensor_ids) if len(label.ids) == 1]
        # A label names the logger if it clearly has an id, or has an id that no column has. A weak
        # label has only a short id, with no word like "logger" before it.
        if any(not label.is_weak or not label.ids <= ids for label in labels):
            return True
        # Columns called just "1" and "2" are sensors. Names like "Temp 1" are channels if there is
        # a weak label, or if the format is a known logger's.
        has_more_than_ids = any(len(headers.words(table.header[c])) > 1 for c in sensor_columns)
        return has_more_than_ids and (bool(labels) or table.format is not GENERIC_FORMAT)

    def _assign_roles(
        self, header: Row, sensor_columns: dict[int, _SensorColumn]
    ) -> _ColumnsBySensorAndRole:
        """Return the columns that could serve each sensor in each role.

        A column like "S1 Temp" names its quantity. Columns like "S1" or "S1 (°C)" have the role
        of the whole table, unless other columns name that role's quantity.
        """
        table_role = self._table_role()
        default_role = table_role or "value"
        has_several_sensors = len({sensor for sensor, _ in sensor_columns.values()}) > 1
        # How many columns have the same words beside their ids.
        wording_counts = Counter(other_words for _, other_words in sensor_columns.values())
        # The columns that name their quantity, and the columns that have only an id and a unit.
        named: _ColumnsBySensorAndRole = {}
        unnamed: _ColumnsBySensorAndRole = {}
        for column, (sensor, other_words) in sensor_columns.items():
            outside, inside = _split_by_brackets(header[column], other_words)
            if role := self._role_named(" ".join(outside or inside)):
                named.setdefault((sensor, role), []).append(column)
                continue
            # In brackets, words that only this column has describe its place: "S1 (barn)".
            if has_several_sensors and wording_counts[other_words] == 1:
                inside = []
            if _has_only_units(header[column], outside, inside, self.quantities[default_role]):
                unnamed.setdefault((sensor, default_role), []).append(column)

        # All the columns hold the quantity that the table is named after, which was not asked for.
        if table_role is None and unnamed and not named:
            option = self.table.option_hint(f"--value {shlex.quote(self._quantity_label)}")
            reason = f"is named after another quantity than {self.quantities['value']!r}"
            raise UnusableFile(
                self.table.name, reason, f"; to read it, give {option}", MatchLevel.TABLE
            )
        if table_role is None or any(role == table_role for _, role in named):
            return named
        return named | unnamed

    def _role_named(self, text: str) -> str | None:
        """Return the first role whose quantity matches the text, or None."""
        roles = (role for role, name in self.quantities.items() if headers.matching([text], name))
        return next(roles, None)

    def _table_role(self) -> str | None:
        """Return the role of the columns that name only a sensor, such as "S1".

        They hold the value, unless the sheet, file, title or folder is named after another
        quantity. Return None if that quantity is neither the value nor the truth.
        """
        table = self.table
        for label in (table.sheet, table.file.path.stem, *map(" ".join, table.titles)):
            roles = [role for role, name in self.quantities.items() if _has_phrase(label, name)]
            if len(roles) == 1:
                return roles[0]
        label = self._quantity_label
        if not label:
            return "value"
        for role, name in self.quantities.items():
            if quantities_named(name) and not are_different_quantities(name, label):
                return role
        # Housekeeping is what a logger reports about itself, such as its battery's voltage.
        is_housekeeping = quantities_named(label) <= HOUSEKEEPING_QUANTITIES
        if is_housekeeping or are_different_quantities(self.quantities["value"], label):
            return None
        return "value"


def is_column_number(name: str) -> bool:
    """Return whether an option gives a column by its number, like 3 or #3."""
    return name.lstrip("#").isdigit()


def _has_phrase(text: str, phrase: str) -> bool:
    """Return whether the words of the phrase occur together in the text."""
    return f" {' '.join(headers.words(phrase))} " in f" {' '.join(headers.words(text))} "


def _split_by_brackets(name: str, words: tuple[str, ...]) -> tuple[list[str], list[str]]:
    """Return those of the words that are outside the brackets of a name, and those inside."""
    unbracketed = set(headers.unbracketed_words(name))
    unbracketed |= {f"deg{word}" for word in unbracketed}  # `in_header` writes "°C" as "degc"
    outside = [word for word in words if word in unbracketed]
    inside = [word for word in words if word not in unbracketed]
    return outside, inside


def _has_only_units(name: str, outside: list[str], inside: list[str], quantity: str) -> bool:
    """Return whether the words outside and inside a name's brackets are units of that quantity.

    `name` is the column's whole name. A "%" is not among the words, so it is checked in `name`.
    """
    if "%" in name and "temp" in quantity.casefold():
        return False
    if not all(headers.is_unit(word, quantity) for word in outside):
        return False
    return all(headers.is_unit(word, quantity) or _UNIT_PART.fullmatch(word) for word in inside)


def _quantity_label(table: Table) -> str:
    """Return the label that says which quantity the whole table holds, or "" if none does.

    Only the most specific label with a known quantity is considered. It does not count if it has
    other words too, as "Wind farm" has.
    """
    labels = [table.sheet, table.file.path.stem, *(" ".join(row).strip() for row in table.titles)]
    # A file that the user named may lie in a project's folder, which could be called anything.
    if not table.file.is_named_by_user:
        labels.append(table.file.path.parent.name)
    label = next(filter(quantities_named, labels), "")
    return label if names_only_a_quantity(label) else ""
