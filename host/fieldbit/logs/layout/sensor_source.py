"""Works out which sensor a table's rows are from. It stops where chance could explain the signs."""

import re
import shlex
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fieldbit.logs.layout.labels import declared_ids, labels_of
from fieldbit.logs.layout.sensor_ids import UNKNOWN, SensorIds
from fieldbit.tabular import headers
from fieldbit.tabular.chunks import distinct
from fieldbit.tabular.options import ReadOptions
from fieldbit.tabular.per_file import is_called
from fieldbit.tabular.sources import Near, NotALog
from fieldbit.tabular.table import Table
from fieldbit_codegen.common.errors import UserError

_PROBES = ("sensor", "id", "code", "plot")
_GIVEN = "--station"


class Origin(NamedTuple):
    """One `sensor`, or those in a `column`. With both, that column must name only one."""

    how: str
    sensor: int = UNKNOWN
    column: int | None = None

    @property
    def is_one_inferred(self) -> bool:
        """Whether all rows go to one sensor, which the user did not name."""
        return self.sensor != UNKNOWN and self.how != _GIVEN


def station_option(table: Table, sensor: str, other: Table | None = None) -> str:
    """The option that gives the table to that sensor, and not the `other`."""
    path = table.file.path
    names = [path.name] * table.file.chosen + [str(path)]
    own = (name for name in names if not other or not is_called(name, other.file.path, other.sheet))
    name = next(own, table.sheet)
    return f"--station {shlex.quote(f'{name}={sensor}')}"


