"""What a table's labels say of its sensor: a format's own id, titles, and the names around it."""

import re
from pathlib import PurePath
from typing import NamedTuple

from fieldbit.logs.layout.sensor_ids import GAP, UNKNOWN, SensorIds
from fieldbit.tabular.table import Table


class Label(NamedTuple):
    """The ids in one place. Some may only look like those in sensors.csv."""

    how: str
    ids: set[str]
    is_weak: bool = False  # a short id with no word like "logger" before it

    def __str__(self) -> str:
        return f"{self.how} says {' or '.join(map(repr, sorted(self.ids)[:3]))}"


def declared_ids(table: Table) -> list[str]:
    """Those that a known format has in fixed places."""
    if not table.format.station:
        return []
    rows = [table.delimiter.join(row) for row in (*table.titles, table.header)]
    found = re.finditer(table.format.station, "\n".join([table.file.path.name, *rows]))
    return [group.strip() for match in found for group in match.groups() if group]


def labels_of(table: Table, stations: SensorIds, value: int | None = None) -> list[Label]:
    """The most particular labels that have any id. The sensor is the one that all of them have."""
    if value is not None and not table.format.station:
        # Not T1, though a sensor may be called so too; nor "Sensor 2", one of a logger's.
        named = stations.in_header(table.header[value])
        ids = {stations.ids[s] for s, rest in named.items() if rest}
        if ids and not any(map(stations.is_short, ids)):
            return [Label("its column's name", ids)]
    sheet = _filled(_of("its sheet's name", table.sheet, stations))
    own, folders = _of_file(table, stations), _of_folders(table, stations)
    labels = sheet or own or folders[:1]
    if not labels or not all(map(stations.is_short, labels[0].ids)):
        return labels
    # It may be the number of a day or a download, which a better label would show.
    better = [one for one in own + folders if not all(map(stations.is_short, one.ids))]
    if labels[0].is_weak:
        is_whole = stations.named(table.file.path.stem) != UNKNOWN
        better += [one for one in own if sheet and (is_whole or not one.is_weak)]
        better += [one for one in folders[:1] if not (sheet and one.is_weak)]
    return better[:1] + labels + ([] if sheet or own else folders[1:])


def _of(how: str, name: str, stations: SensorIds, alone: bool = False) -> Label:
    return Label(how, stations.in_label(name, alone), not stations.in_label(f"{GAP} {name}"))


def _of_file(table: Table, stations: SensorIds) -> list[Label]:
    path, declared = table.file.path, declared_ids(table)
    name = path.name if stations.named(path.name) != UNKNOWN else path.stem
    if known := sorted(set(map(stations.named, declared)) - {UNKNOWN}):
        own = [Label("its own id", {stations.ids[sensor]}) for sensor in known]
        return own + _filled(Label("its name", stations.in_label(name)))
    for text in declared:  # as CR1000_2, which is no sensor 2
        name = name.replace(text, " ")
    if _is_in_a_year(path.parent) and re.fullmatch(r"0\d", name) and name not in stations.ids:
        name = ""  # a month or a day
    in_titles = [stations.in_label(" ".join(row), is_prose=True) for row in table.titles]
    return _filled(
        Label("its own id", set(filter(stations.looks_like_one, declared))),
        _of("its name", name, stations, alone=True),
        Label("its title", set().union(*in_titles)),
    )


def _of_folders(table: Table, stations: SensorIds) -> list[Label]:
    """That of the file's folder, and then that of the one above. Years and months are skipped."""
    own = table.file.path.parent
    while _is_in_a_year(own) and not (len(own.name) == 4 and own.name in stations.ids):
        own = own.parent
    names = [one.name.removesuffix(".zip") for one in (own, own.parent)]
    found = [_of("its folder's name", name, stations) for name in names]
    return _filled(*found) if found[0].ids else []


def _is_in_a_year(folder: PurePath) -> bool:
    """Whether it is one like 2026, 2026/06 or 2026/06/14."""
    return bool(re.search(r"(?:^|/)(?:19|20)\d\d(?:/\d\d?){0,2}$", folder.as_posix()))


def _filled(*labels: Label) -> list[Label]:
    return [label for label in labels if label.ids]
