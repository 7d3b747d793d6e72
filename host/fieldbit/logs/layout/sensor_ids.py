"""Finds the deployment's sensor ids in a file's cells, headers, titles and name.

A sensor is referred to by its position in sensors.csv. Two terms recur:

- A *short id*, such as 7 or B, turns up anywhere by chance. It counts only if the words around it
  say that it is an id, as in "logger 7".
- A *lookalike* has the form of an id but is not in sensors.csv, as S11 where there is only an S1.
  It shows that a file is from some other sensor.

An id's *key* is its lower-case words without leading zeros, so "S-007" and "s 7" have the same key.
Its *shape* is the key with each number replaced by 9s. Its *signs* are any +, - or * that tell ids
like A+ and A- apart. A *cue* is what the words around a possible id say about it.
"""

import re
import unicodedata
from collections.abc import Sequence
from enum import Enum, auto
from itertools import product
from typing import NamedTuple

import numpy as np

from fieldbit.tabular import headers
from fieldbit.tabular.csv_writer import unescape_formula
from fieldbit.tabular.parsing.timestamps import MONTHS

UNKNOWN_SENSOR = -1
# It stands where a date or the like was removed. It is a letter, so it keeps its neighbours apart.
PLACEHOLDER = "ǂ"
_MAX_ID_WORDS = 8

# The word before a number shows whether it is an id, as in "logger 7", or not, as in "channel 7".
_ID_WORD = re.compile(
    r"station|stn|site|sensor|logger|node|mote|plot|device|board|ibutton|hobo|serial|title|id"
    r"|location"
)
_NON_ID_WORD = re.compile(
    r"ch|chan|channel|kanal|port|input|part|month|week|day|year|v|ver|version|firmware|fw|rev|run"
    r"|sheet|table|tab|page|copy|export|download|backup|batch|file|config|configuration|depth|level"
    r"|trial|test|round|visit|model|type"
)
_LINKING_WORDS = ("no", "nr", "num", "number", "id", "name", "code")  # as in "logger no 7"
_ATTACHED_ID_WORD = re.compile(rf"(?<![a-z])({_ID_WORD.pattern})(?=\d)")  # as in "logger7"
# The word after a number that is no id: "7 cm", "10 min", "1 wire", "2 of 3".
_MEASURE_WORD = re.compile(r"[cmk]?m|s|sec\w*|min\w*|h|hours?|days?|wire|bits?|hz|v|of")

_MONTH = rf"(?<![a-z])(?:{'|'.join(MONTHS)})(?:[a-z]*(?:ary|ch|il|ust|ber)|[ey])?(?![a-z])"
_YEAR = r"(?:19|20)\d\d"
_UTC_OFFSET = r"(?:[-+][01]\d[_:]?(?:00|30|45))?"
_CLOCK = rf"(?:[-_t ]\d\d?(?:[-_.:h]?\d\d){{1,2}}{_UTC_OFFSET}(?!\d))?"  # "_08-30-00", if any
# Numbers that are no ids. They are removed from a lower-case text in this order.
_NON_ID_NUMBERS = [
    re.compile(rf"(?<!\d)(?:{pattern})(?!\d)")
    for pattern in (
        # a long decimal: "0.050000"
        r"\d\.\d{5,7}",
        # a date with the year first: "2026-06-03_0830", "20260603"
        rf"{_YEAR}(?:[-_./ ]\d\d?(?!\d)){{2}}{_CLOCK}|{_YEAR}[01]\d[0-3]\d(?:\d{{2,6}}|{_CLOCK})",
        # a date with the year last: "3.6.2026", "03-06-26"
        rf"(?:\d\d?[-_./ ]){{2}}{_YEAR}{_CLOCK}|\d\d?([-_./])\d\d?\1\d\d{_CLOCK}",
        # a date with a month's name: "7 june", "jun 3, 2026"
        rf"(?:(?<![a-z])\d\d?[-_ .]?)?{_MONTH}(?:[-_ .,]*\d{{1,4}}(?!\d)){{0,2}}",
        # a month in ISO 8601: "2026-06"
        rf"(?<!\d-){_YEAR}-\d\d",
        # other parts of dates: "2026_6", "06_2026"
        rf"(?:\d\d?[-_./])?{_YEAR}[-_./ ]?\d\d?|\d\d?[-_./]{_YEAR}",
        # a version or a time: "v2.7", "8:30"
        r"(?:(?<![a-z])v ?)?\d+(?:[.:]\d+)+",
    )
]
_COPY_NUMBER_OR_DEGREES = re.compile(r"\(\d+\)|[°º] ?[CFK]\b")  # "(2)" or "°C"
_DEGREE_SIGN = re.compile(r"[°º] ?(?=[CFK](?![^\W_]))")  # the "°" of "°C"
_BEFORE_BRACKETED_SCALE = re.compile(r"(?<=[(\[])(?=[CFK][)\]])")  # just before the C of "(C)"
_INTEGER_AS_FLOAT = re.compile(r"^(\d+)\.0$")  # "7.0", as a spreadsheet may write the id 7
_DIGITS_AND_LETTERS = re.compile(r"[^\d ].*\d|\d.*[^\d ]")  # "s1", but not "1" or "north"
_SIGN = re.compile(r"[+*]|^-|-(?![^\W_])")  # the sign in "A+" or "A-", but not the dash in "A-1"


