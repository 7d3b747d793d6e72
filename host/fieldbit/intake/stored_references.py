"""Lists the references in a store, and withdraws wrong ones."""

import math
import time
import unicodedata
from datetime import datetime
from typing import NamedTuple

from fieldbit.deployment.folder import Deployment
from fieldbit.deployment.time_range import windows_between
from fieldbit.maps.export import open_own_store
from fieldbit.store.decisions import Store
from fieldbit.store.exclusions import NO_END
from fieldbit.store.reference_totals import NameTotals, totals_by_name
from fieldbit.store.url import database_url, is_missing_file
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.config.schedule import Schedule


class Withdrawn(NamedTuple):
    """How many references were withdrawn, with a warning if the model still holds any of them."""

    references: int
    warning: str | None = None


def list_references(deployment: Deployment, db: str | None) -> list[NameTotals]:
    """Return the totals of each name's references. There are none if there is no store yet."""
    if is_missing_file(database_url(deployment.folder, db)):
        return []
    with open_own_store(deployment, db) as store:
        return totals_by_name(store.database, deployment.config.window)


def withdraw_references(
    store: Store, deployment: Deployment, name: str, since: str | None, until: str | None
) -> Withdrawn:
    """Set aside the references of a sensor or a named place, and return how many.

    `since` and `until` are the texts of `--from` and `--to`, each a date, a time or a window's
    number. A reference that was given for a window is withdrawn if the period touches that window.
    """
    schedule = deployment.config.window
    first, before = windows_between(schedule, since, until, default_stop=NO_END)
    start = -math.inf if since is None else _moment_of(since, schedule)
    end = math.inf if until is None else _moment_of(until, schedule)
    if start >= end:
        raise UserError(f"--to {until} ends the period, so must be after --from {since}.")
    name = unicodedata.normalize("NFC", name)
    count, timed_at = store.timed_references.withdraw(
        name, (first, before), (start, end), schedule, now=int(time.time())
    )
    seen_count = _count_seen_visits(deployment, name, timed_at)
    if not seen_count:
        return Withdrawn(count)
    return Withdrawn(
        count,
        f"The last fit saw {seen_count:,} of these visits, and its model keeps them in the maps. "
        "Run `fieldbit fit DIR --rollout` to take them out.",
    )


def _count_seen_visits(
    deployment: Deployment, name: str, timed_at: set[tuple[int, float, float]]
) -> int:
    """Return how many of the model's own visits are at any of these (window, x, y) of one name."""
    config, sites = deployment.config, deployment.sites
    if not (config.has_model and config.field.history):
        return 0
    if name in sites.index:
        # A fit puts a sensor's visits at its site in sensors.csv, which may have been corrected.
        x, y = sites.xy[sites.index[name]].tolist()
        timed_at = timed_at | {(window, x, y) for window, _x, _y in timed_at}
    history = config.field.history
    seen = {(row.window, *history.sites[row.site][:2]) for row in history.rounds if row.is_visit}
    return len(seen & timed_at)


def withdraw_from_store(
    deployment: Deployment, db: str | None, name: str, since: str | None, until: str | None
) -> Withdrawn:
    """Open the store, and do as `withdraw_references` does. Raise UserError if none is found."""
    withdrawn = Withdrawn(0)
    if not is_missing_file(database_url(deployment.folder, db)):
        with open_own_store(deployment, db) as store:
            withdrawn = withdraw_references(store, deployment, name, since, until)
    if not withdrawn.references:
        period = "" if since is None and until is None else " in that period"
        raise UserError(
            f"No reference of {name!r} is stored{period}; `fieldbit references DIR` lists them."
        )
    return withdrawn


def _moment_of(text: str, schedule: Schedule) -> float:
    """Return the Unix time of a text that `windows_between` has accepted."""
    if text.isdecimal():
        return float(schedule.window_start(int(text)))
    moment = datetime.fromisoformat(text)
    return moment.replace(tzinfo=moment.tzinfo or schedule.start.tzinfo).timestamp()
