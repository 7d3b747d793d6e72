"""What a fitted field says of its covariates and of visits, in words and in the user's units.

All of it is the model's own estimate, and none is checked against hidden truths.
"""

import numpy as np
from scipy.special import ndtri

from fieldbit.fusion.visits import Measurement, SpotModel
from fieldbit.pilot.fitting.fit import Fit
from fieldbit_codegen.config.schedule import DAY_SECONDS
from fieldbit_codegen.model.base import Array, round_significant
from fieldbit_codegen.model.covariates import Covariate
from fieldbit_codegen.model.history import TRUTH
from fieldbit_codegen.model.normal_scores import NormalScoreTransform
from fieldbit_codegen.model.posterior import pilot_posterior_of
from fieldbit_codegen.model.space_time import decay

_STANDARD_ERRORS = 2  # to either side of an effect
_MIN_SITES = 5  # with fewer, an effect's range is little more than the prior's
_TYPICAL_SCORES = ndtri(np.linspace(0.005, 0.995, 100))  # equally likely normal scores
_LATER_DAYS = 30  # the usual time between visits


def covariate_effects(fit: Fit) -> list[str]:
    """Return a sentence on each covariate's effect on the truth, across the sites' range."""
    field = fit.winner.field
    if not (field.history and field.history.drift.covariates):
        return []
    covariates = field.history.drift.covariates
    if fit.pilot.panel.has_truth.sum() < _MIN_SITES:
        return [
            f"{covariate.name}: its effect cannot be told from none until the truth has been "
            f"measured at {_MIN_SITES} sites or more."
            for covariate in covariates
        ]
    coefficients, errors = pilot_posterior_of(field).covariate_effects()
    return [
        describe_effect(covariate, coefficient, error, fit.pilot.panel.transform, _truth_name(fit))
        for covariate, coefficient, error in zip(covariates, coefficients, errors, strict=True)
    ]


def describe_effect(
    covariate: Covariate,
    coefficient: float,
    error: float,
    transform: NormalScoreTransform,
    truth_name: str,
) -> str:
    """Return a sentence on how the mean truth changes across the sites' range of a covariate.

    The `coefficient` and its standard `error` are in normal scores for each standard deviation of
    the covariate.
    """
    ends = (np.array([covariate.low, covariate.high]) - covariate.centre) / covariate.scale

    def change(slope: float) -> float:
        low, high = transform.to_value(_TYPICAL_SCORES + slope * ends[:, None]).mean(axis=1)
        return float(high - low)

    margin = _STANDARD_ERRORS * error
    least, likeliest, most = (change(coefficient + step) for step in (-margin, 0, margin))
    span = f"{covariate.name}: from {_number(covariate.low, 4)} to {_number(covariate.high, 4)}"
    if abs(coefficient) <= margin:
        return (
            f"{span}, its effect cannot be told from none. On average, {truth_name} may fall by "
            f"{_number(-least)} or rise by {_number(most)}."
        )
    direction = "rises" if coefficient > 0 else "falls"
    return (
        f"{span}, {truth_name} {direction} by about {_number(abs(likeliest))} ± "
        f"{_number((most - least) / 2)}."
    )


def visit_value(fit: Fit) -> list[str]:
    """Return sentences on a visit's error, and on how long it keeps its value."""
    if not fit.winner.field.history:
        return []
    return [sentence for sentence in (_visit_error(fit), _visit_lifetime(fit)) if sentence]


def _visit_error(fit: Fit) -> str:
    """Return a sentence on how far a visit lies from its window's mean, in the truth's units."""
    panel = fit.pilot.panel
    if panel.is_visit.any():
        scores, errors = panel.truth_scores[panel.is_visit], panel.errors[panel.is_visit]
    elif panel.spots:
        any_time = np.array([np.nan])
        visits = [Measurement(0, (0, 0), mean, shares=any_time) for mean in panel.spots.means]
        scores, errors = SpotModel(panel.spots, panel.transform).estimate(visits)
    else:
        return ""
    widths = panel.transform.to_value(scores + errors) - panel.transform.to_value(scores - errors)
    source = (
        "That comes from how the instrument's log varied within its windows."
        if panel.spots
        else "That is an assumption, since no instrument's log shows it."
    )
    return (
        f"A spot reading gives its window's mean {_truth_name(fit)} to within about "
        f"{_number(widths.mean() / 2)}, two times in three. {source}"
    )


def _visit_lifetime(fit: Fit) -> str:
    """Return a sentence on how long a site's difference from the others lasts."""
    panel = fit.pilot.panel
    prior = pilot_posterior_of(fit.winner.field).prior
    sites = prior.variables(prior.history.points, TRUTH)
    terms = prior.covariance_terms(sites, sites)  # the site effect, and then each timescale
    # Each term's variance in a site's difference from the mean of all sites.
    variances: Array = terms.diagonal(axis1=1, axis2=2).mean(axis=1) - terms.mean(axis=(1, 2))
    if variances.sum() <= 0:  # there is only one site
        return ""
    shares = variances / variances.sum()

    def lasting(windows: float) -> float:
        return float(shares[0] + shares[1:] @ decay(prior.timescales, windows))

    month = _LATER_DAYS * DAY_SECONDS / panel.period_seconds
    after_a_month = f", {lasting(month):.0%} after {_LATER_DAYS} days," if month > 1 else ","
    return (
        "A visit shows how a site differs from the others. The model expects "
        f"{lasting(1):.0%} of that difference to remain in the next window{after_a_month} and "
        f"{shares[0]:.0%} for good. The more of it fades, the more often the sites need a visit."
    )


def _truth_name(fit: Fit) -> str:
    return fit.pilot.columns.truth or "true value"


def _number(value: float, digits: int = 2) -> str:
    """Return a number with few significant digits, and no exponent unless it is extreme."""
    return f"{round_significant(float(value), digits) + 0:,.10g}"
