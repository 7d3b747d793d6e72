"""Compares each board with a reference that stands beside it, and says when to fit again."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from fieldbit.deployment.sensor_tables import channels_of
from fieldbit.fusion.agreement import FEWEST_WINDOWS, Agreement, chance_of_wrong, compare
from fieldbit.service import schemas
from fieldbit.service.reload.deployment import Snapshot
from fieldbit.store.decisions import Decision, Store
from fieldbit.store.exclusions import IN_USE

RECENT = 60  # windows with references
_BESIDE = 0.01  # in kernel lengths, which allows for a hand-held position


class _Pair(NamedTuple):
    decision: Decision
    value: float


def agreement(store: Store, snapshot: Snapshot) -> schemas.Agreement:
    pairs = _pairs(store, snapshot)
    if not pairs:
        advice = "No reference stands beside a board on the current tables."
        return schemas.Agreement(refit=False, advice=advice, overall=None, sensors=[])
    field, decisions = snapshot.deployment.config.field, [pair.decision for pair in pairs]
    values = np.array([pair.value for pair in pairs])
    sites = np.array([(d.x, d.y) for d in decisions])
    channels = channels_of(field, snapshot.tables, [d.tables for d in decisions], sites)
    chance = chance_of_wrong(channels, values)
    wrong = np.array([d.bit for d in decisions]) != (values >= field.threshold)
    window, sensor = (
        np.array([d.window for d in decisions]),
        np.array([d.sensor for d in decisions]),
    )

    overall, each = compare(window, wrong, chance), []
    for name in np.unique(sensor).tolist():
        own = compare(window[sensor == name], wrong[sensor == name], chance[sensor == name])
        each.append(schemas.SensorComparison(sensor=name, **vars(own)))
    return schemas.Agreement(
        refit=overall.worse,
        advice=_advice(overall, [one.sensor for one in each if one.worse]),
        overall=schemas.Comparison(**vars(overall)),
        sensors=each,
    )


def _pairs(store: Store, snapshot: Snapshot) -> list[_Pair]:
    """Recent decisions with a true value. Older tables are left out, so a new fit starts afresh."""
    windows = store.references.counts(RECENT, snapshot.deployment.config.window.window_at() + 1)
    if not windows:
        return []
    field, sites = snapshot.deployment.config.field, snapshot.deployment.sites
    references = store.references.between(min(windows), max(windows) + 1)
    places = field.embed([(reference.x, reference.y) for reference in references])
    beside = KDTree(field.embed(sites.xy)).query_ball_point(places, _BESIDE * field.kernel.length)
    values = {
        (reference.window, sites.ids[sensor]): reference.value
        for reference, sensors in zip(references, beside, strict=True)
        for sensor in sensors
    }
    return [
        _Pair(decision, values[decision[:2]])
        for decision in store.find(list(values), IN_USE)
        if snapshot.is_newest(decision.tables, sites.profiles[sites.index[decision.sensor]])
        and decision.threshold in (None, field.threshold)
    ]


def _advice(overall: Agreement, doubtful: list[str]) -> str:
    found = (
        f"Beside the references, {overall.wrong:.0%} of bits were wrong in the last "
        f"{overall.windows} windows, where the model expects {overall.expected:.0%}."
    )
    if overall.worse:
        return f"{found} It is time to fit again, on logs of this season."
    if doubtful:
        return f"{found} Check the boards at {', '.join(doubtful)}, which do worse than the rest."
    if overall.windows < FEWEST_WINDOWS:
        return f"{found} It takes {FEWEST_WINDOWS} windows to judge."
    return f"{found} There is no need to fit again."
