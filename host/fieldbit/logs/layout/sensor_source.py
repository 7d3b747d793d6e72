"""Works out which sensor a table's rows are from, and raises an error if the evidence is weak.

A `sensor` is a position in sensors.csv, or UNKNOWN_SENSOR. These terms recur:

- A *short id*, such as 7 or B, may appear anywhere by chance. Any other id is a *long id*.
- A *lookalike* has the form of an id but is not in sensors.csv, as S11 where there is only an S1.
- A *label* is a place outside the rows that names a sensor, such as a title or the file's name.
- `used_columns` hold times and values. `candidates` are other columns whose names suggest ids.
"""

import re
import shlex
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fieldbit.logs.layout.sensor_ids import UNKNOWN_SENSOR, SensorIds, is_short_id
from fieldbit.logs.layout.sensor_labels import declared_ids, find_labels
from fieldbit.tabular import headers
from fieldbit.tabular.chunks import distinct_texts, factorize
from fieldbit.tabular.options import ReadOptions
from fieldbit.tabular.per_file import matches_file
from fieldbit.tabular.sources import MatchLevel, UnusableFile
from fieldbit.tabular.table import Table
from fieldbit_codegen.common.errors import UserError

_FROM_OPTION = "--station"
# A column with such a name may only number the probes of the logger that the file is named after.
_PROBE_COLUMN_NAMES = ("sensor", "id", "code", "plot")
_SITE_COLUMN_NAME = re.compile("(?i)station|stn|site")
_EXAMPLE_SENSOR = 0  # the sensor whose id an error message shows, when any id will do
_MAX_ROW_NUMBER_DIGITS = 17  # so that it fits in 64 bits
_MAX_ROW_NUMBERS_CHECKED = 1000
_MIN_UNREPEATED_SHARE = 0.9  # of a row counter's distinct numbers
_MAX_LOOKALIKES_CHECKED = 100


class SensorSource(NamedTuple):
    """Where a table's rows get their sensor.

    With only `sensor`, all rows are from that sensor. With only `column`, each row has its id in
    that column. With both, all rows go to `sensor`, and the column must have the same text in all
    rows.
    """

    description: str  # for the user, such as "its folder's name"
    sensor: int = UNKNOWN_SENSOR
    column: int | None = None

    @property
    def is_one_inferred_sensor(self) -> bool:
        """Whether all rows go to one sensor, which the user did not name."""
        return self.sensor != UNKNOWN_SENSOR and self.description != _FROM_OPTION


def station_option(table: Table, sensor_id: str, other: Table | None = None) -> str:
    """Return a `--station FILE=ID` option whose FILE matches this table, and not `other`.

    FILE is the file's bare name if that will do, or else its path.
    """
    path = table.file.path
    names = [path.name, str(path)] if table.file.is_named_by_user else [str(path)]
    if other:
        names = [name for name in names if not matches_file(name, other.file.path, other.sheet)]
    # If the two tables are in the same file, only the name of the sheet tells them apart.
    name = names[0] if names else table.sheet
    return f"--station {shlex.quote(f'{name}={sensor_id}')}"


