"""S-BLUE in a window that has visits behind it.

The field is first conditioned on the pilot's logs and on the earlier rounds of visits. That gives
the window a prior of its own, which fades back as the visits age. The window's references and
visits then correct that prior. Last come the bits, whose moments are taken under the corrected
prior. So a bit counts most where the state is really in doubt.

Everything here is in normal scores. The *sources* are the variables that the window may tell of:
each channel's hidden variable, and then the truth at each of the window's own visits.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np
from scipy.linalg import blas
from scipy.special import ndtr
from threadpoolctl import ThreadpoolController

from fieldbit.fusion.channels import REFERENCE_NOISE, Channels
from fieldbit.fusion.moments import normal_density, quick_indicator_covariance
from fieldbit.fusion.observations import Observations
from fieldbit.fusion.solving import (
    BYTES_PER_FLOAT,
    Cache,
    inverse_cholesky_factor,
    point_chunks,
)
from fieldbit.fusion.tiles import Tiling
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.history import TRUTH, Rounds, remembered
from fieldbit_codegen.model.posterior import Averages, Posterior, pilot_posterior_of
from fieldbit_codegen.model.space_time import Variables, decay, error_covariance

MAX_EXACT_SITES = 1000  # with more, each tile of the map hears only the sites in and around it
_MAX_DISTANT_INSTRUMENTS = 64  # that a tile hears besides, since they tell of the whole region
_MIN_BIT_VARIANCE = 1e-4  # well above the error of the bits' covariance
_MIN_VARIANCE = 1e-9


class Memory:
    """A fusion's channels, with all the rounds: those that the fit saw, and any others.

    `cuts` has each channel's cut on a variable of the present model.
    """

    def __init__(self, channels: Channels, rounds: Rounds) -> None:
        self.channels, self.rounds = channels, rounds
        self.prior = pilot_posterior_of(channels.field).prior
        self._visit_windows = rounds.visit_windows
        self.first_window = int(self._visit_windows[0])
        self._latest: _Recall | None = None

    @classmethod
    def of(cls, channels: Channels, given: Rounds | None) -> "Memory | None":
        """Return the memory of the given rounds and the model's own, or None if no visit counts."""
        history = channels.field.history
        if not history:
            return None
        rounds = history.seen_rounds()
        if given:
            prior = pilot_posterior_of(channels.field).prior
            rounds = _merged(rounds, given, prior.site_at(channels.field.embed(given.points)) < 0)
        return cls(channels, rounds) if rounds.is_visit.any() else None

    @cached_property
    def cuts(self) -> Array:
        """Each channel's cut, less the trend.

        A bit from an earlier fit's tables counts as a cut on the present score, equally far from
        that score's mean.
        """
        channels, effects = self.channels, self.prior.effects
        cuts = channels.cut / effects.spread  # right for a cut on the truth
        for kind, model in enumerate(effects.scores, 1):
            rows = channels.kind == kind
            score = channels.field.score_at(channels.sites[rows], model.profile)
            cuts[rows] = score.mean + channels.level[rows] * np.sqrt(score.variance)
        return cuts - self.prior.trend(channels.sites, channels.kind)

    def recall(self, window: int) -> "_Recall":
        """Return what is known before a window's observations. The latest result is kept."""
        if not (self._latest and self._latest.holds_in(window)):
            earlier, later = np.split(
                self._visit_windows, [np.searchsorted(self._visit_windows, window)]
            )
            rounds = self.rounds
            recalled = remembered(earlier, self.prior.history.horizon)
            averages = Averages.of(self.prior, rounds[np.isin(rounds.window, recalled)])
            visits = rounds[rounds.is_visit & (rounds.window == window)]
            next_round = int(later[0]) if len(later) else None
            self._latest = _Recall(self, averages, visits, window, next_round)
        return self._latest


def _merged(seen: Rounds, given: Rounds, is_off_site: np.ndarray) -> Rounds:
    """Return both sets of rounds, without counting twice what the fit saw.

    A seen row is kept, unless another value is now given for its point and window. `is_off_site`
    marks the given rows that are at none of the pilot's sites. A site's coordinates may have been
    corrected, so such a row is also known by its window and value alone.
    """

    def keys(rounds: Rounds) -> list[tuple[tuple[float, ...], tuple[float, ...]]]:
        """Return each row's place and window, and its value and window."""
        places = np.c_[rounds.window, rounds.kind, rounds.points].tolist()
        values = np.c_[rounds.window, rounds.kind, rounds.measured.astype(np.float32)].tolist()
        return list(zip(map(tuple, places), map(tuple, values), strict=True))

    seen_keys, given_keys = keys(seen), keys(given)
    repeated = set(seen_keys) & set(given_keys)
    given_places = {place for place, _ in given_keys}
    unmatched_values = {value for place, value in seen_keys if place not in given_places}
    is_kept = [key in repeated or key[0] not in given_places for key in seen_keys]
    is_new = [
        key not in repeated and not (off_site and key[1] in unmatched_values)
        for key, off_site in zip(given_keys, is_off_site, strict=True)
    ]
    return Rounds.join([seen[np.array(is_kept, bool)], given[np.array(is_new, bool)]])


