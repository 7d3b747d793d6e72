"""Finds the zone of a table's times, where its cells name none."""

import datetime as dt
from collections.abc import Sequence
from zoneinfo import ZoneInfo

import numpy as np

from fieldbit.logs.summary import ReadSummary
from fieldbit.tabular import headers
from fieldbit.tabular.chunks import padded
from fieldbit.tabular.parsing import timezones
from fieldbit.tabular.table import Table
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.model.base import Array


def find_zone(
    table: Table,
    columns: Sequence[int],
    local: Array,
    *,
    strange: str,
    given: str | None,
    own: dt.tzinfo,
    read_summary: ReadSummary,
) -> tuple[dt.tzinfo, str]:
    """The zone to read `local` in, and how to tell the user of it.

    `strange` is an unknown zone in the table's cells, and `own` the default.
    """
    if table.format.zone == "UTC" and not strange:
        return dt.UTC, "UTC, as always in this format"
    named = timezones.Named(strange, None) if strange else _stated(table, columns, given, own)
    if named and named.zone and _agree(named.zone, named.region, local):
        return named.zone, f"{named.zone}, as it says"
    if named and not given and named.is_hint:
        read_summary.note(f"The zone {named.text!r} is unknown or has several meanings.")
    elif named and not given:
        raise UserError(
            f"{table.name}: the time zone {named.text!r} is unknown or has several meanings; "
            "give it like --timezone +08:00 or "
            + table.offer(f"--timezone {named.region or 'Europe/Berlin'}")
        )
    zone = timezones.parse_zone(given) if given else own
    zone = timezones.without_summer(zone) if table.format.zone == "standard" else zone
    if not given:
        read_summary.note(f"Times that name no zone were read as {zone}; --timezone sets it.")
    return zone, f"{zone}, from {'--timezone' if given else 'window.start'}"


def _stated(
    table: Table, columns: Sequence[int], given: str | None, own: dt.tzinfo
) -> timezones.Named | None:
    """What its header says or, if no zone is given, its titles or name."""
    units = padded(table.first.row(0), len(table.header))
    texts = [table.header[column] for column in columns]
    texts += [units[column] for column in columns if not units[column][:1].isdigit()]
    if (named := timezones.in_header(" ".join(texts), own)) or given:
        return named
    in_name = headers.words(table.file.path.stem)[-1:] == ["utc"]
    try:
        return timezones.in_titles([*table.titles, *[["Time zone: UTC"]] * in_name], own)
    except timezones.SeveralZones as several:
        raise UserError(
            f"{table.name}: its places are in {several}; export them all in one zone."
        ) from None


def _agree(zone: dt.tzinfo, region: str, local: Array) -> bool:
    """Whether the region's clocks, if there is a region, show that zone on all those days."""
    if not region:
        return True
    noons = np.unique(local[~np.isnan(local)] // 86400) * 86400 + 43200
    stated, regional = (timezones.to_utc(noons, z, noons) for z in (zone, ZoneInfo(region)))
    return np.array_equal(stated, regional)