class Attribution:
    def __init__(self, table: Table, stations: SensorIds, options: ReadOptions) -> None:
        self.table, self.stations, self.options = table, stations, options

    def origin(self, taken: Sequence[int], value: int | None) -> Origin:
        """By the options, or else a column of ids, or else the labels."""
        table, named, columns = self.table, self.options.station_column, self._columns(taken)
        known = table.matching(named)[:1] if named else self._with_sensors(columns)
        sure = any(map(self._is_sure, known))
        known = [column for column in known if not self._is_other_id(column, known)]
        if (given := self.given(sure)) is not None:
            return Origin(_GIVEN, given, next(iter(known or columns), None))
        if named:
            return self._in_column(table.named(named, "--station-column"))
        if any(not np.array_equal(self._sensors(c), self._sensors(known[0])) for c in known[1:]):
            raise table.choice("the sensor could be in column", sorted(known), "--station-column")
        if sure:
            return self._in_column(known[0])
        if alike := [c for c in columns if not known and self._has_strangers(c)]:
            return self._in_column(alike[0])
        # A column called "sensor" may count the probes of the logger that the file is named after.
        if known and headers.first_of([table.header[known[0]]], _PROBES) is None:
            return self._in_column(known[0])
        labelled = self._labelled(value, *known[:1])
        if known:
            if labelled and set(self._sensors(known[0]).tolist()) - {UNKNOWN, labelled.sensor}:
                says = f"{labelled.how} says {self.stations.ids[labelled.sensor]!r}"
                why = f"{says}, but column {table.label(known[0])} names others"
                raise self._unsure(why, labelled.sensor, known[0])
            return self._in_column(known[0])
        if labelled:  # a station's own number may be in the column, and mine in the name
            own = [c for c in columns if re.search("(?i)station|stn|site", table.header[c])]
            return labelled._replace(column=next(iter(own), None))
        return self._unlabelled(taken, columns)

    def _unlabelled(self, taken: Sequence[int], columns: list[int]) -> Origin:
        table, declared = self.table, declared_ids(self.table)
        others = self._with_sensors([c for c in range(len(table.header)) if c not in taken])
        sure = list(filter(self._is_sure, others))
        if columns and not table.format.station and not sure:
            return self._in_column(columns[0])  # whose rows will be counted as strangers'
        if len(self.stations.ids) == 1 and table.file.chosen:
            return Origin("the only sensor", 0)
        if declared and not table.file.chosen:
            raise self._of_a_stranger(declared[0])
        says = f"It names {declared[0]!r}, which is not in sensors.csv" if declared else ""
        others = sure or [column for column in others if not self._counts_rows(column)]
        raise self._unsure(says or "Nothing in it or its name is surely an id", 0, *others[:1])

    def _labelled(self, value: int | None, *column: int) -> Origin | None:
        labels, stations = labels_of(self.table, self.stations, value), self.stations
        if not labels:
            return None
        common = set.intersection(*(label.ids for label in labels))
        known = [s for one in labels for s in map(stations.named, sorted(one.ids)) if s != UNKNOWN]
        if len(common) == 1 and (sensor := stations.named(*common)) != UNKNOWN:
            return Origin(min(labels, key=lambda label: len(label.ids)).how, sensor)
        why = ", but ".join(map(str, labels))
        if not known and (self.table.sheet or not self.table.file.chosen):
            raise self._of_a_stranger(min(labels[0].ids))
        if not known:
            why += ", which is not in sensors.csv"
        raise self._unsure(why, known[0] if known else 0, *column)

    def _in_column(self, column: int) -> Origin:
        """Some loggers write their id in the first row alone."""
        codes, texts = distinct(self.table.first.column(column))
        is_once = len(texts) == 2 and not texts[1] and np.count_nonzero(codes == 0) == 1
        sensor = int(self._sensors(column)[0]) if is_once else UNKNOWN
        return Origin(f"column {self.table.label(column)}", sensor, column)

    def _of_a_stranger(self, sensor: str) -> NotALog:
        option = station_option(self.table, self.stations.ids[0])
        why = f"is from {sensor!r}, which is not in sensors.csv"
        return NotALog(
            self.table.name, why, f"; add it there, or say whose it is, like {option}", Near.VALUES
        )

    def _unsure(self, why: str, sensor: int, column: int | None = None) -> UserError:
        other = "put just the id in the file's name"
        if column is not None:
            option = self.table.offer(f"--station-column {self.table.number(column)}")
            other = f"take column {self.table.label(column)} with {option}"
        return UserError(
            f"{self.table.name}: which sensor is this from? {why[0].upper()}{why[1:]}. Say it like "
            f"{station_option(self.table, self.stations.ids[sensor])} or {other}"
        )

    def given(self, has_its_own: bool) -> int | None:
        """From --station. A bare id is for the files that have no column of sensors."""
        found = None
        for text in self.options.station:
            pattern, _, sensor = (
                ("", "", text) if text in self.stations.ids else text.partition("=")
            )
            pattern, sensor = (pattern, sensor) if sensor else ("", pattern)
            if self.stations.named(sensor) == UNKNOWN:
                raise UserError(
                    f"sensors.csv has no {sensor!r}; give one that it has, like --station "
                    + shlex.quote(f"{pattern}=" * bool(pattern) + self.stations.ids[0])
                )
            if pattern and is_called(pattern, self.table.file.path, self.table.sheet):
                return self.stations.named(sensor)
            if not pattern and not has_its_own:
                found = self.stations.named(sensor)
        return found

    def _columns(self, taken: Sequence[int]) -> list[int]:
        """Those whose names allow it. A bare "id" that counts the rows is none."""
        header = ["" if i in taken else cell for i, cell in enumerate(self.table.header)]
        found = [i for name in headers.STATION for i in headers.matching(header, name)]
        found.sort(key=lambda index: headers.words(header[index]) == ["id"])
        if not self._with_sensors(found):
            found += self._with_sensors(headers.matching(header, "plot"))
        if pattern := self.table.format.station_columns:
            declared = [i for i, cell in enumerate(header) if cell and re.fullmatch(pattern, cell)]
            declared = [c for c in declared if not headers.LAYER.fullmatch(header[c])]
            found += self._with_sensors(declared) or declared * (len(declared) == 1)
        ids = [c for c in found if headers.bare(header[c])[:1] == ["id"]]
        return [c for c in dict.fromkeys(found) if c not in ids or not self._counts_rows(c)]

    def _is_other_id(self, column: int, known: list[int]) -> bool:
        """A bare "id" is something else, beside a column with surer ids or with more of them."""
        if headers.words(self.table.header[column]) != ["id"] or self._is_sure(column):
            return False
        found = {c: np.count_nonzero(self._sensors(c) != UNKNOWN) for c in known}
        return any(self._is_sure(c) or found[c] > found[column] for c in known)

    def _counts_rows(self, column: int) -> bool:
        codes, texts = distinct(self.table.first.column(column))
        numbers = [int(text) for text in texts[:1000] if text.isdecimal() and len(text) < 18]
        once = np.mean(np.bincount(codes) == 1) > 0.9 if len(codes) else False
        return len(numbers) > 1 and bool(once) and set(np.abs(np.diff(numbers))) == {1}

    def _sensors(self, column: int) -> np.ndarray:
        codes, texts = distinct(self.table.first.column(column))
        return self.stations.in_cells(texts, self.table.format.around_id)[codes]

    def _has_strangers(self, column: int) -> bool:
        texts = distinct(self.table.first.column(column))[1]
        return any(map(self.stations.looks_like_one, texts[:100]))

    def _is_sure(self, column: int) -> bool:
        """Whether it has an id that could not be there by chance."""
        sensors = set(np.unique(self._sensors(column)).tolist()) - {UNKNOWN}
        return not all(self.stations.is_short(self.stations.ids[sensor]) for sensor in sensors)

    def _with_sensors(self, columns: Sequence[int]) -> list[int]:
        return [column for column in columns if (self._sensors(column) != UNKNOWN).any()]

    def has_sensor_column(self, taken: Sequence[int]) -> bool:
        return bool(self.options.station_column or self._with_sensors(self._columns(taken)))
