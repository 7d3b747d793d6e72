"""Calibrates one profile: its tables, threshold and error rates, simulated or from a pilot.

A profile's `measured` section holds the threshold and error rates that `fit` found on a pilot.
`measured.fingerprint` is a digest of the model at that time. If `config.fingerprint(name)` now
differs from it, the model has changed since.

`name` is always a profile's name. `site_thresholds` is the rule that gives each site its own
threshold, or None if all sites share one.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fieldbit_codegen.calibration.rates import error_rates
from fieldbit_codegen.calibration.selection import Simulator, Trial, compare_detectors
from fieldbit_codegen.calibration.sites import SiteThresholds
from fieldbit_codegen.config.profile import Measured, Profile
from fieldbit_codegen.config.schema import Config
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.offline import learned
from fieldbit_codegen.offline.tables import NotApplicable, Tables

_MIN_USEFUL_SEPARATION = 0.2  # a p11 − p01 below this is little better than chance
_MIN_EXAMPLES_PER_STATE = 10
_PRECISION_CHECK_WINDOWS = 1000  # of each state
_MAX_CHANGED_BY_FLOAT32 = 0.005  # as a share of the decisions


@dataclass(frozen=True, eq=False)
class Calibration:
    """The result of calibrating one profile.

    `rates` is (p01, p11), and `is_measured` says whether a pilot gave them. `sites` gives each site
    its own threshold, and is None if all sites use the threshold in `tables`. `trials` maps each
    detector's name to the trial of its best form, or to the reason why the detector does not apply.
    """

    tables: Tables
    rates: tuple[float, float]
    is_measured: bool
    sites: SiteThresholds | None
    trials: dict[str, Trial | str]
    warnings: list[str]


def calibrate(config: Config, name: str, on_start: Callable[[str, float], None]) -> Calibration:
    """Calibrate the profile of this name. Raise NotApplicable if no detector suits it.

    A pilot's threshold and error rates are used if they still fit the model, and simulated ones
    otherwise. Before each detector is tried, `on_start` is called with the detector's name and the
    share of the work that is done.
    """
    profile = config.profiles[name]
    if profile.test == "learned":
        return _calibrate_learned(config, name)
    simulator = Simulator(config.signal_model, profile)
    # A trial is a detector's tables with their results on simulated windows.
    winner, trials = compare_detectors(simulator, on_start)
    measured, warnings = _usable_pilot_rates(config, name)
    if measured:
        site_thresholds = _site_threshold_rule(config, name)
        tables = _with_pilot_threshold(winner.tables, measured, site_thresholds)
        rates = measured.p01, measured.p11
    else:
        site_thresholds = None
        tables = winner.tables
        rates = _simulated_rates(tables, simulator)
    # `simulator.tuning` holds an array of simulated windows for each state. Some windows of each
    # are used to check the effect of a board's rounding.
    readings = np.concatenate([windows[:_PRECISION_CHECK_WINDOWS] for windows in simulator.tuning])
    warnings += _quality_warnings(tables, profile, readings, rates)
    is_measured = measured is not None
    return Calibration(tables, rates, is_measured, site_thresholds, trials, warnings)


def _calibrate_learned(config: Config, name: str) -> Calibration:
    """Return the learned detector's calibration, from what `fit` stored. Nothing is simulated.

    The weights and some of the pilot's windows (`examples`) are in the findings. The threshold and
    the error rates are in the profile's `measured`.

    Raise NotApplicable if the profile has no findings, or if its sampling has changed since `fit`.
    """
    profile = config.profiles[name]
    measured = profile.measured
    findings = config.findings.profiles.get(name) if config.findings else None
    if not (findings and findings.weights and measured):
        raise NotApplicable("the learned test is taught by `fieldbit fit`; run it on your logs")
    # `findings.sampling` is what `sampling_id` returned at the time of the fit.
    if findings.sampling != config.sampling_id(name):
        raise NotApplicable(
            "its kind, samples or times, or the [window], have changed since the learned test was "
            "taught; put them back, or run `fieldbit fit` again"
        )
    site_thresholds = _site_threshold_rule(config, name)
    tables = learned.tables_of(findings.weights, profile)
    tables = _with_pilot_threshold(tables, measured, site_thresholds)
    rates = measured.p01, measured.p11
    readings = np.array([example.readings for example in findings.examples])
    states = [example.truth >= config.field.threshold for example in findings.examples]
    are_rates_known = np.bincount(states, minlength=2).min() >= _MIN_EXAMPLES_PER_STATE
    warnings = _quality_warnings(tables, profile, readings, rates if are_rates_known else None)
    if measured.fingerprint != config.fingerprint(name):
        warnings.append(
            "the model has changed since its error rates were measured. The sites' thresholds "
            "follow field.threshold, but p01, p11 and alpha are as they were; run `fieldbit fit` "
            "again to renew them"
        )
    return Calibration(
        tables, rates, is_measured=True, sites=site_thresholds, trials={}, warnings=warnings
    )


def _site_threshold_rule(config: Config, name: str) -> SiteThresholds | None:
    """Return the rule that gives each site its threshold, or None if the profile has no findings.

    The rule uses the field's model from the findings. Only the field's threshold comes from the
    present settings, since the user may have changed it after `fit`.
    """
    if not config.findings or name not in config.findings.profiles:
        return None
    field = config.findings.field.model_copy(update={"threshold": config.field.threshold})
    return SiteThresholds.of(field, name, config.findings.profiles[name].shift)


def _with_pilot_threshold(
    tables: Tables, measured: Measured, site_thresholds: SiteThresholds | None
) -> Tables:
    """Return the tables with a threshold from the pilot.

    With `site_thresholds`, use the threshold of an average site. Otherwise use `measured`'s.
    """
    if site_thresholds:
        # Steps are counted from the average site, so that site is at step 0.
        threshold = site_thresholds.thresholds(steps=np.zeros(1))[0]
    else:
        threshold = measured.threshold
    return replace(tables, threshold=float(np.float32(threshold)))


def _usable_pilot_rates(config: Config, name: str) -> tuple[Measured | None, list[str]]:
    """Return the profile's `measured` section, and a list of warnings.

    The section is None if the profile has none. It is also None, with a warning, if the model has
    changed since the pilot.
    """
    measured = config.profiles[name].measured
    if measured and measured.fingerprint != config.fingerprint(name):
        return None, [
            "the model has changed since its error rates were measured, so simulated ones are "
            "used, which may flatter the boards; run `fieldbit fit` again, or remove `measured`"
        ]
    return measured, []


def _simulated_rates(tables: Tables, simulator: Simulator) -> tuple[float, float]:
    """Return (p01, p11) on simulated windows that played no part in setting the threshold."""
    # `holdout` has an array of windows for each state, so these are the statistics in each state.
    under0, under1 = map(tables.statistics, simulator.holdout)
    p01, p11 = error_rates(under0, under1, tables.threshold)
    return round(p01, 6), round(p11, 6)


def _quality_warnings(
    tables: Tables, profile: Profile, readings: Array, rates: tuple[float, float] | None
) -> list[str]:
    """Return warnings if the tables are too large, too weak, or too sensitive to rounding.

    `readings` holds typical windows, with shape (windows, samples). To test for rounding, their
    bits are computed in single precision, as on a board, and again in double precision. `rates`
    is (p01, p11), or None if a pilot saw too little of one state to measure them.
    """
    warnings = []
    max_bytes = profile.max_table_bytes
    if max_bytes and tables.size > max_bytes:
        warnings.append(
            f"no test fits max_table_bytes = {max_bytes}; the smallest, {tables.test}, was built "
            f"and takes {tables.size} bytes"
        )
    if rates and rates[1] - rates[0] < _MIN_USEFUL_SEPARATION:
        p01, p11 = rates
        warnings.append(
            f"the test is little better than chance (p01 = {p01:.2f}, p11 = {p11:.2f}); more "
            "samples or less noise may help, which `fieldbit sweep` shows"
        )
    bits_in_float64 = tables.statistics(readings.astype(np.float64)) > tables.threshold
    bits_in_float32 = tables.statistics(readings.astype(np.float32)) > tables.threshold
    changed_share = (bits_in_float64 != bits_in_float32).mean()
    if changed_share > _MAX_CHANGED_BY_FLOAT32:
        warnings.append(
            f"single-precision floats change {changed_share:.1%} of the decisions; "
            "have the driver subtract a constant from its readings, or raise noise_std"
        )
    return warnings
