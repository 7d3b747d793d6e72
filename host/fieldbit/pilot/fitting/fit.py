"""From logs to a deployment's model, with its error rates measured on windows it never saw."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fieldbit.fusion.held_out import held_out_by_window
from fieldbit.fusion.moments import Channels
from fieldbit.logs.cutting import LogQuery, Windows, cut, nothing_to_use, read_series
from fieldbit.pilot.fitting.givens import Givens, Wishes
from fieldbit.pilot.fitting.pilot import Pilot
from fieldbit.pilot.fitting.signals import Training
from fieldbit.pilot.fitting.spatial import fit_field
from fieldbit.pilot.fitting.validation import Candidate, cross_validate
from fieldbit.pilot.replay import mostly_undecided, scores
from fieldbit.tabular.tally import Tally
from fieldbit_codegen.build import WEAK, Report
from fieldbit_codegen.config.profile import Profile
from fieldbit_codegen.errors import UserError
from fieldbit_codegen.model.field import FieldModel
from fieldbit_codegen.model.signal import Sampling

FEWEST, FEW = 10, 40  # sensor-windows of the rarer state
FEWEST_WINDOWS, FEW_WINDOWS = 3, 10
_MOST_GAPS = 0.2  # of a window's readings; no test takes more
_MOST_READINGS = 1_500_000  # of a profile; more would take longer and change nothing


@dataclass(frozen=True, eq=False)
class Fit:
    givens: Givens
    query: LogQuery
    tally: Tally
    field: FieldModel
    winner: Candidate
    candidates: list[Candidate]
    profiles: dict[str, Profile]
    scores: dict[str, float | None]
    warnings: list[str]


def fit(folder: Path, query: LogQuery, wishes: Wishes, report: Report) -> Fit:
    givens = Givens.read(folder, wishes)
    schedule, sites = givens.file.window, givens.sites
    series, tally = read_series(query, sites, schedule, report)
    samplings, cuts = {}, {}
    for name in givens.profile_names:
        own = {sensor: one for sensor, one in series.items() if sites.profiles[sensor] == name}
        sampling, _ = samplings[name] = givens.sampling(name, own or series)
        cuts[name] = cut(own, schedule, sampling.kind, sampling.samples, tally)
    if not any(len(windows.sensor) for windows in cuts.values()):
        raise nothing_to_use(series, schedule, tally)

    sensor, window, truth = (
        np.concatenate([getattr(w, key) for w in cuts.values()])
        for key in ("sensor", "window", "truth")
    )
    known, warnings = ~np.isnan(truth), list[str]()
    threshold = _threshold(givens.threshold, truth[known], warnings)
    pilots = {name: _pilot(windows, *samplings[name], threshold) for name, windows in cuts.items()}
    usable = _enough(pilots, threshold, int(known.sum()), warnings)
    # Point sensors first, since the first profile gives the warps and they see them unblurred.
    order = sorted(usable, key=lambda n: (pilots[n].sampling.kind != "point", -pilots[n].rarer))
    winner, candidates = cross_validate(
        Training({n: pilots[n] for n in order}), {n: givens.fixed(n) for n in order}, report
    )

    report("Fitting the field", 1)
    (logged, column), (numbers, row) = (
        np.unique(v[known], return_inverse=True) for v in (sensor, window)
    )
    table = np.full((len(numbers), len(logged)), np.nan)
    table[row, column] = truth[known]
    field = fit_field(sites.xy[logged], table, threshold, givens.coordinates)
    if len(logged) < 5:
        warnings.append(
            f"little data: with {len(logged)} logged sites, the field's kernel is mostly a guess."
        )

    lead = winner.outcomes[order[0]].profile
    profiles = {}
    for name, (sampling, _) in samplings.items():
        level = tuple([float(np.mean(lead.baseline))] if lead.baseline else ())
        borrowed = sampling.model_dump() | {
            "noise_std": lead.noise_std,
            "gain": lead.gain,
            "baseline": level,
        }
        profiles[name] = winner.outcomes[name].profile if name in usable else Profile(**borrowed)
    for name, outcome in winner.outcomes.items():
        gappy = cuts[name].sensor[np.isnan(cuts[name].readings).mean(axis=1) > _MOST_GAPS]
        undecided = np.r_[np.isnan(outcome.statistics), np.ones(len(gappy))]
        warnings += mostly_undecided(sites.ids, np.r_[outcome.pilot.sensor, gappy], undecided)
        p01, p11 = outcome.error_rates
        # The best of several tries on pure noise scores about this much.
        luck = 0.5 + 2.5 * np.sqrt(sum(1 / len(own) for own in outcome.by_state) / 12)
        if outcome.auc < max(luck, 0.6) or (p11 - p01 < WEAK and not wishes.alpha):
            warnings.append(
                f"profiles.{name}: {query.value!r} does not separate the states (AUC "
                f"{outcome.auc:.2f} on unseen windows, where chance gives 0.50), so its bits will "
                "say little; try another column, or longer windows."
            )
    return Fit(
        givens,
        query,
        tally,
        field,
        winner,
        candidates,
        profiles,
        _scores(winner, field, givens),
        warnings,
    )


def _threshold(given: float | None, truths: np.ndarray, warnings: list[str]) -> float:
    if not len(truths) or np.ptp(truths) == 0:
        problem = "never changes" if len(truths) else "has no number in any window with readings"
        raise UserError(
            f"Too little data: the --truth column {problem}, so there is nothing to learn."
        )
    levels = np.unique(truths)
    if len(levels) == 2:
        warnings.append(
            "the truth has only two values, so the field's kernel is rough; a measured "
            "quantity would fit it better."
        )
    if given is not None and not levels[0] < given <= levels[-1]:
        raise UserError(
            f"Too little data: the windows' truths run from {levels[0]:g} to {levels[-1]:g}, all "
            f"on one side of {given:g}. Give another --threshold, or remove field.threshold from "
            "deployment.toml (an earlier fit may have put it there) for the median."
        )
    if given is not None:
        return given
    # Midway between two truths, so that neither ties nor rounding can empty a state.
    above = int(np.clip(np.searchsorted(levels, np.median(truths)), 1, len(levels) - 1))
    low, high = levels[above - 1 : above + 1]
    return round(float(low + high) / 2, 1 - int(np.floor(np.log10(high - low))))


def _pilot(windows: Windows, sampling: Sampling, per_day: int, threshold: float) -> Pilot:
    state = (windows.truth >= threshold).astype(int)
    pilot = Pilot(sampling, per_day, windows.sensor, windows.window, windows.readings, state)
    pilot = pilot[
        ~np.isnan(windows.truth) & (np.isnan(windows.readings).mean(axis=1) <= _MOST_GAPS)
    ]
    numbers = np.unique(pilot.window)
    count = max(FEW_WINDOWS, int(len(numbers) * _MOST_READINGS / max(pilot.readings.size, 1)))
    if count < len(numbers):
        pilot = pilot[
            np.isin(pilot.window, numbers[np.linspace(0, len(numbers) - 1, count).astype(int)])
        ]
    return pilot


def _enough(
    pilots: dict[str, Pilot], threshold: float, with_truth: int, warnings: list[str]
) -> list[str]:
    """The profiles that have enough data to be fitted and measured."""
    usable, counts = [], []
    for name, pilot in pilots.items():
        windows, (below, above) = len(set(pilot.window)), np.bincount(pilot.state, minlength=2)
        has = (
            f"profiles.{name} has {below} sensor-windows below the threshold of {threshold:g} and "
            f"{above} above, in {windows} windows"
        )
        counts.append(has)
        if pilot.rarer < FEWEST or windows < FEWEST_WINDOWS:
            warnings.append(
                f"too little data: {has}, so it borrows another's noise, and its error rates "
                "are simulated."
            )
            continue
        if np.ptp(np.nanquantile(pilot.readings, [0.05, 0.95])) == 0:
            raise UserError(
                f"profiles.{name}: the --value column hardly changes, so it does not separate "
                "the states."
            )
        usable.append(name)
        if pilot.rarer < FEW or windows < FEW_WINDOWS:
            warnings.append(
                f"little data: {has}, so the model and its error rates are rough; log for "
                "longer if you can."
            )
    if not usable:
        gappy = with_truth - sum(len(pilot.state) for pilot in pilots.values())
        raise UserError(
            f"Too little data: {'; '.join(counts)}. Fitting needs {FEWEST} on each side, in "
            f"{FEWEST_WINDOWS} "
            "windows or more: log for longer, shorten window.period, or move the --threshold."
            + f" {gappy} more lack over a fifth of their readings; fewer --samples may suit "
            "the logs." * (gappy > 0)
        )
    return usable


def _scores(winner: Candidate, field: FieldModel, givens: Givens) -> dict[str, float | None]:
    """What `replay` would report, from out-of-fold bits."""
    p01, p11 = np.zeros((2, len(givens.sites.ids)))
    parts = []
    for outcome in winner.outcomes.values():
        pilot = outcome.pilot[decided := ~np.isnan(outcome.statistics)]
        p01[pilot.sensor], p11[pilot.sensor] = outcome.error_rates
        parts.append(
            (
                pilot.sensor,
                pilot.window,
                outcome.statistics[decided] - outcome.threshold,
                pilot.state,
            )
        )
    sensor, window, statistic, state = map(np.concatenate, zip(*parts, strict=True))
    bit = 1.0 * (statistic > 0)
    held_out = held_out_by_window(Channels(field, givens.sites.xy, p01, p11), sensor, window, bit)
    return scores(statistic, bit, 1.0 * state, held_out)
