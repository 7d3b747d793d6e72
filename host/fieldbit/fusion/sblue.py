"""The public face of the fusion."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtr

from fieldbit.fusion import truth_units
from fieldbit.fusion.channels import Channels
from fieldbit.fusion.exact import Exact
from fieldbit.fusion.local import Local
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.coregionalization import Gaussians
from fieldbit_codegen.model.field import FieldModel

MOST_EXACT = 3000
_LEAST_EXPLAINED = 0.05  # of the variance
# The probability at which the model alone says something: a bare one, and one from a pilot.
_SURE, _LIKELY = 0.9, 0.6
Method = Literal["auto", "exact", "local"]


@dataclass(frozen=True, eq=False)
class Estimate:
    """One value for each point. `risk` is the expected squared error of `latent`.

    A point is `unknown` if the bits and references say next to nothing of it, and the model alone
    does not tell its state either.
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

    `sites` is (n, 2). `p01` and `p11`, one for all sensors or one each, are P(bit = 1) in state 0
    and in state 1. Method "auto" is exact up to 3,000 sensors and local beyond. `references`,
    (m, 2), are places where the field's true value may be given too.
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
        sites = _points(sites, "sites").reshape(-1, 2)
        rates = _rates(p01, "p01", len(sites)), _rates(p11, "p11", len(sites))
        bits = Channels.of_states(field, sites, *rates)
        values = Channels.of_references(field, _points(references, "references").reshape(-1, 2))
        self._fusion = Fusion(Channels.join([bits, values]), method)

    def at(self, points: ArrayLike) -> "Predictor":
        """For many windows at the same `points`, (..., 2). The first pays for the offline phase."""
        return self._fusion.at(_points(points, "points"))

    def estimate(
        self, bits: ArrayLike, points: ArrayLike, values: ArrayLike | None = None
    ) -> Estimate:
        """The field at `points`. `bits` has a 0 or 1 for each sensor, and `values` a number for
        each reference. NaN or None is one that is silent.
        """
        return self.at(points).estimate(bits, values)


class Fusion:
    """S-BLUE on any channels. Those of bits come first, and then those of references."""

    def __init__(self, channels: Channels, method: Method = "auto") -> None:
        self.channels, self.method = channels, method
        local = method == "local" or (method == "auto" and len(channels) > MOST_EXACT)
        self.form = (Local if local else Exact)(channels)
        self.bit_count = int(np.count_nonzero(~channels.is_reference))
        self._skew_factors: dict[bool, float] = {}

    def at(self, points: Array) -> "Predictor":
        return Predictor(
            self, points.shape[:-1], self.channels.field.truth_at(points.reshape(-1, 2))
        )

    def skew_factor(self, with_references: bool) -> float:
        if with_references not in self._skew_factors:
            rows = np.arange(len(self.channels) if with_references else self.bit_count)
            self._skew_factors[with_references] = truth_units.skew_factor(self.channels[rows])
        return self._skew_factors[with_references]


