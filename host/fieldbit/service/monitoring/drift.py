"""Compares each board with a reference that stands beside it, and says when to fit again.

A reference is "beside" a board if it is at the board's site, or very near it. A "pair" is a board's
decision together with the truth from a reference beside it in the same window.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from fieldbit.deployment.sensor_tables import channels_of
from fieldbit.fusion.agreement import (
    MIN_WINDOWS,
    Agreement,
    compare_error_rates,
    wrong_bit_probability,
)
from fieldbit.service import schemas
from fieldbit.service.reload.deployment import Snapshot
from fieldbit.store.decisions import Decision, Store, key_of
from fieldbit.store.exclusions import IN_USE
from fieldbit_codegen.config.schema import HOW_TO_GET_A_MODEL

_MAX_WINDOWS = 60  # to compare, taking the newest windows that have references
# A reference stands "beside" a board if it is within this distance, in lengths of the kernel. The
# distance is not 0, because a position from a hand-held GPS has an error.
_MAX_DISTANCE_KERNEL_LENGTHS = 0.01


class _Pair(NamedTuple):
    """A decision, and the truth at its site in its window."""

    decision: Decision
    truth: float


def compare_with_references(store: Store, snapshot: Snapshot) -> schemas.Agreement:
    """Return how often the bits beside references were wrong, and what the model expects.

    The answer has a comparison for all the boards that have a reference beside them, a comparison
    for each of these boards, and advice for the operator.
    """
    if not snapshot.deployment.config.has_model:
        advice = f"There is no model yet. {HOW_TO_GET_A_MODEL}"
        return schemas.Agreement(refit=False, advice=advice, overall=None, sensors=[])
    pairs = _recent_pairs(store, snapshot)
    if not pairs:
        advice = "No reference stands beside a board on the current tables."
        if snapshot.deployment.config.field.history:
            advice += " Visits are too rough to judge a board by; that takes an instrument's log."
        return schemas.Agreement(refit=False, advice=advice, overall=None, sensors=[])

    field = snapshot.deployment.config.field
    # Each array has one entry for each pair; `sites` has the shape (pairs, 2).
    decisions = [pair.decision for pair in pairs]
    truths = np.array([pair.truth for pair in pairs])
    sites = np.array([(decision.x, decision.y) for decision in decisions])
    bits = np.array([decision.bit for decision in decisions])
    windows = np.array([decision.window for decision in decisions])
    sensors = np.array([decision.sensor for decision in decisions])
    tables_ids = [decision.tables for decision in decisions]

    # For each pair: the model's probability that the bit is wrong, given the truth.
    channels = channels_of(field, snapshot.record_by_tables_id, tables_ids, sites)
    error_probabilities = wrong_bit_probability(channels, truths)
    is_wrong = bits != (truths >= field.threshold)

    # A comparison is `worse` if clearly more bits were wrong than the model expects.
    overall = compare_error_rates(windows, is_wrong, error_probabilities)
    sensor_comparisons = []
    for sensor in np.unique(sensors).tolist():
        rows = sensors == sensor
        comparison = compare_error_rates(windows[rows], is_wrong[rows], error_probabilities[rows])
        sensor_comparisons.append(schemas.SensorComparison(sensor=sensor, **vars(comparison)))
    worse_sensors = [comparison.sensor for comparison in sensor_comparisons if comparison.worse]
    return schemas.Agreement(
        refit=overall.worse,
        advice=_advice(overall, worse_sensors),
        overall=schemas.Comparison(**vars(overall)),
        sensors=sensor_comparisons,
    )


def _recent_pairs(store: Store, snapshot: Snapshot) -> list[_Pair]:
    """Return a pair for each recent decision that has a reference beside it.

    Excluded decisions are left out. So are decisions from older tables or for another threshold of
    the field, so that the comparison starts again after a new fit.
    """
    field = snapshot.deployment.config.field
    sites = snapshot.deployment.sites
    truth_by_key = _recent_truths(store, snapshot)  # a key is (window, sensor)
    if not truth_by_key:
        return []
    pairs = []
    for decision in store.find(list(truth_by_key), IN_USE):  # IN_USE means not excluded
        profile = sites.profiles[sites.index[decision.sensor]]
        # A decision's threshold is None if its tables do not record the threshold they are for.
        has_current_threshold = decision.threshold in (None, field.threshold)
        if snapshot.is_from_latest_build(decision.tables, profile) and has_current_threshold:
            pairs.append(_Pair(decision, truth_by_key[key_of(decision)]))
    return pairs


def _recent_truths(store: Store, snapshot: Snapshot) -> dict[tuple[int, str], float]:
    """Return the values of the recent references beside sensors, by (window, sensor).

    If the model has a history, visits are left out, since their own errors would count against the
    boards.
    """
    config = snapshot.deployment.config
    # The newest windows that have references, each with its number of references.
    count_by_window = store.references.counts(_MAX_WINDOWS, before=config.window.window_at() + 1)
    if not count_by_window:
        return {}
    references = store.references.between(min(count_by_window), max(count_by_window) + 1)
    if config.field.history:
        references = store.rounds.without_visits(references)
    if not references:
        return {}
    sites = snapshot.deployment.sites
    # `embed` gives coordinates in which distance is Euclidean, even for longitude and latitude.
    reference_points = config.field.embed([(reference.x, reference.y) for reference in references])
    radius = _MAX_DISTANCE_KERNEL_LENGTHS * config.field.kernel.length
    # For each reference, the positions in sensors.csv of the sensors within the radius.
    neighbours = KDTree(config.field.embed(sites.xy)).query_ball_point(reference_points, radius)
    return {
        (reference.window, sites.ids[index]): reference.value
        for reference, indices in zip(references, neighbours, strict=True)
        for index in indices
    }


def _advice(overall: Agreement, worse_sensors: list[str]) -> str:
    """Return the comparison's result in words, with what the operator should do about it.

    `overall.worse` is true if the boards together had clearly more wrong bits than the model
    expects. `worse_sensors` are the ids of the sensors for which that is true on their own.
    """
    result = (
        f"Beside the references, {overall.wrong:.0%} of bits were wrong in the last "
        f"{overall.windows} windows, where the model expects {overall.expected:.0%}."
    )
    if overall.worse:
        return f"{result} It is time to fit again, on logs of this season."
    if worse_sensors:
        names = ", ".join(worse_sensors)
        return f"{result} Check the boards at {names}, which do worse than the rest."
    if overall.windows < MIN_WINDOWS:
        return f"{result} It takes {MIN_WINDOWS} windows to judge."
    return f"{result} There is no need to fit again."
