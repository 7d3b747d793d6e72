"""Finds the time zone of a table whose cells name none.

`local` times are in seconds since 1970 on the logger's clock. A table's *titles* are the lines
above its header.
"""

import datetime as dt
from collections.abc import Sequence
from zoneinfo import ZoneInfo

import numpy as np

from fieldbit.logs.summary import ReadSummary
from fieldbit.tabular import headers
from fieldbit.tabular.chunks import padded
from fieldbit.tabular.parsing import timezones
from fieldbit.tabular.parsing.timestamps import DAY_SECONDS, NOON_SECONDS
from fieldbit.tabular.parsing.timezones import StatedZone
from fieldbit.tabular.table import Table
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.model.base import Array


def find_zone(
    table: Table,
    time_columns: Sequence[int],
    local: Array,
    *,
    unknown_zone: str,
    timezone_option: str | None,
    deployment_zone: dt.tzinfo,
    read_summary: ReadSummary,
) -> tuple[dt.tzinfo, str]:
    """Return the zone in which to read the `local` times, and a description of it for the user.

    The first of these decides: a format that is always in UTC, the header, `--timezone`, the titles
    or the file's name, and the deployment's zone. Raise UserError if the table states a zone that
    cannot be trusted, and `--timezone` is not given. `unknown_zone` is a zone in the table's cells
    that could not be understood, or "".
    """
    if table.format.zone == "UTC" and not unknown_zone:
        return dt.UTC, "UTC, as always in this format"

    # A StatedZone has the `text` that the table gives, and the `zone` that it means, or None if
    # that is unclear. It may also have a `region`, like America/Los_Angeles, to check the zone
    # against.
    if unknown_zone:
        stated: StatedZone | None = StatedZone(unknown_zone, zone=None)
    else:
        stated = _zone_in_header(table, time_columns, deployment_zone)
    if not stated and not timezone_option:
        stated = _zone_in_titles_or_name(table, deployment_zone)
    if stated and stated.zone and _agrees_with_region(stated.zone, stated.region, local):
        return stated.zone, f"{stated.zone}, as it says"

    # From here on, any stated zone is one that cannot be trusted.
    if stated and not timezone_option:
        # A hint is only the zone of the computer that downloaded the log, so it may be ignored.
        if not stated.is_hint:
            raise UserError(
                f"{table.name}: the time zone {stated.text!r} is unknown or has several meanings; "
                "give it like --timezone +08:00 or "
                + table.option_hint(f"--timezone {stated.region or 'Europe/Berlin'}")
            )
        read_summary.note(f"The zone {stated.text!r} is unknown or has several meanings.")

    zone = timezones.parse_zone(timezone_option) if timezone_option else deployment_zone
    # Loggers of this format do not change to summer time.
    if table.format.zone == "standard":
        zone = timezones.standard_time(zone)
    if timezone_option:
        return zone, f"{zone}, from --timezone"
    read_summary.note(f"Times that name no zone were read as {zone}; --timezone sets it.")
    return zone, f"{zone}, from window.start"


def _zone_in_header(
    table: Table, time_columns: Sequence[int], deployment_zone: dt.tzinfo
) -> StatedZone | None:
    """Return the zone in the time columns' names, or in a row of units just below them."""
    first_row = padded(table.first_chunk.row(0), len(table.header))
    names = [table.header[column] for column in time_columns]
    # A cell that starts with a digit is a time, and not a unit.
    units = [first_row[column] for column in time_columns if not first_row[column][:1].isdigit()]
    return timezones.zone_in_header(" ".join(names + units), deployment_zone)


def _zone_in_titles_or_name(table: Table, deployment_zone: dt.tzinfo) -> StatedZone | None:
    """Return the zone in the table's titles, or else UTC for a file named like "S1_utc.csv"."""
    titles = list(table.titles)
    if headers.words(table.file.path.stem)[-1:] == ["utc"]:
        titles.append(["Time zone: UTC"])
    try:
        return timezones.zone_in_titles(titles, deployment_zone)
    except timezones.SeveralZones as zones:
        raise UserError(
            f"{table.name}: its places are in {zones}; export them all in one zone."
        ) from None


def _agrees_with_region(zone: dt.tzinfo, region: str, local: Array) -> bool:
    """Return whether `zone` has the same UTC offset as `region`, at noon on each day of the log.

    A file may say "Pacific Standard Time" in July, when the clocks of its region
    "America/Los_Angeles" show summer time. The result is then False. If `region` is "", there is
    nothing to check.
    """
    if not region:
        return True
    noons = np.unique(local[~np.isnan(local)] // DAY_SECONDS) * DAY_SECONDS + NOON_SECONDS
    sensor = np.zeros(len(noons))  # `to_utc` needs a sensor for each time, and any will do
    in_zone = timezones.to_utc(noons, zone, sensor)
    in_region = timezones.to_utc(noons, ZoneInfo(region), sensor)
    return np.array_equal(in_zone, in_region)
