"""Time zones: as cells, headers and titles name them, and from local times to Unix times."""

import datetime as dt
import re
from collections.abc import Sequence
from itertools import takewhile
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.model.base import Array

# Only abbreviations that mean one thing.
ZONES = {
    **dict.fromkeys(("z", "ut", "utc", "gmt", "wet"), 0),
    "west": 1,
    "cet": 1,
    "mez": 1,
    "cest": 2,
    "mesz": 2,
    "eet": 2,
    "eest": 3,
    "sgt": 8,
    "hkt": 8,
    "jst": 9,
    "kst": 9,
    "aest": 10,
    "aedt": 11,
    "nzst": 12,
    "nzdt": 13,
    "est": -5,
    "edt": -4,
    "mdt": -6,
    "pdt": -7,
}
# These mean several things. In a header, one that is the deployment's own offset is believed.
_SEVERAL = {
    "pst": (-8, 8),
    "mst": (-7,),
    "cst": (-6, 8),
    "cdt": (-5,),
    "ist": (5.5, 1),
    "bst": (1, 6),
}
_REGIONS = {
    "pacific": ("America/Los_Angeles", -8),
    "mountain": ("America/Denver", -7),
    "central": ("America/Chicago", -6),
    "eastern": ("America/New_York", -5),
    "british": ("Europe/London", 0),
    "central european": ("Europe/Berlin", 1),
    "eastern european": ("Europe/Helsinki", 2),
}
ZONE = r"(?P<zone>[a-z]{1,5})?\s*(?:(?P<sign>[-+−])(?P<zh>\d\d?):?(?P<zm>\d\d)?)?"


class Named(NamedTuple):
    """A zone as a file names it. `zone` is None if that leaves it in doubt."""

    text: str
    zone: dt.tzinfo | None
    region: str = ""  # whose clocks must agree with it, since programs misuse "Standard Time"
    is_hint: bool = False  # the zone of the computer that read the logger out


class SeveralZones(Exception):
    """A table's places have those, so no one option could settle it."""


def zone_offset(text: str) -> float:
    """Seconds east of UTC for a text like "Z", "+08:00" or "GMT+8". NaN if it is none."""
    match = re.fullmatch(ZONE, text.strip().casefold())
    if not match or not (match["zone"] in ZONES or (match["sign"] and not match["zone"])):
        return np.nan
    if not match["sign"]:
        return 3600.0 * ZONES[match["zone"]]
    seconds = 3600.0 * int(match["zh"]) + 60 * int(match["zm"] or 0)
    return np.nan if seconds > 14 * 3600 else seconds if match["sign"] == "+" else -seconds


def zone_of(text: str) -> dt.tzinfo | None:
    if not np.isnan(offset := zone_offset(text)):
        return _fixed(offset / 3600)
    try:
        return ZoneInfo(text)
    except (KeyError, ValueError, OSError):
        return None


def parse_zone(text: str) -> dt.tzinfo:
    zone = zone_of(text)
    if zone is None:
        advice = "give it like --timezone +08:00 or --timezone Europe/Berlin"
        raise UserError(f"The zone {text!r} is not known; {advice}")
    return zone


def _fixed(hours: float) -> dt.tzinfo:
    return dt.timezone(dt.timedelta(hours=hours))


def without_summer(zone: dt.tzinfo) -> dt.tzinfo:
    year = dt.date.today().year
    offsets = [zone.utcoffset(dt.datetime(year, month, 1)) or dt.timedelta() for month in (1, 7)]
    return dt.timezone(min(offsets))


