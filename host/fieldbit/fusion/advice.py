"""Ranks the sensors' sites for an instrument and for visits, by the wrong states that they save.

A true value that is still to be measured lowers the risk at each site by an amount that is known
beforehand, from the covariances alone. `wrong_state_chance` turns a risk into a chance of a wrong
state, so a site that is often near the threshold counts for more than one that is never in doubt.

A site's *level* is the threshold, in standard deviations above the site's mean.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.special import ndtr, owens_t

from fieldbit.fusion.channels import REFERENCE_NOISE, Channels
from fieldbit.fusion.memory import Memory, bit_moments
from fieldbit.fusion.moments import normal_density
from fieldbit.fusion.solving import inverse_cholesky_factor
from fieldbit.fusion.visits import Measurement, SpotModel
from fieldbit_codegen.config.schedule import DAY_SECONDS
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.field import FieldModel
from fieldbit_codegen.model.history import TRUTH, Rounds, remembered
from fieldbit_codegen.model.kernels import Kernel
from fieldbit_codegen.model.posterior import Averages, Posterior, pilot_posterior_of
from fieldbit_codegen.model.space_time import Variables, decay, error_covariance

MAX_SITES = 300  # of a larger fleet, only this many sites are ranked and counted
MONTH_SECONDS = 30 * DAY_SECONDS  # a visit is judged by the maps of this long after it
_MONTH_SHARES = np.array([1, 3, 5]) / 6  # the windows at these shares of the month stand for it all
_INSTRUMENT_GAP = 3  # an instrument has left if it missed this many of the last measured windows
_MAX_INSTRUMENTS = 64
_MIN_VARIANCE = 1e-12
_GENERIC_KERNEL = Kernel(type="matern12", length=1)


def wrong_state_chance(level: Array, variance: Array, risk: Array) -> Array:
    """Return the chance that a Gaussian truth and its estimate lie on two sides of the threshold.

    The truth has this `variance` before the observations, and this `risk` after them. The chance is
    2 T(level, √(risk / (variance − risk))), where T is Owen's T function.
    """
    risk = risk.clip(min=0)
    return 2 * owens_t(level, np.sqrt(risk / (variance - risk).clip(min=_MIN_VARIANCE)))


def _sample_of_sites(count: int) -> np.ndarray:
    """Return the ascending indices of all the sites, or of a fixed random sample of MAX_SITES."""
    return np.sort(np.random.default_rng(0).permutation(count)[:MAX_SITES])


def most_typical_site(sites: Array, coordinates: str) -> int:
    """Return the index of the site that best stands for the others, from the layout alone.

    That site explains the most variance at the (n, 2) sites, under an exponential kernel whose
    length is the median distance between them.
    """
    rows = _sample_of_sites(len(sites))
    generic = FieldModel.model_validate({"kernel": _GENERIC_KERNEL, "coordinates": coordinates})
    positions = generic.embed(sites[rows])
    distance = cdist(positions, positions)
    length = np.median(distance[distance > 0]) if distance.any() else 1
    explained = generic.kernel.correlation(distance / length) ** 2
    return int(rows[explained.sum(axis=1).argmax()])


@dataclass(frozen=True, eq=False)
class InstrumentRanking:
    """Sites for one instrument, as indices into the boards, the best first.

    `wrong` has the expected share of the sites in a wrong state with the instrument at each, and
    `wrong_without` that share from the boards alone.
    """

    sites: np.ndarray
    wrong: Array
    wrong_without: float


def rank_instrument_sites(boards: Channels) -> InstrumentRanking:
    """Rank the boards' sites by the wrong states that remain with an instrument there."""
    rows = _sample_of_sites(len(boards))
    boards, field = boards[rows], boards.field
    truths = field.truth_at(boards.sites)
    variance = truths.variance
    level = (field.gaussian_threshold - truths.mean) / np.sqrt(variance)
    whitened = inverse_cholesky_factor(boards.covariance()) @ boards.cross(truths)
    given_bits = field.processes.covariance(truths, truths) - whitened.T @ whitened
    risk = given_bits.diagonal()
    # Row i has each site's risk with the instrument at site i.
    risks = risk - given_bits**2 / (risk + REFERENCE_NOISE * variance)[:, None]
    wrong = wrong_state_chance(level, variance, risks).mean(axis=1)
    order = np.argsort(wrong, kind="stable")
    without = float(wrong_state_chance(level, variance, risk).mean())
    return InstrumentRanking(rows[order], wrong[order], without)


