"""S-BLUE: the best estimate of the field that is linear in a window's bits and references.

This is the paper's Algorithm 3. The estimate is that of its Theorem 13, and the risk that of its
Corollary 15. `SBlue` and `Estimate` are public. The commands and the service use `Fusion`.

A *channel* is one board or one reference. The estimate is computed on the *Gaussian scale*, on
which the field is Gaussian. For a model with site effects, it is then converted to the truth's
units.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtr

from fieldbit.fusion import truth_units
from fieldbit.fusion.channels import Channels
from fieldbit.fusion.exact import Exact
from fieldbit.fusion.local import Local
from fieldbit.fusion.memory import Memory, MemoryPredictor
from fieldbit.fusion.observations import Observations
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.coregionalization import Gaussians
from fieldbit_codegen.model.field import FieldModel
from fieldbit_codegen.model.history import Rounds

MAX_EXACT_CHANNELS = 3000  # channels; beyond this, "auto" takes the local form
# A point is unknown if the observations explain less than this share of its variance, unless the
# likelier state has at least this probability. A model with site effects needs a lower one.
_MIN_EXPLAINED_SHARE = 0.05
_MIN_CONFIDENCE, _MIN_CONFIDENCE_WITH_SITE_EFFECTS = 0.9, 0.6
_MIN_RISK_SHARE = 1e-12  # of the variance, so that rounding cannot make a risk negative
Method = Literal["auto", "exact", "local"]


@dataclass(frozen=True, eq=False)
class Estimate:
    """The map at some points. Each array has one value for each point.

    `latent` is the estimate of the field, and `risk` its expected squared error. `probability` is
    the chance of state 1, and `state` is 1 where `latent` reaches the threshold. `reporting` counts
    the bits that were used, and `method` is "exact" or "local". A point is `unknown` if the bits
    and references say almost nothing about it, and the model alone does not tell its state.
    """

    latent: Array
    risk: Array
    probability: Array
    state: NDArray[np.int8]
    reporting: int
    method: str
    unknown: NDArray[np.bool_] | bool = False


class SBlue:
    """The spatial best linear unbiased estimator of a field, from sensors that each send a bit.

    `sites` is (n, 2). `p01` and `p11` are P(bit = 1) in state 0 and in state 1. Each is one number
    for all sensors, or an array, (n,). Method "auto" is exact up to 3,000 sensors and local beyond.
    `references`, (m, 2), are points where the field's true value may be given too.
    """

    def __init__(
        self,
        field: FieldModel,
        sites: ArrayLike,
        p01: ArrayLike,
        p11: ArrayLike,
        method: Method = "auto",
        references: ArrayLike = (),
    ) -> None:
        if method not in ("auto", "exact", "local"):
            raise ValueError(f'method must be "auto", "exact" or "local", not {method!r}')
        sites = _checked_points(sites, "sites").reshape(-1, 2)
        p01 = _checked_rates(p01, "p01", len(sites))
        p11 = _checked_rates(p11, "p11", len(sites))
        boards = Channels.of_states(field, sites, p01, p11)
        channels = boards.with_references(_checked_points(references, "references"))
        self._fusion = Fusion(channels, method)

    def at(self, points: ArrayLike) -> "Predictor":
        """Return a predictor for many windows at the same `points`, (..., 2).

        The predictor's first estimate also runs the offline phase, and the later ones are quick.
        """
        return self._fusion.at(_checked_points(points, "points"))

    def estimate(
        self, bits: ArrayLike, points: ArrayLike, values: ArrayLike | None = None
    ) -> Estimate:
        """Estimate the field at `points` from one window's observations.

        `points` is (..., 2). `bits` has a 0 or 1 for each sensor, and `values` has a number for
        each reference. NaN or None marks a sensor or a reference that is silent.
        """
        return self.at(points).estimate(bits, values)


class Fusion:
    """S-BLUE for a set of channels, in which the boards come before the references.

    `form` is the `Exact` or `Local` solver that `method` selects. The first `bit_count` channels
    are the boards. `rounds` has the visits that the fit may not have seen. `memory` is None unless
    there are any visits, and then fuses the windows from the first visit on.
    """

    def __init__(
        self, channels: Channels, method: Method = "auto", rounds: Rounds | None = None
    ) -> None:
        self.channels = channels
        self.method = method
        is_local = method == "local" or (method == "auto" and len(channels) > MAX_EXACT_CHANNELS)
        self.form = Local(channels) if is_local else Exact(channels)
        self.bit_count = int(np.count_nonzero(~channels.is_reference))
        self._rounds = rounds
        self._skew_factors: dict[bool, float] = {}

    @cached_property
    def memory(self) -> Memory | None:
        return Memory.of(self.channels, self._rounds)

    def at(self, points: Array) -> "Predictor":
        """Return a predictor for the field at `points`, (..., 2)."""
        return Predictor(self, points, self.channels.field.truth_at(points.reshape(-1, 2)))

    def skew_factor(self, with_references: bool) -> float:
        """Return the factor that corrects the risk in the truth's units, for a skewed truth.

        The conversion of the risk takes the error to be Gaussian, which it is not quite. The factor
        is the actual squared error over the converted one. It comes from a simulation, so it is
        cached. `with_references` says whether the simulation has the references as well as the
        boards.
        """
        if with_references not in self._skew_factors:
            rows = np.arange(len(self.channels) if with_references else self.bit_count)
            self._skew_factors[with_references] = truth_units.skew_factor(self.channels[rows])
        return self._skew_factors[with_references]


class Predictor:
    """A fusion at fixed points. It keeps the offline phase, within a bounded amount of memory.

    `points` is (..., 2), and gives the estimates their shape. `targets` is the field at those m
    points, in a flat list. `_prior_variance`, (m,), and `_threshold` are on the Gaussian scale.
    """

    def __init__(self, fusion: Fusion, points: Array, targets: Gaussians) -> None:
        self._fusion = fusion
        self._points = points
        self._targets = targets
        self._prior_variance = targets.variance
        self._online_phase = fusion.form.at(targets)
        self._threshold = fusion.channels.field.gaussian_threshold

    def estimate(self, bits: ArrayLike, values: ArrayLike | None = None) -> Estimate:
        """Estimate the field from a bit for each sensor, and a value for each reference.

        NaN or None marks a sensor or a reference that is silent. Bad arguments raise ValueError.
        """
        channels, bit_count = self._fusion.channels, self._fusion.bit_count
        bits = _checked_bits(bits, bit_count)
        values = _checked_values(values, len(channels) - bit_count)
        return self.fuse(Observations.of(channels, bits, values))

    def fuse(self, observations: Observations) -> Estimate:
        """Estimate the field from one window's observations on this fusion's channels."""
        fusion, is_reporting = self._fusion, observations.is_reporting
        if self._is_quicker_afresh(observations):
            reporting = observations.select(is_reporting)
            return self._for_channels(reporting.channels).fuse(reporting)
        latent, risk = self._latent_and_risk(observations)
        margin = latent - self._threshold
        probability = ndtr(margin / np.sqrt(risk))
        unknown = self._is_unknown(risk, probability)
        field = fusion.channels.field
        if field.site_effects:
            # Such a field is Gaussian only in normal scores, so convert to the truth's units. The
            # conversion takes the error to be Gaussian, and `factor` corrects for that. With no
            # observations the error really is Gaussian, and after visits it nearly is.
            with_references = bool(is_reporting[fusion.bit_count :].any())
            is_gaussian = not is_reporting.any() or self._has_visits(observations)
            factor = 1 if is_gaussian else fusion.skew_factor(with_references)
            risk = factor * truth_units.squared_error(field.site_effects, latent, risk)
            latent = field.to_truth(latent)
        return Estimate(
            latent=self._reshaped(latent),
            risk=self._reshaped(risk),
            probability=self._reshaped(probability),
            state=self._reshaped((margin >= 0).view(np.int8)),
            reporting=int(np.count_nonzero(is_reporting[: fusion.bit_count])),
            method=fusion.form.name,
            unknown=self._reshaped(unknown),
        )

    def _probability(self, observations: Observations) -> Array:
        """Return only the chance of state 1 at each point, (m,), from one window's observations.

        This is quicker than `fuse`, since nothing is converted to the truth's units.
        """
        if self._is_quicker_afresh(observations):
            reporting = observations.select(observations.is_reporting)
            return self._for_channels(reporting.channels)._probability(reporting)
        latent, risk = self._latent_and_risk(observations)
        return ndtr((latent - self._threshold) / np.sqrt(risk))

    def _has_visits(self, observations: Observations) -> bool:
        """Return whether any visit counts in the observations' window."""
        if observations.window is None or self._fusion.memory is None:
            return False
        return bool(observations.window >= self._fusion.memory.first_window)

    def _is_quicker_afresh(self, observations: Observations) -> bool:
        """Return whether so few channels report that a new fusion of just those is quicker."""
        return _has_few_reporting(observations.is_reporting) and not self._has_visits(observations)

    @cached_property
    def _memory_predictor(self) -> MemoryPredictor:
        assert self._fusion.memory
        return MemoryPredictor(self._fusion.memory, self._points.reshape(-1, 2))

    def _latent_and_risk(self, observations: Observations) -> tuple[Array, Array]:
        """Return the estimate and its risk on the Gaussian scale, with any visits that count."""
        if self._has_visits(observations):
            return self._memory_predictor.estimate(observations)
        return self._on_gaussian_scale(observations.values, observations.is_reporting)

    def _for_channels(self, channels: Channels) -> "Predictor":
        """Return a predictor at the same points, for other channels."""
        return Predictor(Fusion(channels, self._fusion.method), self._points, self._targets)

    def _on_gaussian_scale(self, values: Array, is_reporting: np.ndarray) -> tuple[Array, Array]:
        """Return the estimate and its risk, both (m,), on the scale where the field is Gaussian.

        `values` has each channel's bit or reference value. Both arguments are (n,).
        """
        variance = self._prior_variance
        if not is_reporting.any():
            return self._targets.mean.copy(), variance.copy()
        residuals = np.where(is_reporting, self._fusion.channels.residuals(values), 0)
        # `departure` is the estimate minus the field's mean.
        departure, explained_variance = self._online_phase(residuals, ~is_reporting)
        # The lower limit stops rounding from making the risk negative.
        risk = np.maximum(variance - explained_variance, _MIN_RISK_SHARE * variance)
        return self._targets.mean + departure, risk

    def _is_unknown(self, risk: Array, probability: Array) -> np.ndarray:
        """Return where the observations explain little, and the state is unsure.

        `risk` is on the Gaussian scale. Both arguments and the result are (m,).
        """
        has_site_effects = self._fusion.channels.field.site_effects is not None
        confidence = _MIN_CONFIDENCE_WITH_SITE_EFFECTS if has_site_effects else _MIN_CONFIDENCE
        is_uninformed = risk > (1 - _MIN_EXPLAINED_SHARE) * self._prior_variance
        # Neither state has a probability of `confidence` or more.
        is_unsure = np.abs(probability - 0.5) < confidence - 0.5
        return is_uninformed & is_unsure

    def _reshaped(self, layer: np.ndarray) -> Any:
        """Return a value for each point in the points' shape, or a plain number for one point."""
        # Indexing with () turns an array with no axes into a number, and changes no other array.
        return layer.reshape(self._points.shape[:-1])[()]