class _Cue(Enum):
    """What the words around a possible id say of it."""

    ID = auto()  # "logger 7"
    NONE = auto()  # "temp 7"
    NOT_ID = auto()  # "channel 7" or "7 cm"


class _Span(NamedTuple):
    """The place of an id or a lookalike among a text's words, as `words[start:end]`."""

    sensor: int
    start: int
    end: int

    def contains(self, start: int, end: int) -> bool:
        return self.start <= start and end <= self.end

    def touches(self, other: "_Span") -> bool:
        """Return whether the two spans overlap or are next to each other."""
        return self.start <= other.end and other.start <= self.end


class SensorIds:
    """The ids in sensors.csv, indexed so that they can be found however a file writes them.

    `_by_id` gives the sensor of an exact id, and `_by_key` gives all the sensors with a key.
    `_lookalike_shapes` are the shapes that a lookalike can have. `_max_words` is the greatest
    number of words to try as one id. A `_Span` is a sensor with the place of its id among a text's
    words, as `words[start:end]`.
    """

    def __init__(self, ids: Sequence[str]) -> None:
        self.ids = ids
        self._by_id = {sensor_id: sensor for sensor, sensor_id in enumerate(ids)}
        self._by_key: dict[str, list[int]] = {}
        for sensor, sensor_id in enumerate(ids):
            if key := _loose_key(headers.words(sensor_id)):
                self._by_key.setdefault(key, []).append(sensor)

        self._lookalike_shapes: set[str] = set()
        for key in self._by_key:
            # Only an id with both letters and digits, like S1, has lookalikes with other numbers.
            # Otherwise every number would be a lookalike of the id 7.
            if _DIGITS_AND_LETTERS.search(key):
                self._lookalike_shapes.add(_id_shape(key))
            # "north east" is a lookalike of the id "north".
            self._lookalike_shapes.update(map(_id_shape, _finer_bearings(key)))
        word_counts = (len(key.split()) for key in (*self._by_key, *self._lookalike_shapes))
        self._max_words = min(max(word_counts, default=1), _MAX_ID_WORDS)

    def lookup(self, text: str) -> int:
        """Return the sensor whose id is the whole text, or UNKNOWN_SENSOR.

        Letter case, spacing and leading zeros may differ, as long as only one sensor fits.
        """
        # Try the exact text first. Then try it with its accents in standard form, and without the
        # quote that a CSV file may put before an id so that spreadsheets see no formula.
        for spelling in (text, unicodedata.normalize("NFC", unescape_formula(text))):
            if spelling in self._by_id:
                return self._by_id[spelling]
        text = _INTEGER_AS_FLOAT.sub(r"\1", text)  # a spreadsheet may write the id 7 as "7.0"
        sensors = self._by_key.get(_loose_key(headers.words(text)), [])
        sensors = [sensor for sensor in sensors if _signs(text) == _signs(self.ids[sensor])]
        return sensors[0] if len(sensors) == 1 else UNKNOWN_SENSOR

    def in_cells(self, texts: Sequence[str], text_around_id: str) -> np.ndarray:
        """Return the sensor that each text names, or UNKNOWN_SENSOR.

        `text_around_id` is usually "", and a text must then be just an id. Otherwise it is a
        regular expression: its matches are removed, and the id may be any part of what is left. So
        "sensor.barn_temperature_2" can name the sensor "barn".
        """
        return np.array([self._in_cell(text, text_around_id) for text in texts], np.int32)

    def _in_cell(self, text: str, text_around_id: str) -> int:
        """Return the sensor that one cell names, or UNKNOWN_SENSOR.

        If the cell is not just an id, the regular expression `text_around_id` (if any) is removed
        from it. What is left must then contain exactly one id.
        """
        sensor = self.lookup(text)
        if sensor != UNKNOWN_SENSOR or not text_around_id:
            return sensor
        ids = self.in_label(re.sub(text_around_id, " ", text), allow_lone_id=True)
        return self.lookup(ids.pop()) if len(ids) == 1 else UNKNOWN_SENSOR

    def has_id_shape(self, text: str) -> bool:
        """Return whether the text differs from an id only in its numbers, as S11 does from S1."""
        return _id_shape(_loose_key(headers.words(text))) in self._lookalike_shapes

    def in_label(self, text: str, allow_lone_id: bool = False, is_prose: bool = False) -> set[str]:
        """Return the ids and the lookalikes in a title, or in the name of a file, folder or sheet.

        With `allow_lone_id`, a short id counts if it is the only number, as in "temp_7". `is_prose`
        is for free text such as a title, in which a lookalike counts only after a word like
        "logger".
        """
        if (sensor := self.lookup(text)) != UNKNOWN_SENSOR:
            return {self.ids[sensor]}
        # The "(2)" of a copied file and the "C" of "°C" are not ids. Put a dummy word there.
        text = _COPY_NUMBER_OR_DEGREES.sub(f" {PLACEHOLDER} ", text)
        words = headers.words(text)
        accepted_cues = (_Cue.ID,) if is_prose else (_Cue.ID, _Cue.NONE)
        lookalikes = {
            " ".join(words[span.start : span.end]).upper()
            for span in self._lookalike_spans(words, self._id_spans(words, text))
            if _cue(words, span.start, span.end) in accepted_cues
        }
        sensors = self._search(text, allow_lone_id=allow_lone_id, allow_years=False)
        return lookalikes | {self.ids[sensor] for sensor in sensors}

    def in_header(self, text: str) -> dict[int, list[str]]:
        """Return each sensor whose id is in a column's name, with the name's other words.

        "Logger S1 Temp" gives {the sensor S1: ["temp"]}.
        """
        if (sensor := self.lookup(text)) != UNKNOWN_SENSOR:
            return {sensor: []}
        words = headers.words(text)
        id_spans = self._id_spans(words, text)
        # If the sensors are "north" and S1, "S11 north" is some other sensor, and not "north".
        for lookalike in self._lookalike_spans(words, id_spans):
            if any(map(lookalike.touches, id_spans)):
                return {}
        # A sensor may be called C, F or K. Rewriting "°C" as "degC" hides the letter from the
        # search. "(C)" is hidden too at first, and counts as an id only if no other is found.
        text = _DEGREE_SIGN.sub(" deg", text)
        with_brackets_hidden = _BEFORE_BRACKETED_SCALE.sub("deg", text)
        for spelling in (with_brackets_hidden, text):
            if sensors := self._search(spelling, allow_lone_id=True, allow_years=True):
                return sensors
        return {}

    def _search(self, text: str, allow_lone_id: bool, allow_years: bool) -> dict[int, list[str]]:
        """Return each sensor whose id is in a text, with the text's other words.

        Short ids are looked for only if the text has no longer id. `allow_lone_id` accepts a short
        id that is the text's only number, as in "temp_7". `allow_years` accepts such an id even if
        it looks like a year.
        """
        words = headers.words(text)
        long_ids = {
            span.sensor: _other_words(words, span)
            for span in self._id_spans(words, text)
            if not is_short_id(self.ids[span.sensor])
        }
        return long_ids or self._search_short_ids(text, allow_lone_id, allow_years)

    def _search_short_ids(
        self, text: str, allow_lone_id: bool, allow_years: bool
    ) -> dict[int, list[str]]:
        """Return each sensor whose short id is in a text, with the text's other words.

        An *introduced* id follows a word like "logger". If there is none, `allow_lone_id` accepts a
        *lone* id, like the 7 of "temp_7". A lone id is the text's only number, apart from dates and
        versions. If it could be a year, like 2026, it also needs `allow_years`.
        """
        words = _words_without_dates(text)
        # Positions in `words`. A number that is clearly no id, as in "7 cm", is not counted.
        year_positions = {index for index, word in enumerate(words) if re.fullmatch(_YEAR, word)}
        number_positions = {
            index
            for index, word in enumerate(words)
            if word.isdigit() and _cue(words, index, index + 1) is not _Cue.NOT_ID
        }
        introduced, lone = {}, {}
        for span in self._id_spans(words, text):
            cue = _cue(words, span.start, span.end)
            if cue is _Cue.ID:
                introduced[span.sensor] = _other_words(words, span)
            elif cue is _Cue.NONE and allow_lone_id:
                written = " ".join(words[span.start : span.end])
                # "06" is more likely June than the sensor 6, unless the id is written "06" too.
                may_be_month = re.fullmatch(r"0\d", written) and written != self.ids[span.sensor]
                may_be_year = span.start in year_positions and not allow_years
                other_numbers = number_positions - year_positions - set(range(span.start, span.end))
                is_one_of_several = written[0].isdigit() and other_numbers
                if not (may_be_month or may_be_year or is_one_of_several):
                    lone[span.sensor] = _other_words(words, span)
        sensors = introduced or lone
        if not sensors:
            return {}
        # An id like 1-2 may have been removed as part of a date. It is then a candidate too.
        return sensors | self._ids_taken_for_dates(text, words)

    def _ids_taken_for_dates(self, text: str, remaining_words: list[str]) -> dict[int, list[str]]:
        """Return each sensor whose id was mistaken for part of a date, with the other words.

        Suppose that 1 and 1-2 are both ids. In the text "1-2 June 3", "2 June 3" was removed as a
        date, so `remaining_words` have only the id 1. This returns the sensor 1-2, which may be
        meant as well. Only an id of several words can be lost in this way.
        """
        words = headers.words(text)
        remaining = {span.sensor for span in self._id_spans(remaining_words, text)}
        return {
            span.sensor: _other_words(words, span)
            for span in self._id_spans(words, text)
            if span.end - span.start > 1
            and span.sensor not in remaining
            and _is_spelt_exactly(self.ids[span.sensor], text)
            # An id that only ends a date, as in "2026-1-2", does not count.
            and not re.search(rf"\d[-_./]{re.escape(self.ids[span.sensor])}", text)
        }

    def _id_spans(self, words: list[str], text: str) -> list[_Span]:
        """Return the spans of the ids among a text's words, longest first.

        An id inside a longer id is left out, like "north" in "north barn". The `words` have lost
        their signs, but `text` still has them, and so tells A+ from A-.
        """
        spans: list[_Span] = []
        for length in range(min(len(words), self._max_words), 0, -1):
            for start in range(len(words) - length + 1):
                end = start + length
                sensors = self._by_key.get(_loose_key(words[start:end]), [])
                # The text must have all the signs of the id.
                sensors = [sensor for sensor in sensors if _signs(self.ids[sensor]) <= _signs(text)]
                if len(sensors) > 1:  # such as 7 and 007, or A and A+
                    sensors = [s for s in sensors if _is_spelt_exactly(self.ids[s], text)]
                if len(sensors) == 1 and not any(span.contains(start, end) for span in spans):
                    spans.append(_Span(sensors[0], start, end))
        return spans

    def _lookalike_spans(self, words: list[str], id_spans: list[_Span]) -> list[_Span]:
        """Return the spans of words that have an id's shape, but are not an id or part of an id."""
        spans = []
        for start in range(len(words)):
            for end in range(start + 1, min(start + self._max_words, len(words)) + 1):
                key = _loose_key(words[start:end])
                if _id_shape(key) not in self._lookalike_shapes or key in self._by_key:
                    continue
                is_part_of_id = any(span.contains(start, end) for span in id_spans)
                if not is_part_of_id and not headers.is_unit(key):  # "m3" has the shape of M1
                    spans.append(_Span(UNKNOWN_SENSOR, start, end))
        return spans


