"""One profile's tables, threshold and error rates: simulated, or as a pilot measured them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fieldbit_codegen.calibration.rates import error_rates
from fieldbit_codegen.calibration.selection import Simulator, Trial, compare
from fieldbit_codegen.calibration.sites import SiteThresholds
from fieldbit_codegen.config.profile import Measured, Profile
from fieldbit_codegen.config.schema import Config
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.offline import learned
from fieldbit_codegen.offline.tables import NotApplicable, Tables

WEAK = 0.2  # p11 − p01 below this is little better than chance


@dataclass(frozen=True, eq=False)
class Calibrated:
    tables: Tables
    rates: tuple[float, float]
    measured: bool
    sites: SiteThresholds | None
    tried: dict[str, Trial | str]  # each test's best form, or why it does not apply
    warnings: list[str]


def calibrate(config: Config, name: str, started: Callable[[str, float], None]) -> Calibrated:
    profile = config.profiles[name]
    if profile.test == "learned":
        return _learned(config, name)
    simulator = Simulator(config.signal_model, profile)
    winner, tried = compare(simulator, started)
    measured, warnings = _usable_measurement(config, name)
    sites = _site_thresholds(config, name) if measured else None
    if measured:
        tables, rates = _thresholded(winner.tables, measured, sites), (measured.p01, measured.p11)
    else:
        tables, rates = winner.tables, _simulated_rates(winner.tables, simulator)
    readings = np.concatenate([windows[:1000] for windows in simulator.tuning])
    warnings += _doubts(tables, profile, readings, *rates)
    return Calibrated(tables, rates, measured is not None, sites, tried, warnings)


def _learned(config: Config, name: str) -> Calibrated:
    profile = config.profiles[name]
    found = config.findings.profiles.get(name) if config.findings else None
    if not (found and found.weights and profile.measured):
        raise NotApplicable("the learned test is taught by `fieldbit fit`; run it on your logs")
    if found.sampling != config.sampling_id(name):
        raise NotApplicable(
            "its kind, samples or times, or the [window], have changed since the learned test was "
            "taught; put them back, or run `fieldbit fit` again"
        )
    sites, measured = _site_thresholds(config, name), profile.measured
    tables = _thresholded(learned.tables_of(found.weights, profile), measured, sites)
    rates = measured.p01, measured.p11
    warnings = _doubts(tables, profile, np.array([e.readings for e in found.examples]), *rates)
    if measured.fingerprint != config.fingerprint(name):
        warnings.append(
            "the model has changed since its error rates were measured. The sites' thresholds "
            "follow field.threshold, but p01, p11 and alpha are as they were; run `fieldbit fit` "
            "again to renew them"
        )
    return Calibrated(tables, rates, True, sites, {}, warnings)


def _site_thresholds(config: Config, name: str) -> SiteThresholds | None:
    if not config.findings or name not in config.findings.profiles:
        return None
    field = config.findings.field.model_copy(update={"threshold": config.field.threshold})
    return SiteThresholds.of(field, name, config.findings.profiles[name].shift)


def _thresholded(tables: Tables, measured: Measured, sites: SiteThresholds | None) -> Tables:
    threshold = sites.thresholds(np.zeros(1))[0] if sites else measured.threshold
    return replace(tables, threshold=float(np.float32(threshold)))


def _usable_measurement(config: Config, name: str) -> tuple[Measured | None, list[str]]:
    """The profile's measured rates if they are of this model, and a warning if they are not."""
    measured = config.profiles[name].measured
    if measured and measured.fingerprint != config.fingerprint(name):
        return None, [
            "the model has changed since its error rates were measured, so simulated ones are "
            "used, which may flatter the boards; run `fieldbit fit` again, or remove `measured`"
        ]
    return measured, []


def _simulated_rates(tables: Tables, simulator: Simulator) -> tuple[float, float]:
    under0, under1 = map(tables.statistics, simulator.fresh)
    p01, p11 = error_rates(under0, under1, tables.threshold)
    return round(p01, 6), round(p11, 6)


def _doubts(tables: Tables, profile: Profile, readings: Array, p01: float, p11: float) -> list[str]:
    doubts = []
    limit = profile.max_table_bytes
    if limit and tables.size > limit:
        doubts.append(
            f"no test fits max_table_bytes = {limit}; the smallest, {tables.test}, was built and "
            f"takes {tables.size} bytes"
        )
    if p11 - p01 < WEAK:
        doubts.append(
            f"the test is little better than chance (p01 = {p01:.2f}, p11 = {p11:.2f}); more "
            "samples or less noise may help, which `fieldbit sweep` shows"
        )
    fine = tables.statistics(readings.astype(np.float64)) > tables.threshold
    coarse = tables.statistics(readings.astype(np.float32)) > tables.threshold
    changed = (fine != coarse).mean()
    if changed > 0.005:
        doubts.append(
            f"single-precision floats change {changed:.1%} of the decisions; "
            "have the driver subtract a constant from its readings, or raise noise_std"
        )
    return doubts
