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
    the label that says which quantity the whole table holds, such as a sheet's name "Humidity". It
    is "" if there is no such label.

    `sensor_columns` maps a column's index to the sensor in its name and the name's other words: "S1
    Temp" has the sensor S1 and ("temp",).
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
        """Return {sensor: {role: column}}, or {} if the table is not wide.

        `matches` has, for each role, the columns that match the user's name for it. Raise UserError
        if a sensor has several columns for one role.
        """
        header = self._full_header(time_columns)
        sensor_columns = self._sensor_columns(header)
        if any(
            self._is_plain_column(role, matches[role], header, sensor_columns) for role in matches
        ):
            return {}
        candidates = self._assign_roles(header, sensor_columns)  # {(sensor, role): columns}
        sensors = {sensor for sensor, _ in candidates}
        # If the user's name matches a column, one sensor is too little evidence: "Temp 2" may
        # contain an id by chance.
        if not sensors or (len(sensors) == 1 and any(matches.values())):
            return {}
        # "Temp 1" and "Temp 2" may be the inputs of one logger, and not two sensors.
        if self._are_logger_inputs(sensors, sensor_columns):
            return {}
        # A wide table has no column of ids.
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

        Names may repeat, as "Temp" does in the row under "S1" and "S2". Each name is then joined to
        the cell above it, as in "S1 Temp". The table has those joined names in
        `header_variants[1]`.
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
            words_by_sensor = self.sensor_ids.in_header(name)
            if len(words_by_sensor) > 1:  # as in "1 Temp (probe 2)": try again without the brackets
                words_by_sensor = self.sensor_ids.in_header(
                    " ".join(headers.unbracketed_words(name))
                )
            if len(words_by_sensor) == 1:
                sensor, other_words = words_by_sensor.popitem()
                sensor_columns[column] = _SensorColumn(sensor, tuple(other_words))
        return sensor_columns

    def _is_plain_column(
        self, role: str, matches: list[int], header: Row, sensor_columns: dict[int, _SensorColumn]
    ) -> bool:
        """Return whether `--value` or `--truth` picks one ordinary column, as in a long table.

        If so, the table is not wide. `matches` are the columns that the role's option matches.
        """
        name = self.quantities[role]
        if is_column_number(name) or any(column not in sensor_columns for column in matches):
            return True
        if len(matches) != 1:
            return False
        # The only match has an id in its name. It is still ordinary if the user typed that whole
        # name, like `--value "Temp 2"`, or if the table is in a known logger's format.
        is_full_name = headers.words(header[matches[0]]) == headers.words(name)
        return is_full_name or self.table.format is not GENERIC_FORMAT

    def _are_logger_inputs(
        self, sensors: set[int], sensor_columns: dict[int, _SensorColumn]
    ) -> bool:
        """Return whether the columns are one logger's inputs, which look like sensors by chance.

        "Temp 1" and "Temp 2" in "logger_7.csv" are inputs of logger 7, and not the sensors 1 and 2.
        `sensors` are those that the columns seem to name.
        """
        table = self.table
        ids = {self.sensor_ids.ids[sensor] for sensor in sensors}
        are_short = all(map(is_short_id, ids))
        # `--station` may give the whole table to one sensor. A bare `--station ID` does so only if
        # the columns' ids are short.
        if self.sensor_finder.sensor_from_option(has_id_column=not are_short) is not None:
            return True
        if not are_short:
            return False
        labels = [label for label in find_labels(table, self.sensor_ids) if len(label.ids) == 1]
        # A weak label has only a short id, with no word like "logger" before it. The table is one
        # logger's if a label is not weak, or if it has an id that no column has.
        if any(not label.is_weak or not label.ids <= ids for label in labels):
            return True
        # Columns called just "1" and "2" are sensors. Names like "Temp 1" are inputs if there is
        # a weak label, or if the format is a known logger's.
        has_more_than_ids = any(len(headers.words(table.header[c])) > 1 for c in sensor_columns)
        return has_more_than_ids and (bool(labels) or table.format is not GENERIC_FORMAT)

    def _assign_roles(
        self, header: Row, sensor_columns: dict[int, _SensorColumn]
    ) -> _ColumnsBySensorAndRole:
        """Return the columns that could serve each sensor in each role.

        A *named* column, like "S1 Temp", says which quantity it holds. An *unnamed* column, like
        "S1" or "S1 (°C)", takes the role of the whole table. Unnamed columns are not used if a
        named column already has that role. Raise UnusableFile if the whole table holds a quantity
        that was not asked for.
        """
        table_role = self._table_role()  # None if the table is named after an unwanted quantity
        default_role = table_role or "value"
        has_several_sensors = len({sensor for sensor, _ in sensor_columns.values()}) > 1
        # How many columns have the same words beside their ids.
        wording_counts = Counter(other_words for _, other_words in sensor_columns.values())
        named: _ColumnsBySensorAndRole = {}
        unnamed: _ColumnsBySensorAndRole = {}
        for column, (sensor, other_words) in sensor_columns.items():
            # The words outside and inside the brackets of the column's name.
            outside, inside = _split_by_brackets(header[column], other_words)
            if role := self._role_named(" ".join(outside or inside)):
                named.setdefault((sensor, role), []).append(column)
                continue
            # Ignore words in brackets that no other column has. They describe a place, as in "S1
            # (barn)", and not a quantity.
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
        """Return the role of the columns that name only a sensor, such as "S1".

        They hold the value, unless the sheet, file, title or folder is named after another
        quantity. Return None if that quantity is neither the value nor the truth.
        """
        table = self.table
        # First look for the user's own name for a role, like "Temp" in "Temp 2026.csv".
        for label in (table.sheet, table.file.path.stem, *map(" ".join, table.titles)):
            roles = [role for role, name in self.quantities.items() if _has_phrase(label, name)]
            if len(roles) == 1:
                return roles[0]
        # Then compare known quantities, so that `--truth RH` fits "Humidity.csv".
        label = self._quantity_label
        if not label:
            return "value"
        for role, name in self.quantities.items():
            if quantities_named(name) and not are_different_quantities(name, label):
                return role
        # No role fits. The table may still hold the value under a name that is not known here, but
        # not if it holds housekeeping: a logger's report on itself, like its battery.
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
    """Sort `words` by whether they stand outside or inside the brackets of a column's name.

    For the name "S1 Temp (avg)", the words ("temp", "avg") give ["temp"] and ["avg"].
    """
    unbracketed = set(headers.unbracketed_words(name))
    # "°C" appears as "degc" in `words`, but as "c" in `unbracketed`.
    unbracketed |= {f"deg{word}" for word in unbracketed}
    outside = [word for word in words if word in unbracketed]
    inside = [word for word in words if word not in unbracketed]
    return outside, inside


