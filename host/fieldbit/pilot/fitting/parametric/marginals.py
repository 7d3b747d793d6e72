"""Maximum-likelihood warps.

Every family has the parameters (centre, log spread, shapes...), which are nearly independent of
one another, so that they can be shared between the states or corrected one by one.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize, stats

from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.warps import TukeyGH

_SCORES = np.linspace(-6, 6, 481)


@dataclass(frozen=True)
class Family:
    """`standard(*shapes)` gives the warp's parameters at centre 0 and spread 1."""

    name: str
    standard: Callable[..., dict[str, float]]
    start: tuple[float, ...] = ()
    bounds: tuple[tuple[float, float], ...] = ()

    def clip(self, theta: Array) -> Array:
        low, high = np.array([(-np.inf, np.inf)] * 2 + list(self.bounds)).T
        return theta.clip(low, high)

    def parameters(self, theta: Array) -> dict[str, float]:
        own, spread = {"loc": 0.0, "scale": 1.0} | self.standard(*theta[2:]), np.exp(theta[1])
        own |= {"loc": theta[0] + spread * own["loc"], "scale": spread * own["scale"]}
        return {name: float(value) for name, value in own.items()}

    def log_density(self, theta: Array, x: Array) -> float:
        """The mean over `x`. A value outside the support costs much, but not everything."""
        parameters = self.parameters(theta)
        if self.name == "tukey_gh":
            warp = TukeyGH(**parameters)
            z = np.interp(x, warp.value(_SCORES), _SCORES)
            values = stats.norm.logpdf(z) - warp.log_slope(z)
        else:
            values = getattr(stats, self.name).logpdf(x, **parameters)
        return float(np.maximum(values, -20 - theta[1]).mean())

    def fit(self, x: Array, start: Array | None = None) -> Array:
        low, centre, high = np.quantile(x, [0.16, 0.5, 0.84])
        spread = (high - low) / 2 or x.std()
        standard = (x - centre) / spread
        first = np.r_[0, 0, self.start if start is None else start[2:]]
        best = optimize.minimize(
            lambda theta: -self.log_density(theta, standard),
            first,
            method="L-BFGS-B",
            bounds=[(-5, 5), (-4, 4), *self.bounds],
            options={"eps": 1e-5, "ftol": 1e-8},
        ).x
        return np.r_[centre + spread * best[0], np.log(spread) + best[1], best[2:]]


FAMILIES = (
    Family("norm", dict),
    Family(
        "gamma",
        lambda skew: {"a": 4 / skew**2, "loc": -2 / skew, "scale": skew / 2},
        (0.3,),
        ((0.05, 1.9),),
    ),
    Family("lognorm", lambda s: {"s": s, "loc": -1 / s, "scale": 1 / s}, (0.2,), ((0.02, 2),)),
    Family("t", lambda tail: {"df": 1 / tail}, (0.1,), ((0.01, 0.7),)),
    Family("tukey_gh", lambda g, h: {"g": g, "h": h}, (0.0, 0.05), ((-1.5, 1.5), (0, 0.9))),
)


def condensed(values: Array, size: int = 1000) -> Array:
    """Evenly spaced quantiles, which stand in for any number of values in a likelihood."""
    return np.nanquantile(values, (np.arange(size) + 0.5) / size)


def likeliest(x: Array, independent: float) -> Family:
    """By BIC, counting `independent` observations."""

    def cost(family: Family) -> float:
        fit = family.log_density(family.fit(x), x)
        return len(family.start) * np.log(independent) - 2 * independent * fit

    return min(FAMILIES, key=cost)