class _Recall:
    """The averages that a run of windows remembers, divided among neighbourhoods.

    The averages are tied to one window, the `origin`. Any later window is reached by letting each
    timescale fade. A window that has visits of its own, or that lies among the pilot's logs, cannot
    be reached in that way, and is an origin for itself alone. `tiling` is None if one neighbourhood
    has all the sites.
    """

    def __init__(
        self,
        memory: Memory,
        averages: Averages,
        visits: Rounds,
        window: int,
        next_round: int | None,
    ) -> None:
        self._memory, self._averages, self._visits = memory, averages, visits
        after_averages = int(averages.windows.max(initial=-1)) + 1
        self.fades = window >= after_averages and not len(visits)
        self.origin = after_averages if self.fades else window
        self._end = next_round if self.fades else window + 1
        self._neighbourhoods = Cache()

        points = np.r_[memory.channels.sites, visits.points, averages.points]
        sites, site_of_point = np.unique(points, axis=0, return_inverse=True)
        boundaries = np.cumsum([len(memory.channels), len(visits)])
        self._sites_of = np.split(site_of_point.ravel(), boundaries)  # channels, visits, averages
        field = memory.channels.field
        is_large = len(sites) > MAX_EXACT_SITES
        self.tiling = Tiling(field.embed(sites), field.kernel) if is_large else None

    def holds_in(self, window: int) -> bool:
        """Return whether a window remembers just these averages."""
        return self.origin <= window and (self._end is None or window < self._end)

    def neighbourhood(self, tile: int) -> "_Neighbourhood":
        """Return the neighbourhood of a tile, or of the whole map if there is no tiling."""
        memory = self._memory
        is_heard = [np.ones(len(sites), bool) for sites in self._sites_of]
        if self.tiling:
            instruments = self._sites_of[0][memory.channels.is_reference]
            members = np.r_[self.tiling.tiles[tile].members, instruments[:_MAX_DISTANT_INSTRUMENTS]]
            is_heard = [np.isin(sites, members) for sites in self._sites_of]
        channels, visits, averages = map(np.flatnonzero, is_heard)

        def compute() -> _Neighbourhood:
            posterior = Posterior(memory.prior, self._averages[averages])
            return _Neighbourhood(
                memory, channels, self._visits[visits], posterior, self.origin, self.fades
            )

        # The first is kept whatever its size, since it may be the only one.
        size = 4 * BYTES_PER_FLOAT * (len(channels) + len(averages)) ** 2 if self.tiling else 0
        return self._neighbourhoods.get(tile, size, compute)


@dataclass(frozen=True, eq=False)
class _Moments:
    """What the averages say of m variables, as polynomials in the weights of the terms.

    A *term* is the site effect, whose weight is 1, or one timescale, whose weight fades. `mean` is
    (terms, m). `variance`, (pairs, m), and `with_sources`, (pairs, sources, m), have an entry for
    each pair of terms, to be multiplied by both weights.
    """

    mean: Array
    variance: Array
    with_sources: Array


@dataclass(frozen=True, eq=False)
class _Innovations:
    """A window's observations, turned into uncorrelated values of unit variance.

    `sources` are the indices of the sources that reported. The lower triangular matrix `whitening`
    turns their covariance with any variable into that of `values`.
    """

    sources: np.ndarray
    whitening: Array
    values: Array


