"""NLRT's offline phase (the paper's Algorithm 2), and the twin of its online phase.

NLRT is the neighbourhood-density-based likelihood ratio test. The offline phase simulates J windows
of each state. The full form keeps the summaries of all of them, at 16 bits. The compact forms keep
weighted k-means centres of the summaries, at 8 bits where that is fine enough for the tolerance δ.

A window's neighbours are the stored points within δ of its summaries. A board stores the points as
integers on a grid. `fieldbit_edge.detectors.nlrt.Test` describes the layout of the tables.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from fieldbit_codegen.config.profile import Profile
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.signal import Signal
from fieldbit_codegen.offline.centring import Centring
from fieldbit_codegen.offline.summaries import UNIT_POWER, summarise
from fieldbit_codegen.offline.tables import DrawExamples, NotApplicable, Tables

_POWERS = {"euclidean": 2, "manhattan": 1, "chebyshev": 0}  # the values of POWER in the tables
_CENTRE_COUNTS = (32, 64, 128, 192, 256, 384, 512, 768, 1024, 1536, 3072)
_UINT8, _UINT16 = "B", "H"  # as `array` type codes
_MIN_8_BIT_STEPS_PER_DELTA = 6
_LLOYD_ITERATIONS = 8
_MAX_POSITION = 1e5  # beyond every point on the grid, as on the board
_QUERIES_PER_BATCH = 64


class _WeightedPoints(NamedTuple):
    """Points in the space of summaries, and how many example windows each point stands for.

    `points` has shape (n, summaries), and `weights` has shape (n,).
    """

    points: Array
    weights: Array


def candidate_tables(
    signal: Signal, centring: Centring, draw_examples: DrawExamples
) -> Iterator[Tables]:
    """Yield the full form, and then compact forms from the fewest centres up.

    Raise NotApplicable if a lag is too long for the window.
    """
    profile = centring.profile
    space = _SummarySpace(profile, draw_examples)
    limits = centring.possible_range(signal)
    max_missing = profile.samples // 10

    def make_tables(form: str, by_state: list[_WeightedPoints], type_code: str) -> Tables:
        constants = space.constants(by_state, type_code)
        return Tables("nlrt", form, centring, limits, max_missing, constants, twin)

    every_example = [_WeightedPoints(cloud, np.ones(len(cloud))) for cloud in space.clouds]
    yield make_tables("full", every_example, _UINT16)
    # Use 8 bits if a grid of 255 steps covers the span and still has enough steps in each δ.
    type_code = _UINT8 if space.span <= 255 / _MIN_8_BIT_STEPS_PER_DELTA else _UINT16
    for count in _CENTRE_COUNTS:
        # Centres are worth having only if there are at most half as many as there are examples.
        if 2 * count <= profile.nlrt.windows:
            centres = [_k_means(cloud, count) for cloud in space.clouds]
            yield make_tables(f"{count} centres", centres, type_code)


def _summary_names(profile: Profile) -> list[int | str]:
    """Return the profile's summaries without repeats, and with "acf" replaced by its lags."""
    options = profile.nlrt
    if "acf" in options.summaries and max(options.lags) >= profile.samples:
        raise NotApplicable(
            f"nlrt's lag {max(options.lags)} needs more than {profile.samples} samples; "
            "set shorter lags, like nlrt = { lags = [1] }"
        )
    names: list[int | str] = []
    for summary in dict.fromkeys(options.summaries):
        names.extend(options.lags if summary == "acf" else [summary])
    return names


