"""Fits the marginal distribution of a state's readings by maximum likelihood.

That distribution F defines the state's warp, W = F⁻¹ ∘ Φ (the paper's equation 4).

Every family has the parameter vector theta = (centre, log spread, shapes...). These are nearly
independent of one another, so they can be shared between the states, or corrected one by one.
The **shapes** are the family's other parameters, such as a skewness. A family's name and the warp's
parameters are those of `scipy.stats`, except for Tukey's g-and-h, which SciPy lacks.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy
from scipy import optimize

from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.warps import TukeyGH

_SCORE_GRID = np.linspace(-6, 6, 481)  # on which Tukey's g-and-h is inverted
_MIN_LOG_DENSITY = -20  # of one value, at a spread of 1


@dataclass(frozen=True)
class Family:
    """A family of distributions, under the name that its warp has in `deployment.toml`.

    `standard_parameters(*shapes)` returns the warp's parameters at centre 0 and spread 1. The
    search for the shapes begins at `initial_shapes`, and stays within `shape_bounds`.
    """

    name: str
    standard_parameters: Callable[..., dict[str, float]]
    initial_shapes: tuple[float, ...] = ()
    shape_bounds: tuple[tuple[float, float], ...] = ()

    def clip(self, theta: Array) -> Array:
        """Return `theta` with its shapes moved within their bounds."""
        unbounded = (-np.inf, np.inf)
        low, high = np.array([unbounded, unbounded, *self.shape_bounds]).T
        return theta.clip(low, high)

    def warp_parameters(self, theta: Array) -> dict[str, float]:
        """Return the warp's named parameters for `theta`: `loc`, `scale` and any shapes."""
        centre, log_spread, *shapes = theta
        spread = np.exp(log_spread)
        parameters = {"loc": 0.0, "scale": 1.0} | self.standard_parameters(*shapes)
        # Stretch the standard distribution by `spread`, and move it to `centre`.
        parameters["loc"] = centre + spread * parameters["loc"]
        parameters["scale"] = spread * parameters["scale"]
        return {name: float(value) for name, value in parameters.items()}

    def mean_log_density(self, theta: Array, values: Array) -> float:
        """Return the mean log-density of the values.

        The density has a floor, so a value outside the support costs much, but not infinitely much.
        """
        parameters = self.warp_parameters(theta)
        if self.name == "tukey_gh":
            warp = TukeyGH(**parameters)
            # The warp has no inverse in closed form, so interpolate. A value's density is then its
            # normal score's density, divided by the warp's slope there.
            scores = np.interp(values, warp.value(_SCORE_GRID), _SCORE_GRID)
            log_densities = scipy.stats.norm.logpdf(scores) - warp.log_slope(scores)
        else:
            log_densities = getattr(scipy.stats, self.name).logpdf(values, **parameters)
        log_spread = theta[1]
        # A density scales as 1 / spread, so the floor must scale too.
        return float(np.maximum(log_densities, _MIN_LOG_DENSITY - log_spread).mean())

    def fit(self, values: Array, start: Array | None = None) -> Array:
        """Return the maximum-likelihood theta.

        The search runs on standardised values, so it does not depend on their unit. If `start` is
        an earlier theta, the search begins at its shapes.
        """
        # For normal values, `low` and `high` lie one standard deviation from the median.
        low, median, high = np.quantile(values, [0.16, 0.5, 0.84])
        spread = (high - low) / 2 or values.std()
        standardised = (values - median) / spread
        shapes = self.initial_shapes if start is None else start[2:]
        centre_bounds, log_spread_bounds = (-5, 5), (-4, 4)
        best = optimize.minimize(
            lambda theta: -self.mean_log_density(theta, standardised),
            np.r_[0, 0, shapes],  # the standardised values have centre 0 and log spread 0
            method="L-BFGS-B",
            bounds=[centre_bounds, log_spread_bounds, *self.shape_bounds],
            options={"eps": 1e-5, "ftol": 1e-8},
        ).x
        # Convert the centre and the log spread back to the values' own unit.
        return np.r_[median + spread * best[0], np.log(spread) + best[1], best[2:]]


NORMAL = Family("norm", standard_parameters=dict)  # no shapes, so `dict()` gives no parameters
GAMMA = Family(
    "gamma",
    lambda skewness: {"a": 4 / skewness**2, "loc": -2 / skewness, "scale": skewness / 2},
    initial_shapes=(0.3,),
    shape_bounds=((0.05, 1.9),),
)
LOGNORMAL = Family(
    "lognorm",
    lambda sigma: {"s": sigma, "loc": -1 / sigma, "scale": 1 / sigma},
    initial_shapes=(0.2,),
    shape_bounds=((0.02, 2),),
)
STUDENT_T = Family(
    "t",
    lambda inverse_df: {"df": 1 / inverse_df},
    initial_shapes=(0.1,),
    shape_bounds=((0.01, 0.7),),
)
TUKEY_GH = Family(
    "tukey_gh",
    lambda g, h: {"g": g, "h": h},
    initial_shapes=(0.0, 0.05),
    shape_bounds=((-1.5, 1.5), (0, 0.9)),
)
FAMILIES = NORMAL, GAMMA, LOGNORMAL, STUDENT_T, TUKEY_GH


def even_quantiles(values: Array, count: int = 1000) -> Array:
    """Return evenly spaced quantiles, as a small sample that can replace the values in a fit."""
    return np.nanquantile(values, (np.arange(count) + 0.5) / count)


def choose_family(values: Array, effective_sample_size: float) -> Family:
    """Return the family with the lowest Bayesian information criterion (BIC) on these values.

    `effective_sample_size` is the number of independent readings that the values are worth.
    """

    def bic(family: Family) -> float:
        log_density = family.mean_log_density(family.fit(values), values)
        # Every family has a centre and a spread, so only the number of shapes differs.
        penalty = len(family.initial_shapes) * np.log(effective_sample_size)
        return penalty - 2 * effective_sample_size * log_density

    return min(FAMILIES, key=bic)