class _Neighbourhood:
    """Some channels and a window's visits, with the posterior of the averages near them."""

    def __init__(
        self,
        memory: Memory,
        channel_rows: np.ndarray,
        visits: Rounds,
        posterior: Posterior,
        origin: int,
        fades: bool,
    ) -> None:
        self._channel_rows, self._visits, self._posterior = channel_rows, visits, posterior
        self._origin, self._fades = origin, fades
        self._prior = prior = memory.prior
        self._channels, self._cuts = memory.channels[channel_rows], memory.cuts[channel_rows]
        self._trend = prior.trend(self._channels.sites, TRUTH)
        self._sources = prior.variables(
            np.r_[self._channels.sites, visits.points], np.r_[self._channels.kind, visits.kind]
        )
        self._source_cross = self._whitened_cross(self._sources)
        self._pairs = np.triu_indices(len(self._source_cross))
        self._of_sources = self.moments(self._sources)

    @property
    def bytes_per_point(self) -> int:
        """The size of one point's moments, as they are kept."""
        return len(self._pairs[0]) * (4 * len(self._sources) + 2 * BYTES_PER_FLOAT)

    def chunks(self, point_count: int) -> Iterator[slice]:
        """Yield slices of some points, each few enough for the offline phase to take at once."""
        return point_chunks(point_count, len(self._sources) + len(self._posterior.observed) + 1)

    def _whitened_cross(self, targets: Variables) -> Array:
        """Return the averages' covariance with targets at the origin, (terms, averages, m)."""
        terms = self._posterior.cross_terms(targets, self._origin)
        if self._fades:
            kept = terms[np.r_[True, self._prior.timescales > 0]]
        else:
            kept = terms.sum(axis=0, keepdims=True)
        return np.array([self._posterior.whiten(term) for term in kept])

    def _weights(self, window: int) -> tuple[Array, Array]:
        """Return the weight of each term in a window, and that of each pair of terms."""
        timescales = self._prior.timescales
        fading = timescales[(timescales > 0) & self._fades]
        weights = np.r_[1.0, decay(fading, window - self._origin)]
        return weights, np.outer(weights, weights)[self._pairs]

    def moments(self, targets: Variables) -> _Moments:
        """Return the targets' moments. This is the offline phase."""
        cross, source_cross = self._whitened_cross(targets), self._source_cross
        variance = np.empty((len(self._pairs[0]), len(targets)))
        with_sources = np.empty((len(variance), len(self._sources), len(targets)))
        for pair, (a, b) in enumerate(zip(*self._pairs, strict=True)):
            variance[pair] = -np.einsum("ij,ij->j", cross[a], cross[b])
            with_sources[pair] = -source_cross[a].T @ cross[b]
            if a != b:
                variance[pair] *= 2
                with_sources[pair] -= source_cross[b].T @ cross[a]
        # The first pair always has the weight 1, so it takes the prior's part.
        variance[0] += self._prior.collocated(targets, targets)
        with_sources[0] += self._prior.covariance_terms(self._sources, targets).sum(axis=0)
        return _Moments(self._posterior.whitened_values @ cross, variance, with_sources)

    def innovations(self, observations: Observations, window: int) -> _Innovations:
        """Whiten a window's true values, and then its bits given those."""
        weights, pair_weights = self._weights(window)
        mean = weights @ self._of_sources.mean
        covariance = np.tensordot(pair_weights, self._of_sources.with_sources, 1)
        values = observations.values[self._channel_rows]
        references = np.flatnonzero(~np.isnan(values) & self._channels.is_reference)
        bits = np.flatnonzero(~np.isnan(values) & ~self._channels.is_reference)
        truths = np.r_[references, len(values) + np.arange(len(self._visits))]

        reference_scores = self._prior.effects.transform.to_score(values[references])
        true_values = np.r_[reference_scores - self._trend[references], self._visits.value]
        truth_whitening = _whitening(covariance[np.ix_(truths, truths)] + self._noise(references))
        whitened_truths = truth_whitening @ (true_values - mean[truths])
        gain = truth_whitening @ covariance[np.ix_(truths, bits)]

        chance_of_1, slope, bit_covariance = bit_moments(
            self._channels.p01[bits],
            self._channels.contrast[bits],
            self._cuts[bits] - mean[bits] - whitened_truths @ gain,
            covariance[np.ix_(bits, bits)] - gain.T @ gain,
        )
        bit_whitening = _whitening(bit_covariance)
        whitened_bits = bit_whitening @ (values[bits] - chance_of_1)
        # A bit tells of what its hidden variable has beyond the part that the truths predict.
        on_bits = bit_whitening * slope
        whitening = np.block(
            [
                [truth_whitening, np.zeros(gain.shape)],
                [-on_bits @ gain.T @ truth_whitening, on_bits],
            ]
        )
        return _Innovations(np.r_[truths, bits], whitening, np.r_[whitened_truths, whitened_bits])

    def _noise(self, references: np.ndarray) -> Array:
        """Return the covariance of the errors of these references, and then of the visits."""
        errors = np.r_[np.zeros(len(references)), self._visits.error]
        is_same = np.eye(len(errors), dtype=bool)
        own_share = self._prior.history.persistence.own_error_share
        return error_covariance(errors[:, None], is_same, own_share) + REFERENCE_NOISE * is_same

    def predict(self, moments: _Moments, heard: _Innovations, window: int) -> Array:
        """Return the estimate and its risk, (2, m), at the points whose moments these are."""
        weights, pair_weights = self._weights(window)
        estimate, risk = weights @ moments.mean, pair_weights @ moments.variance
        if len(heard.sources):
            cross = np.tensordot(pair_weights.astype(np.float32), moments.with_sources, 1)
            # This is (whitening @ cross)ᵀ, in half the time, since `whitening` is triangular.
            whitening = heard.whitening.astype(np.float32)
            whitened = blas.strmm(1, whitening.T, cross[heard.sources].T, side=1, overwrite_b=True)
            estimate += whitened @ heard.values.astype(np.float32)
            risk -= np.einsum("ij,ij->i", whitened, whitened)
        return np.array([estimate, risk.clip(min=_MIN_VARIANCE)])


