"""Teaches the learned test: ridge regression of the truth's normal score on a window's summaries.

Each summary enters through its own normal score, as a line with three bends, and through its
product with each other one. On real networks that did as well as forests, in a tenth of the bytes.
"""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
from scipy import linalg
from scipy.special import ndtri

from fieldbit_codegen.config.findings import DetectorWeights
from fieldbit_codegen.config.profile import Profile
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.normal_scores import NormalScoreTransform
from fieldbit_codegen.offline.centring import coarse
from fieldbit_codegen.offline.learned import EARLIER, LATER, STARTS, on_axis, summarise, tables_of
from fieldbit_edge.detectors.learned import SUMMARIES, Screen

FOLDS = 5  # each a run of whole windows, since stations share a window's weather
_LEVELS = np.array([0.002, 0.03, 0.12, 0.3, 0.5, 0.7, 0.88, 0.97, 0.998])  # of the knots
_BENDS = ndtri(_LEVELS[[2, 4, 6]])
_SHAPES = 1 + len(_BENDS)  # for each summary: a line, and a V at each bend
_CLOSEST = 1e-4  # knots nearer than this on the axis are one, which coarse floats need
_SHARPNESS = 10  # a fit whose unseen error is a tenth larger gets under half the weight


def _penalties() -> list[Array]:
    """For the lines, the bends and the products; and last, one that leaves only the mean."""
    counts = SUMMARIES, SUMMARIES * len(_BENDS), len(LATER)
    found = [
        np.repeat([strength, strength * curved, 8 * strength * curved], counts)
        for strength in (0.01, 0.1, 1)
        for curved in (1, 30)
    ]
    mean_alone = np.full(sum(counts), 1e3)
    mean_alone[: _SHAPES * SUMMARIES : SUMMARIES] = 1e-3
    return [*found, mean_alone]


@dataclass(frozen=True, eq=False)
class TrainingResult:
    """A lesson, and for each window its statistic, and its normal score from a fit that had not
    seen its fold. Both are NaN where a board would abstain.
    """

    weights: DetectorWeights
    statistics: Array
    unseen: Array


