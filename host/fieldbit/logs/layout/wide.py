"""Recognises a wide table, which has a column for each sensor: "S1", or "S1 Temperature"."""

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

# A column's role is "value" or "truth", after the option that names its quantity.
# These are the columns that could serve, by sensor and role.
_ColumnsBySensorAndRole = dict[tuple[int, str], list[int]]

# A word in brackets that may be part of a unit: those of "(m3/m3)", "(g/l)" or "(W/m2)".
_UNIT_PART = re.compile(r"[mlgw]|\w?m?\d+")


class _SensorColumn(NamedTuple):
    """The sensor in a column's name, and the other words of that name."""

    sensor: int
    other_words: tuple[str, ...]


class WideLayoutFinder:
    """Finds each sensor's columns in one table. `quantities` has the user's name for each role."""

    def __init__(self, sensor_finder: SensorFinder, quantities: dict[str, str]) -> None:
        self.sensor_finder = sensor_finder
        self.quantities = quantities
        self.table = sensor_finder.table
        self.sensor_ids = sensor_finder.sensor_ids
        self._quantity_label = _quantity_label(self.table)

    def find(
        self, matches: dict[str, list[int]], time_columns: list[int]
    ) -> dict[int, dict[str, int]]:
        """Return each sensor's column for each role, or nothing if the table is not wide.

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
        # One such column may be chance, as in "Temp 2". Several may be a logger's channels.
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
        """Return the names of all but the time columns, joined to the row above if they repeat."""
        table = self.table
        header = table.header_without(time_columns)
        names = list(filter(None, header))
        has_repeats = len(set(names)) < len(names)
        if has_repeats and table.format is GENERIC_FORMAT and len(table.header_variants) > 1:
            pairs = zip(header, table.header_variants[1], strict=True)
            return [joined_name if name else "" for name, joined_name in pairs]
        return header

    def _sensor_columns(self, header: Row) -> dict[int, _SensorColumn]:
        """Return the columns whose names have exactly one sensor."""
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

        It does if it is a number, names one column in full, or matches a column with no sensor.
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

        "Temp 1" and "Temp 2" in "logger_7.csv" are the channels of 7, and not the sensors 1 and 2.
        """
        table = self.table
        ids = {self.sensor_ids.ids[sensor] for sensor in sensors}
        are_short = all(map(is_short_id, ids))
        if self.sensor_finder.sensor_from_option(has_id_column=not are_short) is not None:
            return True
        if not are_short:
            return False
        labels = [label for label in find_labels(table, self.sensor_ids) if len(label.ids) == 1]
        if any(not label.is_weak or not label.ids <= ids for label in labels):
            return True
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
        wording_counts = Counter(other_words for _, other_words in sensor_columns.values())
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
        """Return the role of the columns that name only a sensor, or None if they have neither.

        They hold the value, unless the sheet, file, title or folder is named after something else.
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
    """Return whether the words outside and inside a name's brackets are units of that quantity."""
    if "%" in name and "temp" in quantity.casefold():
        return False
    if not all(headers.is_unit(word, quantity) for word in outside):
        return False
    return all(headers.is_unit(word, quantity) or _UNIT_PART.fullmatch(word) for word in inside)


def _quantity_label(table: Table) -> str:
    """Return the table's most specific label that has a quantity, or "" if that says more too."""
    labels = [table.sheet, table.file.path.stem, *(" ".join(row).strip() for row in table.titles)]
    # A file that the user named may lie in a project's folder, which could be called anything.
    if not table.file.is_named_by_user:
        labels.append(table.file.path.parent.name)
    label = next(filter(quantities_named, labels), "")
    return label if names_only_a_quantity(label) else ""