def _whitening(covariance: Array) -> Array:
    """Return the inverse Cholesky factor of a covariance matrix, which may be empty."""
    return inverse_cholesky_factor(covariance) if covariance.size else covariance


def bit_moments(
    p01: Array, contrast: Array, cuts: Array, covariance: Array
) -> tuple[Array, Array, Array]:
    """Return the bits' means, their slopes on their hidden variables, and their covariance.

    The hidden variables have the mean 0 and this `covariance`. The moments are those of `Channels`.
    """
    std = np.sqrt(covariance.diagonal().clip(min=_MIN_VARIANCE))
    level = cuts / std
    chance_of_1 = p01 + contrast * ndtr(-level)
    i, j = np.tril_indices(len(std), k=-1)
    before_flips = quick_indicator_covariance(
        level[i], level[j], covariance[i, j] / (std[i] * std[j])
    )
    # A Cholesky factorisation reads only the lower triangle.
    lower = np.diag(chance_of_1 * (1 - chance_of_1) + _MIN_BIT_VARIANCE)
    lower[i, j] = before_flips * contrast[i] * contrast[j]
    return chance_of_1, contrast * normal_density(level) / std, lower


@cache
def _thread_pools() -> ThreadpoolController:
    """Return the controller of the libraries' threads, which is slow to make."""
    return ThreadpoolController()


class MemoryPredictor:
    """A memory at fixed (m, 2) points. It keeps the offline phase until the next round."""

    def __init__(self, memory: Memory, points: Array) -> None:
        self._memory = memory
        self._targets = memory.prior.variables(points, TRUTH)
        self._trend = memory.prior.trend(points, TRUTH)
        self._offline: tuple[_Recall, Cache] | None = None

    def estimate(self, observations: Observations) -> tuple[Array, Array]:
        """Return a window's estimate and its risk, both (m,), on the field's Gaussian scale."""
        # NumPy and SciPy each have BLAS threads, which get in each other's way: five times slower.
        with _thread_pools().limit(limits=1, user_api="blas"):
            return self._estimate(observations)

    def _estimate(self, observations: Observations) -> tuple[Array, Array]:
        """Do the work of `estimate`, blending the tiles that cover each point."""
        assert observations.window is not None
        window = int(observations.window)
        recall = self._memory.recall(window)
        if not self._offline or self._offline[0] is not recall:
            self._offline = recall, Cache()
        offline, count = self._offline[1], len(self._targets)
        whole_map = [(0, np.arange(count), np.ones(count))]
        tiles = recall.tiling.cover(self._targets.positions) if recall.tiling else whole_map

        # Each point's result is a weighted mean over the tiles that cover the point.
        sums, weight_sum = np.zeros((2, count)), np.zeros(count)
        for tile, points, blend_weights in tiles:
            neighbourhood = recall.neighbourhood(tile)
            heard = neighbourhood.innovations(observations, window)
            for chunk in neighbourhood.chunks(len(points)):
                moments = offline.get(
                    key=(tile, chunk.start),
                    size_bytes=neighbourhood.bytes_per_point * len(points[chunk]),
                    compute=partial(self._moments, neighbourhood, points[chunk]),
                )
                result = neighbourhood.predict(moments, heard, window)
                sums[:, points[chunk]] += blend_weights[chunk] * result
            weight_sum[points] += blend_weights
        estimate, risk = sums / weight_sum
        spread = self._memory.prior.effects.spread
        return spread * (self._trend + estimate), spread**2 * risk

    def _moments(self, neighbourhood: _Neighbourhood, points: np.ndarray) -> _Moments:
        """Return some points' moments, with the large one in single precision, which is quicker."""
        moments = neighbourhood.moments(self._targets[points])
        return replace(moments, with_sources=moments.with_sources.astype(np.float32))