def is_short_id(sensor_id: str) -> bool:
    """Return whether an id is so short that it could appear in a text by chance.

    That is a number of up to four digits, a word of up to two letters, or a single character.
    """
    text = "".join(headers.words(sensor_id))
    if text.isdigit():
        return len(text) < 5
    return len(text) < (3 if text.isalpha() else 2)


def _loose_key(words: Sequence[str]) -> str:
    """Join an id's words without leading zeros, since a spreadsheet turns the id 007 into 7."""
    return " ".join((word.lstrip("0") or "0") if word.isdigit() else word for word in words)


def _id_shape(key: str) -> str:
    """Return the key with a 9 for each one or two digits, so that "s1" and "s11" are both "s9"."""
    return re.sub(r"\d\d?", "9", key)


def _finer_bearings(key: str) -> list[str]:
    """Return the variants of a key in which a compass point is made more exact.

    "north barn" gives "north east barn" and "north west barn". Those are lookalikes: they mean
    other places than the sensor "north barn".
    """
    return [
        key.replace(word, " ".join(bearing))
        for word in key.split()
        for bearing in product(("north", "south"), ("east", "west"))
        if word in bearing
    ]


def _signs(text: str) -> set[str]:
    """Return the signs in a text, which are all that tells the id A+ from A-."""
    return set(_SIGN.findall(text))


