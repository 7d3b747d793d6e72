"""Warps W = F⁻¹ ∘ Φ, which give a standard normal process the marginal distribution F.

These are the warping functions of the paper's Definition 2. Their argument f is a standard normal
value, before warping.
"""

import difflib
import math
from functools import lru_cache
from typing import Any, Self

import numpy as np
import scipy
from numpy.typing import ArrayLike
from pydantic import ConfigDict, model_validator

from fieldbit_codegen.model.base import Array, Frozen

_MAX_F = 7.0  # a standard normal exceeds this about once in 10¹² draws
_TABLE_STEPS = 1 << 14
_EXACT_KNOTS = 561  # few, because some distributions find each quantile by a root search


class TukeyGH:
    """Tukey's g-and-h warp: W(f) = loc + scale · (exp(g f) − 1) / g · exp(h f² / 2).

    g sets the skewness, and h the weight of the tails. The paper prints exp(h f²), but its results
    come from this, the standard form.
    """

    def __init__(self, g: float = 0, h: float = 0, loc: float = 0, scale: float = 1) -> None:
        if h < 0:
            raise ValueError("h must be 0 or more, or the warp would not be increasing")
        self.g, self.h, self.loc, self.scale = g, h, loc, scale

    def _skew(self, f: Array) -> Array:
        """Return (exp(g f) − 1) / g, or its limit f when g is 0."""
        return np.expm1(self.g * f) / self.g if self.g else f

    def value(self, f: Array) -> Array:
        """Return W(f)."""
        return self.loc + self.scale * self._skew(f) * np.exp(self.h / 2 * f * f)

    def log_slope(self, f: Array) -> Array:
        """Return log W′(f)."""
        # W′(f) = scale · exp(h f² / 2) · inner
        inner = np.exp(self.g * f) + self.h * f * self._skew(f)
        return math.log(self.scale) + self.h / 2 * f * f + np.log(inner)


class QuantileWarp:
    """The warp W(f) = F⁻¹(Φ(f)), where F is a frozen `scipy.stats` distribution."""

    def __init__(self, distribution: Any) -> None:
        if np.isnan(distribution.support()).any():
            raise ValueError("these parameters are outside the distribution's valid range")
        self.distribution = distribution

    def value(self, f: Array) -> Array:
        """Return W(f)."""
        # ppf is F⁻¹, but ppf(Φ(f)) fails for a large f, where Φ(f) rounds to 1. So for f > 0 use
        # isf, which takes the small probability 1 − Φ(f).
        is_upper = f > 0
        tail_probability = np.asarray(scipy.special.ndtr(-np.abs(f)))
        result = np.empty(f.shape)
        result[is_upper] = self.distribution.isf(tail_probability[is_upper])
        result[~is_upper] = self.distribution.ppf(tail_probability[~is_upper])
        return result

    def log_slope(self, f: Array) -> Array:
        """Return log W′(f), which is log φ(f) − log F′(W(f))."""
        normal_log_density = -0.5 * (f * f + math.log(2 * math.pi))
        return normal_log_density - self.distribution.logpdf(self.value(f))


