"""Tables with a column for each station: "S1", "S1 Temperature", or the same in two rows."""

import re
import shlex
from collections import Counter

from fieldbit.logs.layout.labels import labels_of
from fieldbit.logs.layout.quantities import HOUSEKEEPING, differ, is_only_a_quantity, kinds_in
from fieldbit.logs.layout.sensor_source import Attribution
from fieldbit.tabular import headers
from fieldbit.tabular.chunks import Row
from fieldbit.tabular.logger_formats import GENERAL
from fieldbit.tabular.sources import Near, NotALog
from fieldbit.tabular.table import Table

ROLES = ("--value", "--truth")


class StationColumns:
    """A quantity is a position in `quantities`: 0 for the value, and 1 for the truth."""

    def __init__(self, attribution: Attribution, quantities: list[str]) -> None:
        self.attribution, self.quantities = attribution, quantities
        self.table, self.stations = attribution.table, attribution.stations
        self._name = _quantity_named(self.table)

    def find(self, matches: list[list[int]], timing: list[int]) -> dict[int, dict[int, int]]:
        """Each sensor's column for each quantity. `matches` are the columns with their names."""
        table = self.table
        header = ["" if i in timing else cell for i, cell in enumerate(table.header)]
        repeated = len(set(filter(None, header))) < sum(map(bool, header))
        if repeated and table.format is GENERAL and len(table.names) > 1:
            header = [
                both if cell else "" for cell, both in zip(header, table.names[1], strict=True)
            ]
        owners = {}
        for column, cell in enumerate(header):
            found = self.stations.in_header(cell)
            if len(found) > 1:  # as in "1 Temp (probe 2)"
                found = self.stations.in_header(" ".join(headers.bare(cell)))
            if len(found) == 1:
                owners[column] = found.popitem()
        for name, found_columns in zip(self.quantities, matches, strict=True):
            is_whole = len(found_columns) == 1 and (
                table.format is not GENERAL
                or headers.words(header[found_columns[0]]) == headers.words(name)
            )
            if is_whole or name.lstrip("#").isdigit() or set(found_columns) - owners.keys():
                return {}
        columns = self._quantities_of(header, owners)
        sensors = {sensor for sensor, _ in columns}
        # One such column may be chance, as in "Temp 2". Several may be a logger's channels.
        if len(sensors) == 1 and any(matches):
            return {}
        if sensors and self._are_channels(sensors, owners):
            return {}
        if sensors and self.attribution.has_sensor_column([*timing, *owners]):
            return {}
        for (sensor, quantity), own in columns.items():
            if len(own) > 1:
                what = f"{self.quantities[quantity]!r} of {self.stations.ids[sensor]!r}"
                raise table.choice(f"{what} could be column", own, ROLES[quantity])
        return {s: {k: columns[s, k][0] for k in (0, 1) if (s, k) in columns} for s in sensors}

    def _are_channels(self, sensors: set[int], owners: dict[int, tuple[int, list[str]]]) -> bool:
        """Whether the table is one logger's, whose columns are called like sensors by chance."""
        table, ids = self.table, {self.stations.ids[sensor] for sensor in sensors}
        are_short = all(map(self.stations.is_short, ids))
        if self.attribution.given(has_its_own=not are_short) is not None:
            return True
        labels = [one for one in labels_of(table, self.stations) if len(one.ids) == 1]
        if any(not one.is_weak or not one.ids <= ids for one in labels):
            return are_short
        has_words = any(headers.words(table.header[column])[1:] for column in owners)
        return are_short and has_words and bool(labels or table.format is not GENERAL)

    def _quantities_of(
        self, header: Row, owners: dict[int, tuple[int, list[str]]]
    ) -> dict[tuple[int, int], list[int]]:
        """Each sensor's columns for each quantity: by name, or else those with only a unit."""
        named: dict[tuple[int, int], list[int]] = {}
        unnamed: dict[tuple[int, int], list[int]] = {}
        told, shared = self._quantity_of(), Counter(tuple(r) for _, r in owners.values())
        default = told or 0
        for column, (sensor, rest) in owners.items():
            bare = {*(own := headers.bare(header[column])), *(f"deg{word}" for word in own)}
            outside = [word for word in rest if word in bare]
            inside = [word for word in rest if word not in bare]
            texts = [" ".join(outside or inside)]
            found = [k for k, name in enumerate(self.quantities) if headers.matching(texts, name)]
            # In brackets, words that only this column has describe its place.
            is_own = shared[tuple(rest)] == 1 < len({s for s, _ in owners.values()})
            wanted = self.quantities[default]
            units = all(headers.is_unit(word, wanted) for word in outside) and (
                is_own
                or all(
                    headers.is_unit(w, wanted) or re.fullmatch(r"[mlgw]|\w?m?\d+", w)
                    for w in inside
                )
            )
            if found:
                named.setdefault((sensor, found[0]), []).append(column)
            elif units and not ("%" in header[column] and "temp" in wanted.casefold()):
                unnamed.setdefault((sensor, default), []).append(column)
        if told is None and unnamed and not named:
            option = self.table.offer(f"--value {shlex.quote(self._name)}")
            why = f"is named after another quantity than {self.quantities[0]!r}"
            raise NotALog(self.table.name, why, f"; to read it, give {option}", Near.TABLE)
        return named if told is None or any(k == default for _, k in named) else named | unnamed

    def _quantity_of(self) -> int | None:
        """Columns that only name stations hold the value, unless the table says otherwise."""
        table = self.table
        for label in (table.sheet, table.file.path.stem, *(" ".join(r) for r in table.titles)):
            text = f" {' '.join(headers.words(label))} "
            named = [f" {' '.join(headers.words(name))} " in text for name in self.quantities]
            if sum(named) == 1:
                return named.index(True)
        if not self._name:
            return 0
        for role, name in enumerate(self.quantities):
            if kinds_in(name) and not differ(name, self._name):
                return role
        is_other = differ(self.quantities[0], self._name) or kinds_in(self._name) <= HOUSEKEEPING
        return None if is_other else 0


def _quantity_named(table: Table) -> str:
    """The most particular of its labels that has a quantity, if that is all it says."""
    titles = [" ".join(row).strip() for row in table.titles]
    # A file that the user chose may lie in a project's folder, which is called anything.
    folder = [] if table.file.chosen else [table.file.path.parent.name]
    name = next(filter(kinds_in, (table.sheet, table.file.path.stem, *titles, *folder)), "")
    return name if is_only_a_quantity(name) else ""
