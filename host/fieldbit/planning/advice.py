"""`fieldbit place --instrument` and `--visits`: where to measure the truth."""

from dataclasses import dataclass

from fieldbit.deployment.folder import Deployment
from fieldbit.deployment.sensor_tables import SensorTables
from fieldbit.deployment.time_range import windows_between
from fieldbit.deployment.visit_times import best_time_to_visit
from fieldbit.fusion.advice import (
    MONTH_SECONDS,
    VisitPick,
    most_typical_site,
    rank_instrument_sites,
    rank_visits,
)
from fieldbit.maps.export import open_own_store
from fieldbit.maps.rounds import read_rounds
from fieldbit.store.url import database_url, is_missing_file
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.config.schedule import DAY_SECONDS, Schedule
from fieldbit_codegen.model.history import Rounds
from fieldbit_codegen.output.manifest import Manifest

_NEAR_THRESHOLD = 0.25  # a site is often near it if its rarer state has at least this chance
_MOSTLY_ELSEWHERE = 0.5


@dataclass(frozen=True)
class InstrumentSite:
    """A sensor, and the expected share of wrong states with the instrument beside it."""

    sensor: str
    wrong: float | None


@dataclass(frozen=True)
class InstrumentAdvice:
    """Sites for one instrument, the best first. With no model there is one, and no shares."""

    wrong_without: float | None
    sites: list[InstrumentSite]


@dataclass(frozen=True)
class Visit:
    """A sensor to visit. `wrong` is the expected share of wrong states after the visits so far.

    `last_visit` is when the latest window with a truth at its site began, in ISO 8601.
    """

    sensor: str
    last_visit: str | None
    wrong: float
    reason: str


@dataclass(frozen=True)
class VisitAdvice:
    """Visits to make in `window`, the most useful first.

    `instruments` are the sensors that are taken to have an instrument beside them. `best_time` is a
    sentence, if some hours make much better visits than others.
    """

    window: int
    wrong_without: float
    visits: list[Visit]
    instruments: list[str]
    best_time: str | None


def advise_instrument(deployment: Deployment, manifest: Manifest | None) -> InstrumentAdvice:
    """Rank the sensors' sites for one instrument. `manifest` is None if there is no model."""
    sites = deployment.sites
    if manifest is None:
        typical = most_typical_site(sites.xy, deployment.config.layout.coordinates)
        return InstrumentAdvice(None, [InstrumentSite(sites.ids[typical], None)])
    ranking = rank_instrument_sites(SensorTables(deployment, manifest).channels())
    ranked = zip(ranking.sites.tolist(), ranking.wrong.tolist(), strict=True)
    return InstrumentAdvice(
        ranking.wrong_without, [InstrumentSite(sites.ids[site], wrong) for site, wrong in ranked]
    )


def advise_visits(
    deployment: Deployment,
    manifest: Manifest | None,
    count: int,
    since: str | None = None,
    db: str | None = None,
) -> VisitAdvice:
    """Choose up to `count` sensors to visit now, or at the time that `--from` gives as `since`.

    The visits in the store `db` count too. Raise UserError if there is no model, or if the model
    cannot remember visits.
    """
    if manifest is None:
        raise UserError(
            "There is no model yet to rank visits by. In the pilot, take a spot reading at every "
            "site that you can, and then run `fieldbit fit`."
        )
    field, schedule, ids = deployment.config.field, deployment.config.window, deployment.sites.ids
    if not field.history:
        raise UserError(
            "This model does not remember visits, so it cannot rank them. Run `fieldbit fit` "
            "again, with the learned test."
        )
    window = _visit_window(schedule, since, last_fitted=max(field.history.windows))
    boards = SensorTables(deployment, manifest).channels()
    rounds = _stored_rounds(deployment, db, window)
    ranking = rank_visits(boards, window, schedule.period_seconds, count, rounds)
    visits = [
        Visit(
            ids[pick.site], _last_visit(pick, schedule), pick.wrong, _reason(pick, window, schedule)
        )
        for pick in ranking.picks
    ]
    instruments = [ids[site] for site in ranking.instrument_sites]
    best_time = best_time_to_visit(field, schedule)
    return VisitAdvice(window, ranking.wrong_without, visits, instruments, best_time)


def _stored_rounds(deployment: Deployment, db: str | None, window: int) -> Rounds | None:
    """Return the store's rounds that count in a window. Only the default store may be missing."""
    if not db and is_missing_file(database_url(deployment.folder)):
        return None
    config = deployment.config
    with open_own_store(deployment, db) as store:
        return read_rounds(store, config.window, config.field, window).joined()


def _visit_window(schedule: Schedule, since: str | None, last_fitted: int) -> int:
    """Return the window of the visits. Raise UserError if `since` is before the pilot's last."""
    if since is None:
        return max(schedule.window_at(), last_fitted)
    window, _ = windows_between(schedule, since, None, default_stop=0, may_be_empty=True)
    if window < last_fitted:
        last = schedule.time_text(schedule.window_start(last_fitted))
        raise UserError(
            f"--from {since} is before the last window that was fitted; give {last} or later."
        )
    return window


def _last_visit(pick: VisitPick, schedule: Schedule) -> str | None:
    """Return when the latest window with a truth at the site began."""
    if pick.last_measured is None:
        return None
    return schedule.time_text(schedule.window_start(pick.last_measured))


def _reason(pick: VisitPick, window: int, schedule: Schedule) -> str:
    """Return why a site is worth a visit in this window, in plain words."""
    reasons = []
    if pick.last_measured is None:
        reasons.append("never visited")
    elif (age := (window - pick.last_measured) * schedule.period_seconds) >= MONTH_SECONDS:
        reasons.append(f"not visited for {age // DAY_SECONDS:,} days")
    if pick.rarer_state_chance >= _NEAR_THRESHOLD:
        reasons.append("often near the threshold")
    if pick.share_elsewhere >= _MOSTLY_ELSEWHERE:
        reasons.append("tells of other sites too")
    return "; ".join(reasons) or "one more reading makes its level surer"
