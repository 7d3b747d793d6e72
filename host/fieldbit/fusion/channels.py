"""What each sensor says of the field: the paper's Theorem 1, with the right diagonal, widened.

A bit tells whether a Gaussian variable passed a cut, and may then be flipped. In the paper that
variable is the field itself. After a survey it is the board's score, which errs as its neighbours'
do and changes the bit only near the cut. A reference gives the field's own value.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from fieldbit.fusion.moments import indicator_covariance, normal_density
from fieldbit.fusion.tiles import Tiling
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.coregionalization import REGIONAL, Gaussians
from fieldbit_codegen.model.field import FieldModel

STRAY = 0.002  # the share of a score's bits that are wrong however far it is from its cut
# As a share of the field's variance. Without it, two references a step apart could tilt the map.
REFERENCE_NOISE = 1e-4
_TERMS = 40  # of the series for the shared part


@dataclass(frozen=True, eq=False)
class Channels:
    """P(bit = 1) is `p01` below the cut and `p11` above it. A reference's cut is NaN.

    A row's signal is its bit, or for a reference its value in standard deviations from the mean.
    """

    field: FieldModel
    sites: Array
    variables: Gaussians
    cut: Array
    p01: Array
    p11: Array

    @classmethod
    def of_states(
        cls, field: FieldModel, sites: Array, p01: Array, p11: Array, levels: Array | None = None
    ) -> "Channels":
        """Bits that give the state, each with errors of its own.

        With `levels`, each says whether the field reaches that, in place of its threshold.
        """
        cut = np.full(len(sites), field.gaussian_threshold)
        for level in set() if levels is None else set(levels.tolist()):
            cut[levels == level] = field.model_copy(update={"threshold": level}).gaussian_threshold
        return cls(field, sites, field.truth_at(sites), cut, p01, p11)

    @classmethod
    def of_scores(
        cls, field: FieldModel, sites: Array, fitted: FieldModel, profile: str, cut: Array
    ) -> "Channels":
        """Bits that say whether a profile's score, as `fitted` describes it, passed `cut`.

        The field may have been edited or fitted again since. What carries over is how the score
        follows the truth, so where the truth is now thought higher, so is the score.
        """
        scores = fitted.score_at(sites, profile)
        fitted = fitted.model_copy(update={"threshold": field.threshold})
        then, now = fitted.truth_at(sites), field.truth_at(sites)
        rise = _height(field, now) - _height(fitted, then)
        slope = scores.covariance_in_place(then) / np.sqrt(then.variance)
        scores = replace(scores, mean=scores.mean + slope * rise)
        stray = np.full(len(sites), STRAY)
        return cls(field, sites, scores, cut, stray, 1 - stray)

    @classmethod
    def of_references(cls, field: FieldModel, sites: Array) -> "Channels":
        count = len(sites)
        no_cut = np.full(count, np.nan)
        return cls(field, sites, field.truth_at(sites), no_cut, np.zeros(count), np.ones(count))

    @classmethod
    def join(cls, groups: Sequence["Channels"]) -> "Channels":
        return cls(
            groups[0].field,
            np.concatenate([group.sites for group in groups]),
            Gaussians.join([group.variables for group in groups]),
            np.concatenate([group.cut for group in groups]),
            np.concatenate([group.p01 for group in groups]),
            np.concatenate([group.p11 for group in groups]),
        )

    def __len__(self) -> int:
        return len(self.sites)

    def __getitem__(self, rows: np.ndarray) -> "Channels":
        sites, variables = self.sites[rows], self.variables[rows]
        return Channels(
            self.field, sites, variables, self.cut[rows], self.p01[rows], self.p11[rows]
        )

    @cached_property
    def is_reference(self) -> np.ndarray:
        return np.isnan(self.cut)

    @cached_property
    def std(self) -> Array:
        return np.sqrt(self.variables.variance)

    @cached_property
    def level(self) -> Array:
        """The cut, in standard deviations above the variable's mean. Zero for a reference."""
        return np.nan_to_num((self.cut - self.variables.mean) / self.std)

    @cached_property
    def contrast(self) -> Array:
        return self.p11 - self.p01

    @cached_property
    def mean(self) -> Array:
        return np.where(self.is_reference, 0, self.p01 + self.contrast * ndtr(-self.level))

    @cached_property
    def variance(self) -> Array:
        """The floor lets faultless sensors share a site."""
        return np.where(self.is_reference, 1 + REFERENCE_NOISE, self.mean * (1 - self.mean) + 1e-11)

    @cached_property
    def slope(self) -> Array:
        """Of the signal's regression on its own variable."""
        return np.where(self.is_reference, 1, self.contrast * normal_density(self.level)) / self.std

    def residuals(self, values: Array) -> Array:
        """Each signal less its mean, from bits and from references in the truth's units."""
        residuals, given = values - self.mean, self.is_reference
        if given.any():
            departure = self.field.to_gaussian(values[given]) - self.variables.mean[given]
            residuals[given] = departure / self.std[given]
        return residuals

    def covariance(self) -> Array:
        """Of the signals."""
        above = np.triu(np.ones((len(self), len(self)), bool), 1)
        matrix = self._covariance(self, above) * above
        return matrix + matrix.T + np.diag(self.variance)

    def covariance_with(self, other: "Channels") -> Array:
        """With the signals of sensors that are not these."""
        return self._covariance(other, np.ones((len(self), len(other)), bool))

    def _covariance(self, other: "Channels", wanted: np.ndarray) -> Array:
        hidden = self.field.processes.covariance(self.variables, other.variables)
        matrix = hidden * np.outer(self.slope, other.slope)  # exact unless both are bits
        i, j = np.nonzero(wanted & ~self.is_reference[:, None] & ~other.is_reference)
        rho = hidden[i, j] / (self.std[i] * other.std[j])
        between = indicator_covariance(self.level[i], other.level[j], rho)
        matrix[i, j] = between * self.contrast[i] * other.contrast[j]
        return matrix

    def cross(self, targets: Gaussians) -> Array:
        """Cov[signals, targets], with a row for each sensor."""
        return self.slope[:, None] * self.field.processes.covariance(self.variables, targets)

    def tiling(self) -> Tiling:
        processes = self.field.processes
        longest = max(processes.spatial, processes.static, key=lambda kernel: kernel.length)
        return Tiling(self.variables.positions, longest)

    def shared_factors(self) -> tuple[Array, Array]:
        """U and γ, where uncorrelated unit factors t move the signals by U t and the field by γ·t.

        They carry all the covariance that the shared part puts between distant sensors. That is a
        series in Hermite polynomials, whose first term is the shift itself. With one kind of bit
        and a constant mean, the terms are parallel and one factor remains.
        """
        shared = self.variables.loadings[:, REGIONAL]
        if not shared.any():
            return np.empty((len(self), 0)), np.empty(0)
        loadings = np.c_[self.slope[:, None] * shared, *self._higher_terms(shared)]
        strengths, axes = np.linalg.eigh(loadings.T @ loadings)
        axes = axes[:, strengths > 1e-7 * strengths[-1]]
        return loadings @ axes, self.field.shared_std * axes[0]

    def _higher_terms(self, shared: Array) -> list[Array]:
        """Each tables' score mixes the two shared processes in its own proportion, an angle."""
        size, h = np.hypot(*shared.T) / self.std, self.level
        angle = np.arctan2(shared[:, 1], shared[:, 0]).round(9)
        angles, kind = np.unique(angle, return_inverse=True)
        previous = np.where(self.is_reference, 0, self.contrast * normal_density(h))
        hermite, terms = h * previous, []
        for n in range(2, _TERMS + 1):
            strengths, axes = np.linalg.eigh(np.cos(angles[:, None] - angles) ** n)
            root = axes * np.sqrt(strengths.clip(min=0))
            terms.append((hermite * size**n / np.sqrt(n))[:, None] * root[kind])
            previous, hermite = hermite, (h * hermite - np.sqrt(n - 1) * previous) / np.sqrt(n)
        return terms


def _height(field: FieldModel, truth: Gaussians) -> Array:
    """How many standard deviations each mean lies above the threshold."""
    return (truth.mean - field.gaussian_threshold) / np.sqrt(truth.variance)