def in_header(text: str, own: dt.tzinfo) -> Named | None:
    """The zone in a time column's header. `own` is the deployment's."""
    for name in re.findall(r"[A-Z][a-z]+/[A-Z][\w/-]+", text):
        if zone := zone_of(name):
            return Named(name, zone)
    # "GMT.04.00", as R renames it, has lost its sign.
    offset = r"(?i:utc|gmt) ?[-+− ._] ?\d[\d:.]*|(?<=[ (\[])[-+−]\d\d:?\d\d"
    # Windows names a zone by its winter offset and its cities.
    if match := re.search(r"\((?:UTC|GMT)[-+]\d\d:\d\d\) [A-Z][a-z]+", text):
        return Named(match[0], None)
    if match := re.search(offset, text):
        return Named(match[0], zone_of(re.sub(r" ?([-+−]) ?", r"\1", match[0])))
    if re.search("(?i)coordinated universal|greenwich mean", text):
        return Named("UTC", dt.UTC)
    long = re.findall(r"(?i)([a-z][a-z ]*) (standard|daylight|summer) time", text)
    if long and not long[0][0].lower().endswith("local"):
        name, season = long[0][0].lower(), long[0][1].lower()
        region, hours = _REGIONS.get(name, ("", 0)) if len(long) == 1 else ("", 0)
        zone = _fixed(hours + (season != "standard")) if region else None
        return Named(f"{' '.join(long[0])} Time", zone, region)
    if match := re.search(
        rf"(?i)[(\[]({'|'.join(_REGIONS)})[)\]]|\b({'|'.join(_REGIONS)}) time", text
    ):
        return Named(match[0].strip("()[]"), None, _REGIONS[(match[1] or match[2]).lower()][0])
    found = [
        word
        for word in re.findall(r"[A-Za-z]+", text)
        if (word.lower() in ZONES and (word.isupper() or word.lower() not in ("wet", "west")))
        or word.lower() in _SEVERAL
        or (re.fullmatch(r"[A-Z]{1,3}[SD]T", word) and word not in ("LST", "DST", "LAST", "FIRST"))
    ]
    found = list(dict.fromkeys(found)) or re.findall(
        r"[(\[]((?!LST|LMT|DST)[A-Z]{2,3}T)[)\]]", text
    )
    if len(found) != 1:
        return Named("/".join(found), None) if found else None
    usual = own.utcoffset(None)
    if usual is not None and usual.total_seconds() / 3600 in _SEVERAL.get(found[0].lower(), ()):
        return Named(found[0], own)
    return Named(found[0], zone_of(found[0].lower()))


def in_titles(rows: Sequence[Sequence[str]], own: dt.tzinfo) -> Named | None:
    """From a line like "Time zone: UTC+2" or "All times are in UTC", or a table of two."""
    titles = [" ".join(row) for row in rows]
    for at, names in enumerate(rows):
        below = takewhile(bool, rows[at + 1 :] if len(names) > 2 else ())
        records = [dict(zip(names, cells, strict=False)) for cells in below]
        offsets = {facts.get("utc_offset_seconds", "") for facts in records}
        if found := [_fixed(int(s) / 3600) for s in offsets if re.fullmatch(r"-?[1-4]?\d{1,4}", s)]:
            if found[1:]:
                raise SeveralZones(", ".join(sorted(map(str, found))))
            return Named(str(found[0]), found[0])
        titles += [f"{name}: {cell}" for facts in records[:1] for name, cell in facts.items()]
    lead = r"(?i)(?:time[ _]?zone|zeitzone|utc[ _]offset)\W*?[:= ] *|times? (?:are |is )?in "
    for title in titles:
        if match := re.search(lead, title):
            rest = title[match.end() :].strip()
            if zone := zone_of(rest):
                return Named(rest, zone)
            if named := in_header(f" {rest}", own):
                return named
        if match := re.search(r"(?i)mission start.*:\d\d ([a-z]{3}\S*) \d{4}", title):
            named = in_header(f"({match[1]})", own) or Named(match[1], None)
            return named._replace(is_hint=True)
    return None


def to_utc(local: Array, zone: dt.tzinfo, series: np.ndarray) -> Array:
    """Unix times. An hour that the clocks repeat is told apart by its order within a series."""
    if (fixed := zone.utcoffset(None)) is not None:
        return local - fixed.total_seconds() if fixed else local
    import pandas as pd

    whole = np.floor(local)
    index = pd.DatetimeIndex(pd.to_datetime(whole, unit="s"))

    def convert(summer: bool) -> Array:
        moments = index.tz_localize(zone, np.full(len(index), summer), nonexistent="NaT")
        return (moments - pd.Timestamp(0, tz="UTC")).total_seconds().to_numpy()

    early, late = convert(True), convert(False)
    result = early + (local - whole)
    twice = np.flatnonzero(early < late)
    if np.nansum(np.sign(np.diff(local))) < 0:  # the newest row comes first
        twice = twice[::-1]
    again = twice[pd.DataFrame({"s": series[twice], "t": local[twice]}).duplicated().to_numpy()]
    result[again] += (late - early)[again]
    return result