class RidgeTrainer:
    """Holds all that the readings alone decide, so that lessons on other truths come quickly.

    `cycle` is the number of slots after which the time of day repeats, or else all of them.
    """

    def __init__(self, readings: Array, profile: Profile, cycle: int) -> None:
        blank = _screening(readings, cycle)
        x = _mended(readings, blank, profile)
        self.decided = ~np.isnan(x[:, 0])
        summaries = summarise(x[self.decided], cycle, blank.floor)
        axes, self._knots, self._scores = _normalising(summaries)
        self._blank = blank.model_copy(update={"axes": _rounded(axes)})

        at = on_axis(summaries, axes)
        self._shapes = np.r_[[self._scores], np.abs(self._scores - _BENDS[:, None])]
        single = [np.interp(at, self._knots, shape) for shape in self._shapes]
        products = single[0][:, LATER] * single[0][:, EARLIER]
        self._terms = np.c_[*single, products, np.ones(len(at))]

    @property
    def summary_scores(self) -> Array:
        """The summaries' normal scores, for the windows that are `decided`."""
        return self._terms[:, :SUMMARIES]

    def fit(self, truth: Array, fold: np.ndarray) -> TrainingResult:
        """`truth` has each window's normal score or NaN, and `fold` its fold's number."""
        truth, fold = truth[self.decided], fold[self.decided]
        known = ~np.isnan(truth)
        folds = np.unique(fold)
        moments = np.array([self._moments(truth, known & (fold == k)) for k in folds])
        whole = moments.sum(axis=0)
        without = np.array([_solutions(whole - own) for own in moments])

        # Fits are averaged, since with few windows the best of them is mostly the luckiest.
        misfits = np.concatenate([without, -np.ones((*without.shape[:2], 1))], axis=2)
        errors = ((misfits @ moments) * misfits).sum(axis=(0, 2)).clip(min=1e-12)
        say = (errors.min() / errors) ** _SHARPNESS
        say /= say.sum()

        # Each fold has its own scale. Or else a fit that lacks a wet season would call it dry.
        unseen = np.empty(len(truth))
        for k, solutions in zip(folds, without, strict=True):
            statistics = self._terms @ (say @ solutions)
            unseen[fold == k] = NormalScoreTransform.of(statistics[known]).to_score(
                statistics[fold == k]
            )
        weights = say @ _solutions(whole)
        return TrainingResult(
            self._lesson(weights), self._spread(self._terms @ weights), self._spread(unseen)
        )

    def _moments(self, truth: Array, rows: np.ndarray) -> Array:
        table = np.c_[self._terms[rows], truth[rows]]
        return table.T @ table

    def _spread(self, values: Array) -> Array:
        """From the decided windows to all."""
        everywhere = np.full(len(self.decided), np.nan)
        everywhere[self.decided] = values
        return everywhere

    def _lesson(self, weights: Array) -> DetectorWeights:
        single, pairs, constant = np.split(weights, [_SHAPES * SUMMARIES, -1])
        summary = (self._knots // 2).astype(int)
        terms = (single.reshape(_SHAPES, SUMMARIES)[:, summary] * self._shapes).sum(axis=0)
        curves = np.r_[self._knots, self._scores, terms + constant / SUMMARIES]
        return self._blank.model_copy(update={"curves": _rounded(curves), "pairs": _rounded(pairs)})


def _solutions(moments: Array) -> Array:
    """The weights under each penalty. The last row and column of `moments` are the truth's."""
    count, gram, along = max(moments[-2, -2], 1), moments[:-1, :-1], moments[:-1, -1]
    roots = (linalg.cho_factor(gram + np.diag(np.r_[count * p, 1e-6])) for p in _penalties())
    return np.array([linalg.cho_solve(root, along) for root in roots])


def _screening(readings: Array, cycle: int) -> DetectorWeights:
    """A lesson that so far only tells glitches from readings."""
    readings = readings[~np.isnan(readings).all(axis=1)]
    centre = coarse(float(np.nanmedian(readings)))
    low, high = np.nanmin(readings) - centre, np.nanmax(readings) - centre
    span = high - low  # another season may lie well outside the pilot's
    apart = np.abs(readings - np.nanmedian(readings, axis=1, keepdims=True))
    usual, rare = np.nanquantile(apart, [0.99, 0.9999])
    reach = max(4 * usual, span / 4) if usual else max(2 * rare, span)
    return DetectorWeights(
        centre=centre,
        limits=(float(low - 1.5 * span), float(high + 1.5 * span)),
        reach=float(np.float32(reach)),
        floor=float(np.float32(max(1e-3 * np.nanstd(readings), 1e-15))),
        cycle=cycle,
    )


def _mended(readings: Array, blank: DetectorWeights, profile: Profile) -> Array:
    """The windows as the board's own code mends them, or all NaN where it gives up."""
    screen = Screen(SimpleNamespace(ID="", **tables_of(blank, profile).constants()))
    x = readings - blank.centre
    for row in np.flatnonzero(~(np.ptp(x, axis=1) <= blank.reach)):
        x[row] = screen.filled(readings[row].tolist()) or np.nan
    return x


def _normalising(summaries: Array) -> tuple[Array, Array, Array]:
    """The lesson's axes, its knots, and the normal score at each."""
    quantiles = np.quantile(summaries, _LEVELS, axis=0)
    low, width = quantiles[0], np.ptp(quantiles, axis=0)
    # Enough for coarse floats to follow, and not a sum that only rounding keeps from zero.
    varies = width > 1e-3 * np.abs(quantiles).max(axis=0) + 1e-12 * quantiles[-1, 1]
    scale = np.divide(1, width, out=np.zeros(SUMMARIES), where=varies)
    knots, scores = [], []
    for start, places, moves in zip(STARTS, ((quantiles - low) * scale).T, varies, strict=True):
        own, tie = np.unique(np.round(places / _CLOSEST) * _CLOSEST, return_inverse=True)
        knots.append(start + (own if moves else np.array([0.0, 1.0])))
        scores.append(np.bincount(tie, ndtri(_LEVELS)) / np.bincount(tie) if moves else np.zeros(2))
    axes = np.c_[scale, STARTS - low * scale].ravel()
    return axes, np.concatenate(knots), np.concatenate(scores)


def _rounded(values: Array) -> tuple[float, ...]:
    """To a board's precision, in as few digits as give it."""
    return tuple(float(str(value)) for value in values.astype(np.float32))
