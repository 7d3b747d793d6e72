"""Longitudes and latitudes as people write them, in one column each or in several."""

import re
from collections.abc import Sequence

import numpy as np

from fieldbit.tabular import headers
from fieldbit.tabular.chunks import Row
from fieldbit.tabular.parsing.numbers import Numbers
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.model.base import Array

LONGITUDE = ("longitude", "lon", "long", "lng", "dec long va")
LATITUDE = ("latitude", "lat", "dec lat va")
_AXES = ("longitude", "EW", 360, {"w", "west"}), ("latitude", "NS", 90, {"s", "south"})
_PART = r"(\d+(?:[.,]\d+)?)"
_ANGLE = re.compile(
    rf"([NSEW]?)\s*([-+−–]?)\s*{_PART}\s*(?:(?:[°º˚:d ]|deg)\s*(?:{_PART}\s*(?:['′’´:m ]\s*"
    rf"(?:{_PART}\s*(?:[\"″”]|''|′′|’’)?)?)?)?)?\s*([NSEW]?)",
    re.IGNORECASE,
)


def read_degrees(header: Row, rows: list[Row], columns: Sequence[int], labels: list[str]) -> Array:
    """From the `columns` of x and y. `labels` say where each row is in its file."""
    found = []
    for axis, (name, sides, limit, negative) in enumerate(_AXES):
        texts = _texts(header, rows, columns[axis], axis)
        parsed = list(map(_parse, texts))
        values = np.array([angle for angle, _ in parsed])
        check_readable(values, texts, labels, f"the {name}")
        wrong = (np.abs(values) > limit) | [letter not in sides for _, letter in parsed]
        if wrong.any():
            row = int(wrong.argmax())
            raise UserError(
                f"{labels[row]}: {texts[row]!r} cannot be a {name}; are latitude and longitude "
                "swapped? x is longitude and y is latitude, in degrees."
            )
        # As in "Latitude (S)", but not "Latitude (N/S)" or one with signs of its own.
        words = set(headers.words(header[columns[axis]]))
        is_negative = words & negative and not words & {"n", "north", "e", "east", "d", "m"}
        found.append(-values if is_negative and (values >= 0).all() else values)
    return np.stack(found, axis=1)


def check_readable(values: Array, texts: list[str], labels: list[str], axis: str) -> None:
    if np.isnan(values).any():
        row = int(np.isnan(values).argmax())
        raise UserError(f"{labels[row]}: {axis} is {texts[row]!r}; write a number there.")


def _texts(titles: Row, rows: list[Row], first: int, axis: int) -> list[str]:
    """With the minutes, seconds and hemisphere, where those have columns of their own."""
    header, columns = [set(headers.words(h)) for h in titles], [first]
    for names in ({"min", "mins", "minutes"}, {"sec", "secs", "seconds"}):
        is_whole = all(re.fullmatch(r"-?\d+°?", row[columns[-1]]) for row in rows)
        after = [*header, set()][columns[-1] + 1]
        if is_whole and names & after and after - names <= header[columns[0]]:
            columns.append(columns[-1] + 1)
    names = {*(LONGITUDE, LATITUDE)[axis], *(("ew", "w"), ("ns", "s"))[axis], "hemisphere"}
    letters = ({"E", "W"}, {"N", "S"})[axis]
    texts = [" ".join(row[column] for column in columns) for row in rows]
    for column in (column for column, words in enumerate(header) if words & names):
        sides = [row[column].upper() for row in rows]
        if set(sides) <= letters and not letters & set("".join(texts).upper()):
            return [f"{text} {side}" for text, side in zip(texts, sides, strict=True)]
    return texts


def _parse(text: str) -> tuple[float, str]:
    """Degrees (NaN if unreadable) and the hemisphere's letter, from 1.357, 1°21.4' or 1 21 25 N."""
    match = _ANGLE.fullmatch(text)
    if not match:
        return float(Numbers().parse([text]).values[0]), ""
    before, sign, *parts, after = match.groups()
    degrees, minutes, seconds = (float((part or "0").replace(",", ".")) for part in parts)
    side = (before or after).upper()
    angle = degrees + minutes / 60 + seconds / 3600 if max(minutes, seconds) <= 60 else np.nan
    return -angle if sign not in ("", "+") or side in ("S", "W") else angle, side