def visit_errors(field: FieldModel) -> Array:
    """Return the error of one spot reading, in normal scores, in each phase of a day's cycle.

    The field must have a history. If that has no sample of a log, there is only one phase.
    """
    assert field.site_effects and field.history
    sample = field.history.spots
    shares = np.arange(sample.cycle) / len(sample.truths[0]) if sample else np.zeros(1)
    # The error depends on the time, and on whether there are readings, but not on any value.
    zero = np.zeros(1)
    visits = [Measurement(0, (0, 0), 0, share, zero, zero, zero) for share in shares[:, None]]
    return SpotModel(sample, field.site_effects.transform).estimate(visits)[1]


@dataclass(frozen=True)
class VisitPick:
    """A site to visit, as an index into the boards.

    `last_measured` is the latest window with a truth there, or None. `rarer_state_chance` is the
    chance of the site's less likely state, and `share_elsewhere` is the share of the visit's gain
    that goes to other sites. `wrong` is the expected share of wrong states after this visit and
    those before it.
    """

    site: int
    last_measured: int | None
    rarer_state_chance: float
    share_elsewhere: float
    wrong: float


@dataclass(frozen=True)
class VisitRanking:
    """Visits, the most useful first, and the expected share of wrong states without them.

    `instrument_sites` are the indices of the boards that are taken to have an instrument.
    """

    picks: list[VisitPick]
    wrong_without: float
    instrument_sites: list[int]


def rank_visits(
    boards: Channels, window: int, period_seconds: int, count: int, rounds: Rounds | None = None
) -> VisitRanking:
    """Choose up to `count` sites to visit in `window`, to lower the next month's wrong states.

    The choice is greedy, and each pick allows for those before it. The boards' field must have a
    history. `rounds` has visits that the fit may not have seen. An instrument that was there when
    the truth was last measured is taken to stay, and its site is not chosen.
    """
    field = boards.field
    prior = pilot_posterior_of(field).prior
    rounds = _rounds_until(boards, window, rounds)
    averages = Averages.of(prior, rounds)
    sensor_of = _SiteLookUp(field, boards.sites)
    instruments = _instrument_points(averages, len(prior.history.log_means), rounds)
    last_measured = sensor_of.latest(averages.points, _last_truth_windows(averages))
    has_instrument = sensor_of.latest(instruments, np.zeros(len(instruments), int)) >= 0

    month = MONTH_SECONDS / period_seconds
    months_since = np.where(last_measured < 0, np.inf, (window - last_measured) / month)
    rows = _shortlist(boards, np.where(has_instrument, 0, months_since))
    if len(rows) < len(boards):
        instruments = instruments[:_MAX_INSTRUMENTS]
        heard = _SiteLookUp(field, np.r_[boards.sites[rows], instruments])
        averages = averages[heard.includes(averages.points)]
    posterior = Posterior(prior, averages)
    later_windows = np.unique(window + np.ceil(month * _MONTH_SHARES).astype(int)).tolist()
    outlooks = [
        _Outlook(posterior, boards[rows], instruments, window, later) for later in later_windows
    ]

    wrong = np.mean([outlook.wrong() for outlook in outlooks], axis=0)  # at each site
    wrong_without = float(wrong.mean())
    rarer_state_chance = np.mean([ndtr(-np.abs(outlook.level)) for outlook in outlooks], axis=0)
    candidates = np.flatnonzero(~has_instrument[rows])
    picks: list[VisitPick] = []
    while len(candidates) and len(picks) < count:
        after = np.mean([outlook.wrong_after(candidates) for outlook in outlooks], axis=0)
        best = after.sum(axis=1).argmin()
        chosen, gain, wrong = candidates[best], wrong - after[best], after[best]
        site = int(rows[chosen])
        picks.append(
            VisitPick(
                site=site,
                last_measured=int(last_measured[site]) if last_measured[site] >= 0 else None,
                rarer_state_chance=float(rarer_state_chance[chosen]),
                share_elsewhere=float(1 - gain[chosen] / gain.sum()) if gain.sum() > 0 else 0.0,
                wrong=float(wrong.mean()),
            )
        )
        for outlook in outlooks:
            outlook.add_visit(chosen)
        # One visit serves all the sensors at its site.
        chosen_site = _SiteLookUp(field, boards.sites[[site]])
        candidates = candidates[~chosen_site.includes(boards.sites[rows[candidates]])]
    return VisitRanking(picks, wrong_without, np.flatnonzero(has_instrument).tolist())