class SensorFinder:
    """Weighs the evidence on one table's sensor: the options, its columns and its labels.

    Columns are judged on the table's first chunk of rows. A *known* id is one in sensors.csv.

    The result is a SensorSource(description, sensor, column). With only `sensor`, all rows are from
    that sensor. With only `column`, each row has its id there. With both, all rows go to `sensor`,
    and the column is only checked to have the same text throughout.
    """

    def __init__(self, table: Table, sensor_ids: SensorIds, options: ReadOptions) -> None:
        self.table = table
        self.sensor_ids = sensor_ids
        self.options = options

    def find(self, used_columns: Sequence[int], value_column: int | None) -> SensorSource:
        """Return the source of the sensor: the options, or else a column of ids, or else a label.

        `used_columns` hold times and values. Raise UserError if the evidence is weak or conflicts,
        and UnusableFile if the table is from a sensor that is not in sensors.csv.
        """
        table = self.table
        chosen_name = self.options.station_column
        candidates = self._candidate_columns(used_columns)
        if chosen_name:
            id_columns = table.matching(chosen_name)[:1]
        else:
            id_columns = self._with_known_ids(candidates)
        has_long_ids = any(map(self._has_long_id, id_columns))
        id_columns = [c for c in id_columns if not self._is_unrelated_id(c, id_columns)]

        # A bare `--station ID` gives way to a column of ids only if those ids are long.
        sensor = self.sensor_from_option(has_id_column=has_long_ids)
        if sensor is not None:
            # If the table has a column of ids too, that column must have the same id in all rows.
            constant_column = next(iter(id_columns or candidates), None)
            return SensorSource(_FROM_OPTION, sensor, constant_column)
        if chosen_name:
            return self._column_source(table.require_column(chosen_name, "--station-column"))
        if id_columns:
            return self._from_id_columns(id_columns, has_long_ids, value_column)
        # No column has a known id. A column of lookalikes still shows whose the rows are.
        for column in candidates:
            if self._has_lookalikes(column):
                return self._column_source(column)
        if label_source := self._from_labels(value_column):
            # A column like "station" may have some other numbering of the site. Record that column,
            # so that it is checked to have the same text in all rows.
            site_columns = (c for c in candidates if _SITE_COLUMN_NAME.search(table.header[c]))
            return label_source._replace(column=next(site_columns, None))
        return self._without_evidence(used_columns, candidates)

    def has_sensor_column(self, used_columns: Sequence[int]) -> bool:
        """Return whether the user chose a column of ids, or the table has one with known ids."""
        if self.options.station_column:
            return True
        return bool(self.columns_of_ids(used_columns))

    def columns_of_ids(self, used_columns: Sequence[int]) -> list[int]:
        """Return the columns that are named as ids and have known ones, the likeliest first."""
        return self._with_known_ids(self._candidate_columns(used_columns))

    def sensor_from_option(self, has_id_column: bool) -> int | None:
        """Return the sensor that `--station` gives this table, or None if it gives none.

        The first `--station FILE=ID` that fits the table applies. If none fits, a bare `--station
        ID` applies, unless the table has its own column of ids (`has_id_column`). Raise UserError
        for an id that is not in sensors.csv.
        """
        default_sensor = None
        for text in self.options.station:
            pattern, sensor_id = self._split_station_option(text)
            sensor = self.sensor_ids.lookup(sensor_id)
            if sensor == UNKNOWN_SENSOR:
                known_id = self.sensor_ids.ids[_EXAMPLE_SENSOR]
                example = shlex.quote(f"{pattern}={known_id}" if pattern else known_id)
                raise UserError(
                    f"sensors.csv has no {sensor_id!r}; give one that it has, like "
                    f"--station {example}"
                )
            if pattern and matches_file(pattern, self.table.file.path, self.table.sheet):
                return sensor
            if not pattern and not has_id_column:
                default_sensor = sensor
        return default_sensor

    def _split_station_option(self, text: str) -> tuple[str, str]:
        """Return the FILE and the ID in "FILE=ID", or "" and the ID if there is no FILE.

        An id in sensors.csv may itself contain "=", and is then not split.
        """
        if text in self.sensor_ids.ids:
            return "", text
        before, _, after = text.partition("=")
        return (before, after) if after else ("", before)

    def _from_id_columns(
        self, id_columns: list[int], has_long_ids: bool, value_column: int | None
    ) -> SensorSource:
        """Return the first of `id_columns` as the source of each row's sensor.

        `id_columns` have known ids, and `has_long_ids` says whether any of those ids is long. Raise
        UserError if another of the columns, or a label, contradicts the first column.
        """
        table = self.table
        column, *others = id_columns
        if any(not np.array_equal(self._sensors(c), self._sensors(column)) for c in others):
            problem = "the sensor could be in column"
            raise table.ambiguity_error(problem, sorted(id_columns), "--station-column")

        has_probe_name = (
            headers.first_matching([table.header[column]], _PROBE_COLUMN_NAMES) is not None
        )
        if has_probe_name and not has_long_ids:
            # In "logger_7.csv", a column "sensor" with 1 and 2 may only number that logger's
            # probes. So refuse a column that names other sensors than the label does.
            label_source = self._from_labels(value_column, suggested_column=column)
            if label_source and self._known_sensors(column) - {label_source.sensor}:
                reason = (
                    f"{label_source.description} says "
                    f"{self.sensor_ids.ids[label_source.sensor]!r}, "
                    f"but column {table.label(column)} names others"
                )
                raise self._unsure_error(reason, label_source.sensor, column)
        return self._column_source(column)

    def _from_labels(
        self, value_column: int | None, suggested_column: int | None = None
    ) -> SensorSource | None:
        """Return the one sensor that all the labels name, or None if there are no labels.

        Raise an error if the labels disagree, or name only sensors that are not in sensors.csv. The
        error offers `suggested_column` as a column that the user could choose instead.
        """
        labels = find_labels(self.table, self.sensor_ids, value_column)
        if not labels:
            return None
        # A label's `ids` are texts, and include lookalikes.
        common_ids = set.intersection(*(label.ids for label in labels))
        sensor = self.sensor_ids.lookup(*common_ids) if len(common_ids) == 1 else UNKNOWN_SENSOR
        if sensor != UNKNOWN_SENSOR:
            clearest = min(labels, key=lambda label: len(label.ids))
            return SensorSource(clearest.place, sensor)

        # This reads like "its name says 'S1', but its title says 'S2'".
        reason = ", but ".join(map(str, labels))
        sensors = (self.sensor_ids.lookup(text) for label in labels for text in sorted(label.ids))
        known_sensors = [sensor for sensor in sensors if sensor != UNKNOWN_SENSOR]
        if known_sensors:
            raise self._unsure_error(reason, known_sensors[0], suggested_column)
        # The labels have only lookalikes. A sheet, or a file found in a folder, gets an error that
        # lets it be skipped. A file that the user named gets an error that stops the command.
        if self.table.sheet or not self.table.file.is_named_by_user:
            raise self._unlisted_sensor_error(min(labels[0].ids))
        raise self._unsure_error(
            f"{reason}, which is not in sensors.csv", _EXAMPLE_SENSOR, suggested_column
        )

    def _without_evidence(self, used_columns: Sequence[int], candidates: list[int]) -> SensorSource:
        """Return a last-resort source, when no label and no candidate column has a known id.

        The source is the first candidate column, or else the deployment's only sensor. If neither
        will do, raise an error that asks the user for the sensor.
        """
        table = self.table
        free_columns = [column for column in range(len(table.header)) if column not in used_columns]
        id_columns = self._with_known_ids(free_columns)
        long_id_columns = list(filter(self._has_long_id, id_columns))
        # Trust the candidate's name, unless the ids seem to be elsewhere: in a fixed place of the
        # logger's format, or in a column with long ids.
        if candidates and not table.format.sensor_id_pattern and not long_id_columns:
            # Rows with unknown ids will be left out, and the user will be told those ids.
            return self._column_source(candidates[0])
        if len(self.sensor_ids.ids) == 1 and table.file.is_named_by_user:
            return SensorSource("the only sensor", sensor=0)

        reason = "Nothing in it or its name is surely an id"
        # These are ids that the logger's format has in a fixed place, such as a serial number.
        if declared := declared_ids(table):
            if not table.file.is_named_by_user:
                raise self._unlisted_sensor_error(declared[0])
            reason = f"It names {declared[0]!r}, which is not in sensors.csv"
        suggestions = long_id_columns or [c for c in id_columns if not self._is_row_counter(c)]
        raise self._unsure_error(reason, _EXAMPLE_SENSOR, next(iter(suggestions), None))

    def _column_source(self, column: int) -> SensorSource:
        """Return a column of ids as the source.

        If only the first row has an id and the cells below it are empty, all rows go to that
        sensor.
        """
        codes, texts = factorize(self.table.first_chunk.column(column))
        # `texts` are the distinct cells in order of appearance, and `codes` has each row's index in
        # them. So code 0 is the first row's text.
        is_only_in_first_row = (
            len(texts) == 2 and not texts[1] and np.count_nonzero(codes == 0) == 1
        )
        sensor = int(self._sensors(column)[0]) if is_only_in_first_row else UNKNOWN_SENSOR
        return SensorSource(f"column {self.table.label(column)}", sensor, column)

    def _unlisted_sensor_error(self, sensor_id: str) -> UnusableFile:
        """Return the error for a table from a sensor that is not in sensors.csv."""
        option = station_option(self.table, self.sensor_ids.ids[_EXAMPLE_SENSOR])
        reason = f"is from {sensor_id!r}, which is not in sensors.csv"
        advice = f"; add it there, or say whose it is, like {option}"
        return UnusableFile(self.table.name, reason, advice, MatchLevel.VALUES)

    def _unsure_error(self, reason: str, sensor: int, column: int | None) -> UserError:
        """Return an error that asks which sensor the table is from.

        Its examples are `--station` with `sensor`, and `--station-column` with `column` if there is
        one.
        """
        table = self.table
        alternative = "put just the id in the file's name"
        if column is not None:
            option = table.option_hint(f"--station-column {table.column_argument(column)}")
            alternative = f"take column {table.label(column)} with {option}"
        return UserError(
            f"{table.name}: which sensor is this from? {reason[0].upper()}{reason[1:]}. Say it "
            f"like {station_option(table, self.sensor_ids.ids[sensor])} or {alternative}"
        )

    def _candidate_columns(self, used_columns: Sequence[int]) -> list[int]:
        """Return the columns whose names suggest ids, like "station", the likeliest first."""
        header = self.table.header_without(used_columns)
        columns = [
            column
            for name in headers.SENSOR_COLUMN_NAMES
            for column in headers.matching(header, name)
        ]
        # A column called just "id" could be about anything, so it goes last.
        columns.sort(key=lambda column: headers.words(header[column]) == ["id"])
        # A column called "plot" counts only if it has known ids and the usual columns have none.
        if not self._with_known_ids(columns):
            columns += self._with_known_ids(headers.matching(header, "plot"))
        if pattern := self.table.format.sensor_columns:
            # The columns that the logger's format uses for ids, apart from any like "depth".
            in_format = [
                column
                for column, name in enumerate(header)
                if name and re.fullmatch(pattern, name) and not headers.LAYER_COLUMN.fullmatch(name)
            ]
            columns += in_format if len(in_format) == 1 else self._with_known_ids(in_format)
        # Drop repeats, and any "id" column that only counts the rows.
        return [
            column
            for column in dict.fromkeys(columns)
            if not (
                headers.unbracketed_words(header[column])[:1] == ["id"]
                and self._is_row_counter(column)
            )
        ]

    def _is_unrelated_id(self, column: int, id_columns: list[int]) -> bool:
        """Return whether a column called just "id" seems to be about something other than sensors.

        Its numbers, like 1 and 2, may equal short ids by chance. It is taken as unrelated if
        another of `id_columns` is more convincing: that column has long ids, or has known ids in
        more rows.
        """
        if headers.words(self.table.header[column]) != ["id"] or self._has_long_id(column):
            return False
        id_counts = {c: np.count_nonzero(self._sensors(c) != UNKNOWN_SENSOR) for c in id_columns}
        return any(self._has_long_id(c) or id_counts[c] > id_counts[column] for c in id_columns)

    def _is_row_counter(self, column: int) -> bool:
        """Return whether a column counts up or down by one, and seldom repeats a number."""
        # `texts` are the distinct cells in order of appearance. `codes` has each row's index there.
        codes, texts = factorize(self.table.first_chunk.column(column))
        numbers = [
            int(text)
            for text in texts[:_MAX_ROW_NUMBERS_CHECKED]
            if text.isdecimal() and len(text) <= _MAX_ROW_NUMBER_DIGITS
        ]
        if len(numbers) < 2:
            return False
        rows_per_text = np.bincount(codes)
        seldom_repeats = np.mean(rows_per_text == 1) > _MIN_UNREPEATED_SHARE
        return bool(seldom_repeats) and set(np.abs(np.diff(numbers))) == {1}

    def _sensors(self, column: int) -> np.ndarray:
        """Return the sensor that each row has in that column, or UNKNOWN_SENSOR."""
        codes, texts = factorize(self.table.first_chunk.column(column))
        sensor_by_code = self.sensor_ids.in_cells(texts, self.table.format.text_around_id)
        return sensor_by_code[codes]

    def _known_sensors(self, column: int) -> set[int]:
        return set(np.unique(self._sensors(column)).tolist()) - {UNKNOWN_SENSOR}

    def _with_known_ids(self, columns: Sequence[int]) -> list[int]:
        """Return those of the columns that have any id from sensors.csv."""
        return [column for column in columns if (self._sensors(column) != UNKNOWN_SENSOR).any()]

    def _has_long_id(self, column: int) -> bool:
        """Return whether the column has a known id that is too long to be there by chance."""
        ids = (self.sensor_ids.ids[sensor] for sensor in self._known_sensors(column))
        return not all(map(is_short_id, ids))

    def _has_lookalikes(self, column: int) -> bool:
        """Return whether the column has texts in the form of the ids, such as S11 beside S1."""
        texts = distinct_texts(self.table.first_chunk.column(column))
        return any(map(self.sensor_ids.has_id_shape, texts[:_MAX_LOOKALIKES_CHECKED]))
