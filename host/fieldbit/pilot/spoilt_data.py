"""Finds signs that a probe or an instrument has gone wrong since the current model's pilot.

Scoring two models cannot show this. Against spoilt truths the current model looks bad, and a fit
that has learned from them may even look better.

The **link** is the rank correlation between a board's statistic and the truth at its site, from
window to window. A **margin** is a statistic minus its threshold. Arrays are (sites, windows) of
the new fit's panel, with NaN where there is no value or the window is not being compared.
"""

import numpy as np
import scipy

from fieldbit.pilot.fitting.fit import Pilot
from fieldbit_codegen.config.schema import Config
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.coregionalization import STATIC_SPATIAL
from fieldbit_codegen.model.normal_scores import NormalScoreTransform
from fieldbit_codegen.offline.training import FOLDS, RidgeTrainer

MIN_WINDOWS = 10  # fewer show nothing
CHANCE = 0.05  # the level of each one-sided test
_MIN_LINK_SHARE = 0.5  # of the link in the current model's pilot
_MAX_LINK = 0.999  # keeps Fisher's z finite
_FAR_SHARE = 0.5  # a truth is far if it lies outside the pilot's range by this share of its width


def lost_link(config: Config, pilot: Pilot, current_margins: Array, new_margins: Array) -> str:
    """Return a sentence if the readings no longer follow the truths, or else "".

    `new_margins` must be out of fold. In a new season, the link may be of a kind that neither model
    has learned. So a third detector learns from the compared windows alone, and the strongest of
    the three links counts.
    """
    in_pilot, truth = _link_in_pilot(config), pilot.panel.truth
    link, window_count = _rank_correlation(new_margins, truth)
    if in_pilot is None or window_count < MIN_WINDOWS:
        return ""
    own_scores = _scores_learned_from(pilot, ~np.isnan(new_margins))
    for margins in (current_margins, own_scores):
        link = max(link, _rank_correlation(margins, truth)[0])
    if link >= _MIN_LINK_SHARE * in_pilot:
        return ""
    # Fisher's z of a correlation between n pairs has the standard error 1 / √(n − 3). Sites share a
    # window's weather, so n counts windows.
    fall = np.arctanh(in_pilot) - np.arctanh(link)
    if fall * np.sqrt(window_count - 3) <= scipy.stats.norm.isf(CHANCE):
        return ""
    return (
        f"The readings no longer follow the true values: their correlation is {link:z.2f} in these "
        f"windows, and was {in_pilot:.2f} in the current model's pilot."
    )


def _scores_learned_from(pilot: Pilot, is_compared: np.ndarray) -> Array:
    """Return the out-of-fold scores of a learned detector that sees only the compared rows."""
    panel = pilot.panel
    scores = np.full(panel.truth.shape, np.nan)
    for profile, rows in pilot.windows.items():
        rows = rows[is_compared[panel.positions_of(rows)] & ~np.isnan(rows.truth)]
        windows, window_rank = np.unique(rows.window, return_inverse=True)
        if len(windows) >= MIN_WINDOWS and np.ptp(rows.truth) and np.nanstd(rows.readings):
            slots = pilot.slots[profile]
            trainer = RidgeTrainer(rows.readings, slots.bare_profile(), slots.cycle)
            truth_scores = NormalScoreTransform.from_sample(rows.truth).to_score(rows.truth)
            trained = trainer.fit(truth_scores, fold=window_rank * FOLDS // len(windows))
            scores[panel.positions_of(rows)] = trained.out_of_fold
    return scores


def _rank_correlation(margins: Array, truth: Array) -> tuple[float, int]:
    """Return the rank correlation within sites, and the number of windows that it rests on.

    It is 0 if the margins or the truths never change, as with a probe that is stuck.
    """
    is_pair = ~np.isnan(margins + truth)
    is_pair &= is_pair.sum(axis=1, keepdims=True) > 1  # a lone visit shows no change
    products = np.zeros((2, 2))
    for site in np.flatnonzero(is_pair.any(axis=1)):
        pairs = np.array([margins[site, is_pair[site]], truth[site, is_pair[site]]])
        count = pairs.shape[1]
        centred_ranks = (scipy.stats.rankdata(pairs, axis=1) - (count + 1) / 2) / count
        products += centred_ranks @ centred_ranks.T
    scale = np.sqrt(products[0, 0] * products[1, 1])
    correlation = float(products[0, 1] / scale) if scale else 0.0
    return correlation, int(is_pair.any(axis=0).sum())


def _link_in_pilot(config: Config) -> float | None:
    """Return the weakest profile's link as the current model has it, or None if never fitted."""
    field = config.field
    links = []
    if field.site_effects:
        # The truth loads only on the first of the two processes of each part of the anomaly.
        truth_loadings = np.array([field.shared_std, field.kernel.std, field.local_std])
        for score in field.site_effects.scores:
            loadings = np.array(score.loadings[:STATIC_SPATIAL])
            scale = np.linalg.norm(truth_loadings) * np.linalg.norm(loadings)
            links.append(truth_loadings @ loadings[:, 0] / scale)
    else:
        # The correlation of two normal variables that gives these rates, if cut at their medians.
        rates = [profile.measured for profile in config.profiles.values() if profile.measured]
        links = [np.sin(np.pi / 2 * (measured.p11 - measured.p01)) for measured in rates]
    return float(np.clip(min(links), 0, _MAX_LINK)) if links else None


def far_truths(config: Config, pilot: Pilot, windows: np.ndarray) -> str:
    """Return a sentence if a site's truths have left the pilot's range alone, or else "".

    A new season moves the readings too. An instrument that reports in another unit does not.
    `windows` is a mask of the panel's windows. The current model's example windows give the range.
    """
    findings = config.findings.profiles.values() if config.findings else ()
    known = [example.truth for profile in findings for example in profile.examples]
    if not known:
        return ""
    low, high, threshold = min(known), max(known), pilot.base_field.threshold
    if threshold != config.field.threshold and not low < threshold <= high:
        return ""  # with a new threshold outside that range, the user has chosen another truth
    margin = _FAR_SHARE * (high - low)
    for profile, rows in pilot.windows.items():
        measured = config.profiles[profile].measured if profile in config.profiles else None
        if not (measured and measured.usual):
            continue
        rows = rows[np.isin(rows.window, pilot.panel.windows[windows]) & ~np.isnan(rows.truth)]
        means = np.nanmean(rows.readings, axis=1)
        is_usual = (means >= measured.usual[0]) & (means <= measured.usual[1])
        is_suspect = is_usual & ((rows.truth < low - margin) | (rows.truth > high + margin))
        for sensor in np.unique(rows.sensor[is_suspect]):
            suspects = rows.truth[is_suspect & (rows.sensor == sensor)]
            if len(suspects) >= max(MIN_WINDOWS, (rows.sensor == sensor).sum() / 2):
                return (
                    f"The true values at {pilot.inputs.sites.ids[sensor]!r} are near "
                    f"{np.median(suspects):.4g}, far from the {low:.4g} to {high:.4g} of the "
                    "current model's pilot, although the readings there are as usual."
                )
    return ""
