"""Gathers a table's rows chunk by chunk, and settles doubts at the end, on all the evidence."""

import datetime as dt
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from fieldbit.logs.column_buffer import Growing
from fieldbit.logs.layout.detect import ColumnMapping, ReadRequest, where
from fieldbit.logs.layout.sensor_ids import UNKNOWN
from fieldbit.logs.summary import ReadSummary
from fieldbit.logs.times.date_order import Dates, order_in
from fieldbit.logs.times.timezone import find_zone
from fieldbit.tabular import headers
from fieldbit.tabular.chunks import Chunk, Row, distinct, padded
from fieldbit.tabular.parsing import timezones
from fieldbit.tabular.parsing.numbers import SENTINELS, Numbers, Parsed, usual_mark, with_thousands
from fieldbit.tabular.parsing.timestamps import Stamps
from fieldbit.tabular.table import Table
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.model.base import Array

STRANGER = "not a sensor in sensors.csv"


class Rows(NamedTuple):
    """In no order. `sensor` is a position among the ids, and NaN is missing."""

    sensor: np.ndarray
    time: Array
    value: Array
    truth: Array
    valued: np.ndarray  # whether the row has a place for a value, or only for a truth
    line: np.ndarray


class Gatherer:
    def __init__(self, table: Table, request: ReadRequest, read_summary: ReadSummary) -> None:
        self.table, self.request, self.read_summary = table, request, read_summary
        self.layout, self.filters = request.layout(table), request.filters(table)
        self.numbers = Numbers(
            (*request.options.missing, *table.format.missing),
            request.options.decimal or usual_mark(table.delimiter),
        )
        given = request.options.date_order
        stated = order_in(" ".join(table.header[c] for c in self.layout.times.columns))
        self.dates = Dates(
            given if given and request.is_for(table, "date_order") else stated, given
        )
        self.parts: dict[str, Growing] = {}
        self.used: set[ColumnMapping] = set()
        self.strangers: set[str] = set()
        self.zone = self._strange_zone = ""
        self.timed = False
        self.suffixes: dict[str, set[str]] = {}  # the units after the value's and truth's numbers
        self.constants: dict[tuple[int, int, str], str] = {}  # by column, sensor and quantity

    def take(self, chunk: Chunk, stamps: Stamps) -> None:
        self._strange_zone = self._strange_zone or stamps.strange_zone
        self.timed |= stamps.timed
        timeless = stamps.timeless
        filled = ~timeless
        filled[timeless] = [_is_filled(chunk.row(i)) for i in np.flatnonzero(timeless).tolist()]
        self._refuse_another_block(chunk, np.flatnonzero(timeless & filled).tolist())
        faults: list[tuple[str, np.ndarray, Iterable[int | None]]] = [
            ("more cells than the header has", chunk.beyond(len(self.table.header)), range(30)),
            ("no readable time", timeless, self.layout.times.at.values()),
        ]
        for series in self.layout.series:
            keep = filled & self._of_quantity(chunk, series)
            self.read_summary.rows += int(keep.sum())
            sensor = self._sensors(chunk, series, keep & ~timeless)
            unknown = (STRANGER, sensor == UNKNOWN, [self.layout.origin.column])
            for reason, wrong, columns in (*faults, *self._unwanted(chunk, series), unknown):
                if (wrong := wrong & keep).any():
                    self.read_summary.skip(reason, wrong.sum(), self._cite(chunk, wrong, columns))
                    keep &= ~wrong
            if keep.any():
                self._check_constants(chunk, series, sensor, keep)
                self._keep(chunk, series, stamps, sensor, keep)

    def _keep(
        self,
        chunk: Chunk,
        series: ColumnMapping,
        stamps: Stamps,
        sensor: np.ndarray,
        keep: np.ndarray,
    ) -> None:
        part = {
            "sensor": sensor,
            "valued": np.full(len(keep), series.value is not None),
            "offset": stamps.offset.astype("f4"),
            "line": chunk.lines.astype("u4"),
        }
        rows = slice(None) if keep.all() else keep
        part = {name: array[rows] for name, array in part.items()}
        for name, column in (("value", series.value), ("truth", series.truth)):
            parsed = self._numbers(chunk, column, keep)
            self._check_units(self.suffixes.setdefault(name, set()), parsed.units)
            part |= {name: parsed.values, f"{name} doubt": parsed.doubt}
        for name, array in part.items():
            rarely_varies = name in ("valued", "offset") or name.endswith("doubt")
            self.parts.setdefault(name, Growing(rarely_varies)).add(array, chunk.done)
        self.dates.add(stamps, rows, chunk.done)
        self.used.add(series)

    def _unwanted(
        self, chunk: Chunk, series: ColumnMapping
    ) -> Iterator[tuple[str, np.ndarray, list[int]]]:
        """A choice among the value's rows leaves the truth's alone."""
        for column, wanted in self.filters.items():
            if column not in self.layout.quantity_columns or self._naming(wanted, series).any():
                yield "not chosen by --where", ~_has(chunk, column, wanted), [column]

    def _of_quantity(self, chunk: Chunk, series: ColumnMapping) -> np.ndarray:
        found = np.full(len(chunk), not self.layout.quantity_columns)
        for codes, names in map(distinct, map(chunk.column, self.layout.quantity_columns)):
            found |= self._naming(names, series)[codes]
        return found

    def _naming(self, names: list[str], series: ColumnMapping) -> np.ndarray:
        """Which of the names are of its quantity."""
        if self.table.format.entities:
            ending = r"[\W_]".join(headers.words(series.quantity))
            return np.array(
                [bool(re.search(rf"(?i)(?<![^\W_]){ending}(_\d+)?$", n)) for n in names], bool
            )
        loosely = [" ".join(headers.words(name)) for name in names]
        matching = {loosely[i] for i in headers.matching(names, series.quantity)}
        return np.array([name in matching for name in loosely], bool)

    def _sensors(self, chunk: Chunk, series: ColumnMapping, used: np.ndarray) -> np.ndarray:
        column, stations = self.layout.origin.column, self.request.stations
        if column is None or series.sensor != UNKNOWN:
            return np.full(len(chunk), series.sensor, np.int32)
        codes, texts = distinct(chunk.column(column))
        found = stations.in_cells(texts, self.table.format.around_id)
        if (found == UNKNOWN).any() and len(self.strangers) < 1000:
            self.strangers.update(texts[i] for i in np.unique(codes[used]) if found[i] == UNKNOWN)
        return found[codes]

    def _numbers(self, chunk: Chunk, column: int | None, keep: np.ndarray) -> Parsed:
        size = int(keep.sum())
        if column is None:
            return Parsed(np.full(size, np.nan), np.zeros(size, bool), np.zeros(size, np.uint8))
        cells = chunk.column(column)
        parsed = self.numbers.parse(cells if keep.all() else cells.filter(keep))
        if parsed.unreadable.any() and "text" not in self.read_summary.examples:
            wrong = keep.copy()
            wrong[keep] = parsed.unreadable
            first = self.read_summary.examples["text"] = self._cite(chunk, wrong, [column])
            self.read_summary.note(f"Cells that are not numbers count as missing (first: {first}).")
        return parsed

    def _refuse_another_block(self, chunk: Chunk, timeless: list[int]) -> None:
        """In one sensor's table, a line like "Plot 2" begins another's rows."""
        origin, stations = self.layout.origin, self.request.stations
        if not origin.is_one_inferred or origin.column is not None:
            return
        for index in timeless[:1000]:
            text = " ".join(chunk.row(index)).strip()
            ids = stations.in_label(text) if len(headers.words(text)) <= 3 else set()
            if ids and stations.ids[origin.sensor] not in ids and not text.isdigit():
                raise UserError(
                    f"{self.table.name}: line {chunk.lines[index]} says {text!r} among the rows of "
                    f"{stations.ids[origin.sensor]!r}; repeat the header below it, or remove it."
                )

    def _check_units(self, seen: set[str], more: frozenset[str]) -> None:
        """Dashboards scale each number by itself, as from 950 mV to 1.06 V."""
        seen |= more
        if len(seen) > 1:
            raise UserError(
                f"{self.table.name}: its cells have one quantity in {' and '.join(sorted(seen))}; "
                "export the numbers unformatted, or convert them to one unit."
            )

    def _check_constants(
        self, chunk: Chunk, series: ColumnMapping, sensor: np.ndarray, keep: np.ndarray
    ) -> None:
        for column in self.layout.constant:
            codes, texts = distinct(chunk.column(column))
            pairs = sensor[keep].astype(np.int64) * len(texts) + codes[keep]
            for own, code in (divmod(pair, len(texts)) for pair in np.unique(pairs).tolist()):
                if not (text := texts[code]):
                    continue
                first = self.constants.setdefault((column, own, series.quantity), text)
                if headers.words(first) != headers.words(text):
                    raise UserError(
                        f"{self.table.name}: the rows of {self.request.stations.ids[own]!r} have "
                        f"both {first!r} and {text!r} in column {self.table.label(column)}; choose "
                        f"with {self.table.offer(where(self.table, column, first))}"
                    )

    def _cite(self, chunk: Chunk, wrong: np.ndarray, columns: Iterable[int | None]) -> str:
        index = int(wrong.argmax())
        row = padded(chunk.row(index), len(self.table.header))
        cells = " ".join(row[c] for c in columns if c is not None and c < len(row))
        return f"{self.table.name}, line {chunk.lines[index]}: {cells[:60]!r}"

    def finish(self, orders: list[str], own_zone: dt.tzinfo, are_alike: bool) -> Rows:
        """`are_alike` says whether all the command's tables have one delimiter."""
        table, options = self.table, self.request.options
        local = self.dates.settle(table, orders)
        if self.dates.example and options.date_order not in (None, orders[0]):
            first = self.read_summary.examples.setdefault("own order", table.name)
            self.read_summary.note(
                f"Logs that show another order than --date-order keep it (first: {first})."
            )
        if not self.timed and all(series.value is None for series in self.layout.series):
            local += 43200  # a truth for a whole day belongs where most of that day does
        elif not self.timed:
            self.read_summary.note(
                "Readings with no time of day were put at midnight; see --time-column."
            )
        whole = {name: self.parts.pop(name).values for name in list(self.parts)}
        sensor, offset = whole["sensor"], whole.pop("offset")
        naive, self.zone = np.isnan(offset), "as in its cells"
        if naive.all():
            time = self._to_utc(local, sensor, own_zone)
        else:
            time = local - offset
            if naive.any():
                time[naive] = self._to_utc(local[naive], sensor[naive], own_zone)
        marks = self._thousands_marks(are_alike) if table.thousands else []
        for name in ("value", "truth"):
            values = with_thousands(whole[name], whole[f"{name} doubt"], marks)
            low = np.flatnonzero(values <= max(SENTINELS))
            values[low[np.isin(values[low], SENTINELS)]] = np.nan
        rows = Rows(sensor, time, *(whole[name] for name in Rows._fields[2:]))
        real = ~np.isnan(time)
        self.read_summary.skip("no such date or time", len(real) - real.sum())
        return rows if real.all() else Rows(*(column[real] for column in rows))

    def _to_utc(self, local: Array, sensor: np.ndarray, own: dt.tzinfo) -> Array:
        """For the times whose cells name no zone."""
        zone, self.zone = find_zone(
            self.table,
            self.layout.times.columns,
            local,
            strange=self._strange_zone,
            given=self.request.options.timezone,
            own=own,
            read_summary=self.read_summary,
        )
        return timezones.to_utc(local, zone, sensor)

    def _thousands_marks(self, are_alike: bool) -> list[int]:
        table, given = self.table, self.request.options.decimal
        is_firm, usual = self.request.is_for(table, "decimal"), usual_mark(table.delimiter)
        marks = self.numbers.thousands_marks(table, given, is_firm)
        if is_firm or ord(usual) not in marks or self.numbers.shown:
            return marks
        # Without the option, the table would have been read otherwise, and with no doubt.
        is_for_others = not are_alike and table.delimiter in ",;"
        taken, other = (usual, given) if is_for_others else (given, usual)
        first = self.read_summary.examples.setdefault(f"mark {usual}{taken}", table.name)
        self.read_summary.note(
            f"In {first}, numbers like 1{usual}234 were taken to have a "
            f"{'decimal' if is_for_others else 'thousands'} mark; if that is wrong, give it "
            f"--decimal {other} with --per-file."
        )
        return [ord(given or "")] if is_for_others else marks


def _is_filled(row: Row) -> bool:
    """With more than a comment or a rule."""
    return bool("".join(row).strip("-=")) and not row[0].startswith("#")


def _has(chunk: Chunk, column: int, wanted: list[str]) -> np.ndarray:
    codes, texts = distinct(chunk.column(column))
    folded = {text.strip().casefold() for text in wanted}
    same = np.isin(Numbers().parse(texts).values, Numbers().parse(wanted).values)
    return (same | np.array([text.casefold() in folded for text in texts], bool))[codes]