def probabilities(observations: Observations, points: Array, rounds: Rounds | None = None) -> Array:
    """Return the chance of state 1, (windows, points), from several windows' observations."""
    predictor = Fusion(observations.channels, rounds=rounds).at(points)
    rows = [predictor._probability(window) for window in observations.each_window()]
    return np.array(rows).reshape(-1, len(points))


def risks(channels: Channels, is_reporting: np.ndarray, points: Array) -> Array:
    """Return the risk, (cases, m), at `points`, (m, 2), for several cases of who reports.

    `is_reporting`, (cases, channels), has a mask for each case. The risk is on the scale where the
    field is Gaussian. On that scale it does not depend on the values that are reported.
    """
    predictor = Fusion(channels, "exact").at(points)
    any_values = np.zeros(len(channels))
    results = (predictor._on_gaussian_scale(any_values, mask) for mask in is_reporting)
    return np.array([risk for _latent, risk in results])


def _has_few_reporting(is_reporting: np.ndarray) -> bool:
    """Return whether some channels report, but fewer than a third of them.

    A new offline phase for those channels is then quicker than removing the silent channels.
    """
    return 0 < 3 * int(np.count_nonzero(is_reporting)) < len(is_reporting)


def _checked_points(values: ArrayLike, name: str) -> Array:
    """Return a caller's points as an array, (..., 2), or raise ValueError."""
    points = np.array(values, dtype=float)
    if points.size == 0:
        return points.reshape(0, 2)
    if points.shape[-1:] != (2,) or not np.isfinite(points).all():
        raise ValueError(f"{name} must be finite (x, y) pairs, of shape (..., 2)")
    return points


