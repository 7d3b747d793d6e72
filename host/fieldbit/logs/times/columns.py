"""Reads a time that may be spread over several columns."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fieldbit.tabular.chunks import Cells, Chunk, distinct
from fieldbit.tabular.parsing.numbers import Numbers
from fieldbit.tabular.parsing.timestamps import (
    Stamps,
    clock_notation,
    day_seconds,
    month_number,
    parse_clocks,
    parse_stamps,
)
from fieldbit.tabular.parsing.timezones import to_utc, zone_of, zone_offset
from fieldbit_codegen.model.base import Array


@dataclass
class TimeColumns:
    """`at` has the column of each part: a date, or a year and the like; a clock; a zone."""

    at: dict[str, int]
    abbreviations: Mapping[str, float]
    note: str = ""
    notation: str = ""

    @property
    def columns(self) -> list[int]:
        return [column for part, column in self.at.items() if part != "zone"]

    def read(self, chunk: Chunk) -> Stamps:
        cells = {part: chunk.column(index) for part, index in self.at.items()}
        if "date" in cells:
            stamps = parse_stamps(cells["date"])
        else:
            stamps = Stamps.unread(len(chunk))
            stamps.local[0] = _from_parts(cells)
        if "clock" in cells:
            self.notation = self.notation or clock_notation(cells["clock"])
            clocks = parse_clocks(cells["clock"], self.notation)
            stamps.local = stamps.local // 86400 * 86400 + clocks.local
            stamps.offset = np.where(np.isnan(clocks.offset), stamps.offset, clocks.offset)
            stamps.strange_zone, stamps.timed = clocks.strange_zone, True
        for part, seconds in (("minute", 60), ("second", 1)):
            if part in cells:
                stamps.local += seconds * _numbers(cells[part])
        if "half" in cells:
            codes, texts = distinct(cells["half"])
            is_pm = np.array([text[:1] in "pP" and bool(text) for text in texts], bool)[codes]
            hour = stamps.local % 86400 // 3600
            stamps.local += 43200 * (is_pm & (hour < 12)) - 43200 * (~is_pm & (hour == 12))
        if "zone" in cells:
            self._apply_zones(stamps, cells["zone"])
        return stamps

    def _apply_zones(self, stamps: Stamps, cells: Cells) -> None:
        codes, texts = distinct(cells)
        for code, text in enumerate(texts):
            rows = (codes == code) & np.isnan(stamps.offset)
            hours = _numbers([text])[0] if re.fullmatch(r"[-+]?\d\d?(\.\d+)?", text) else np.nan
            hours = self.abbreviations.get(text, hours)
            if np.isnan(stamps.local[:, rows]).all():
                continue
            if abs(hours) <= 14:
                stamps.offset[rows] = 3600 * hours
            elif not np.isnan(offset := zone_offset(text)):
                stamps.offset[rows] = offset
            elif (zone := zone_of(text)) and len(stamps.local) == 1:
                local = stamps.local[0, rows]
                stamps.offset[rows] = local - to_utc(local, zone, np.zeros(len(local)))
            elif text:
                stamps.strange_zone = text


def _numbers(cells: Cells) -> Array:
    return Numbers().parse(cells).values


def month_numbers(cells: Cells) -> Array:
    codes, texts = distinct(cells)
    return _numbers([str(month_number(text) or text) for text in texts])[codes]


def _from_parts(cells: Mapping[str, Cells]) -> Array:
    year = _numbers(cells["year"])
    if "day of year" not in cells:
        return day_seconds(year, month_numbers(cells["month"]), _numbers(cells["day"]))
    day, one = _numbers(cells["day of year"]), np.ones(len(year))
    return day_seconds(year, one, one) + np.where((day >= 1) & (day < 367), day - 1, np.nan) * 86400
