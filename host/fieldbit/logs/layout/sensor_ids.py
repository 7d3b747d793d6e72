"""Finds the deployment's sensors in a file's cells, headers, titles and name."""

import re
import unicodedata
from collections.abc import Sequence
from itertools import product

import numpy as np

from fieldbit.tabular import headers
from fieldbit.tabular.csv_writer import unguard
from fieldbit.tabular.parsing.timestamps import MONTHS

UNKNOWN = -1
Span = tuple[int, int, int]  # a sensor, its id's first word, and the word after
# A short id, such as 7 or B, turns up anywhere by chance. The words around it say if it is one.
_FOR = re.compile(
    r"station|stn|site|sensor|logger|node|mote|plot|device|board|ibutton|hobo|serial|title|id"
    r"|location"
)
_AGAINST = re.compile(
    r"ch|chan|channel|kanal|port|input|part|month|week|day|year|v|ver|version|firmware|fw|rev|run"
    r"|sheet|table|tab|page|copy|export|download|backup|batch|file|config|configuration|depth|level"
    r"|trial|test|round|visit|model|type"
)
_NEUTRAL = ("no", "nr", "num", "number", "id", "name", "code")
_UNIT = re.compile(r"[cmk]?m|s|sec\w*|min\w*|h|hours?|days?|wire|bits?|hz|v|of")
_MONTH = rf"(?<![a-z])(?:{'|'.join(MONTHS)})(?:[a-z]*(?:ary|ch|il|ust|ber)|[ey])?(?![a-z])"
_YEAR = r"(?:19|20)\d\d"
_OFFSET = r"(?:[-+][01]\d[_:]?(?:00|30|45))?"
_CLOCK = rf"(?:[-_t ]\d\d?(?:[-_.:h]?\d\d){{1,2}}{_OFFSET}(?!\d))?"
# In this order: decimals, whole dates, parts of dates, and versions and times.
_NO_IDS = [
    re.compile(rf"(?<!\d)(?:{pattern})(?!\d)")
    for pattern in (
        r"\d\.\d{5,7}",
        rf"{_YEAR}(?:[-_./ ]\d\d?(?!\d)){{2}}{_CLOCK}|{_YEAR}[01]\d[0-3]\d(?:\d{{2,6}}|{_CLOCK})",
        rf"(?:\d\d?[-_./ ]){{2}}{_YEAR}{_CLOCK}|\d\d?([-_./])\d\d?\1\d\d{_CLOCK}",
        rf"(?:(?<![a-z])\d\d?[-_ .]?)?{_MONTH}(?:[-_ .,]*\d{{1,4}}(?!\d)){{0,2}}",
        rf"(?<!\d-){_YEAR}-\d\d",
        rf"(?:\d\d?[-_./])?{_YEAR}[-_./ ]?\d\d?|\d\d?[-_./]{_YEAR}",
        r"(?:(?<![a-z])v ?)?\d+(?:[.:]\d+)+",
    )
]
GAP = "ǂ"  # stands where one of those was