class Warp(Frozen):
    """A warp as `deployment.toml` gives it.

    `type` is "tukey_gh" or the name of a continuous `scipy.stats` distribution. The other keys are
    its parameters.
    """

    model_config = ConfigDict(extra="allow")
    type: str

    @model_validator(mode="after")
    def _check_parameters(self) -> Self:
        """Raise ValueError unless the type and the parameters make a warp."""
        for name, value in self.parameters.items():
            if type(value) not in (int, float, np.float64) or not math.isfinite(value):
                raise ValueError(f"{name} must be a number, not {value!r}")
        if self.parameters.get("scale", 1) <= 0:
            raise ValueError("scale must be greater than 0")
        _make_warp(*self._cache_key())  # raises ValueError for a wrong name or parameter
        return self

    @property
    def parameters(self) -> dict[str, float]:
        """Return the distribution's parameters by name."""
        return dict(self.model_extra or {})

    def _cache_key(self) -> tuple[str, tuple[tuple[str, float], ...]]:
        """Return the type and the parameters in a form that can be hashed."""
        return self.type, tuple(sorted(self.parameters.items()))

    def __call__(self, f: ArrayLike) -> Array:
        """Return W(f)."""
        return _make_warp(*self._cache_key()).value(np.asarray(f, dtype=float))

    def log_slope(self, f: ArrayLike) -> Array:
        """Return log W′(f)."""
        return _make_warp(*self._cache_key()).log_slope(np.asarray(f, dtype=float))

    def interpolated(self, f: Array) -> Array:
        """Return W(f) from a fine table, which is quick enough for a simulation's many values."""
        # The table has W at _TABLE_STEPS + 1 evenly spaced f, from -_MAX_F to _MAX_F. `rises` holds
        # the change from each entry to the next, for linear interpolation.
        values, rises = _lookup_table(*self._cache_key())
        steps_per_unit = _TABLE_STEPS / (2 * _MAX_F)
        position = (np.clip(f, -_MAX_F, _MAX_F) + _MAX_F) * steps_per_unit
        floor = np.floor(position)
        index = floor.astype(np.intp)
        return values[index] + rises[index] * (position - floor)


@lru_cache(maxsize=64)
def _make_warp(name: str, parameters: tuple[tuple[str, float], ...]) -> TukeyGH | QuantileWarp:
    """Return the warp of this name. Raise ValueError for a wrong name or wrong parameters.

    `parameters` holds (name, value) pairs, such as (("a", 2.0), ("scale", 0.5)) for "gamma".
    """
    arguments = dict(parameters)
    if name == "tukey_gh":
        _check_parameter_names(name, arguments, required=[], optional=["g", "h", "loc", "scale"])
        return TukeyGH(**arguments)
    from scipy import stats  # slow to import, and tukey_gh does without it

    families = [key for key, value in vars(stats).items() if isinstance(value, stats.rv_continuous)]
    if name not in families:
        similar = difflib.get_close_matches(name.lower(), ["tukey_gh", *families], n=1)
        hint = f"; did you mean {similar[0]!r}?" if similar else ""
        raise ValueError(
            f"{name!r} is neither tukey_gh nor a continuous scipy.stats distribution{hint}"
        )
    family = getattr(stats, name)
    # scipy gives the names of the shape parameters as one text, such as "a, b", or as None.
    shapes = (family.shapes or "").replace(",", " ").split()
    _check_parameter_names(name, arguments, required=shapes, optional=["loc", "scale"])
    return QuantileWarp(family(**arguments))


def _check_parameter_names(
    family: str, arguments: dict[str, float], required: list[str], optional: list[str]
) -> None:
    """Raise ValueError if a parameter is unknown, or a required one is missing."""
    usage = f"{family} takes {', '.join(required + optional)}"
    for name in arguments:
        if name not in required + optional:
            raise ValueError(f"unknown parameter {name!r}; {usage}")
    for name in required:
        if name not in arguments:
            raise ValueError(f"the parameter {name!r} is missing; {usage}")


@lru_cache(maxsize=64)
def _lookup_table(name: str, parameters: tuple[tuple[str, float], ...]) -> tuple[Array, Array]:
    """Return a table of W at evenly spaced f, and the rise from each entry to the next.

    `name` and `parameters`, which are (name, value) pairs, define the warp. The last rise is 0.
    """
    from scipy.interpolate import PchipInterpolator

    # Compute W exactly at a few knots, and fill the fine table by monotone interpolation. Far in a
    # tail W may not be finite, and there the table keeps the last finite value.
    knots = np.linspace(-_MAX_F, _MAX_F, _EXACT_KNOTS)
    with np.errstate(all="ignore"):
        exact = _make_warp(name, parameters).value(knots)
    finite = np.isfinite(exact)
    knots = knots[finite]
    grid = np.linspace(-_MAX_F, _MAX_F, _TABLE_STEPS + 1).clip(knots[0], knots[-1])
    values = PchipInterpolator(knots, exact[finite])(grid)
    return values, np.diff(values, append=values[-1])
