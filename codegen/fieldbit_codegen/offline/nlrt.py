"""NLRT's offline phase.

The full form keeps the summaries of all J simulated windows of each state, at 16 bits. The
compact forms keep weighted k-means centres of them, at 8 bits where that resolves delta.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from fieldbit_codegen.config.profile import Profile
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.signal import Signal
from fieldbit_codegen.offline.centring import Centring
from fieldbit_codegen.offline.summaries import UNIT_POWER, summarise
from fieldbit_codegen.offline.tables import NotApplicable, Tables

POWERS = {"euclidean": 2, "manhattan": 1, "chebyshev": 0}
CENTRES = (32, 64, 128, 192, 256, 384, 512, 768, 1024, 1536, 3072)


class _Weighted(NamedTuple):
    """Points among the summaries, and how many example windows each stands for."""

    points: Array
    weights: Array


def candidate_tables(
    signal: Signal, frame: Centring, examples: Callable[[int], list[Array]]
) -> Iterator[Tables]:
    profile, options = frame.profile, frame.profile.nlrt
    space = _Space(profile, examples)
    limits = frame.possible_range(signal)

    def tables(form: str, states: list[_Weighted], item: str) -> Tables:
        own = space.constants(states, item)
        return Tables("nlrt", form, frame, limits, profile.samples // 10, own, twin)

    yield tables("full", [_Weighted(cloud, np.ones(len(cloud))) for cloud in space.clouds], "H")
    item = "B" if space.span <= 255 / 6 else "H"
    for count in CENTRES:
        if 2 * count <= options.windows:
            yield tables(
                f"{count} centres", [_cluster(cloud, count) for cloud in space.clouds], item
            )


def _summary_names(profile: Profile) -> list[int | str]:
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


class _Space:
    """Each state's examples as a cloud of summaries, and a board's integer grid for them."""

    def __init__(self, profile: Profile, examples: Callable[[int], list[Array]]) -> None:
        self._options, self._names = profile.nlrt, _summary_names(profile)
        # Measured in deltas, so that the ball has radius 1. Delta is in the signal's unit.
        units = np.array([abs(profile.gain) ** UNIT_POWER.get(name, 0) for name in self._names])
        self._units = units / profile.nlrt.delta
        self.clouds = [
            summarise(x, self._names) * self._units for x in examples(profile.nlrt.windows)
        ]
        self._low, self._high = np.quantile(np.concatenate(self.clouds), [0.0005, 0.9995], axis=0)
        self.span = (self._high - self._low).max() + 2

    def constants(self, states: list[_Weighted], item: str) -> dict[str, Any]:
        """`item` is the array type code of the grid's integers."""
        top = np.iinfo(item).max
        radius = int(np.clip(top // self.span, 4, 256))
        origin = self._origin(top / radius)
        unit = np.ceil(max(weights.max() for _, weights in states) / top)
        grid = np.c_[origin / self._units, self._units * radius].ravel()
        own = {
            "SUMMARIES": tuple(self._names),
            "POWER": POWERS[self._options.distance],
            "RADIUS": radius,
            "ITEM": item,
            "GRID": np.r_[grid, self._options.epsilon / unit].astype(np.float32),
        }
        for state, (points, weights) in enumerate(states):
            rows = np.c_[np.round((points - origin) * radius), np.round(weights / unit).clip(min=1)]
            inside = ((rows >= 0) & (rows <= top)).all(axis=1)
            rows = rows[inside] if inside.any() else np.zeros((1, rows.shape[1]))
            own[f"POINTS{state}"] = rows[np.argsort(rows[:, 0], kind="stable")].astype(item)
        return own

    def _origin(self, width: float) -> Array:
        """Where a summary's span is wider than the grid, the part around the median is kept."""
        low, median = self._low - 1, np.median(np.concatenate(self.clouds), axis=0)
        fits = self._high - self._low + 2 <= width
        return np.where(fits, low, np.maximum(low, median - width / 2))


def _cluster(cloud: Array, count: int) -> _Weighted:
    """Lloyd's algorithm: centres, and how many points each stands for."""
    centres = cloud[:count]  # the cloud is in random order
    for _ in range(8):
        nearest = KDTree(centres).query(cloud)[1]
        weights = np.bincount(nearest)
        sums = np.stack([np.bincount(nearest, column) for column in cloud.T], axis=1)
        centres, weights = sums[weights > 0] / weights[weights > 0, None], weights[weights > 0]
    return _Weighted(centres, weights.astype(float))


def twin(own: dict[str, Any], x: Array) -> Array:
    grid, radius, power = own["GRID"], own["RADIUS"], own["POWER"]
    position = (summarise(x, own["SUMMARIES"]) - grid[:-1:2]) * grid[1::2]
    queries = np.floor(position.clip(-1e5, 1e5) + 0.5).astype(float)
    order = np.argsort(queries[:, 0])
    metric = ("chebyshev", "cityblock", "sqeuclidean")[power]
    counts = np.zeros((2, len(x)))
    for state in (0, 1):
        rows = own[f"POINTS{state}"].astype(float)
        # As on the board, only the slab that is near in the first summary is measured.
        for group in np.array_split(order, 1 + len(x) // 64):
            ends = queries[group[[0, -1]], 0] + [-radius, radius + 1]
            slab = rows[slice(*np.searchsorted(rows[:, 0], ends))]
            near = cdist(queries[group], slab[:, :-1], metric) <= radius ** (power or 1)
            counts[state, group] = near @ slab[:, -1]
    return np.log((counts[1] + grid[-1]) / (counts[0] + grid[-1]))
