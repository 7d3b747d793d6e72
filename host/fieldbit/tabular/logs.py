"""Reads logs of any layout into four arrays."""

import datetime as dt
import difflib
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fieldbit.tabular import headers
from fieldbit.tabular.layout import UNKNOWN, Layout, Request, Series, Stations
from fieldbit.tabular.numbers import SENTINELS, Numbers, Parsed, with_thousands
from fieldbit.tabular.options import ReadOptions
from fieldbit.tabular.shapes import distinct
from fieldbit.tabular.source import Chunk, Table, clean, open_tables
from fieldbit.tabular.stamps import ORDERS
from fieldbit.tabular.tally import Tally
from fieldbit.tabular.times import parse_zone, possible_orders, to_utc
from fieldbit_codegen.errors import UserError
from fieldbit_codegen.model.base import Array

_UNITS = {"c": "°C", "degc": "°C", "f": "°F", "degf": "°F", "k": "K"} | {
    "pa": "Pa",
    "hpa": "hPa",
    "mbar": "hPa",
    "kpa": "kPa",
}


@dataclass(frozen=True, eq=False)
class Logs:
    """One entry a row, in no order. `sensor` is a position among the ids; NaN is missing."""

    sensor: np.ndarray
    time: Array
    value: Array
    truth: Array
    valued: np.ndarray  # whether the row has a place for a value, or only for a truth
    tally: Tally


def read_logs(
    paths: Sequence[Path],
    ids: Sequence[str],
    value: str,
    truth: str | None,
    zone: dt.tzinfo,
    options: ReadOptions,
    report: Callable[[str, float], None],
) -> Logs:
    """Times that name no zone are in `zone`, unless the options name another."""
    request, tally = Request(value, truth, Stations(ids), options), Tally()
    zone = parse_zone(options.timezone) if options.timezone else zone
    readers, strangers = [], set[str]()
    for number, path in enumerate(paths):
        expected = [*request.quantities, *ids]
        for table in open_tables(
            path, request.is_header, request.lacks, options.encoding, expected
        ):
            reader = _TableReader(table, request, tally)
            for chunk in table.chunks:
                reader.take(chunk)
                report("Reading logs", (number + chunk.done) / len(paths))
            strangers |= reader.strangers
            if reader.parts:
                readers.append(reader)
    _note_strangers(strangers, ids, tally)
    _check_columns(readers, request, tally)
    # A table whose dates fit either order follows the others, if those agree.
    certain = {orders[0] for reader in readers if len(orders := reader.orders()) == 1}
    columns = list(zip(*(reader.finish(zone, certain) for reader in readers), strict=True))
    sensor, time, values, truths, valued = (np.concatenate(columns.pop(0)) for _ in range(5))
    return Logs(sensor, time, values, truths, valued, tally)


def _note_strangers(strangers: set[str], ids: Sequence[str], tally: Tally) -> None:
    names = []
    for name in sorted(strangers)[:12]:
        close = difflib.get_close_matches(name, ids[:5000], 1, 0.8)
        names.append(repr(name[:40]) + (f" (did you mean {close[0]!r}?)" if close else ""))
    if names:
        more = f", and {len(strangers) - len(names):,} more" * (len(strangers) > len(names))
        tally.note(f"Not in sensors.csv: {', '.join(names)}{more}.")


def _check_columns(readers: list["_TableReader"], request: Request, tally: Tally) -> None:
    if not readers:
        raise UserError(
            f"No row of the logs has {request.value!r}, a readable time and a known sensor.\n"
            + tally.summary()
        )
    for option, name in zip(("value", "truth"), request.quantities, strict=False):
        titles = {
            reader.table.header[column]: reader.table.name
            for reader in readers
            for series in reader.layout.series
            if (column := getattr(series, option)) is not None
        }
        if not titles:
            seen = ", ".join(map(repr, readers[0].table.header[:16]))
            raise UserError(
                f"No log has a column {name!r}; check --{option}. {readers[0].table.name} has "
                f"{seen}. A file with a column for each sensor holds what it is named after."
            )
        units = {
            _UNITS[word]: place
            for title, place in titles.items()
            for word in headers.words(title)[len(headers.words(name)) :]
            if word in _UNITS and request.stations.named(word) == UNKNOWN
        }
        if len(units) > 1:
            both = " but ".join(f"{unit} in {place}" for unit, place in units.items())
            raise UserError(f"{name!r} is in {both}; convert the logs to one unit.")