class SensorIds:
    def __init__(self, ids: Sequence[str]) -> None:
        self.ids = ids
        self._exact = {sensor: position for position, sensor in enumerate(ids)}
        self._loose: dict[str, list[int]] = {}
        for position, sensor in enumerate(ids):
            if key := _key(headers.words(sensor)):
                self._loose.setdefault(key, []).append(position)
        self._shapes = {
            _shape(key) for key in self._loose if re.search(r"[^\d ].*\d|\d.*[^\d ]", key)
        }
        self._shapes |= {_shape(finer) for key in self._loose for finer in _bearings(key)}
        sizes = (len(key.split()) for key in (*self._loose, *self._shapes))
        self._longest = min(max(sizes, default=1), 8)

    def named(self, text: str) -> int:
        """The sensor whose id is the whole text, but for its case, spacing and leading zeros."""
        for own in (text, unicodedata.normalize("NFC", unguard(text))):
            if own in self._exact:
                return self._exact[own]
        text = re.sub(r"^(\d+)\.0$", r"\1", text)
        found = self._loose.get(_key(headers.words(text)), [])
        found = [sensor for sensor in found if _signs(text) == _signs(self.ids[sensor])]
        return found[0] if len(found) == 1 else UNKNOWN

    def in_cells(self, texts: Sequence[str], around: str) -> np.ndarray:
        """With the pattern `around`, the id may be a part of the rest of a text."""
        return np.array([self._in_cell(text, around) for text in texts], np.int32)

    def _in_cell(self, text: str, around: str) -> int:
        if (sensor := self.named(text)) != UNKNOWN or not around:
            return sensor
        ids = self.in_label(re.sub(around, " ", text), alone=True)
        return self.named(*ids) if len(ids) == 1 else UNKNOWN

    def looks_like_one(self, text: str) -> bool:
        """Whether it is an id but for its numbers, as S11 is where there is an S1."""
        return _shape(_key(headers.words(text))) in self._shapes

    @staticmethod
    def is_short(sensor: str) -> bool:
        text = "".join(headers.words(sensor))
        return len(text) < (5 if text.isdigit() else 3 if text.isalpha() else 2)

    def in_label(self, text: str, alone: bool = False, is_prose: bool = False) -> set[str]:
        """The ids that a title or a name has, and what looks like one. "(2)" marks a copy."""
        if (sensor := self.named(text)) != UNKNOWN:
            return {self.ids[sensor]}
        text = re.sub(r"\(\d+\)|[°º] ?[CFK]\b", f" {GAP} ", text)
        words = headers.words(text)
        found = self._strangers(words, self._spans(words, text))
        alike = {" ".join(words[a:b]).upper() for a, b in found if _cue(words, a, b) >= is_prose}
        return alike | {self.ids[sensor] for sensor in self._within(text, alone, False)}

    def _strangers(self, words: list[str], spans: list[Span]) -> list[tuple[int, int]]:
        """The runs of words that look like an id, and are neither one nor a part of one."""
        return [
            (a, b)
            for a in range(len(words))
            for b in range(a + 1, min(a + self._longest, len(words)) + 1)
            if _shape(key := _key(words[a:b])) in self._shapes and key not in self._loose
            if not any(start <= a and b <= end for _, start, end in spans)
            if not headers.is_unit(key, "")
        ]

    def in_header(self, text: str) -> dict[int, list[str]]:
        """The sensors that a column's name has, each with the name's other words."""
        if (sensor := self.named(text)) != UNKNOWN:
            return {sensor: []}
        spans = self._spans(words := headers.words(text), text)
        # As in "S11 north", where there are a "north" and an S1.
        if any(a <= y and x <= b for a, b in self._strangers(words, spans) for _, x, y in spans):
            return {}
        text = re.sub(r"[°º] ?(?=[CFK](?![^\W_]))", " deg", text)
        unit_apart = re.sub(r"(?<=[(\[])(?=[CFK][)\]])", "deg", text)
        return self._within(unit_apart, True, True) or self._within(text, True, True)

    def _within(self, text: str, alone: bool, years: bool) -> dict[int, list[str]]:
        """A short id needs a word like "logger" before it; or, if `alone` is enough, to be the
        text's only number, dates and versions apart. One like 2026 needs that word, or `years`.
        """
        words = headers.words(text)
        spans = self._spans(words, text)
        if long := [(s, a, b) for s, a, b in spans if not self.is_short(self.ids[s])]:
            return {sensor: _without(words, a, b) for sensor, a, b in long}
        plain = unicodedata.normalize("NFKC", text).casefold()
        for pattern in _NO_IDS:
            plain = pattern.sub(f" {GAP} ", plain)
        words = headers.words(re.sub(rf"(?<![a-z])({_FOR.pattern})(?=\d)", r"\1 ", plain))
        in_years = [i for i, word in enumerate(words) if re.fullmatch(_YEAR, word)]
        numbers = {
            i for i, word in enumerate(words) if word.isdigit() and _cue(words, i, i + 1) >= 0
        }
        cued, lone = {}, {}
        for sensor, start, end in self._spans(words, text):
            cue, own = _cue(words, start, end), " ".join(words[start:end])
            like_a_month = re.fullmatch(r"0\d", own) and own != self.ids[sensor]
            like_a_date = like_a_month or (start in in_years and not years)
            is_only = numbers <= {*range(start, end), *in_years} or not own[0].isdigit()
            if cue > 0:
                cued[sensor] = _without(words, start, end)
            elif alone and cue == 0 and is_only and not like_a_date:
                lone[sensor] = _without(words, start, end)
        return cued or lone

    def _spans(self, words: list[str], text: str) -> list[Span]:
        """The ids among the words, without those that lie in a longer one."""
        found: list[Span] = []
        for size in range(min(len(words), self._longest), 0, -1):
            for start in range(len(words) - size + 1):
                sensors = self._loose.get(_key(words[start : start + size]), [])
                sensors = [s for s in sensors if _signs(self.ids[s]) <= _signs(text)]
                if len(sensors) > 1:  # as 7 and 007, or A and A+
                    sensors = [s for s in sensors if self._is_spelt(s, text)]
                inside = any(a <= start and start + size <= b for _, a, b in found)
                if len(sensors) == 1 and not inside:
                    found.append((sensors[0], start, start + size))
        return found

    def _is_spelt(self, sensor: int, text: str) -> bool:
        return bool(re.search(rf"(?<![^\W_]){re.escape(self.ids[sensor])}(?![^\W_]|[-+*])", text))


def _key(words: Sequence[str]) -> str:
    # A spreadsheet turns the id 007 into 7.
    return " ".join(word.lstrip("0") or "0" if word.isdigit() else word for word in words)


def _shape(key: str) -> str:
    return re.sub(r"\d\d?", "9", key)


def _bearings(key: str) -> list[str]:
    """Where there is a "north", a "north east" is another place."""
    finer = list(product(("north", "south"), ("east", "west")))
    return [key.replace(w, " ".join(pair)) for w in key.split() for pair in finer if w in pair]


def _signs(text: str) -> set[str]:
    """What tells A+ from A-."""
    return set(re.findall(r"[+*]|^-|-(?![^\W_])", text))


def _cue(words: list[str], start: int, end: int) -> int:
    """1 if those words are said to be an id, -1 if something else, and 0 if nothing is said."""
    if end < len(words) and words[start].isdigit() and _UNIT.fullmatch(words[end]):
        return -1
    before = words[:start]
    while len(before) > 1 and before[-1] in _NEUTRAL:
        before.pop()
    last = before[-1] if before else ""
    return 1 if _FOR.fullmatch(last) else -1 if _AGAINST.fullmatch(last) else 0


def _without(words: list[str], start: int, end: int) -> list[str]:
    before = words[:start]
    while before and (before[-1] in _NEUTRAL or _FOR.fullmatch(before[-1])):
        before.pop()
    return [word for word in before + words[end:] if word != GAP]
