"""Works out which sensor a table's rows are from. It stops where chance could explain the signs."""

import re
import shlex
from collections.abc import Sequence
from fnmatch import fnmatchcase
from typing import NamedTuple

import numpy as np

from fieldbit.tabular import headers
from fieldbit.tabular.cells import distinct
from fieldbit.tabular.files import NotALog
from fieldbit.tabular.options import ReadOptions
from fieldbit.tabular.stations import UNKNOWN, Stations
from fieldbit.tabular.tables import Table
from fieldbit_codegen.errors import UserError

_PROBES = ("sensor", "id", "code", "plot")


class Origin(NamedTuple):
    """One `sensor`, or those in a `column`. With both, that column must name only one."""

    how: str
    sensor: int = UNKNOWN
    column: int | None = None


class Attribution:
    def __init__(self, table: Table, stations: Stations, options: ReadOptions) -> None:
        self.table, self.stations, self.options = table, stations, options

    def origin(self, taken: Sequence[int], value: int | None) -> Origin:
        table, columns = self.table, self._columns(taken)
        known = self._with_sensors(columns)
        if self.options.station_column:
            known = table.matching(self.options.station_column)[:1]
        sure = any(map(self._is_sure, known))
        if (given := self._given(sure)) is not None:
            return Origin("--station", given, next(iter(known or columns), None))
        if self.options.station_column:
            column = table.named(self.options.station_column, "--station-column")
            return Origin(f"column {table.label(column)}", column=column)
        if any(not np.array_equal(self._sensors(c), self._sensors(known[0])) for c in known[1:]):
            raise table.choice("the sensor could be in column", sorted(known), "--station-column")
        if known and sure:
            return Origin(f"column {table.label(known[0])}", column=known[0])
        labelled = self.labelled(value)
        # A column called "sensor" may count the probes of the logger that the file is named after.
        if known and labelled and headers.first_of([table.header[known[0]]], _PROBES) is not None:
            named = set(self._sensors(known[0]).tolist())
            if named - {UNKNOWN, labelled.sensor}:
                says = f"{labelled.how} says {self.stations.ids[labelled.sensor]!r}"
                why = f"{says}, but column {table.label(known[0])} names others"
                raise self._unsure(why, labelled.sensor, known[0])
        others = []
        if not known and not labelled:
            others = self._with_sensors([c for c in range(len(table.header)) if c not in taken])
            others = [c for c in others if self._is_sure(c) or not self._counts_rows(c)]
            others.sort(key=lambda column: not self._is_sure(column))
        is_better = bool(others) and self._is_sure(others[0])
        if known or (columns and not labelled and not table.format.station and not is_better):
            column = (known or columns)[0]
            return Origin(f"column {table.label(column)}", column=column)
        if labelled:  # a station's own number may be in the column, and mine in the name
            own = [c for c in columns if re.search("(?i)station|stn|site", table.header[c])]
            return labelled._replace(column=next(iter(own), None))
        if len(self.stations.ids) == 1 and table.file.chosen:
            return Origin("the only sensor", 0)
        if (declared := self._declared()) and not table.file.chosen:
            raise NotALog(table.name, f"is from {declared[0]!r}, which is not in sensors.csv")
        says = f"It names {declared[0]!r}, which is not in sensors.csv" if declared else ""
        raise self._unsure(says or "Nothing in it or its name is surely an id", 0, *others[:1])

    def _unsure(self, why: str, sensor: int, column: int | None = None) -> UserError:
        path = self.table.file.path
        name = path.name if self.table.file.chosen else f"{path.parent.name}/{path.name}"
        example = shlex.quote(f"{name}={self.stations.ids[sensor]}")
        other = "name a column with --station-column, or put the id in the file's name"
        if column is not None:
            label, number = self.table.label(column), self.table.number(column)
            other = f"take column {label} with --station-column {number}"
        return UserError(
            f"{self.table.name}: which sensor is this from? {why[0].upper()}{why[1:]}. Say it like "
            f"--station {example} or {other}"
        )

    def _given(self, has_its_own: bool) -> int | None:
        """From --station. A bare id is for the files that have no column of sensors."""
        path, found = self.table.file.path, None
        for text in self.options.station:
            pattern, _, sensor = (
                ("", "", text) if text in self.stations.ids else text.partition("=")
            )
            pattern, sensor = (pattern, sensor) if sensor else ("", pattern)
            if self.stations.named(sensor) == UNKNOWN:
                raise UserError(
                    f"--station {text}: sensors.csv has no {sensor!r}; use one like "
                    f"{self.stations.ids[0]!r}."
                )
            names = (
                path.name,
                f"{path.name}.gz",
                path.parent.name,
                f"{path.parent.name}/{path.name}",
                str(path),
                self.table.sheet,
            )
            if pattern and any(name == pattern or fnmatchcase(name, pattern) for name in names):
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

    def _counts_rows(self, column: int) -> bool:
        codes, texts = distinct(self.table.first.column(column))
        numbers = [int(text) for text in texts[:1000] if text.isdecimal() and len(text) < 18]
        once = np.mean(np.bincount(codes) == 1) > 0.9 if len(codes) else False
        return len(numbers) > 1 and bool(once) and set(np.abs(np.diff(numbers))) == {1}

    def _sensors(self, column: int) -> np.ndarray:
        codes, texts = distinct(self.table.first.column(column))
        return np.array([self.stations.named(text) for text in texts], int)[codes]

    def _is_sure(self, column: int) -> bool:
        """Whether it has an id that could not be there by chance."""
        sensors = np.unique(self._sensors(column)).tolist()
        return any(sensor != UNKNOWN and not self.stations.is_short(sensor) for sensor in sensors)

    def _with_sensors(self, columns: Sequence[int]) -> list[int]:
        return [column for column in columns if (self._sensors(column) != UNKNOWN).any()]

    def has_sensor_column(self, taken: Sequence[int]) -> bool:
        return bool(self.options.station_column or self._with_sensors(self._columns(taken)))

    def _declared(self) -> list[str]:
        """The ids that a known format has in fixed places."""
        table = self.table
        if not table.format.station:
            return []
        rows = [table.delimiter.join(row) for row in (*table.titles, table.header)]
        found = re.finditer(table.format.station, "\n".join([table.file.path.name, *rows]))
        return [group.strip() for match in found for group in match.groups() if group]

    def labelled(self, value: int | None = None) -> Origin | None:
        """From the most particular label that names one sensor. Those of the file must agree."""
        table, within = self.table, self.stations.in_label
        path, titles = table.file.path, [" ".join(row) for row in table.titles]
        if value is not None and not table.format.station:
            # Not T1, though a sensor may be called so too; nor "Sensor 2", one of a logger's.
            named = self.stations.in_header(table.header[value])
            found = {s for s, rest in named.items() if rest and not self.stations.is_short(s)}
            if len(found) == 1:
                return Origin("its column's name", *found)
        texts, name = self._declared(), path.stem
        declared = sorted({self.stations.named(text) for text in texts} - {UNKNOWN})
        for text in texts if not declared else ():  # as CR1000_2, which is no sensor 2
            name = name.replace(text, " ")
        name = path.name if self.stations.named(path.name) != UNKNOWN else name
        in_name = within(name, alone=not declared)
        in_titles = set() if declared else {s for title in titles for s in within(title)}
        own = [Origin("its own id", sensor) for sensor in declared]
        own += _sole("its name", in_name) + _sole("its title", in_titles)
        sheet, folders = _sole("its sheet's name", within(table.sheet)), self._of_folders()
        self._refuse_two([] if sheet else own)
        origins = sheet + own + (folders[:1] if not in_name else [])
        if origins and self.stations.is_short(origins[0].sensor):  # a day's number, perhaps
            others = [one for one in own + folders if not self.stations.is_short(one.sensor)]
            cued = folders[1:] if origins[0] in folders else []
            self._refuse_two([*others[:1], *cued, origins[0]])
        return origins[0] if origins else None

    def _of_folders(self) -> list[Origin]:
        """That of the file's folder, and then that of the one above. A year has months in it."""
        own, above = self.table.file.path.parent, self.table.file.path.parent.parent
        is_month = own.name.isdigit() and re.fullmatch(r"(19|20)\d\d", above.name)
        names = [] if is_month else [one.name.removesuffix(".zip") for one in (own, above)]
        found = [_sole("its folder's name", self.stations.in_label(name)) for name in names]
        return found[0] + found[1] if found and found[0] else []

    def _refuse_two(self, origins: list[Origin]) -> None:
        if len({origin.sensor for origin in origins}) > 1:
            says = [f"{origin.how} says {self.stations.ids[origin.sensor]!r}" for origin in origins]
            raise self._unsure(", but ".join(says), origins[0].sensor)


def _sole(how: str, sensors: set[int]) -> list[Origin]:
    return [Origin(how, *sensors)] if len(sensors) == 1 else []