class _SummarySpace:
    """The summaries of each state's example windows, and a board's integer grid for them.

    `clouds` holds an array (windows, summaries) for each state. The summaries are multiplied by
    `_scales`, which puts them in units of δ, so that a neighbourhood has radius 1. In the same
    units, `_low` and `_high` bound nearly all values of each summary, and `span` is the width that
    the grid must cover.
    """

    def __init__(self, profile: Profile, draw_examples: DrawExamples) -> None:
        self._options = profile.nlrt
        self._names = _summary_names(profile)
        # δ is in the signal's unit, and the summaries of centred readings are in the reading's.
        gains = np.array([abs(profile.gain) ** UNIT_POWER.get(name, 0) for name in self._names])
        self._scales = gains / profile.nlrt.delta
        self.clouds = [
            summarise(x, self._names) * self._scales for x in draw_examples(profile.nlrt.windows)
        ]
        self._low, self._high = np.quantile(np.concatenate(self.clouds), [0.0005, 0.9995], axis=0)
        self.span = (self._high - self._low).max() + 2  # with a margin of δ on each side

    def constants(self, by_state: list[_WeightedPoints], type_code: str) -> dict[str, Any]:
        """Return the detector's constants, with the points rounded to integers of this type.

        Points that fall outside the grid are dropped.
        """
        max_integer = np.iinfo(type_code).max
        radius = int(np.clip(max_integer // self.span, 4, 256))  # δ, in steps of the grid
        origin = self._grid_origin(max_integer / radius)
        # The points' weights and ε are all divided by this, so that the largest weight fits the
        # integer type. That leaves the ratio of the counts as it is.
        weight_unit = np.ceil(max(weights.max() for _, weights in by_state) / max_integer)
        # On a board, a summary's position on the grid is (summary − origin) · scale.
        origins_and_scales = np.c_[origin / self._scales, self._scales * radius].ravel()
        epsilon = self._options.epsilon / weight_unit
        constants = {
            "SUMMARIES": tuple(self._names),
            "POWER": _POWERS[self._options.distance],
            "RADIUS": radius,
            "ITEM": type_code,
            "GRID": np.r_[origins_and_scales, epsilon].astype(np.float32),
        }
        for state, (points, weights) in enumerate(by_state):
            positions = np.round((points - origin) * radius)
            rows = np.c_[positions, np.round(weights / weight_unit).clip(min=1)]
            on_grid = ((rows >= 0) & (rows <= max_integer)).all(axis=1)
            # A board needs at least one row, even if its weight is 0.
            rows = rows[on_grid] if on_grid.any() else np.zeros((1, rows.shape[1]))
            by_first_summary = np.argsort(rows[:, 0], kind="stable")
            constants[f"POINTS{state}"] = rows[by_first_summary].astype(type_code)
        return constants

    def _grid_origin(self, width: float) -> Array:
        """Return the lowest corner of a grid of this width, in units of δ.

        Where a summary spreads wider than the grid, the grid covers the part around its median.
        """
        low = self._low - 1
        median = np.median(np.concatenate(self.clouds), axis=0)
        fits = self._high - self._low + 2 <= width  # with a margin of δ on each side
        return np.where(fits, low, np.maximum(low, median - width / 2))


def _k_means(cloud: Array, count: int) -> _WeightedPoints:
    """Return up to `count` centres by Lloyd's algorithm, each weighted by its cluster's size."""
    centres = cloud[:count]  # the cloud is in random order
    for _ in range(_LLOYD_ITERATIONS):
        _, cluster = KDTree(centres).query(cloud)
        sizes = np.bincount(cluster)
        sums = np.stack([np.bincount(cluster, column) for column in cloud.T], axis=1)
        occupied = sizes > 0
        centres = sums[occupied] / sizes[occupied, None]
    return _WeightedPoints(centres, sizes[occupied].astype(float))


def twin(constants: dict[str, Any], x: Array) -> Array:
    """Return log((n₁ + ε) / (n₀ + ε)) for each window, which is −log Λ of Algorithm 2.

    nᵢ is the weight of state i's points that lie within δ of the window's summaries.
    """
    # GRID holds each summary's origin and scale, alternating, and then ε. RADIUS is δ in steps of
    # the grid. A row of POINTS0 or POINTS1 holds a point's position on the grid, and then its
    # weight. Those rows are sorted by the first summary.
    grid, radius, power = constants["GRID"], constants["RADIUS"], constants["POWER"]
    origins, scales, epsilon = grid[:-1:2], grid[1::2], grid[-1]
    positions = (summarise(x, constants["SUMMARIES"]) - origins) * scales
    queries = np.floor(positions.clip(-_MAX_POSITION, _MAX_POSITION) + 0.5).astype(float)
    # Each batch holds the indices of windows that are close together in the first summary.
    batches = np.array_split(np.argsort(queries[:, 0]), 1 + len(x) // _QUERIES_PER_BATCH)
    metric = ("chebyshev", "cityblock", "sqeuclidean")[power]
    max_distance = radius**2 if metric == "sqeuclidean" else radius
    counts = np.zeros((2, len(x)))
    for state in (0, 1):
        rows = constants[f"POINTS{state}"].astype(float)
        for batch in batches:
            # As on the board, find distances only to the rows that are near in the first summary.
            bounds = queries[batch[[0, -1]], 0] + [-radius, radius + 1]
            start, stop = np.searchsorted(rows[:, 0], bounds)
            points, weights = rows[start:stop, :-1], rows[start:stop, -1]
            is_neighbour = cdist(queries[batch], points, metric) <= max_distance
            counts[state, batch] = is_neighbour @ weights
    return np.log((counts[1] + epsilon) / (counts[0] + epsilon))
