"""Reads one table's rows chunk by chunk.

The date order, the time zone and the thousands marks are settled only at the end, when all the
evidence is in.

A *role* is what a column of numbers is read as: "value" (the readings) or "truth". A *mapping*
(ColumnMapping) gives the columns of both roles, and a table has a mapping for each sensor if each
sensor has its own column. A *melted* table has a row for each quantity, as in
"time,sensor,variable,value". A *local* time is in seconds since 1970 on the logger's clock, before
any time zone is applied.
"""

import datetime as dt
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fieldbit.logs.column_buffer import ColumnBuffer
from fieldbit.logs.layout.detect import (
    ROLES,
    ColumnMapping,
    ReadRequest,
    detect_layout,
    where_option,
)
from fieldbit.logs.layout.sensor_ids import UNKNOWN_SENSOR
from fieldbit.logs.layout.visits import find_bare_dates, without_unfitting_options
from fieldbit.logs.summary import ReadSummary
from fieldbit.logs.times.date_order import LocalTimes, order_in_header
from fieldbit.logs.times.timezone import find_zone
from fieldbit.tabular import headers
from fieldbit.tabular.chunks import Chunk, Row, factorize, padded
from fieldbit.tabular.parsing import timezones
from fieldbit.tabular.parsing.numbers import (
    SENTINELS,
    NumberParser,
    ParsedNumbers,
    apply_thousands_marks,
    usual_decimal_mark,
)
from fieldbit.tabular.parsing.timestamps import NOON_SECONDS, Timestamps
from fieldbit.tabular.table import Table
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.model.base import Array

_MAX_UNKNOWN_IDS = 1000  # once so many are collected for the user, no more are looked for
_MAX_CITED_COLUMNS = 30
_MAX_HEADINGS_CHECKED = 1000  # in each chunk
_MAX_HEADING_WORDS = 3


class Rows(NamedTuple):
    """Rows of logs as arrays of one length, in no particular order."""

    sensor: np.ndarray  # the position in sensors.csv
    time: Array  # Unix seconds
    value: Array  # NaN if it is missing
    truth: Array  # NaN if it is missing
    has_value_column: np.ndarray  # False if the row was read only for its truth
    line: np.ndarray  # the line number in its file


class ConstantKey(NamedTuple):
    """Identifies a column that must have one text in all the rows of a sensor and quantity."""

    column: int
    sensor: int
    quantity: str  # "" unless the table is read as melted


class _SkipRule(NamedTuple):
    """A reason to leave out rows, with the rows of one chunk to which it applies."""

    reason: str
    rows: np.ndarray  # a mask
    cited_columns: Iterable[int | None]  # the columns that the summary quotes from the first row


class _Buffers:
    """The columns of the rows that have been kept so far, apart from their times."""

    def __init__(self) -> None:
        self.sensor = ColumnBuffer()
        self.line = ColumnBuffer()
        self.has_value_column = ColumnBuffer(usually_constant=True)
        # In seconds east of UTC, or NaN where the cell names no zone.
        self.utc_offset = ColumnBuffer(usually_constant=True)
        self.numbers = {role: ColumnBuffer() for role in ROLES}
        # For a number like 1,234, whose mark may be a decimal or a thousands mark, the character
        # code of that mark. It is 0 for other numbers.
        self.ambiguous_marks = {role: ColumnBuffer(usually_constant=True) for role in ROLES}