class _SiteLookUp:
    """Finds which points are at some (n, 2) sites."""

    def __init__(self, field: FieldModel, sites: Array) -> None:
        self._field, self._tree = field, KDTree(field.embed(sites))

    def _sites_at(self, points: Array) -> np.ndarray:
        """Return a list of the indices of the sites at each point."""
        field = self._field
        return self._tree.query_ball_point(field.embed(points), field.processes.same_site_distance)

    def includes(self, points: Array) -> np.ndarray:
        """Return whether each point is at one of the sites."""
        return np.array([bool(sites) for sites in self._sites_at(points)], bool)

    def latest(self, points: Array, windows: np.ndarray) -> np.ndarray:
        """Return the latest of the points' windows at each site, or -1 if no point is there."""
        latest = np.full(self._tree.n, -1)
        for sites, window in zip(self._sites_at(points), windows, strict=True):
            latest[sites] = np.maximum(latest[sites], window)
        return latest


def _rounds_until(boards: Channels, window: int, given: Rounds | None) -> Rounds:
    """Return the rounds that are remembered in a window, with its own: the fit's, and `given`."""
    prior = pilot_posterior_of(boards.field).prior
    memory = Memory.of(boards, given)
    rounds = memory.rounds if memory else prior.history.seen_rounds()
    so_far = rounds.visit_windows[rounds.visit_windows <= window]
    recalled = remembered(so_far, prior.history.horizon)
    return rounds[np.isin(rounds.window, recalled)]


def _last_truth_windows(averages: Averages) -> np.ndarray:
    """Return the latest window of each average, or -1 for an average of scores."""
    has_truth = (averages.weights > 0) & (averages.kind == TRUTH)[:, None]
    return np.where(has_truth, averages.windows, -1).max(axis=1, initial=-1)


def _instrument_points(averages: Averages, log_count: int, rounds: Rounds) -> Array:
    """Return the points, (n, 2), that had an instrument when the truth was last measured.

    The first `log_count` averages are of logs, and the others are of the `rounds`.
    """
    last_windows = _last_truth_windows(averages)
    first_recent = max(last_windows.max(initial=0) - _INSTRUMENT_GAP + 1, 0)
    in_logs = averages.points[:log_count][last_windows[:log_count] >= first_recent]
    is_reference = (rounds.kind == TRUTH) & ~rounds.is_visit
    in_rounds = rounds.points[is_reference & (rounds.window >= first_recent)]
    return np.unique(np.r_[in_logs, in_rounds], axis=0)


def _shortlist(boards: Channels, months_since: Array) -> np.ndarray:
    """Return the indices of all the boards, or of the MAX_SITES likeliest to be worth a visit.

    Those are the sites that are near the threshold and have not been measured for long.
    """
    if len(boards) <= MAX_SITES:
        return np.arange(len(boards))
    truths = boards.field.truth_at(boards.sites)
    level = (boards.field.gaussian_threshold - truths.mean) / np.sqrt(truths.variance)
    promise = normal_density(level) * (1 - np.exp(-months_since.clip(min=0)))
    # Shuffling first spreads the choice over the map where sites are equally promising.
    shuffled = np.random.default_rng(0).permutation(len(boards))
    return np.sort(shuffled[np.argsort(-promise[shuffled], kind="stable")[:MAX_SITES]])


