"""Gathers the stored visits that count in a window's map, and tells when they have changed.

A *round* is a window with a visit. A map takes its own window's round, and the earlier ones that it
remembers. Only a model with a history has any.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import accumulate

import numpy as np

from fieldbit.deployment.folder import Deployment
from fieldbit.fusion.visits import rounds_of
from fieldbit.store.decisions import Store
from fieldbit.store.rounds import RoundVersion
from fieldbit_codegen.config.schedule import Schedule
from fieldbit_codegen.config.schema import digest
from fieldbit_codegen.model.field import FieldModel
from fieldbit_codegen.model.history import MAX_ROUNDS, Rounds, remembered

_MAX_CACHED_ROUNDS = 2 * MAX_ROUNDS  # for each model


@dataclass(frozen=True)
class WindowRounds:
    """The stored rounds that count in one window. Two are equal if their `versions` are."""

    versions: tuple[RoundVersion, ...] = ()
    parts: tuple[Rounds, ...] = field(default=(), compare=False)  # one for each version

    def joined(self) -> Rounds | None:
        """Return the rows of all the rounds, or None if there is no round."""
        return Rounds.join(self.parts) if self.parts else None


def read_rounds(store: Store, schedule: Schedule, model: FieldModel, window: int) -> WindowRounds:
    """Return the rounds that count in a window. Each is read only once, until it changes."""
    if not model.history:
        return WindowRounds()
    versions = store.rounds.versions(window, window + 1, model.history.horizon)
    cache = _cached_rounds(model)
    missing = [version for version in versions if version not in cache]
    samplings = store.model_versions().samplings if missing else {}
    for version in missing:
        measurements = store.rounds.measurements(version.window, schedule, samplings)
        cache[version] = rounds_of(model, measurements)
    used = {version: cache[version] for version in versions}
    if len(cache) > _MAX_CACHED_ROUNDS:
        cache.clear()
        cache.update(used)
    return WindowRounds(tuple(used), tuple(used.values()))


@lru_cache(maxsize=2)
def _cached_rounds(_model: FieldModel) -> dict[RoundVersion, Rounds]:
    """Return the cache of the rounds that have been estimated with one model."""
    return {}


def round_digests(store: Store, deployment: Deployment, windows: Sequence[int]) -> dict[int, str]:
    """Return a digest of the rounds that count in each of these ascending windows, if any do.

    A window's digest changes with those rounds, and never with a later one.
    """
    horizon = _longest_horizon(store, deployment)
    if horizon is None or not windows:
        return {}
    versions = store.rounds.versions(windows[0], windows[-1] + 1, horizon)
    round_windows = np.array([version.window for version in versions], int)
    # With running sums of the rounds' digests, a run of rounds takes one subtraction.
    sums = [0, *accumulate(int(digest(*version), 16) for version in versions)]
    earlier_counts = np.searchsorted(round_windows, windows).tolist()
    ends = np.searchsorted(round_windows, windows, "right").tolist()
    start_by_count = {
        count: count - len(remembered(round_windows[:count], horizon))
        for count in set(earlier_counts)
    }
    return {
        window: f"{sums[end] - sums[start_by_count[count]]:x}"
        for window, count, end in zip(windows, earlier_counts, ends, strict=True)
        if end
    }


def rounds_until(store: Store, deployment: Deployment, before: int) -> list[RoundVersion]:
    """Return all the rounds before a window, or none if no map remembers visits."""
    horizon = _longest_horizon(store, deployment)
    return [] if horizon is None else store.rounds.versions(0, before, horizon)


def _longest_horizon(store: Store, deployment: Deployment) -> int | None:
    """Return for how many windows any map may remember visits, or None if none does.

    An old window may be mapped with a stored model, so those count as well as the present one.
    """
    if not deployment.config.has_model:
        return None
    models = [deployment.config.field, *store.model_versions().models.values()]
    return max((model.history.horizon for model in models if model.history), default=None)