class Predictor:
    """A fusion at fixed points. It keeps the offline phase, within a bounded amount of memory."""

    def __init__(self, fusion: Fusion, shape: tuple[int, ...], targets: Gaussians) -> None:
        self._fusion, self._shape, self._targets = fusion, shape, targets
        self._variance, self._online = targets.variance, fusion.form.at(targets)
        self._threshold = fusion.channels.field.gaussian_threshold

    def estimate(self, bits: ArrayLike, values: ArrayLike | None = None) -> Estimate:
        fusion, given = self._fusion, self._checked(bits, values)
        heard = ~np.isnan(given)
        if self._starts_over(heard):
            few = given[heard]
            count = int(np.count_nonzero(heard[: fusion.bit_count]))
            return self._only(heard).estimate(few[:count], few[count:])
        latent, risk = self._on_gaussian_scale(given, heard)
        above = latent - self._threshold
        probability, state = ndtr(above / np.sqrt(risk)), (above >= 0).view(np.int8)
        unknown = risk > (1 - _LEAST_EXPLAINED) * self._variance
        field = fusion.channels.field
        unknown &= np.abs(probability - 0.5) < (_LIKELY if field.site_effects else _SURE) - 0.5
        if field.site_effects:
            with_references = bool(heard[fusion.bit_count :].any())
            factor = fusion.skew_factor(with_references) if heard.any() else 1
            risk = factor * truth_units.squared_error(field.site_effects, latent, risk)
            latent = field.to_truth(latent)
        reporting = int(np.count_nonzero(heard[: fusion.bit_count]))
        shaped = self._shaped
        return Estimate(
            shaped(latent),
            shaped(risk),
            shaped(probability),
            shaped(state),
            reporting,
            fusion.form.name,
            shaped(unknown),
        )

    def _probability(self, given: Array) -> Array:
        """That layer alone, which costs far less where the truth has a scale of its own."""
        heard = ~np.isnan(given)
        if self._starts_over(heard):
            return self._only(heard)._probability(given[heard])
        latent, risk = self._on_gaussian_scale(given, heard)
        return ndtr((latent - self._threshold) / np.sqrt(risk))

    def _checked(self, bits: ArrayLike, values: ArrayLike | None) -> Array:
        count = self._fusion.bit_count
        references = len(self._fusion.channels) - count
        bits = np.asarray(bits, dtype=float)
        if bits.shape != (count,):
            raise ValueError(f"bits must have shape ({count},), not {bits.shape}")
        if not (np.isnan(bits) | (bits == 0) | (bits == 1)).all():
            raise ValueError("each bit must be 0 or 1, or NaN or None for a silent sensor")
        values = np.full(references, np.nan) if values is None else np.asarray(values, dtype=float)
        if values.shape != (references,) or np.isinf(values).any():
            raise ValueError(
                f"values must have a number or None for each of {references} references"
            )
        return np.concatenate([bits, values])

    def _starts_over(self, heard: np.ndarray) -> bool:
        """Whether so few report that an offline phase of their own is quicker."""
        return 0 < 3 * int(np.count_nonzero(heard)) < len(heard)

    def _only(self, heard: np.ndarray) -> "Predictor":
        fusion = Fusion(self._fusion.channels[heard], self._fusion.method)
        return Predictor(fusion, self._shape, self._targets)

    def _on_gaussian_scale(self, given: Array, heard: np.ndarray) -> tuple[Array, Array]:
        """The estimate and its risk."""
        if not heard.any():
            return self._targets.mean.copy(), self._variance.copy()
        residuals = np.where(heard, self._fusion.channels.residuals(given), 0)
        departure, explained = self._online(residuals, ~heard)
        risk = np.maximum(self._variance - explained, 1e-12 * self._variance)
        return self._targets.mean + departure, risk

    def _shaped(self, layer: np.ndarray) -> Any:
        # The empty index makes a single point's values plain numbers.
        return layer.reshape(self._shape)[()]


def probabilities(channels: Channels, signals: Array, points: Array) -> Array:
    """The chance of state 1 at each point, in each of many windows. `signals` has a row for each
    window, with each channel's bit or value, or NaN.
    """
    predictor = Fusion(channels).at(points)
    return np.array([predictor._probability(row) for row in signals]).reshape(-1, len(points))


def risks(channels: Channels, heard: np.ndarray, points: Array) -> Array:
    """For each row of `heard`, the risk at the points on the scale where the field is Gaussian.

    There it depends on who reports, and not on what.
    """
    predictor, signals = Fusion(channels, "exact").at(points), np.zeros(len(channels))
    return np.array([predictor._on_gaussian_scale(signals, row)[1] for row in heard])


def _points(values: ArrayLike, name: str) -> Array:
    points = np.array(values, dtype=float)
    points = points.reshape(0, 2) if points.size == 0 else points
    if points.shape[-1:] != (2,) or not np.isfinite(points).all():
        raise ValueError(f"{name} must be finite (x, y) pairs, of shape (..., 2)")
    return points


def _rates(values: ArrayLike, name: str, count: int) -> Array:
    rates = np.array(values, dtype=float)
    if rates.shape not in ((), (count,)) or not ((rates >= 0) & (rates <= 1)).all():
        raise ValueError(f"{name} must be one probability, or one for each of the {count} sensors")
    return np.broadcast_to(rates, count)