class _Outlook:
    """The truth at the boards' sites in one later window, and what visits to them would tell of it.

    `level` and `_variance` are given only what is measured already. `_risk` is also given the later
    window's bits, the instruments in both windows, and the visits that have been added. So are the
    covariances `_between_visits`, (visits, visits), and `_visits_with_truths`, (visits, sites).
    """

    def __init__(
        self, posterior: Posterior, boards: Channels, instruments: Array, window: int, later: int
    ) -> None:
        prior, count = posterior.prior, len(boards)
        truths_now = prior.variables(np.r_[boards.sites, instruments], TRUTH)
        scores = prior.variables(boards.sites, boards.kind)
        mean, covariance = _joint_moments(
            posterior, truths_now, window, Variables.join([truths_now, scores]), later
        )
        sizes = np.cumsum([count, len(instruments)] * 2)
        visits, logs_now, truths, logs_later, bits = np.split(np.arange(len(mean)), sizes)

        threshold = boards.field.gaussian_threshold / prior.effects.spread
        self._variance = covariance[truths, truths]
        height = mean[truths] + prior.trend(boards.sites, TRUTH) - threshold
        self.level = -height / np.sqrt(self._variance)

        # Put each board's bit in the place of its score, and give each true value its error.
        of_scores = covariance[np.ix_(bits, bits)]
        cuts = boards.level * np.sqrt(of_scores.diagonal())
        _, slope, lower = bit_moments(boards.p01, boards.contrast, cuts, of_scores)
        covariance[bits] *= slope[:, None]
        covariance[:, bits] *= slope
        covariance[np.ix_(bits, bits)] = lower + np.tril(lower, k=-1).T
        covariance[np.ix_(visits, visits)] += _visit_noise(boards.field, count)
        logs = np.r_[logs_now, logs_later]
        covariance[logs, logs] += REFERENCE_NOISE

        heard, open_rows = np.r_[logs, bits], np.r_[visits, truths]
        whitening = inverse_cholesky_factor(covariance[np.ix_(heard, heard)])
        whitened = whitening @ covariance[np.ix_(heard, open_rows)]
        left = covariance[np.ix_(open_rows, open_rows)] - whitened.T @ whitened
        self._between_visits, self._visits_with_truths = left[:count, :count], left[:count, count:]
        self._risk = left.diagonal()[count:]

    def wrong(self) -> Array:
        """Return each site's chance of a wrong state."""
        return wrong_state_chance(self.level, self._variance, self._risk)

    def wrong_after(self, candidates: np.ndarray) -> Array:
        """Return each site's chance of a wrong state after one more visit, (candidates, sites)."""
        visit_variance = self._between_visits[candidates, candidates]
        explained = self._visits_with_truths[candidates] ** 2 / visit_variance[:, None]
        return wrong_state_chance(self.level, self._variance, self._risk - explained)

    def add_visit(self, site: int) -> None:
        """Condition on a visit to one site."""
        std = np.sqrt(self._between_visits[site, site])
        with_visits = self._between_visits[site] / std
        with_truths = self._visits_with_truths[site] / std
        self._between_visits -= np.outer(with_visits, with_visits)
        self._visits_with_truths -= np.outer(with_visits, with_truths)
        self._risk = self._risk - with_truths**2


def _joint_moments(
    posterior: Posterior, first: Variables, window: int, second: Variables, later: int
) -> tuple[Array, Array]:
    """Return the posterior mean and covariance of `first` in one window and `second` in another."""
    prior, both = posterior.prior, Variables.join([first, second])
    windows = np.repeat([window, later], [len(first), len(second)])
    terms = prior.covariance_terms(both, both)
    terms[1:] *= decay(prior.timescales, windows[:, None] - windows)
    cross = [posterior.cross_terms(first, window), posterior.cross_terms(second, later)]
    whitened = posterior.whiten(np.hstack([each.sum(axis=0) for each in cross]))
    return posterior.whitened_values @ whitened, terms.sum(axis=0) - whitened.T @ whitened


def _visit_noise(field: FieldModel, count: int) -> Array:
    """Return the covariance of the errors of `count` visits in one window, at a typical time."""
    assert field.history
    errors = np.full((count, 1), np.median(visit_errors(field)))
    is_same = np.eye(count, dtype=bool)
    own_share = field.history.persistence.own_error_share
    return error_covariance(errors, is_same, own_share) + REFERENCE_NOISE * is_same