def _checked_rates(values: ArrayLike, name: str, count: int) -> Array:
    """Return a caller's probabilities with one for each of `count` sensors, or raise ValueError."""
    rates = np.array(values, dtype=float)
    if rates.shape not in ((), (count,)) or not ((rates >= 0) & (rates <= 1)).all():
        raise ValueError(f"{name} must be one probability, or one for each of the {count} sensors")
    return np.broadcast_to(rates, count)


def _checked_bits(values: ArrayLike, count: int) -> Array:
    """Return a caller's bits as `count` floats, NaN where silent, or raise ValueError."""
    bits = np.asarray(values, dtype=float)
    if bits.shape != (count,):
        raise ValueError(f"bits must have shape ({count},), not {bits.shape}")
    if not (np.isnan(bits) | (bits == 0) | (bits == 1)).all():
        raise ValueError("each bit must be 0 or 1, or NaN or None for a silent sensor")
    return bits


def _checked_values(values: ArrayLike | None, count: int) -> Array:
    """Return a caller's values for `count` references, NaN where silent, or raise ValueError."""
    truths = np.full(count, np.nan) if values is None else np.asarray(values, dtype=float)
    if truths.shape != (count,) or np.isinf(truths).any():
        raise ValueError(f"values must have a number or None for each of {count} references")
    return truths
