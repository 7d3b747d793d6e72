"""Turns a fit into what is saved: each profile's settings and error rates, and the findings.

A profile's `measured` is its section of `deployment.toml` with the threshold and the error rates
that were found on real windows. An argument `name` is a profile's name.

`fit.winner` is the chosen model. `fit.signal_fit` has the fitted signal, or is None. Its
`best_outcomes` has each profile's best detector from that signal, with its cross-validation.
"""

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
from fieldbit_codegen.model.base import round_significant

# A profile keeps as many example windows as hold this many readings, within these bounds.
_EXAMPLE_READINGS = 30_000
_MIN_EXAMPLES, _MAX_EXAMPLES = 100, 1000


def fitted_profile(fit: Fit, name: str) -> Profile:
    """Return a profile's fitted settings, without its `measured`.

    If a signal was fitted, even a profile with the learned detector keeps the signal's settings,
    such as the noise. The user may later pick another detector, which needs them.
    """
    slots, detector = fit.pilot.slots[name], fit.winner.detectors.get(name)
    if detector is None:  # the profile had too little data, and borrows from another
        assert fit.signal_fit
        return fit.signal_fit.borrowed_profile(slots.sampling)
    profile = fit.signal_fit.best_outcomes[name].profile if fit.signal_fit else slots.bare_profile()
    if detector != "learned":
        return profile
    alpha = fit.pilot.inputs.options.alpha
    # The copula's options go back to their defaults, since the learned detector does not use them.
    return profile.model_copy(update={"test": detector, "alpha": alpha, "copula": CopulaOptions()})


def measured_keys(fit: Fit, name: str) -> dict[str, Any]:
    """Return the keys of a profile's `measured`, except for its fingerprint.

    "windows" counts the sensor-windows on which p01 and p11 were measured. "usual" is the range of
    nearly all windows' mean readings, and "span" is the pilot's first and last window.
    """
    winner = fit.winner
    if winner.field.site_effects:
        cut_shift = winner.shifts.get(name, 0)  # keeps p01 within the user's limit, if any
        site_thresholds = SiteThresholds.of(winner.field, name, cut_shift)
        # Each site has its own threshold. Save the profile's, which is that of a site at 0 steps.
        [threshold] = site_thresholds.thresholds(steps=np.zeros(1))
        # A margin is a board's score minus its cut.
        in_state_0, in_state_1 = winner.margins(name)
        p01, p11 = error_rates(in_state_0, in_state_1, threshold=0)  # a margin above 0 sends 1
        window_count = len(in_state_0) + len(in_state_1)
    else:  # the paper's model, with one threshold for all sites
        assert fit.signal_fit
        outcome = fit.signal_fit.best_outcomes[name]
        threshold = outcome.threshold
        p01, p11 = outcome.error_rates
        window_count = len(outcome.statistics)
    return {
        "threshold": round_significant(threshold, digits=7),
        "p01": round(p01, 6),
        "p11": round(p11, 6),
        "windows": window_count,
        "usual": list(usual_range(fit.pilot.windows[name].readings)),
        "span": fit.pilot.panel.windows[[0, -1]].tolist(),
    }


def findings_of(fit: Fit, config: Config) -> Findings | None:
    """Return the fit's findings, or None if the paper's model won, which has none.

    `config` is the deployment with the fit's profiles in it.
    """
    pilot, winner = fit.pilot, fit.winner
    if not winner.scores:  # only the paper's model has no scores
        return None
    profiles = {
        name: ProfileFindings(
            sampling=config.sampling_id(name),
            weights=winner.scores.weights.get(name),
            shift=winner.shifts.get(name, 0),
            cycle=pilot.slots[name].cycle,
            examples=_examples(rows, winner.scores.in_sample[pilot.panel.positions_of(rows)]),
        )
        for name, rows in pilot.windows.items()
    }
    return Findings(format=2, field=winner.field, profiles=profiles)


def _examples(windows: Windows, scores: np.ndarray) -> tuple[Example, ...]:
    """Return example windows that have a truth, spread evenly from the lowest score to the highest.

    `scores` has an entry for each row of `windows`. Gaps in the readings are filled by
    interpolation.
    """
    rows = np.flatnonzero(~np.isnan(scores) & ~np.isnan(windows.truth))
    rows = rows[np.argsort(scores[rows], kind="stable")]
    slot_count = windows.readings.shape[1]
    # The longer a window is, the fewer examples are kept.
    example_count = min(max(_EXAMPLE_READINGS // slot_count, _MIN_EXAMPLES), _MAX_EXAMPLES)
    examples = []
    evenly_spaced = np.unique(np.linspace(0, len(rows) - 1, example_count).astype(int))
    for row in rows[evenly_spaced]:
        slots_read = np.flatnonzero(~np.isnan(windows.readings[row]))
        filled = np.interp(np.arange(slot_count), slots_read, windows.readings[row, slots_read])
        readings = tuple(round_significant(reading, digits=7) for reading in filled)
        truth = round_significant(windows.truth[row], digits=9)
        examples.append(Example(window=int(windows.window[row]), truth=truth, readings=readings))
    return tuple(examples)