class _TableReader:
    """Gathers a table chunk by chunk. Doubts are settled at the end, on all of its evidence."""

    def __init__(self, table: Table, request: Request, tally: Tally) -> None:
        self.table, self.request, self.tally = table, request, tally
        self.layout: Layout = request.layout(table)
        self.numbers = Numbers(request.options.missing)
        self.parts: dict[str, list[np.ndarray]] = {}
        self.doubtful_date = self.strange_zone = ""
        self.strangers: set[str] = set()
        self.timed = False

    def take(self, chunk: Chunk) -> None:
        stamps = self.layout.times.read(chunk)
        self.doubtful_date = self.doubtful_date or stamps.doubtful
        self.strange_zone = self.strange_zone or stamps.strange_zone
        self.timed |= stamps.timed
        timeless = np.isnan(stamps.local).all(axis=0)
        filled = np.ones(len(chunk.rows), bool)
        filled[timeless] = [any(map(clean, chunk.rows[i])) for i in np.flatnonzero(timeless)]
        for series in self.layout.series:
            keep = filled & self._of_quantity(chunk, series)
            self.tally.rows += int(keep.sum())
            sensor = self._sensors(chunk, series)
            value, truth = (self._numbers(chunk, column) for column in (series.value, series.truth))
            for reason, wrong, columns in (
                ("more cells than the header has", chunk.overfull, range(len(self.table.header))),
                ("no readable time", timeless, self.layout.times.at.values()),
                ("not a sensor in sensors.csv", sensor == UNKNOWN, [self.layout.station_column]),
            ):
                if (wrong := wrong & keep).any():
                    self.tally.leave(reason, wrong.sum(), self._cite(chunk, wrong, columns))
                    keep &= ~wrong
                    if "sensors.csv" in reason and len(self.strangers) < 1000:
                        self.strangers.update(
                            self._cells(chunk, int(row), columns) for row in np.flatnonzero(wrong)
                        )
            for parsed, column in ((value, series.value), (truth, series.truth)):
                if (wrong := parsed.unreadable & keep).any():
                    self.tally.examples.setdefault("text", self._cite(chunk, wrong, [column]))
                    self.tally.note(
                        "Cells that are not numbers count as missing "
                        f"(first: {self.tally.examples['text']})."
                    )
            if keep.any():
                part = {
                    "sensor": sensor,
                    "valued": np.full(len(keep), series.value is not None),
                    "local": stamps.local,
                    "offset": stamps.offset.astype("f4"),
                }
                part |= {"value": value.values, "value doubt": value.doubt}
                part |= {"truth": truth.values, "truth doubt": truth.doubt}
                for name, array in part.items():
                    self.parts.setdefault(name, []).append(array[..., keep])

    def _of_quantity(self, chunk: Chunk, series: Series) -> np.ndarray:
        if self.layout.quantity_column is None:
            return np.ones(len(chunk.rows), bool)
        codes, names = distinct(chunk.column(self.layout.quantity_column))
        return np.isin(codes, headers.matching(names, series.quantity))

    def _sensors(self, chunk: Chunk, series: Series) -> np.ndarray:
        if self.layout.station_column is None:
            return np.full(len(chunk.rows), series.sensor, np.int32)
        codes, texts = distinct(chunk.column(self.layout.station_column))
        return np.array([self.request.stations.named(text) for text in texts], np.int32)[codes]

    def _numbers(self, chunk: Chunk, column: int | None) -> Parsed:
        size = len(chunk.rows)
        if column is None:
            return Parsed(np.full(size, np.nan), np.zeros(size, bool), np.zeros(size, np.uint8))
        return self.numbers.parse(chunk.column(column))

    def _cite(self, chunk: Chunk, wrong: np.ndarray, columns: Iterable[int | None]) -> str:
        row = int(wrong.argmax())
        return (
            f"{self.table.name}, line {chunk.lines[row]}: {self._cells(chunk, row, columns)[:60]!r}"
        )

    @staticmethod
    def _cells(chunk: Chunk, row: int, columns: Iterable[int | None]) -> str:
        return " ".join(clean(chunk.rows[row][column]) for column in columns if column is not None)

    def _local(self) -> Array:
        parts = self.parts["local"]
        if len(parts) > 1:
            height = max(map(len, parts))
            parts[:] = [np.hstack([np.broadcast_to(p, (height, p.shape[1])) for p in parts])]
        return parts[0]

    def orders(self) -> list[str]:
        local = self._local()
        return possible_orders(local) if len(local) > 1 else list(ORDERS)

    def _in_order(self, certain: set[str]) -> Array:
        local, order = self._local(), self.request.options.date_order
        if len(local) == 1 or order:
            return local[ORDERS.index(order) if order and len(local) > 1 else 0]
        orders = self.orders()
        if len(certain) == 1 and certain <= set(orders):
            orders = list(certain)
        elif orders == ["dmy", "mdy"] and re.match(r"\d+\. ?\d+\.", self.doubtful_date):
            orders = ["dmy"]  # nobody puts the month first between dots
        readings = [local[ORDERS.index(order)] for order in orders]
        if not readings or any(not np.array_equal(r, readings[0], True) for r in readings[1:]):
            problem = "could have the day or the month first" if orders else "come in mixed orders"
            raise UserError(
                f"{self.table.name}: dates like {self.doubtful_date!r} {problem}; settle it with "
                "--date-order dmy, mdy or ymd."
            )
        return readings[0].copy()

    def finish(self, zone: dt.tzinfo, certain: set[str]) -> tuple[np.ndarray, ...]:
        options = self.request.options
        if self.strange_zone and not options.timezone:
            raise UserError(
                f"{self.table.name}: the time zone {self.strange_zone!r} is unknown or has several "
                "meanings; give it like --timezone +08:00 or --timezone Europe/Berlin."
            )
        local = self._in_order(certain)
        del self.parts["local"]
        if not self.timed and all(series.value is None for series in self.layout.series):
            local = local + 43200  # a truth for a whole day belongs where most of that day does
        whole = {name: np.concatenate(self.parts.pop(name)) for name in list(self.parts)}
        sensor, time = whole["sensor"], local - whole["offset"]
        if (naive := np.isnan(whole["offset"])).any():
            time[naive] = to_utc(local[naive], zone, sensor[naive])
            if not options.timezone:
                self.tally.note(f"Times that name no zone were read as {zone}; --timezone sets it.")
        marks = self.numbers.thousands_marks(self.table.name, self.table.delimiter, options.decimal)
        for name in ("value", "truth"):
            values = with_thousands(whole[name], whole[f"{name} doubt"], marks)
            values[np.isin(values, SENTINELS)] = np.nan
        columns = sensor, time, whole["value"], whole["truth"], whole["valued"]
        real = ~np.isnan(time)
        self.tally.leave("no such date or time", len(real) - real.sum())
        return columns if real.all() else tuple(column[real] for column in columns)
