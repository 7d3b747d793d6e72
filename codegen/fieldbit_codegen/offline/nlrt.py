"""NLRT's offline phase (the paper's Algorithm 2), and the twin of its online phase.

NLRT is the neighbourhood-density-based likelihood ratio test. The offline phase simulates example
windows of each state, and turns each into a vector of summaries. A state's vectors are its cloud. A
new window's neighbours are the stored vectors within the distance δ of the window's own vector.

The full form stores every vector, at 16 bits. A compact form stores k-means centres, each weighted
by the number of examples that it stands for. It uses 8 bits where that is fine enough for δ.

A board holds the vectors as integers on a grid. `fieldbit_edge.detectors.nlrt.Test` describes the
layout of the tables.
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
_MAX_POSITION = 1e5  # beyond every position on the grid, as on the board
_QUERIES_PER_BATCH = 64


class _WeightedVectors(NamedTuple):
    """Vectors of summaries, and how many example windows each vector stands for.

    `vectors` has shape (n, summaries), and `weights` has shape (n,).
    """

    vectors: Array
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

    def make_tables(form: str, by_state: list[_WeightedVectors], type_code: str) -> Tables:
        constants = space.constants(by_state, type_code)
        return Tables("nlrt", form, centring, limits, max_missing, constants, twin)

    every_example = [_WeightedVectors(cloud, np.ones(len(cloud))) for cloud in space.clouds]
    yield make_tables("full", every_example, _UINT16)
    # `space.span` is the width that the grid must cover, in units of δ. Use 8 bits if 255 steps
    # cover that width with enough steps in each δ.
    type_code = _UINT8 if space.span <= 255 / _MIN_8_BIT_STEPS_PER_DELTA else _UINT16
    for count in _CENTRE_COUNTS:
        # Centres are worth having only if there are at most half as many as there are examples.
        if 2 * count <= profile.nlrt.windows:  # `windows` is the number of examples of a state
            centres = [_k_means(cloud, count) for cloud in space.clouds]
            yield make_tables(f"{count} centres", centres, type_code)


def _summary_names(profile: Profile) -> list[int | str]:
    """Return the profile's summaries without repeats, and with "acf" replaced by its lags.

    "acf" is the autocorrelation. With the lags (1, 2), ("mean", "acf") gives ["mean", 1, 2].
    """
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
        # δ is in the signal's unit, and the signal is `gain` times a reading. So multiply a mean by
        # the gain, a variance by its square, and a pure number, such as an autocorrelation, by 1.
        gains = np.array([abs(profile.gain) ** UNIT_POWER.get(name, 0) for name in self._names])
        self._scales = gains / profile.nlrt.delta
        self.clouds = [
            summarise(x, self._names) * self._scales for x in draw_examples(profile.nlrt.windows)
        ]
        self._low, self._high = np.quantile(np.concatenate(self.clouds), [0.0005, 0.9995], axis=0)
        self.span = (self._high - self._low).max() + 2  # with a margin of δ on each side

    def constants(self, by_state: list[_WeightedVectors], type_code: str) -> dict[str, Any]:
        """Return the detector's constants, with the vectors rounded to integers of this type.

        `by_state` holds each state's vectors, in units of δ, and their weights. `type_code` is "B"
        (8 bits) or "H" (16 bits). Vectors that fall outside the grid are dropped.
        """
        max_integer = np.iinfo(type_code).max
        # `radius` is δ in steps of the grid. Choose the finest grid that still covers `span`, but
        # keep from 4 to 256 steps in each δ.
        radius = int(np.clip(max_integer // self.span, 4, 256))
        origin = self._grid_origin(width=max_integer / radius)
        # The statistic is the log of (n₁ + ε) / (n₀ + ε), where n is a sum of weights. So the
        # weights and ε can all be divided by one number, to make the largest weight fit the type.
        weight_unit = np.ceil(max(weights.max() for _, weights in by_state) / max_integer)
        # A board finds a summary's position on the grid as (summary − origin) · scale. Its
        # summaries are not in units of δ, so `_scales` is built into both numbers.
        origins_and_scales = np.c_[origin / self._scales, self._scales * radius].ravel()
        epsilon = self._options.epsilon / weight_unit
        constants = {
            "SUMMARIES": tuple(self._names),
            "POWER": _POWERS[self._options.distance],
            "RADIUS": radius,
            "ITEM": type_code,
            "GRID": np.r_[origins_and_scales, epsilon].astype(np.float32),
        }
        for state, (vectors, weights) in enumerate(by_state):
            positions = np.round((vectors - origin) * radius)
            # Each row holds a vector's position on the grid, and then its weight.
            rows = np.c_[positions, np.round(weights / weight_unit).clip(min=1)]
            is_on_grid = ((rows >= 0) & (rows <= max_integer)).all(axis=1)
            # A board needs at least one row, even if its weight is 0.
            rows = rows[is_on_grid] if is_on_grid.any() else np.zeros((1, rows.shape[1]))
            by_first_summary = np.argsort(rows[:, 0], kind="stable")
            constants[f"POINTS{state}"] = rows[by_first_summary].astype(type_code)
        return constants

    def _grid_origin(self, width: float) -> Array:
        """Return the lowest corner of a grid of this width, in units of δ.

        Where a summary spreads wider than the grid, the grid covers the part around its median.
        """
        # The grid should reach δ, which is 1 in these units, beyond the values on each side.
        padded_low = self._low - 1
        median = np.median(np.concatenate(self.clouds), axis=0)
        is_within_width = self._high - self._low + 2 <= width
        return np.where(is_within_width, padded_low, np.maximum(padded_low, median - width / 2))


def _k_means(cloud: Array, count: int) -> _WeightedVectors:
    """Return up to `count` centres by Lloyd's algorithm, each weighted by its cluster's size."""
    centres = cloud[:count]  # a random start, since the examples are independent draws
    for _ in range(_LLOYD_ITERATIONS):
        _, cluster_of_vector = KDTree(centres).query(cloud)
        sizes = np.bincount(cluster_of_vector)
        sums = np.stack(
            [np.bincount(cluster_of_vector, weights=column) for column in cloud.T], axis=1
        )
        is_occupied = sizes > 0
        centres = sums[is_occupied] / sizes[is_occupied, None]
    return _WeightedVectors(centres, sizes[is_occupied].astype(float))


def twin(constants: dict[str, Any], x: Array) -> Array:
    """Return log((n₁ + ε) / (n₀ + ε)) for each window, which is −log Λ of Algorithm 2.

    nᵢ is the total weight of the window's neighbours among state i's vectors. ε keeps the ratio
    finite. `x` holds centred readings, (windows, samples).
    """
    # GRID holds each summary's origin and scale, alternating, and then ε. RADIUS is δ in steps of
    # the grid. POWER is 0, 1 or 2, and selects the metric.
    grid, radius, power = constants["GRID"], constants["RADIUS"], constants["POWER"]
    origins, scales, epsilon = grid[:-1:2], grid[1::2], grid[-1]
    positions = (summarise(x, constants["SUMMARIES"]) - origins) * scales
    # A query is a window's vector, rounded to the grid.
    queries = np.floor(positions.clip(-_MAX_POSITION, _MAX_POSITION) + 0.5).astype(float)
    # Each batch holds the indices of windows that are close together in the first summary.
    batches = np.array_split(np.argsort(queries[:, 0]), 1 + len(x) // _QUERIES_PER_BATCH)
    metric = ("chebyshev", "cityblock", "sqeuclidean")[power]
    max_distance = radius**2 if metric == "sqeuclidean" else radius
    counts = np.zeros((2, len(x)))
    for state in (0, 1):
        # A row holds a vector's position on the grid, and then its weight. The rows are sorted by
        # the first summary.
        rows = constants[f"POINTS{state}"].astype(float)
        for batch in batches:
            # Only a row whose first summary is within `radius` of the batch's can be a neighbour.
            lowest_and_highest = queries[batch[[0, -1]], 0]
            bounds = lowest_and_highest + np.array([-radius, radius + 1])
            start, stop = np.searchsorted(rows[:, 0], bounds)
            vectors, weights = rows[start:stop, :-1], rows[start:stop, -1]
            is_neighbour = cdist(queries[batch], vectors, metric) <= max_distance
            counts[state, batch] = is_neighbour @ weights
    return np.log((counts[1] + epsilon) / (counts[0] + epsilon))
