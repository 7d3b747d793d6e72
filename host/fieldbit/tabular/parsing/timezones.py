"""Reads time zones as cells, headers and titles name them, and converts local times to UTC.

Titles are the rows above a table's header. The search for a zone in a text has three outcomes:

- StatedZone(text, zone): the text states a known zone, like "GMT+2".
- StatedZone(text, zone=None): the text states a zone whose offset is unclear, like "EST/EDT".
- None: the text states no zone.
"""

import datetime as dt
import re
from collections.abc import Sequence
from itertools import takewhile
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.model.base import Array

MAX_OFFSET_HOURS = 14
# Hours east of UTC, for the abbreviations that mean only one thing.
ZONE_HOURS = {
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
# These abbreviations have several meanings. A header's abbreviation is accepted if one of the
# offsets listed here is the deployment's offset.
_AMBIGUOUS_ZONE_HOURS = {
    "pst": (-8, 8),
    "mst": (-7,),
    "cst": (-6, 8),
    "cdt": (-5,),
    "ist": (5.5, 1),
    "bst": (1, 6),
}
# The IANA zone and the winter offset in hours, for names like "Pacific Standard Time".
_REGIONS = {
    "pacific": ("America/Los_Angeles", -8),
    "mountain": ("America/Denver", -7),
    "central": ("America/Chicago", -6),
    "eastern": ("America/New_York", -5),
    "british": ("Europe/London", 0),
    "central european": ("Europe/Berlin", 1),
    "eastern european": ("Europe/Helsinki", 2),
}
# A zone in a cell, in lower case: "z", "cest", "+08:00" or "gmt+8". It also matches nothing.
ZONE_PATTERN = (
    r"(?P<zone>[a-z]{1,5})?\s*(?:(?P<sign>[-+−])(?P<zone_hours>\d\d?):?(?P<zone_minutes>\d\d)?)?"
)

# How a header may name a zone.
_IANA_NAME = re.compile(r"[A-Z][a-z]+/[A-Z][\w/-]+")  # "Europe/Berlin"
_WINDOWS_NAME = re.compile(r"\((?:UTC|GMT)[-+]\d\d:\d\d\) [A-Z][a-z]+")  # "(UTC+01:00) Amsterdam"
# "GMT+02:00" or "(+0800)"; also "GMT.04.00", which lost its sign when R renamed the column.
_OFFSET = re.compile(r"(?i:utc|gmt) ?[-+− ._] ?\d[\d:.]*|(?<=[ (\[])[-+−]\d\d:?\d\d")
_SPACED_SIGN = re.compile(r" ?([-+−]) ?")
_UTC_IN_FULL = re.compile("(?i)coordinated universal|greenwich mean")
# "Pacific Daylight Time".
_SEASONAL_NAME = re.compile(r"(?i)([a-z][a-z ]*) (standard|daylight|summer) time")
# "(Pacific)" or "Pacific Time".
_REGION_NAME = re.compile(rf"(?i)[(\[]({'|'.join(_REGIONS)})[)\]]|\b({'|'.join(_REGIONS)}) time")
_SEASONAL_ABBREVIATION = re.compile(r"[A-Z]{1,3}[SD]T")  # "AKST", "ADT"
_BRACKETED_ABBREVIATION = re.compile(r"[(\[]((?!LST|LMT|DST)[A-Z]{2,3}T)[)\]]")  # "(ICT)"

# The words that may come before a zone in a title: "Time zone: " or "All times are in ".
_ZONE_INTRODUCTION = re.compile(
    r"(?i)(?:time[ _]?zone|zeitzone|utc[ _]offset)\W*?[:= ] *|times? (?:are |is )?in "
)
# An iButton's "Mission Start: Wed Jun 03 08:00:00 CEST 2026".
_MISSION_START = re.compile(r"(?i)mission start.*:\d\d (?P<zone>[a-z]{3}\S*) \d{4}")
_OFFSET_SECONDS = re.compile(r"-?[1-4]?\d{1,4}")  # "7200"


class StatedZone(NamedTuple):
    """A time zone as a file states it."""

    text: str
    zone: dt.tzinfo | None  # None if the text is unknown or has several meanings
    # An IANA zone whose clocks must agree with `zone`, since programs misuse "Standard Time".
    region: str = ""
    is_hint: bool = False  # whether it is only the zone of the computer that downloaded the log


class SeveralZones(Exception):
    """A table's locations are in several time zones, so no one `--timezone` can be right.

    The message lists the zones.
    """


def zone_offset(text: str) -> float:
    """Return the seconds east of UTC for a text like "Z", "+08:00" or "GMT+8", or else NaN."""
    # In "gmt+8:30", the "zone" is gmt, the "sign" is +, and then come the hours and the minutes.
    # The zone or the signed offset may be absent.
    match = re.fullmatch(ZONE_PATTERN, text.strip().casefold())
    if not match or (match["zone"] and match["zone"] not in ZONE_HOURS):
        return np.nan
    if not match["sign"]:
        return 3600.0 * ZONE_HOURS[match["zone"]] if match["zone"] else np.nan
    seconds = 3600.0 * int(match["zone_hours"]) + 60 * int(match["zone_minutes"] or 0)
    if seconds > MAX_OFFSET_HOURS * 3600:
        return np.nan
    return seconds if match["sign"] == "+" else -seconds


def lookup_zone(text: str) -> dt.tzinfo | None:
    """Return the zone for an offset, an abbreviation or an IANA name, or None if it is unknown."""
    if not np.isnan(offset := zone_offset(text)):
        return _fixed_zone(offset / 3600)
    try:
        return ZoneInfo(text)
    except (KeyError, ValueError, OSError):
        return None


def parse_zone(text: str) -> dt.tzinfo:
    """Return the zone that `--timezone` names. Raise UserError if it is unknown."""
    zone = lookup_zone(text)
    if zone is None:
        advice = "give it like --timezone +08:00 or --timezone Europe/Berlin"
        raise UserError(f"The zone {text!r} is not known; {advice}")
    return zone


def _fixed_zone(hours: float) -> dt.tzinfo:
    return dt.timezone(dt.timedelta(hours=hours))


def standard_time(zone: dt.tzinfo) -> dt.tzinfo:
    """Return a zone's fixed offset without daylight saving, in either hemisphere.

    It is the smaller of the offsets in January and in July, since daylight saving adds to it.
    """
    year = dt.date.today().year
    offsets = [zone.utcoffset(dt.datetime(year, month, 1)) or dt.timedelta() for month in (1, 7)]
    return dt.timezone(min(offsets))


def zone_in_header(text: str, deployment_zone: dt.tzinfo) -> StatedZone | None:
    """Return the zone that a time column's header states, or None if it states none.

    The header may be like "Time (Europe/Berlin)", "Date Time, GMT+02:00" or "Time (CEST)".
    `deployment_zone` settles an abbreviation that has several meanings, like "CST".
    """
    for name in _IANA_NAME.findall(text):
        if zone := lookup_zone(name):
            return StatedZone(name, zone)
    if match := _WINDOWS_NAME.search(text):
        # Microsoft Windows writes "(UTC+01:00) Amsterdam" in summer too, so the offset is unclear.
        return StatedZone(match[0], zone=None)
    if match := _OFFSET.search(text):
        without_spaces = _SPACED_SIGN.sub(r"\1", match[0])  # "GMT + 2" becomes "GMT+2"
        return StatedZone(match[0], lookup_zone(without_spaces))
    if _UTC_IN_FULL.search(text):
        return StatedZone("UTC", dt.UTC)
    return _zone_by_region(text) or _zone_by_abbreviation(text, deployment_zone)


def _zone_by_region(text: str) -> StatedZone | None:
    """Return the zone in a name like "Pacific Daylight Time", or None if there is no such name.

    "Pacific Time" does not say whether daylight saving applies, so its `zone` is None. The result's
    `region` is an IANA name, like "America/Los_Angeles", if the region is a known one.
    """
    seasonal_names = _SEASONAL_NAME.findall(text)  # pairs like ("Pacific", "Daylight")
    name, season = seasonal_names[0] if seasonal_names else ("", "")
    if seasonal_names and not name.lower().endswith("local"):  # "Local Standard Time" is no region
        full_name = f"{name} {season} Time"
        if len(seasonal_names) > 1 or name.lower() not in _REGIONS:
            return StatedZone(full_name, zone=None)
        region, winter_hours = _REGIONS[name.lower()]
        hours = winter_hours if season.lower() == "standard" else winter_hours + 1
        return StatedZone(full_name, _fixed_zone(hours), region)
    if match := _REGION_NAME.search(text):
        in_brackets, before_time = match.groups()  # from "(Pacific)", or from "Pacific Time"
        region, _ = _REGIONS[(in_brackets or before_time).lower()]
        return StatedZone(match[0].strip("()[]"), zone=None, region=region)
    return None


def _zone_by_abbreviation(text: str, deployment_zone: dt.tzinfo) -> StatedZone | None:
    """Return the zone in an abbreviation like "CEST", or None if the text has no abbreviation.

    With several abbreviations, as in "EST/EDT", the result's `zone` is None. "CST" has two
    meanings, UTC-6 and UTC+8. Such an abbreviation gives `deployment_zone` if that zone has one of
    those offsets. Otherwise its `zone` is None.
    """
    words = dict.fromkeys(re.findall(r"[A-Za-z]+", text))
    abbreviations = list(filter(_is_abbreviation, words)) or _BRACKETED_ABBREVIATION.findall(text)
    if not abbreviations:
        return None
    if len(abbreviations) > 1:
        return StatedZone("/".join(abbreviations), zone=None)
    [abbreviation] = abbreviations
    possible_hours = _AMBIGUOUS_ZONE_HOURS.get(abbreviation.lower(), ())
    deployment_offset = deployment_zone.utcoffset(None)  # None unless the offset is fixed
    if deployment_offset is not None and deployment_offset.total_seconds() / 3600 in possible_hours:
        return StatedZone(abbreviation, deployment_zone)
    return StatedZone(abbreviation, lookup_zone(abbreviation.lower()))


def _is_abbreviation(word: str) -> bool:
    """Return whether a word looks like a zone's abbreviation, whether or not it is a known one."""
    lower = word.lower()
    if lower in ("wet", "west"):  # which are ordinary words too
        return word.isupper()
    if lower in ZONE_HOURS or lower in _AMBIGUOUS_ZONE_HOURS:
        return True
    # Any other word in capitals counts if it ends in ST or DT, like "AKST". The exceptions name no
    # zone: LST is local standard time, and DST is daylight saving time.
    is_something_else = word in ("LST", "DST", "LAST", "FIRST")
    return bool(_SEASONAL_ABBREVIATION.fullmatch(word)) and not is_something_else


def zone_in_titles(rows: Sequence[Sequence[str]], deployment_zone: dt.tzinfo) -> StatedZone | None:
    """Return the zone that the rows above a header state, or None if they state none.

    The zone may be in a line like "Time zone: UTC+2" or "All times are in UTC". It may also be in a
    small table of locations, in a column like "timezone" or "utc_offset_seconds":

        latitude,longitude,utc_offset_seconds
        52.5,13.4,7200

    Raise SeveralZones if those locations have different offsets.
    """
    titles = [" ".join(row) for row in rows]
    # Try each row of three or more cells as the header of such a table, which an empty row ends.
    for index, names in enumerate(rows):
        if len(names) <= 2:
            continue
        rows_below = takewhile(bool, rows[index + 1 :])
        locations = [dict(zip(names, cells, strict=False)) for cells in rows_below]
        offsets = {location.get("utc_offset_seconds", "") for location in locations}
        zones = [
            _fixed_zone(hours=int(text) / 3600)
            for text in offsets
            if _OFFSET_SECONDS.fullmatch(text)
        ]
        if len(zones) > 1:
            raise SeveralZones(", ".join(sorted(map(str, zones))))
        if zones:
            return StatedZone(str(zones[0]), zones[0])
        if locations:  # make titles like "timezone: Europe/Berlin", for the search below
            titles += [f"{name}: {cell}" for name, cell in locations[0].items()]
    for title in titles:
        if stated := _zone_in_title(title, deployment_zone):
            return stated
    return None


def _zone_in_title(title: str, deployment_zone: dt.tzinfo) -> StatedZone | None:
    """Return the zone that one title states after words like "Time zone:", or else None.

    An iButton logger's line "Mission Start: Wed Jun 03 08:00:00 CEST 2026" counts too, but only
    as a hint, since its zone is that of the computer that downloaded the log.
    """
    if match := _ZONE_INTRODUCTION.search(title):
        rest = title[match.end() :].strip()
        if zone := lookup_zone(rest):
            return StatedZone(rest, zone)
        # Add a space, since `zone_in_header` finds an offset like +0800 only after one.
        if stated := zone_in_header(f" {rest}", deployment_zone):
            return stated
    if match := _MISSION_START.search(title):
        text = match["zone"]
        # Add brackets, since `zone_in_header` finds a rare abbreviation like ICT only in brackets.
        stated = zone_in_header(f"({text})", deployment_zone) or StatedZone(text, zone=None)
        return stated._replace(is_hint=True)
    return None


def to_utc(local: Array, zone: dt.tzinfo, sensor: np.ndarray) -> Array:
    """Return Unix times for `local`, which is in seconds since 1970 on that zone's clocks.

    `sensor` says which sensor each time belongs to. It and `local` have shape (rows,).

    When the clocks go back, an hour occurs twice. A time in that hour is taken as summer time when
    a sensor first has it, and as winter time when the same sensor has it again. A time that the
    clocks skip gives NaN.
    """
    fixed_offset = zone.utcoffset(None)  # None if the zone's offset changes over time
    if fixed_offset is not None:
        return local - fixed_offset.total_seconds() if fixed_offset else local
    import pandas as pd

    whole_seconds = np.floor(local)
    index = pd.DatetimeIndex(pd.to_datetime(whole_seconds, unit="s"))

    def unix_seconds(is_summer: bool) -> Array:
        moments = index.tz_localize(zone, np.full(len(index), is_summer), nonexistent="NaT")
        return (moments - pd.Timestamp(0, tz="UTC")).total_seconds().to_numpy()

    # These two differ only for the times in an hour that occurs twice.
    earlier = unix_seconds(is_summer=True)
    later = unix_seconds(is_summer=False)
    utc = earlier + (local - whole_seconds)

    ambiguous_rows = np.flatnonzero(earlier < later)
    is_newest_first = np.nansum(np.sign(np.diff(local))) < 0  # most rows go back in time
    if is_newest_first:  # take the rows oldest first, so that the repeat is the later one
        ambiguous_rows = ambiguous_rows[::-1]
    pairs = pd.DataFrame({"sensor": sensor[ambiguous_rows], "time": local[ambiguous_rows]})
    repeated_rows = ambiguous_rows[pairs.duplicated().to_numpy()]
    utc[repeated_rows] += (later - earlier)[repeated_rows]
    return utc
