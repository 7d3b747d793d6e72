"""Reads longitudes and latitudes as people write them, in one column each or in several.

An `axis` is the longitude or the latitude. Its `hemispheres` are the letters E and W, or N and S.
`row_labels` say where each row is, like "sites.csv, line 3", for messages.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fieldbit.tabular import headers
from fieldbit.tabular.chunks import Row
from fieldbit.tabular.parsing.numbers import NumberParser
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.model.base import Array

LONGITUDE_HEADERS = ("longitude", "lon", "long", "lng", "dec long va")
LATITUDE_HEADERS = ("latitude", "lat", "dec lat va")
MAX_LONGITUDE = 360  # some sources count from 0 to 360
MAX_LATITUDE = 90


class _Axis(NamedTuple):
    """What sets a column of longitudes apart from a column of latitudes."""

    name: str
    max_degrees: int
    hemispheres: set[str]  # their letters
    negative_words: set[str]  # in a header, these say that the angles are negative
    hemisphere_words: set[str]  # a column of hemisphere letters has one of these in its header


_LONGITUDE = _Axis(
    name="longitude",
    max_degrees=MAX_LONGITUDE,
    hemispheres={"E", "W"},
    negative_words={"w", "west"},
    hemisphere_words={*LONGITUDE_HEADERS, "ew", "w", "hemisphere"},
)
_LATITUDE = _Axis(
    name="latitude",
    max_degrees=MAX_LATITUDE,
    hemispheres={"N", "S"},
    negative_words={"s", "south"},
    hemisphere_words={*LATITUDE_HEADERS, "ns", "s", "hemisphere"},
)
_POSITIVE_WORDS = {"n", "north", "e", "east"}
_UNIT_LETTERS = {"d", "m"}  # beside these, an "s" stands for seconds and not for south
_MINUTE_WORDS = {"min", "mins", "minutes"}
_SECOND_WORDS = {"sec", "secs", "seconds"}

_NUMBER = r"(\d+(?:[.,]\d+)?)"
_ANGLE = re.compile(
    r"([NSEW]?)\s*"  # the hemisphere, if it comes first
    r"([-+−–]?)\s*"
    rf"{_NUMBER}\s*(?:(?:[°º˚:d ]|deg)\s*"  # degrees
    rf"(?:{_NUMBER}\s*(?:['′’´:m ]\s*"  # minutes
    rf"(?:{_NUMBER}\s*(?:[\"″”]|''|′′|’’)?)?)?)?)?\s*"  # seconds
    r"([NSEW]?)",  # the hemisphere, if it comes last
    re.IGNORECASE,
)


def read_degrees(
    header: Row, rows: list[Row], xy_columns: Sequence[int], row_labels: list[str]
) -> Array:
    """Return each row's longitude and latitude in decimal degrees, with shape (rows, 2).

    `row_labels` say where each row is in its file, for messages.
    """
    longitudes = _read_axis(_LONGITUDE, header, rows, xy_columns[0], row_labels)
    latitudes = _read_axis(_LATITUDE, header, rows, xy_columns[1], row_labels)
    return np.stack([longitudes, latitudes], axis=1)


def check_readable(values: Array, texts: list[str], row_labels: list[str], axis_name: str) -> None:
    """Raise UserError if a coordinate could not be parsed from its text, and so is NaN."""
    is_unreadable = np.isnan(values)
    if is_unreadable.any():
        row = int(is_unreadable.argmax())
        raise UserError(f"{row_labels[row]}: {axis_name} is {texts[row]!r}; write a number there.")


def _read_axis(
    axis: _Axis, header: Row, rows: list[Row], column: int, row_labels: list[str]
) -> Array:
    """Return the longitudes or latitudes that begin in `column`, in signed decimal degrees."""
    texts = _angle_texts(axis, header, rows, column)
    angles = [_parse_angle(text) for text in texts]  # each is (degrees, hemisphere's letter or "")
    degrees = np.array([value for value, _ in angles])
    check_readable(degrees, texts, row_labels, f"the {axis.name}")

    is_out_of_range = np.abs(degrees) > axis.max_degrees
    has_wrong_letter = [letter != "" and letter not in axis.hemispheres for _, letter in angles]
    is_impossible = is_out_of_range | has_wrong_letter
    if is_impossible.any():
        row = int(is_impossible.argmax())
        raise UserError(
            f"{row_labels[row]}: {texts[row]!r} cannot be a {axis.name}; are latitude and "
            "longitude swapped? x is longitude and y is latitude, in degrees."
        )

    # A header like "Latitude (S)" negates the angles, unless some of them are negative already.
    if _header_says_negative(axis, header[column]) and (degrees >= 0).all():
        return -degrees
    return degrees


def _header_says_negative(axis: _Axis, column_name: str) -> bool:
    """Return True for a name like "Latitude (S)", but not for "Latitude (N/S)"."""
    words = set(headers.words(column_name))
    if words & _POSITIVE_WORDS:  # north or east
        return False
    if words & _UNIT_LETTERS:  # in "Lat (d m s)", the "d" and "m" show that "s" is not south
        return False
    return bool(words & axis.negative_words)


def _angle_texts(axis: _Axis, header: Row, rows: list[Row], degree_column: int) -> list[str]:
    """Return each row's angle as one text, like "1 21 25 N".

    The minutes, seconds and hemisphere are joined to the degrees if they have their own columns.
    """
    header_words = [set(headers.words(name)) for name in header]
    angle_columns = _angle_columns(header_words, rows, degree_column)
    texts = [" ".join(row[column] for column in angle_columns) for row in rows]

    letters = _hemisphere_letters(axis, header_words, rows)
    if letters is None:
        return texts
    has_letters_already = axis.hemispheres & set("".join(texts).upper())
    if has_letters_already:
        return texts
    return [f"{text} {letter}" for text, letter in zip(texts, letters, strict=True)]


def _angle_columns(header_words: list[set[str]], rows: list[Row], degree_column: int) -> list[int]:
    """Return the column of degrees, and those of minutes and seconds if they follow it.

    `header_words` has the set of words in each column's name. After "Lat deg", the minutes may be
    named "Lat min" or "min", but not "Temp min". Minutes can follow only whole degrees, and seconds
    only whole minutes.
    """
    columns = [degree_column]
    for unit_words in (_MINUTE_WORDS, _SECOND_WORDS):
        last_column = columns[-1]
        if last_column + 1 == len(header_words):
            break
        next_words = header_words[last_column + 1]
        has_unit = bool(next_words & unit_words)
        is_same_angle = (next_words - unit_words).issubset(header_words[degree_column])
        has_whole_numbers = all(re.fullmatch(r"-?\d+°?", row[last_column]) for row in rows)
        if has_unit and is_same_angle and has_whole_numbers:
            columns.append(last_column + 1)
    return columns


def _hemisphere_letters(
    axis: _Axis, header_words: list[set[str]], rows: list[Row]
) -> list[str] | None:
    """Return each row's letter (N or S, or E or W) from a separate column of hemispheres.

    Such a column has a name like "N/S" or "Lat hemisphere", and holds nothing but those letters.
    Return None if there is no such column. `header_words` has the words in each column's name.
    """
    for column, words in enumerate(header_words):
        if words & axis.hemisphere_words:
            letters = [row[column].upper() for row in rows]
            if set(letters) <= axis.hemispheres:
                return letters
    return None


def _parse_angle(text: str) -> tuple[float, str]:
    """Return an angle's signed degrees, and its hemisphere's letter.

    The text may be like 1.357, 1°21.4' or 1 21 25 N. For example, "1 30 S" gives (-1.5, "S").
    The degrees are NaN if the text is unreadable. The letter is "" if the text has none.
    """
    match = _ANGLE.fullmatch(text)
    if not match:
        # It may still be a number in another notation, like 1.357e0.
        return float(NumberParser().parse([text]).values[0]), ""
    letter_before, sign, *numbers, letter_after = match.groups()
    degrees, minutes, seconds = (float((number or "0").replace(",", ".")) for number in numbers)
    hemisphere = (letter_before or letter_after).upper()
    if minutes > 60 or seconds > 60:
        return np.nan, hemisphere
    angle = degrees + minutes / 60 + seconds / 3600
    is_negative = sign not in ("", "+") or hemisphere in ("S", "W")
    return (-angle if is_negative else angle), hemisphere
