"""How each bit and each reference depends on the field, and the moments that S-BLUE needs of them.

These are the moments of the paper's Theorem 13, with a corrected diagonal (see docs/method.md) and
a wider model. A bit tells whether a hidden Gaussian variable passed a cut, and may then be flipped.
In the paper that variable is the field itself. In a model with site effects it is the board's
score, whose errors are correlated with its neighbours' and change the bit only near the cut. A
reference gives the field's own value.

The *Gaussian scale* is the scale on which the field is Gaussian. In the paper's notation, Ŷ is the
vector of the channels' outputs, and g* is the field at a point to be estimated.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from fieldbit.fusion.moments import indicator_covariance, normal_density
from fieldbit.fusion.tiles import Tiling
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.coregionalization import REGIONAL, Gaussians
from fieldbit_codegen.model.field import FieldModel
from fieldbit_codegen.model.history import TRUTH

STRAY_RATE = 0.002  # the share of a score's bits that are wrong however far it is from its cut
# The variance of a reference's error, as a share of the field's variance. Without it, two
# references that are very close together but differ could tilt the whole map.
REFERENCE_NOISE = 1e-4
# This keeps the covariance matrix invertible when two boards that never err share a site.
_MIN_BIT_VARIANCE = 1e-11
_HERMITE_TERMS = 40  # of the series for the regional effect
_ANGLE_DECIMALS = 9
_MIN_EIGENVALUE_SHARE = 1e-7  # of the largest eigenvalue, for a regional factor to be kept


@dataclass(frozen=True, eq=False)
class Channels:
    """A channel for each of n boards or references, at `sites`, (n, 2).

    Each channel has a hidden Gaussian variable in `variables`, with the standard deviation `std`. A
    board sends 1 with chance `p01` where its variable is below its `cut`, and with chance `p11`
    where it is above. `contrast` is p11 − p01, and `level` is the cut in standard deviations above
    the variable's mean.

    A channel's *output* is its bit, or for a reference its variable in standard deviations from the
    mean. `mean` and `variance` are the output's. `slope` is the slope of the output's linear
    regression on the hidden variable. All these arrays, and the mask `is_reference`, are (n,).

    `kind`, (n,), says what each hidden variable is: 0 for the truth, and otherwise a score's kind.
    """

    field: FieldModel
    sites: Array
    variables: Gaussians
    cut: Array
    p01: Array
    p11: Array
    is_reference: np.ndarray
    kind: np.ndarray

    @classmethod
    def of_states(
        cls,
        field: FieldModel,
        sites: Array,
        p01: Array,
        p11: Array,
        thresholds: Array | None = None,
    ) -> "Channels":
        """Return the paper's channels: each bit is its site's state, with independent errors.

        `sites` is (n, 2), and the other arrays are (n,). With `thresholds`, in the truth's units,
        bit i says whether the truth reaches `thresholds[i]`, in place of the field's threshold.
        """
        cut = np.full(len(sites), field.gaussian_threshold)
        if thresholds is not None:
            for threshold in set(thresholds.tolist()):
                # A copy of the model converts this threshold to the Gaussian scale.
                other_field = field.model_copy(update={"threshold": threshold})
                cut[thresholds == threshold] = other_field.gaussian_threshold
        is_reference = np.zeros(len(sites), bool)
        variables = field.truth_at(sites)  # the hidden variable is the field itself
        return cls(field, sites, variables, cut, p01, p11, is_reference, np.full(len(sites), TRUTH))

    @classmethod
    def of_scores(
        cls, field: FieldModel, sites: Array, fitted_field: FieldModel, profile: str, cut: Array
    ) -> "Channels":
        """Return channels whose bits say whether a profile's score passed `cut`.

        `sites` is (n, 2), and `cut` is (n,). `fitted_field` is the model that the boards' tables
        were made from, and gives the score's distribution at each site. `field` is the present
        model, which may have been edited or fitted again since.

        The score's regression on the truth is assumed to be the same in both models. So where
        `field` has a higher mean truth than `fitted_field`, the score's mean is raised too.
        """
        scores = fitted_field.score_at(sites, profile)
        if fitted_field is not field:
            # Measure each model's mean truth from the present threshold, in standard deviations.
            fitted_field = fitted_field.model_copy(update={"threshold": field.threshold})
            old_truth, new_truth = fitted_field.truth_at(sites), field.truth_at(sites)
            new_height = _height_above_threshold(field, new_truth)
            old_height = _height_above_threshold(fitted_field, old_truth)
            rise = new_height - old_height
            # How much the score's mean changes for each standard deviation of the truth.
            slope = scores.collocated_covariance(old_truth) / np.sqrt(old_truth.variance)
            scores = replace(scores, mean=scores.mean + slope * rise)
        # A small share of bits is wrong however far the score is from its cut.
        stray = np.full(len(sites), STRAY_RATE)
        is_reference = np.zeros(len(sites), bool)
        kind = np.full(len(sites), field.site_effects.kind_of(profile) if field.site_effects else 1)
        return cls(field, sites, scores, cut, stray, 1 - stray, is_reference, kind)

    @classmethod
    def empty(cls, field: FieldModel) -> "Channels":
        return cls.of_states(field, sites=np.empty((0, 2)), p01=np.empty(0), p11=np.empty(0))

    @classmethod
    def join(cls, groups: Sequence["Channels"]) -> "Channels":
        """Return the channels of all the groups, in order. There must be at least one group."""
        return cls(
            groups[0].field,
            np.concatenate([group.sites for group in groups]),
            Gaussians.join([group.variables for group in groups]),
            np.concatenate([group.cut for group in groups]),
            np.concatenate([group.p01 for group in groups]),
            np.concatenate([group.p11 for group in groups]),
            np.concatenate([group.is_reference for group in groups]),
            np.concatenate([group.kind for group in groups]),
        )

    def with_references(self, sites: ArrayLike) -> "Channels":
        """Return these channels, followed by one for a reference at each of (m, 2) sites."""
        xy = np.asarray(sites, dtype=float).reshape(-1, 2)
        truth = self.field.truth_at(xy)
        count = len(xy)
        # A reference is not a bit, so its `cut`, `p01` and `p11` are only placeholders.
        references = Channels(
            self.field,
            xy,
            truth,
            cut=truth.mean,
            p01=np.zeros(count),
            p11=np.ones(count),
            is_reference=np.ones(count, bool),
            kind=np.full(count, TRUTH),
        )
        return Channels.join([self, references])

    def __len__(self) -> int:
        return len(self.sites)

    def __getitem__(self, rows: np.ndarray) -> "Channels":
        return Channels(
            self.field,
            self.sites[rows],
            self.variables[rows],
            self.cut[rows],
            self.p01[rows],
            self.p11[rows],
            self.is_reference[rows],
            self.kind[rows],
        )

    @cached_property
    def std(self) -> Array:
        """Each hidden variable's standard deviation."""
        return np.sqrt(self.variables.variance)

    @cached_property
    def level(self) -> Array:
        """Each cut, in standard deviations above its variable's mean. Zero for a reference."""
        return (self.cut - self.variables.mean) / self.std

    @cached_property
    def contrast(self) -> Array:
        """How much likelier a 1 is above the cut than below it."""
        return self.p11 - self.p01

    @cached_property
    def mean(self) -> Array:
        """Each output's mean, which is the paper's E[ŷ]."""
        # ndtr(-level) is the chance that the hidden variable is above its cut.
        chance_of_one = self.p01 + self.contrast * ndtr(-self.level)
        return np.where(self.is_reference, 0, chance_of_one)

    @cached_property
    def variance(self) -> Array:
        """Each output's variance, with a little noise added so that no output is exact."""
        bit_variance = self.mean * (1 - self.mean) + _MIN_BIT_VARIANCE
        return np.where(self.is_reference, 1 + REFERENCE_NOISE, bit_variance)

    @cached_property
    def slope(self) -> Array:
        """The slope of each output's linear regression on its own hidden variable.

        For a bit it is (p11 − p01) φ(level) / std, where φ is the standard normal density. For a
        reference it is 1 / std.
        """
        return np.where(self.is_reference, 1, self.contrast * normal_density(self.level)) / self.std

    def residuals(self, values: Array) -> Array:
        """Return each output minus its mean, (n,).

        `values`, (n,), has each board's bit, and each reference's value in the truth's units.
        """
        residuals = values - self.mean
        is_reference = self.is_reference
        if is_reference.any():
            gaussian_values = self.field.to_gaussian(values[is_reference])
            departure = gaussian_values - self.variables.mean[is_reference]
            residuals[is_reference] = departure / self.std[is_reference]
        return residuals

    def covariance(self) -> Array:
        """Return the outputs' covariance matrix, (n, n), which is the paper's Cov[Ŷ]."""
        # The matrix is symmetric, so compute only the part above the diagonal.
        upper_triangle = np.triu(np.ones((len(self), len(self)), bool), k=1)
        upper = self._covariance(self, upper_triangle) * upper_triangle
        return upper + upper.T + np.diag(self.variance)

    def covariance_with(self, other: "Channels") -> Array:
        """Return the covariance, (n, m), of these outputs with the outputs of m other channels.

        No channel may be in both sets, since the result leaves out each output's own noise.
        """
        return self._covariance(other, np.ones((len(self), len(other)), bool))

    def _covariance(self, other: "Channels", is_wanted: np.ndarray) -> Array:
        """Return the covariance, (n, m), of these n outputs with the m outputs of `other`.

        The exact covariance of two bits is slow to compute, so it is computed only where the mask
        `is_wanted`, (n, m), is true. The other pairs of bits get a linear approximation.
        """
        hidden_covariance = self.field.processes.covariance(self.variables, other.variables)
        # The linear approximation. It is exact if either of the two outputs is a reference.
        matrix = hidden_covariance * np.outer(self.slope, other.slope)
        # For each wanted pair of bits, find the covariance of the two events "the hidden variable
        # is above its cut". Each bit's random flips then scale that by the bit's contrast.
        i, j = np.nonzero(is_wanted & ~self.is_reference[:, None] & ~other.is_reference)
        correlation = hidden_covariance[i, j] / (self.std[i] * other.std[j])
        before_flips = indicator_covariance(self.level[i], other.level[j], correlation)
        matrix[i, j] = before_flips * self.contrast[i] * other.contrast[j]
        return matrix

    def cross(self, targets: Gaussians) -> Array:
        """Return Cov[Ŷ, g*], (n, m): the outputs' covariance with the field at m points.

        `targets` is the field at those points, as Gaussian variables.
        """
        return self.slope[:, None] * self.field.processes.covariance(self.variables, targets)

    def tiling(self) -> Tiling:
        """Divide the channels' sites into tiles, sized for the field's longest kernel."""
        processes = self.field.processes
        # One kernel is the anomaly's, and the other is the site effects'.
        longest = max(processes.spatial, processes.static, key=lambda kernel: kernel.length)
        return Tiling(self.variables.positions, longest)

    def shared_factors(self) -> tuple[Array, Array]:
        """Return the regional effect as a factor model: U, (n, k), and γ, (k,).

        The regional effect is replaced by k uncorrelated factors t of unit variance. They add U t
        to the outputs, and γ·t to the field. They carry all the covariance that the regional effect
        causes between distant sites.

        A bit is not linear in the regional effect. So the bit is expanded as a series in Hermite
        polynomials of the effect, whose first term is linear. Each term gives some columns of
        loadings, and the factors are the principal components of all those columns.

        If there is no regional effect, k is 0. If all bits have the same channel and the mean is
        constant, k is 1.
        """
        # (n, 2), for the two regional processes: the truth's, and that of the boards' errors.
        regional = self.variables.loadings[:, REGIONAL]
        if not regional.any():
            return np.empty((len(self), 0)), np.empty(0)
        # (n, terms): the linear term's two columns come first, and then the higher terms.
        loadings = np.c_[self.slope[:, None] * regional, *self._higher_hermite_terms(regional)]
        eigenvalues, axes = np.linalg.eigh(loadings.T @ loadings)
        principal_axes = axes[:, eigenvalues > _MIN_EIGENVALUE_SHARE * eigenvalues[-1]]
        output_loadings = loadings @ principal_axes
        # The field depends only on the truth's regional process, which is column 0 of `loadings`.
        field_loadings = self.field.regional_std * principal_axes[0]
        return output_loadings, field_loadings

    def _higher_hermite_terms(self, regional: Array) -> list[Array]:
        """Return the outputs' loadings on each term of the Hermite series after the first.

        The series expands each bit in Hermite polynomials of the regional effect.

        `regional`, (n, 2), has the hidden variables' loadings on the two regional processes: the
        truth's, and that of the boards' errors. Each row is a vector with a length and an angle.
        The regional parts of two variables have the correlation cos(difference of their angles).

        Term d of the series adds a[i] a[j] cos(angle[i] − angle[j])ᵈ to the covariance of bits i
        and j. With He for the Hermite polynomials and φ for the normal density,

            a = contrast × φ(level) × He[d − 1](level) × (length / std)ᵈ / √(d!)

        Each term is returned as a matrix L, (n, distinct angles), such that L Lᵀ is that
        covariance. A reference is linear in the effect, so its rows are zero.
        """
        relative_length = np.hypot(*regional.T) / self.std
        # Rounding makes nearly equal angles equal, so that there are few distinct angles.
        angle = np.arctan2(regional[:, 1], regional[:, 0]).round(_ANGLE_DECIMALS)
        distinct_angles, angle_index = np.unique(angle, return_inverse=True)
        cosines = np.cos(distinct_angles[:, None] - distinct_angles)
        # `current` is contrast × φ(level) × He[degree − 1](level) / √((degree − 1)!). The
        # polynomials' recurrence gives the next value from `current` and `previous`.
        previous = np.where(self.is_reference, 0, self.contrast * normal_density(self.level))
        current = self.level * previous
        terms = []
        for degree in range(2, _HERMITE_TERMS + 1):
            eigenvalues, axes = np.linalg.eigh(cosines**degree)
            root = axes * np.sqrt(eigenvalues.clip(min=0))  # root @ root.T is cosines**degree
            amplitude = current * relative_length**degree / np.sqrt(degree)  # a, (n,)
            terms.append(amplitude[:, None] * root[angle_index])
            following = (self.level * current - np.sqrt(degree - 1) * previous) / np.sqrt(degree)
            previous, current = current, following
        return terms


def _height_above_threshold(field: FieldModel, truth: Gaussians) -> Array:
    """Return how many standard deviations each of the truth's means lies above the threshold."""
    return (truth.mean - field.gaussian_threshold) / np.sqrt(truth.variance)
