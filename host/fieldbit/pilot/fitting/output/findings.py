"""A fit as it is kept: each profile's settings and measurements, and the findings."""

from typing import Any

import numpy as np

from fieldbit.logs.windows import Windows
from fieldbit.pilot.diagnostics import usual_range
from fieldbit.pilot.fitting.fit import Fit
from fieldbit_codegen.calibration.rates import error_rates
from fieldbit_codegen.calibration.sites import SiteThresholds
from fieldbit_codegen.config.findings import Example, Findings, ProfileFindings
from fieldbit_codegen.config.profile import CopulaOptions, Profile
from fieldbit_codegen.config.schema import Config
from fieldbit_codegen.model.base import significant

_EXAMPLES, _FEWEST_EXAMPLES, _EXAMPLE_READINGS = 1000, 100, 30_000


def profile_of(fit: Fit, name: str) -> Profile:
    """Beside the learned test, the signal's settings stay, for the user who picks another."""
    slots, test = fit.pilot.slots[name], fit.winner.tests.get(name)
    if test is None:
        assert fit.signal
        return fit.signal.lent_to(slots.sampling)
    profile = fit.signal.outcomes[name].profile if fit.signal else slots.bare_profile()
    if test != "learned":
        return profile
    settings = {"test": test, "alpha": fit.pilot.inputs.options.alpha, "copula": CopulaOptions()}
    return profile.model_copy(update=settings)


def measurements(fit: Fit, name: str) -> dict[str, Any]:
    """The profile's `measured`, but for its fingerprint."""
    winner, usual = fit.winner, usual_range(fit.pilot.logged[name].readings)
    if winner.field.site_effects:
        sites = SiteThresholds.of(winner.field, name, winner.shifts.get(name, 0))
        under0, under1 = winner.margins(name)
        threshold, rates = sites.thresholds(np.zeros(1))[0], error_rates(under0, under1, 0)
        windows = len(under0) + len(under1)
    else:
        assert fit.signal
        outcome = fit.signal.outcomes[name]
        threshold, rates, windows = outcome.threshold, outcome.error_rates, len(outcome.statistics)
    p01, p11 = (round(rate, 6) for rate in rates)
    threshold = significant(threshold, 7)
    return {
        "threshold": threshold,
        "p01": p01,
        "p11": p11,
        "windows": windows,
        "usual": list(usual),
        "span": fit.pilot.panel.windows[[0, -1]].tolist(),
    }


def findings_of(fit: Fit, config: Config) -> Findings | None:
    """`config` is the deployment with the fit's profiles."""
    pilot, winner = fit.pilot, fit.winner
    if not winner.scored:
        return None
    profiles = {
        name: ProfileFindings(
            sampling=config.sampling_id(name),
            weights=winner.scored.weights.get(name),
            shift=winner.shifts.get(name, 0),
            cycle=pilot.slots[name].cycle,
            examples=_examples(own, winner.scored.final[pilot.panel.cells(own)]),
        )
        for name, own in pilot.logged.items()
    }
    return Findings(field=winner.field, profiles=profiles)


def _examples(windows: Windows, scores: np.ndarray) -> tuple[Example, ...]:
    """Windows with a truth, evenly spread from the lowest score to the highest."""
    usable = np.flatnonzero(~np.isnan(scores + windows.truth))
    usable, samples = usable[np.argsort(scores[usable], kind="stable")], windows.readings.shape[1]
    count = min(max(_EXAMPLE_READINGS // samples, _FEWEST_EXAMPLES), _EXAMPLES)
    examples = []
    for row in usable[np.unique(np.linspace(0, len(usable) - 1, count).astype(int))]:
        taken = np.flatnonzero(~np.isnan(windows.readings[row]))
        filled = np.interp(np.arange(samples), taken, windows.readings[row, taken])
        readings = tuple(significant(reading, 7) for reading in filled)
        truth = significant(windows.truth[row], 9)
        examples.append(Example(window=int(windows.window[row]), truth=truth, readings=readings))
    return tuple(examples)