class TableReader:
    """Turns one table into Rows. Call `read_chunk` for each chunk, and then `finish` once.

    The constructor raises UnusableFile if the table is not a log. These attributes keep what was
    found in the table, for the summary and for the checks between tables:

    - `layout`: the columns of the times, the values and the sensors.
    - `local_times`: the times of the rows, in each date order that is still possible.
    - `used_mappings`: the mappings from which any row has been kept.
    - `unknown_ids`: the ids in the table that are not in sensors.csv.
    - `cell_units`: for each role, the units that follow its numbers, as in "950 mV".
    - `constants`: the first text seen in each column that must not change, such as a unit or depth.
    - `has_time_of_day`: whether any row has more than a date.
    - `zone_description`: the time zone and how it was found, for the user.

    `_row_filters` has the cells that `--where` accepts, by column. `_unknown_zone` is the first
    zone in the cells that could not be understood, or "". `_buffers` holds the rows kept so far.
    """

    def __init__(self, table: Table, request: ReadRequest, read_summary: ReadSummary) -> None:
        if request.visits:
            request = replace(request, options=without_unfitting_options(request.options, table))
        if request.visits and "value" not in request.per_file_names:
            request = replace(request, value=request.visits.value_column(table, request.value))
        self.table = table
        self.request = request
        self.read_summary = read_summary
        self.layout = detect_layout(table, request)
        self.local_times = LocalTimes(
            fixed_order=self._fixed_date_order(), default_order=request.options.date_order
        )

        self.used_mappings: set[ColumnMapping] = set()
        self.unknown_ids: set[str] = set()
        self.cell_units: dict[str, set[str]] = {role: set() for role in ROLES}
        self.constants: dict[ConstantKey, str] = {}
        self.has_time_of_day = False
        self.zone_description = "as in its cells"

        self._row_filters = request.row_filters(table)
        self._number_parser = NumberParser(
            missing_marks=(*request.options.missing, *table.format.missing_marks),
            likely_mark=request.options.decimal or usual_decimal_mark(table.delimiter),
        )
        self._buffers = _Buffers()
        self._unknown_zone = ""

    def _fixed_date_order(self) -> str | None:
        """Return the date order that was stated for this very table, or None if there is none.

        `--date-order` counts only if it is *binding*: given with `--per-file`, or for a command
        that reads just this table. Otherwise a header like "Date (dd/mm/yy)" may state the order.
        """
        option = self.request.options.date_order
        if option and self.request.is_binding("date_order", self.table):
            return option
        return order_in_header(" ".join(self.table.header[c] for c in self.layout.times.columns))

    @property
    def has_rows(self) -> bool:
        """Whether any row has been kept."""
        return bool(self.used_mappings)

    def read_chunk(self, chunk: Chunk, times: Timestamps) -> None:
        """Store the chunk's usable rows, and count the others in the summary with their reasons.

        `times` has the parsed time of each row. A `_SkipRule` holds a reason, a mask of the rows
        that it applies to, and the columns to quote in an example.
        """
        self._unknown_zone = self._unknown_zone or times.unknown_zone
        self.has_time_of_day |= times.has_time_of_day
        has_no_time = times.unreadable
        # A row with a time has content. A row without a time may be only a blank or a comment, and
        # is then ignored and not counted.
        has_content = ~has_no_time
        has_content[has_no_time] = [
            _has_content(chunk.row(index)) for index in np.flatnonzero(has_no_time).tolist()
        ]
        self._check_no_other_sensor_heading(chunk, np.flatnonzero(has_no_time & has_content))

        is_too_wide = chunk.wider_than(len(self.table.header))
        malformed_rules = [
            _SkipRule("more cells than the header has", is_too_wide, range(_MAX_CITED_COLUMNS)),
            _SkipRule("no readable time", has_no_time, self.layout.times.parts.values()),
            *self._settle_bare_dates(chunk, times),
        ]
        for mapping in self.layout.mappings:
            keep = has_content & self._rows_of_quantity(chunk, mapping.quantity)
            self.read_summary.rows += int(keep.sum())
            sensor = self._read_sensors(chunk, mapping, keep & ~has_no_time)
            unknown_sensor_rule = _SkipRule(
                "not a sensor in sensors.csv",
                sensor == UNKNOWN_SENSOR,
                [self.layout.sensor_source.column],
            )
            # A row that has several faults is counted only under the first of them.
            for rule in (
                *malformed_rules,
                *self._where_skip_rules(chunk, mapping),
                unknown_sensor_rule,
            ):
                skipped = rule.rows & keep
                if skipped.any():
                    example = self._cite_first(chunk, skipped, rule.cited_columns)
                    self.read_summary.skip(rule.reason, skipped.sum(), example)
                    keep &= ~skipped
            if keep.any():
                self._check_constants(chunk, mapping, sensor, keep)
                self._store(chunk, mapping, times, sensor, keep)

    def _settle_bare_dates(self, chunk: Chunk, times: Timestamps) -> list[_SkipRule]:
        """Move references that have only a date to noon, or return a rule that leaves them out."""
        if not self.request.visits:
            return []
        columns = self.layout.times.columns
        is_bare = find_bare_dates(chunk, self.layout.times, times)
        if not self.request.visits.keeps_bare_dates:
            reason = "no time of day, which windows of under a day need; add it"
            return [_SkipRule(reason, is_bare, columns)]
        if is_bare.any():
            times.local[:, is_bare] += NOON_SECONDS
            first = self.read_summary.first_example(
                "noon", self._cite_first(chunk, is_bare, columns)
            )
            self.read_summary.note(f"Rows with no time of day were put at noon (first: {first}).")
        return []

    def _store(
        self,
        chunk: Chunk,
        mapping: ColumnMapping,
        times: Timestamps,
        sensor: np.ndarray,
        keep: np.ndarray,
    ) -> None:
        """Append the rows in the mask `keep` to the buffers.

        `sensor` and `keep` have an entry for each row of the chunk. Each buffer is told the share
        of the file that has been read (`progress`), so that it can predict its final length.
        """
        buffers, progress = self._buffers, chunk.progress
        rows = slice(None) if keep.all() else keep  # a slice copies nothing
        buffers.sensor.append(sensor[rows], progress)
        buffers.line.append(chunk.lines.astype(np.uint32)[rows], progress)
        buffers.has_value_column.append(
            np.full(len(keep), mapping.value is not None)[rows], progress
        )
        buffers.utc_offset.append(times.offset.astype(np.float32)[rows], progress)
        for role in ROLES:
            # `parsed` has only the kept rows. A mark is ambiguous in a number like 1,234.
            parsed = self._read_numbers(chunk, mapping.column(role), keep)
            self._record_cell_units(role, parsed.units)
            buffers.numbers[role].append(parsed.values, progress)
            buffers.ambiguous_marks[role].append(parsed.ambiguous_mark, progress)
        self.local_times.append(times, rows, progress)
        self.used_mappings.add(mapping)

    def _where_skip_rules(self, chunk: Chunk, mapping: ColumnMapping) -> Iterator[_SkipRule]:
        """Yield a rule for each column that `--where` names, to skip the rows that it rejects.

        There is one exception, for the column that names each row's quantity in a melted table.
        `--where variable=temp_a` must not drop the truth's rows, whose variable is "ref". So such a
        condition applies only if it accepts a name of this mapping's quantity.
        """
        for column, accepted in self._row_filters.items():
            is_quantity_column = column in self.layout.quantity_columns
            if not is_quantity_column or self._matches_quantity(accepted, mapping.quantity).any():
                is_accepted = _rows_with_cell(chunk, column, accepted)
                yield _SkipRule("not chosen by --where", ~is_accepted, [column])

    def _rows_of_quantity(self, chunk: Chunk, quantity: str) -> np.ndarray:
        """Return a mask of the rows of that quantity, or of all rows if the table is not melted."""
        if not self.layout.quantity_columns:
            return np.ones(len(chunk), bool)
        rows = np.zeros(len(chunk), bool)
        for column in self.layout.quantity_columns:
            # `names` are the column's distinct texts, and `codes` has each row's index in them.
            codes, names = factorize(chunk.column(column))
            rows |= self._matches_quantity(names, quantity)[codes]
        return rows

    def _matches_quantity(self, names: list[str], quantity: str) -> np.ndarray:
        """Return a mask of the `names` that stand for the quantity.

        `names` are cells that say which quantity a row of a melted table holds.
        """
        if self.table.format.sensor_names_quantity:
            # In this format (Home Assistant), a name like "sensor.barn_temperature_2" has both the
            # sensor and the quantity. The name must end with the quantity's whole words, and
            # perhaps a number. `[^\W_]` is a letter or a digit.
            ending = r"[\W_]".join(headers.words(quantity))
            pattern = re.compile(rf"(?i)(?<![^\W_]){ending}(_\d+)?$")
            return np.array([bool(pattern.search(name)) for name in names], bool)
        # `matching` returns only the closest matches. Accept their other spellings too, such as
        # "TEMP" beside "Temp".
        spellings = [" ".join(headers.words(name)) for name in names]
        accepted = {spellings[index] for index in headers.matching(names, quantity)}
        return np.array([spelling in accepted for spelling in spellings], bool)

    def _read_sensors(
        self, chunk: Chunk, mapping: ColumnMapping, is_record: np.ndarray
    ) -> np.ndarray:
        """Return each row's sensor as its position in sensors.csv, or UNKNOWN_SENSOR.

        Ids that are not in sensors.csv are added to `unknown_ids`, but only from the rows in the
        mask `is_record`. In a sheet of visits, a named place has a position after the sensors'.
        """
        column = self.layout.sensor_source.column
        if column is None or mapping.sensor != UNKNOWN_SENSOR:  # all rows are from one sensor
            return np.full(len(chunk), mapping.sensor, np.int32)
        # Look up each distinct text once. `codes` has each row's index in `texts`.
        codes, texts = factorize(chunk.column(column))
        sensor_by_code = self.request.sensor_ids.in_cells(texts, self.table.format.text_around_id)
        sensor = sensor_by_code[codes]
        if (sensor_by_code != UNKNOWN_SENSOR).all():
            return sensor

        request, place_columns = self.request, self.layout.place_columns
        if request.visits and place_columns:
            rows = np.flatnonzero(is_record & (sensor == UNKNOWN_SENSOR))
            sensor[rows] = request.visits.read_places(
                self.table, place_columns, chunk, rows, request.sensor_ids, request.options
            )
        if len(self.unknown_ids) < _MAX_UNKNOWN_IDS:
            unknown_codes = np.unique(codes[is_record & (sensor == UNKNOWN_SENSOR)])
            self.unknown_ids.update(texts[code] for code in unknown_codes)
        return sensor

    def _read_numbers(self, chunk: Chunk, column: int | None, keep: np.ndarray) -> ParsedNumbers:
        """Return a column's numbers in the rows to keep, or all NaN if there is no such column."""
        if column is None:
            size = int(keep.sum())
            return ParsedNumbers(
                values=np.full(size, np.nan),
                unreadable=np.zeros(size, bool),
                ambiguous_mark=np.zeros(size, np.uint8),
            )
        cells = chunk.column(column)
        parsed = self._number_parser.parse(cells if keep.all() else cells.filter(keep))
        if parsed.unreadable.any():
            # Turn the mask over the kept rows into a mask over all the rows of the chunk.
            unreadable = keep.copy()
            unreadable[keep] = parsed.unreadable
            example = self._cite_first(chunk, unreadable, [column])
            first = self.read_summary.first_example("text", example)
            self.read_summary.note(f"Cells that are not numbers count as missing (first: {first}).")
        return parsed

    def _check_no_other_sensor_heading(self, chunk: Chunk, rows_without_time: np.ndarray) -> None:
        """Raise UserError if a line like "Plot 2" seems to start the rows of another sensor.

        This is checked only if a name or title, like "Plot 1.csv", gave the whole table to one
        sensor. `rows_without_time` are the indices of the chunk's rows that could be such a
        heading.
        """
        source, sensor_ids = self.layout.sensor_source, self.request.sensor_ids
        if not source.is_one_inferred_sensor or source.column is not None:
            return
        own_id = sensor_ids.ids[source.sensor]
        for index in rows_without_time[:_MAX_HEADINGS_CHECKED].tolist():
            text = " ".join(chunk.row(index)).strip()
            if text.isdigit() or len(headers.words(text)) > _MAX_HEADING_WORDS:
                continue
            ids_in_line = sensor_ids.in_label(text)
            if ids_in_line and own_id not in ids_in_line:
                raise UserError(
                    f"{self.table.name}: line {chunk.lines[index]} says {text!r} among the rows of "
                    f"{own_id!r}; repeat the header below it, or remove it."
                )

    def _record_cell_units(self, role: str, units: frozenset[str]) -> None:
        """Remember the units that follow a role's numbers, and raise UserError if they differ.

        Dashboards scale each number by itself, so that 950 mV may be followed by 1.06 V.
        """
        self.cell_units[role] |= units
        if len(self.cell_units[role]) > 1:
            listed = " and ".join(sorted(self.cell_units[role]))
            raise UserError(
                f"{self.table.name}: its cells have one quantity in {listed}; "
                "export the numbers unformatted, or convert them to one unit."
            )

    def _check_constants(
        self, chunk: Chunk, mapping: ColumnMapping, sensor: np.ndarray, keep: np.ndarray
    ) -> None:
        """Raise UserError if one sensor's rows differ in a column that must not change.

        For example, a column "unit" must not have both "°C" and "°F" for one sensor. `constants`
        remembers each sensor's first text from chunk to chunk. `sensor` and the mask `keep` have an
        entry for each row of the chunk.
        """
        table = self.table
        for column in self.layout.constant_columns:
            codes, texts = factorize(chunk.column(column))
            # `codes` has each row's index in `texts`. Pack each row's sensor and code into one
            # integer, so that numpy can find the distinct pairs.
            pairs = sensor[keep].astype(np.int64) * len(texts) + codes[keep]
            for pair in np.unique(pairs).tolist():
                row_sensor, code = divmod(pair, len(texts))
                text = texts[code]
                if not text:
                    continue
                key = ConstantKey(column, row_sensor, mapping.quantity)
                first_text = self.constants.setdefault(key, text)
                if headers.words(first_text) != headers.words(text):
                    raise UserError(
                        f"{table.name}: the rows of {self.request.sensor_ids.ids[row_sensor]!r} "
                        f"have both {first_text!r} and {text!r} in column {table.label(column)}; "
                        f"choose with {table.option_hint(where_option(table, column, first_text))}"
                    )

    def _cite_first(self, chunk: Chunk, rows: np.ndarray, columns: Iterable[int | None]) -> str:
        """Describe the first row in the mask `rows`, like "a.csv, line 7: 'n/a'".

        The description quotes that row's cells in `columns`.
        """
        index = int(rows.argmax())
        row = padded(chunk.row(index), len(self.table.header))
        cells = [row[column] for column in columns if column is not None and column < len(row)]
        return f"{self.table.name}, line {chunk.lines[index]}: {' '.join(cells)[:60]!r}"

    def finish(
        self, date_orders: list[str], deployment_zone: dt.tzinfo, has_common_delimiter: bool
    ) -> Rows:
        """Return the table's rows, with their times in UTC, and release the buffers.

        `date_orders` are the orders, such as "dmy", that are still possible. `has_common_delimiter`
        says whether all the tables in this command have the same delimiter, which helps to choose
        the decimal mark.
        """
        buffers, self._buffers = self._buffers, _Buffers()
        sensor = buffers.sensor.values
        local = self._finish_local_times(date_orders)
        time = self._to_utc(local, buffers.utc_offset.values, sensor, deployment_zone)

        # A number like 1,234 was stored as 1.234, with its ambiguous mark beside it. Correct it in
        # place if that mark has turned out to be a thousands mark.
        marks = (
            self._thousands_marks(has_common_delimiter)
            if self.table.may_have_thousands_marks
            else []
        )
        numbers = {role: buffers.numbers[role].values for role in ROLES}
        for role, values in numbers.items():
            apply_thousands_marks(values, buffers.ambiguous_marks[role].values, marks)
            _blank_sentinels(values)

        rows = Rows(
            sensor=sensor,
            time=time,
            value=numbers["value"],
            truth=numbers["truth"],
            has_value_column=buffers.has_value_column.values,
            line=buffers.line.values,
        )
        # The time is NaN for a date like 31 June, or for an hour that the clocks skip in spring.
        exists = ~np.isnan(time)
        self.read_summary.skip("no such date or time", len(exists) - exists.sum())
        return rows if exists.all() else Rows(*(column[exists] for column in rows))

    def _finish_local_times(self, date_orders: list[str]) -> Array:
        """Return the local times, with a time of day added if the table has only dates.

        That time is noon if the table holds only truths, and otherwise midnight. `date_orders` are
        the orders, such as "dmy", that are still possible.
        """
        local = self.local_times.finish(self.table, date_orders)
        option = self.request.options.date_order
        # `ambiguous_example` is a date like 03/06/2026, or "" if the order never mattered.
        if self.local_times.ambiguous_example and option is not None and option != date_orders[0]:
            first = self.read_summary.first_example("own order", self.table.name)
            self.read_summary.note(
                f"Logs that show another order than --date-order keep it (first: {first})."
            )
        if self.has_time_of_day or self.request.visits:  # whose bare dates are settled already
            return local
        has_only_truths = all(mapping.value is None for mapping in self.layout.mappings)
        if has_only_truths:
            # At noon, a truth for a whole day falls in the window that covers most of that day.
            local += NOON_SECONDS
        else:
            self.read_summary.note(
                "Readings with no time of day were put at midnight; see --time-column."
            )
        return local

    def _to_utc(
        self, local: Array, utc_offset: Array, sensor: np.ndarray, deployment_zone: dt.tzinfo
    ) -> Array:
        """Return Unix times, by each row's own offset if it has one, or else the table's zone.

        `utc_offset` is in seconds east of UTC, or NaN for a *naive* time, whose cell names no zone.
        Each row's `sensor` is needed to resolve the hour that occurs twice when the clocks go back.
        """
        is_naive = np.isnan(utc_offset)
        if is_naive.all():
            return self._naive_to_utc(local, sensor, deployment_zone)
        time = local - utc_offset
        if is_naive.any():
            time[is_naive] = self._naive_to_utc(local[is_naive], sensor[is_naive], deployment_zone)
        return time

    def _naive_to_utc(self, local: Array, sensor: np.ndarray, deployment_zone: dt.tzinfo) -> Array:
        """Find the table's zone, and return Unix times for local times whose cells name none."""
        zone, self.zone_description = find_zone(
            self.table,
            self.layout.times.columns,
            local,
            unknown_zone=self._unknown_zone,
            timezone_option=self.request.options.timezone,
            deployment_zone=deployment_zone,
            read_summary=self.read_summary,
        )
        return timezones.to_utc(local, zone, sensor)

    def _thousands_marks(self, has_common_delimiter: bool) -> list[int]:
        """Return the character codes of the marks that mean thousands in this table, as in 1,234.

        Each delimiter has a *usual* decimal mark, such as "," in a table with semicolons. A
        `--decimal` for all tables may contradict the usual mark. If no number in the table proves
        which is right, one is chosen here, and the user gets a note. `has_common_delimiter` says
        whether all the tables have the same delimiter.
        """
        table, parser = self.table, self._number_parser
        option = self.request.options.decimal
        is_binding = self.request.is_binding("decimal", table)  # given for this table alone
        usual = usual_decimal_mark(table.delimiter)
        marks = parser.thousands_marks(table, option, is_binding)
        # Whether an option for all tables has turned the usual decimal mark into a thousands mark.
        is_usual_overruled = not is_binding and ord(usual) in marks
        if not option or not is_usual_overruled or parser.proven_decimal_mark:
            return marks

        # If the tables have different delimiters, the option was probably meant for the others. A
        # table with commas or semicolons then keeps its usual decimal mark.
        if not has_common_delimiter and table.delimiter in ",;":
            chosen_decimal, other_decimal, usual_means = usual, option, "decimal"
            marks = [ord(option)]
        else:
            chosen_decimal, other_decimal, usual_means = option, usual, "thousands"
        first = self.read_summary.first_example(f"mark {usual}{chosen_decimal}", table.name)
        self.read_summary.note(
            f"In {first}, numbers like 1{usual}234 were taken to have a {usual_means} mark; "
            f"if that is wrong, give it --decimal {other_decimal} with --per-file."
        )
        return marks


def _blank_sentinels(values: Array) -> None:
    """Replace numbers like -9999, which loggers write for a missing value, by NaN, in place."""
    low_rows = np.flatnonzero(values <= max(SENTINELS))  # `isin` on all rows would be slow
    values[low_rows[np.isin(values[low_rows], SENTINELS)]] = np.nan


def _has_content(row: Row) -> bool:
    """Return whether a row is more than a blank, a comment, or a dividing line like "-----"."""
    return bool("".join(row).strip("-=")) and not row[0].startswith("#")


def _rows_with_cell(chunk: Chunk, column: int, accepted: list[str]) -> np.ndarray:
    """Return a mask of the rows whose cell in that column equals any of the `accepted` texts.

    Letter case is ignored, and numbers are compared as numbers, so "10.0" equals "10".
    """
    codes, texts = factorize(chunk.column(column))  # each row's index among the distinct texts
    accepted_texts = {text.strip().casefold() for text in accepted}
    is_same_text = np.array([text.casefold() in accepted_texts for text in texts], bool)
    is_same_number = np.isin(
        NumberParser().parse(texts).values, NumberParser().parse(accepted).values
    )
    return (is_same_text | is_same_number)[codes]