def _is_spelt_exactly(sensor_id: str, text: str) -> bool:
    """Return whether the text has the id letter for letter, as a whole word.

    No letter or digit may touch the id, and no sign may follow it.
    """
    # `[^\W_]` is a letter or a digit.
    return bool(re.search(rf"(?<![^\W_]){re.escape(sensor_id)}(?![^\W_]|[-+*])", text))


def _words_without_dates(text: str) -> list[str]:
    """Return the words with a placeholder for each date or version, and "logger7" as two words."""
    text = unicodedata.normalize("NFKC", text).casefold()
    for pattern in _NON_ID_NUMBERS:
        text = pattern.sub(f" {PLACEHOLDER} ", text)
    return headers.words(_ATTACHED_ID_WORD.sub(r"\1 ", text))


def _cue(words: list[str], start: int, end: int) -> _Cue:
    """Return what the neighbouring words say about whether `words[start:end]` is an id.

    "logger 7" gives ID, "channel 7" and "7 cm" give NOT_ID, and "temp 7" gives NONE.
    """
    if end < len(words) and words[start].isdigit() and _MEASURE_WORD.fullmatch(words[end]):
        return _Cue.NOT_ID
    before = words[:start]
    while len(before) > 1 and before[-1] in _LINKING_WORDS:  # skip the "no" of "logger no 7"
        before.pop()
    previous_word = before[-1] if before else ""
    if _ID_WORD.fullmatch(previous_word):
        return _Cue.ID
    return _Cue.NOT_ID if _NON_ID_WORD.fullmatch(previous_word) else _Cue.NONE


def _other_words(words: list[str], span: _Span) -> list[str]:
    """Return the words without the id at `span`, and without words like "logger no" before it."""
    before = words[: span.start]
    while before and (before[-1] in _LINKING_WORDS or _ID_WORD.fullmatch(before[-1])):
        before.pop()
    # A placeholder stands where a date or the like was removed.
    return [word for word in before + words[span.end :] if word != PLACEHOLDER]
