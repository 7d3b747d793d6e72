"""Chooses the blocks of a pilot that its covariance is fitted to.

The likelihood of all a pilot's values together would be too slow. So it is replaced by that of a
few small *blocks*, which count as independent (a composite likelihood). Each sort of block shows
one thing: site means show how sites differ, wide blocks how neighbours vary together, and long
blocks how changes last.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from fieldbit.pilot.fitting.likelihood import neighbourhoods
from fieldbit_codegen.model.base import Array

_BLOCK_CELLS = 130  # sites times windows; a cell has up to two values
_MIN_WIDE_SITES = 12
_WIDE_BLOCKS = 6  # at least, if there are enough windows
_LONG_BLOCKS = 3
_LONG_SITES = 2
_WIDE_RUN, _LONG_RUN = 2, 4  # windows are taken in runs of this many, to show short lags
_FEW_WINDOWS = 20
MIN_LOGGED_WINDOWS = 4  # for a site to count as logged


@dataclass(frozen=True, eq=False)
class Layers:
    """A pilot's truths and one profile's scores, as normal scores less their trend.

    `values` and `errors` are (2, sites, windows): the truths, and then the scores. `values` is NaN
    where unknown, and `errors` is 0 but for visits. `windows` has the windows' numbers, and
    `is_round` marks those that have a visit. `positions` has a row for each site.
    """

    values: Array
    errors: Array
    windows: np.ndarray
    is_round: np.ndarray
    positions: Array

    @property
    def is_logged(self) -> np.ndarray:
        """Whether each site and window has a truth with no error."""
        return np.asarray(~np.isnan(self.values[0]) & (self.errors[0] == 0))

    @property
    def logged_sites(self) -> np.ndarray:
        """The sites that have such a truth in several windows."""
        return np.flatnonzero(self.is_logged.sum(axis=1) >= MIN_LOGGED_WINDOWS)


@dataclass(frozen=True, eq=False)
class Block:
    """Some averages over windows, each of one site's truths or scores, in order of layer and site.

    `layer` is 0 for a truth and 1 for a score. `weights` is (averages, windows), and `errors` has
    each weight times the error of the value that it weights.
    """

    layer: np.ndarray
    site: np.ndarray
    value: Array
    windows: np.ndarray
    weights: Array
    errors: Array
    has_site_means: bool = False


def choose_blocks(layers: Layers) -> list[Block]:
    """Return the blocks to fit. The choice is seeded, so a pilot always gives the same."""
    rng = np.random.default_rng(0)
    blocks = [*_site_means(layers), *_wide_blocks(layers, rng), *_long_blocks(layers, rng)]
    return [block for block in blocks if len(block.value)]


def _block(layers: Layers, sites: np.ndarray, windows: np.ndarray, groups: np.ndarray) -> Block:
    """Return each site's average in each group of windows.

    `sites` and `windows` are indices. `groups` is (groups, windows), with a mask for each group.
    """
    sites = np.sort(sites)
    values = layers.values[:, sites][:, :, windows]
    is_included = ~np.isnan(values)[:, :, None, :] & groups  # (layers, sites, groups, windows)
    layer, site, group = np.nonzero(is_included.any(axis=3))
    is_included = is_included[layer, site, group]
    weights = is_included / is_included.sum(axis=1, keepdims=True)
    value = (weights * np.nan_to_num(values[layer, site])).sum(axis=1)
    errors = weights * layers.errors[layer, sites[site]][:, windows]
    return Block(layer, sites[site], value, layers.windows[windows], weights, errors)


def _single_values(layers: Layers, sites: np.ndarray, windows: np.ndarray) -> Block:
    """Return the block of every value at these sites in these windows."""
    return _block(layers, sites, windows, np.eye(len(windows), dtype=bool))


def _site_means(layers: Layers) -> Iterator[Block]:
    """Yield each neighbourhood's site means: one over the rounds, and one over other windows."""
    windows, groups = np.arange(len(layers.windows)), np.array([layers.is_round, ~layers.is_round])
    for sites in neighbourhoods(layers.positions, max_sites=_BLOCK_CELLS):
        yield replace(_block(layers, sites, windows, groups), has_site_means=True)


def _richest_windows(layers: Layers) -> np.ndarray:
    """Return the windows that have at least half as many truths as any other."""
    counts = (~np.isnan(layers.values[0])).sum(axis=0)
    return np.flatnonzero(2 * counts >= counts.max())


def _wide_blocks(layers: Layers, rng: np.random.Generator) -> Iterator[Block]:
    """Yield blocks of many neighbours, in a few of the windows that have the most truths."""
    has_truth, has_score = (~np.isnan(layers.values)).sum(axis=2) > 0
    sites = np.flatnonzero(has_truth | (has_score & (has_truth.sum() < _MIN_WIDE_SITES)))
    unused = richest = _richest_windows(layers)
    site_count = max(_BLOCK_CELLS // len(richest), _MIN_WIDE_SITES)
    groups = neighbourhoods(layers.positions[sites], max_sites=site_count)
    window_count = _BLOCK_CELLS // max(map(len, groups))
    for _ in range(-(-_WIDE_BLOCKS // len(groups))):
        windows = _some_runs(unused, window_count, _WIDE_RUN, rng)
        unused = np.setdiff1d(unused, windows)
        for group in groups if len(windows) else ():
            yield _single_values(layers, sites[group], windows)

    # Rounds of visits are few. The windows in which the boards recorded show the scores better.
    score_counts = (~np.isnan(layers.values[1])).sum(axis=0)
    recorded = np.setdiff1d(np.flatnonzero(2 * score_counts > has_score.sum()), richest)
    if len(richest) < _FEW_WINDOWS and len(recorded):
        some_sites = rng.permutation(np.flatnonzero(has_score))[:_MIN_WIDE_SITES]
        yield _single_values(layers, some_sites, _some_runs(recorded, _FEW_WINDOWS, _LONG_RUN, rng))


def _long_blocks(layers: Layers, rng: np.random.Generator) -> Iterator[Block]:
    """Yield blocks of one or two sites whose truth was logged, in many windows."""
    sites = rng.permutation(layers.logged_sites)
    for start in range(0, min(len(sites), _LONG_BLOCKS * _LONG_SITES), _LONG_SITES):
        group = sites[start : start + _LONG_SITES]
        logged_windows = np.flatnonzero(layers.is_logged[group].any(axis=0))
        windows = _some_runs(logged_windows, _BLOCK_CELLS // len(group), _LONG_RUN, rng)
        yield _single_values(layers, group, windows)


def _some_runs(
    windows: np.ndarray, count: int, run_length: int, rng: np.random.Generator
) -> np.ndarray:
    """Return up to `count` of the windows, in randomly chosen runs of consecutive ones."""
    starts = rng.permutation(np.arange(0, len(windows), run_length))
    chosen = (starts[:, None] + np.arange(run_length)).ravel()
    return np.sort(windows[chosen[chosen < len(windows)][:count]])