def _has_only_units(name: str, outside: list[str], inside: list[str], quantity: str) -> bool:
    """Return whether a column's name has nothing beside its id but units of that quantity.

    `outside` and `inside` are the other words of `name`, outside and inside its brackets. For a
    temperature, "S1 (°C)" gives True, and "S1 battery" and "S1 (%)" give False.
    """
    if "%" in name and "temp" in quantity.casefold():  # "%" is no word, so look in `name`
        return False
    if not all(headers.is_unit(word, quantity) for word in outside):
        return False
    # In brackets, the pieces of a unit like "(W/m2)" are accepted too.
    return all(headers.is_unit(word, quantity) or _UNIT_PART.fullmatch(word) for word in inside)


def _quantity_label(table: Table) -> str:
    """Return the label that says which quantity the whole table holds, or "" if none does.

    A sheet called "Humidity" is such a label. Only the first label that mentions a known quantity
    is considered, in the order of sheet, file, titles and folder. It must name nothing else, so
    "Wind farm" gives "".
    """
    labels = [table.sheet, table.file.path.stem, *(" ".join(row).strip() for row in table.titles)]
    # A file that the user named may lie in a project's folder, which could be called anything.
    if not table.file.is_named_by_user:
        labels.append(table.file.path.parent.name)
    label = next(filter(quantities_named, labels), "")
    return label if names_only_a_quantity(label) else ""
