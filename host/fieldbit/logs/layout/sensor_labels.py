"""Collects the labels that may name a table's sensor.

A label is any place outside the records: a format's own id, a title, or the name of the value's
column, the sheet, the file or a folder.
"""

import re
from pathlib import PurePath
from typing import NamedTuple

from fieldbit.logs.layout.sensor_ids import PLACEHOLDER, UNKNOWN_SENSOR, SensorIds, is_short_id
from fieldbit.tabular.table import Table

_DATE_FOLDER = re.compile(r"(?:^|/)(?:19|20)\d\d(?:/\d\d?){0,2}$")  # "2026" to "2026/06/14"


class Label(NamedTuple):
    """The ids in one label. Some may only look like those in sensors.csv."""

    place: str  # for messages, such as "its sheet's name"
    ids: set[str]
    is_weak: bool = False  # whether it has only a short id, with no word like "logger" before it

    def __str__(self) -> str:
        return f"{self.place} says {' or '.join(map(repr, sorted(self.ids)[:3]))}"

    @property
    def has_long_id(self) -> bool:
        return not all(map(is_short_id, self.ids))


def declared_ids(table: Table) -> list[str]:
    """Return the ids that a known format has in fixed places, such as a logger's serial number."""
    if not table.format.sensor_id_pattern:
        return []
    lines = [table.delimiter.join(row) for row in (*table.titles, table.header)]
    text = "\n".join([table.file.path.name, *lines])
    matches = re.finditer(table.format.sensor_id_pattern, text)
    return [group.strip() for match in matches for group in match.groups() if group]


def find_labels(
    table: Table, sensor_ids: SensorIds, value_column: int | None = None
) -> list[Label]:
    """Return the most specific labels that have any id. They must all agree on the sensor.

    The value's column is the most specific, and then the sheet, the file and the folder. A short id
    may be only the number of a day or a download, so a more trustworthy label is added to it.
    """
    if value_column is not None and (label := _column_label(table, sensor_ids, value_column)):
        return [label]
    sheet_labels = _with_ids(_name_label("its sheet's name", table.sheet, sensor_ids))
    file_labels = _file_labels(table, sensor_ids)
    folder_labels = _folder_labels(table, sensor_ids)
    labels = sheet_labels or file_labels or folder_labels[:1]
    if not labels or labels[0].has_long_id:
        return labels

    better = [label for label in file_labels + folder_labels if label.has_long_id]
    if labels[0].is_weak and sheet_labels:
        file_name_is_id = sensor_ids.lookup(table.file.path.stem) != UNKNOWN_SENSOR
        better += [label for label in file_labels if file_name_is_id or not label.is_weak]
        better += [label for label in folder_labels[:1] if not label.is_weak]
    elif labels[0].is_weak:
        better += folder_labels[:1]
    outer_folder_labels = [] if sheet_labels or file_labels else folder_labels[1:]
    return better[:1] + labels + outer_folder_labels


def _column_label(table: Table, sensor_ids: SensorIds, column: int) -> Label | None:
    """Return the label in a column's name like "S1 Temp", if it has long ids and other words.

    "T1" is no label, although a sensor may be called that. Nor is "Temp Sensor 2", which may be one
    of a logger's probes.
    """
    if table.format.sensor_id_pattern:
        return None
    sensors = sensor_ids.in_header(table.header[column])
    ids = {sensor_ids.ids[sensor] for sensor, other_words in sensors.items() if other_words}
    return Label("its column's name", ids) if ids and not any(map(is_short_id, ids)) else None


def _name_label(place: str, name: str, sensor_ids: SensorIds, allow_lone_id: bool = False) -> Label:
    """Return the label in the name of a sheet, a file or a folder."""
    # After a placeholder, a short id is no longer the whole name, and so needs an introduction.
    is_weak = not sensor_ids.in_label(f"{PLACEHOLDER} {name}")
    return Label(place, sensor_ids.in_label(name, allow_lone_id), is_weak)


def _file_labels(table: Table, sensor_ids: SensorIds) -> list[Label]:
    """Return the labels in the format's own ids, the file's name and the table's titles."""
    path = table.file.path
    name = path.name if sensor_ids.lookup(path.name) != UNKNOWN_SENSOR else path.stem
    declared = declared_ids(table)
    if sensors := sorted(set(map(sensor_ids.lookup, declared)) - {UNKNOWN_SENSOR}):
        labels = [Label("its own id", {sensor_ids.ids[sensor]}) for sensor in sensors]
        return labels + _with_ids(Label("its name", sensor_ids.in_label(name)))

    for declared_id in declared:  # a logger called CR1000_2 is not the sensor 2
        name = name.replace(declared_id, " ")
    if _is_date_folder(path.parent) and re.fullmatch(r"0\d", name) and name not in sensor_ids.ids:
        name = ""  # "2026/06.csv" is named after a month
    title_ids = [sensor_ids.in_label(" ".join(row), is_prose=True) for row in table.titles]
    return _with_ids(
        Label("its own id", set(filter(sensor_ids.has_id_shape, declared))),
        _name_label("its name", name, sensor_ids, allow_lone_id=True),
        Label("its title", set().union(*title_ids)),
    )


def _folder_labels(table: Table, sensor_ids: SensorIds) -> list[Label]:
    """Return the label of the file's folder, and if it has one, that of the folder above too.

    Folders for years, months and days are skipped, unless the year is a sensor's id.
    """
    folder = table.file.path.parent
    while _is_date_folder(folder) and not (len(folder.name) == 4 and folder.name in sensor_ids.ids):
        folder = folder.parent
    inner, outer = (
        _name_label("its folder's name", path.name.removesuffix(".zip"), sensor_ids)
        for path in (folder, folder.parent)
    )
    return _with_ids(inner, outer) if inner.ids else []


def _is_date_folder(folder: PurePath) -> bool:
    return bool(_DATE_FOLDER.search(folder.as_posix()))


def _with_ids(*labels: Label) -> list[Label]:
    return [label for label in labels if label.ids]
