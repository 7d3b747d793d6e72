"""Collects the labels that may name a table's sensor.

A label is any place outside the records: a format's own id, a title, or the name of the value's
column, the sheet, the file or a folder.

A *short id*, such as 7 or B, may appear in a name by chance. Any other id is a *long id*. A label
is *weak* if it has only a short id, with no word like "logger" before it.
"""

import re
from pathlib import PurePath
from typing import NamedTuple

from fieldbit.logs.layout.sensor_ids import PLACEHOLDER, UNKNOWN_SENSOR, SensorIds, is_short_id
from fieldbit.tabular.table import Table

_DATE_FOLDER = re.compile(r"(?:^|/)(?:19|20)\d\d(?:/\d\d?){0,2}$")  # "2026" to "2026/06/14"


class Label(NamedTuple):
    """The ids in one label, including any that have the form of an id but are not known."""

    place: str  # for messages, such as "its sheet's name"
    ids: set[str]
    is_weak: bool = False  # whether it has only a short id, with no word like "logger" before it

    def __str__(self) -> str:
        return f"{self.place} says {' or '.join(map(repr, sorted(self.ids)[:3]))}"

    @property
    def has_long_id(self) -> bool:
        return not all(map(is_short_id, self.ids))


def declared_ids(table: Table) -> list[str]:
    """Return the ids that a known format has in fixed places, such as a logger's serial number.

    The format's pattern is searched in the file's name, the titles and the header. Each of its
    groups captures an id.
    """
    if not table.format.sensor_id_pattern:
        return []
    lines = [table.delimiter.join(row) for row in (*table.titles, table.header)]
    text = "\n".join([table.file.path.name, *lines])
    matches = re.finditer(table.format.sensor_id_pattern, text)
    return [group.strip() for match in matches for group in match.groups() if group]


def find_labels(
    table: Table, sensor_ids: SensorIds, value_column: int | None = None
) -> list[Label]:
    """Return the labels that should name the table's sensor. The caller checks that they agree.

    The most specific place with any id is used: the value's column, or else the sheet, the file or
    the folder. A short id there may be only the number of a day or a download. So for
    "north/7.csv", the folder's label ("north") is returned too, before the file's label (7).
    """
    if value_column is not None and (label := _column_label(table, sensor_ids, value_column)):
        return [label]
    sheet_labels = _with_ids(_name_label("its sheet's name", table.sheet, sensor_ids))
    file_labels = _file_labels(table, sensor_ids)
    folder_labels = _folder_labels(table, sensor_ids)
    labels = sheet_labels or file_labels or folder_labels[:1]
    if not labels or labels[0].has_long_id:
        return labels

    # The most specific label has only short ids. Look for a label to check it against, and prefer
    # one with a long id.
    more_trusted = [label for label in file_labels + folder_labels if label.has_long_id]
    if labels[0].is_weak and sheet_labels:
        # A sheet called "2" is checked against a file like "7.xlsx", or against a file or folder
        # like "logger 7".
        file_name_is_id = sensor_ids.lookup(table.file.path.stem) != UNKNOWN_SENSOR
        more_trusted += [label for label in file_labels if file_name_is_id or not label.is_weak]
        more_trusted += [label for label in folder_labels[:1] if not label.is_weak]
    elif labels[0].is_weak:
        more_trusted += folder_labels[:1]  # the label of the file's own folder, if there is one
    # If only a folder names the sensor, the folder above it must agree too.
    outer_folder_labels = [] if sheet_labels or file_labels else folder_labels[1:]
    return more_trusted[:1] + labels + outer_folder_labels


def _column_label(table: Table, sensor_ids: SensorIds, column: int) -> Label | None:
    """Return the label in a column's name like "North Temp", or None if the name is no label.

    The name needs a long id and some other word. "T1" has no other word, so it is no label even if
    a sensor is called T1. "Temp Sensor 2" has only a short id, which may number one logger's
    probes.
    """
    if table.format.sensor_id_pattern:
        return None  # this format has its ids in a fixed place
    words_by_sensor = sensor_ids.in_header(table.header[column])
    ids = {sensor_ids.ids[sensor] for sensor, other_words in words_by_sensor.items() if other_words}
    return Label("its column's name", ids) if ids and not any(map(is_short_id, ids)) else None


def _name_label(place: str, name: str, sensor_ids: SensorIds, allow_lone_id: bool = False) -> Label:
    """Return the label in the name of a sheet, a file or a folder.

    `place` describes the name, for messages. With `allow_lone_id`, a short id counts if it is the
    only number in the name.
    """
    # Put a dummy word in front, so that a name like "7" no longer counts as a whole id. "logger 7"
    # and long ids are still found. So the label is weak if this finds nothing.
    is_weak = not sensor_ids.in_label(f"{PLACEHOLDER} {name}")
    return Label(place, sensor_ids.in_label(name, allow_lone_id), is_weak)


def _file_labels(table: Table, sensor_ids: SensorIds) -> list[Label]:
    """Return the labels in the file's name, in the table's titles, and in its declared ids.

    A *declared* id is one that the logger's format has in a fixed place, such as a serial number.
    If a declared id is in sensors.csv, the titles are not searched.
    """
    path = table.file.path
    # An id may contain a dot, so the extension is kept if the whole name is an id.
    name = path.name if sensor_ids.lookup(path.name) != UNKNOWN_SENSOR else path.stem
    declared = declared_ids(table)
    declared_sensors = sorted(set(map(sensor_ids.lookup, declared)) - {UNKNOWN_SENSOR})
    if declared_sensors:
        labels = [Label("its own id", {sensor_ids.ids[sensor]}) for sensor in declared_sensors]
        return labels + _with_ids(Label("its name", sensor_ids.in_label(name)))

    # No declared id is in sensors.csv. Remove them from the name, so that a logger called CR1000_2
    # is not taken for the sensor 2.
    for declared_id in declared:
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
    """Return the labels of the file's folder and of the folder above it.

    Return [] if the file's folder names no id. Folders for years, months and days are skipped, so
    the folder of "S1/2026/06/log.csv" is "S1". But a year (four characters) that is a sensor's id
    is not skipped.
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
