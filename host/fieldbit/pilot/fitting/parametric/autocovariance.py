"""Maximum-likelihood kernel lengths and noise, from the windows' normal scores."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize
from scipy.special import ndtr, ndtri

from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.kernels import KERNELS
from fieldbit_codegen.model.signal import Sampling

_STRETCH = 64  # a longer window counts as stretches of this many readings
_WITHIN = np.arange(-7, 8) / 8  # lags within a pair of averaging slots, and their weights
_WEIGHTS = (1 - np.abs(_WITHIN)) / 8


def normal_scores(windows: Array) -> Array:
    """Each value's rank as a standard normal's. NaN stays."""
    ordered = np.sort(windows[~np.isnan(windows)])
    ranks = np.searchsorted(ordered, windows, "left") + np.searchsorted(ordered, windows, "right")
    return np.where(
        np.isnan(windows), np.nan, ndtri(ranks.clip(1, 2 * len(ordered) - 1) / (2 * len(ordered)))
    )


@dataclass(frozen=True, eq=False)
class Scores:
    """What the likelihood needs of one state's windows."""

    sampling: Sampling
    moments: Array  # of a stretch of scores
    stretches: float
    steepness: float  # of the score against the reading, which turns noise_std into scores

    @classmethod
    def of(cls, windows: Array, sampling: Sampling) -> "Scores":
        scores, size = normal_scores(windows), min(_STRETCH, sampling.samples)
        starts = np.linspace(0, sampling.samples - size, -(-sampling.samples // size)).astype(int)
        stretches = np.concatenate([scores[:, start : start + size] for start in starts])
        present, filled = 1.0 * ~np.isnan(stretches), np.nan_to_num(stretches)
        # From squared differences, which gaps disturb far less than they do products.
        squares, pairs = (filled**2).T @ present, (present.T @ present).clip(min=1)
        variance = np.diag(squares) / np.diag(pairs)
        differences = (squares + squares.T - 2 * filled.T @ filled) / pairs
        moments = (variance[:, None] + variance - differences) / 2
        if not present.all():  # gaps can still make it indefinite; a mean along each lag mends that
            moments = linalg.toeplitz([np.diag(moments, lag).mean() for lag in range(size)])
        low, high = np.nanquantile(windows, ndtr([-0.8, 0.8]))
        return cls(
            sampling, moments, present.sum() / size, 1.6 / ((high - low) or np.nanstd(windows))
        )

    @property
    def step(self) -> float:
        sampling = self.sampling
        return sampling.duration / (sampling.samples - (sampling.kind == "point"))

    def cost(self, kernel: str, length: float, noise_std: float) -> float:
        """The negative log-likelihood, bar a constant."""
        lags, shape = np.arange(len(self.moments)), KERNELS[kernel].correlation
        if self.sampling.kind == "point":
            column = shape(np.minimum(lags * self.step / length, 25))
        else:
            column = (
                shape(np.minimum(np.abs(lags[:, None] + _WITHIN) * self.step / length, 25))
                @ _WEIGHTS
            )
        noise = np.clip((noise_std * self.steepness) ** 2, 1e-6, 0.98)
        column = (1 - noise) * column / column[0] + noise * (lags == 0)
        root = linalg.cho_factor(linalg.toeplitz(column), check_finite=False)
        misfit = np.trace(linalg.cho_solve(root, self.moments, check_finite=False))
        return self.stretches * float(np.log(np.diag(root[0])).sum() + misfit / 2)


def fit_dynamics(
    profiles: Sequence[Sequence[Scores]],
    kernels: Sequence[str],
    tied: bool,
    start: Array | None = None,
) -> tuple[Array, float]:
    """(log length 0, log length 1, each profile's noise_std), and the negative log-likelihood."""
    first = profiles[0][0]
    units = np.array([1 / max(scores.steepness for scores in pair) for pair in profiles])
    total = sum(scores.stretches * len(scores.moments) for pair in profiles for scores in pair)

    def unpack(u: Array) -> Array:
        return np.r_[u[0], u[0 if tied else 1], np.exp(u[2:]) * units]

    def cost(u: Array) -> float:
        theta = unpack(u)
        return (
            sum(
                pair[state].cost(kernels[state], np.exp(theta[state]), noise)
                for pair, noise in zip(profiles, theta[2:], strict=True)
                for state in (0, 1)
            )
            / total
        )

    limits = np.log([first.step / 10, 20 * first.sampling.duration])
    bounds = [limits, limits, *[np.log([0.003, 0.95])] * len(profiles)]
    if start is None:
        lengths, noises = np.linspace(limits[0], limits[1], 9), np.log([0.05, 0.3, 0.7])
        guess = min((np.r_[a, a, [n] * len(units)] for a in lengths for n in noises), key=cost)
    else:
        # Not from the floor, where the likelihood is flat in the noise.
        guess = np.r_[start[:2], np.log((start[2:] / units).clip(0.03, 0.95))]
    best = optimize.minimize(
        cost, guess, method="L-BFGS-B", bounds=bounds, options={"eps": 1e-5, "ftol": 1e-9}
    )
    return unpack(best.x), best.fun * total
