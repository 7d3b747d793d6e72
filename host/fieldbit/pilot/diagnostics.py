"""Warnings that logs do not suit the model."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from fieldbit.deployment.folder import Deployment
from fieldbit.logs.series import LogQuery
from fieldbit.logs.windows import Windows
from fieldbit.tabular.headers import matching
from fieldbit_codegen.config.profile import Measured
from fieldbit_codegen.config.schema import Config
from fieldbit_codegen.model.base import Array, significant

_UNUSUAL = 0.1  # the share of windows outside a range that 2% of the pilot's were outside
_OVERCONFIDENT = 0.08  # more wrong states than the map expects
_FEWEST_WINDOWS = 10


def of_replay(
    deployment: Deployment,
    query: LogQuery,
    logged: Mapping[str, Windows],
    rows: pd.DataFrame,
    worth: dict[str, Any] | None,
) -> list[str]:
    config, sensor = deployment.config, rows["sensor"].to_numpy()
    doubts = mostly_undecided(deployment.sites.ids, sensor, rows["bit"].isna().to_numpy())
    for fitted, given in ((config.columns.value, query.value), (config.columns.truth, query.truth)):
        if fitted and given and not (matching([fitted], given) or matching([given], fitted)):
            doubts.append(f"the model is for {fitted!r}; is {given!r} the same quantity and unit?")
    for name, windows in logged.items():
        doubts += _outside_the_pilot(name, config.profiles[name].measured, windows.readings)
    if worth:
        doubts += _of_scores(config, rows["window"][rows["truth"].notna()].unique(), worth)
    return doubts


def _of_scores(config: Config, windows: np.ndarray, worth: dict[str, Any]) -> list[str]:
    doubts, boards = [], worth["ways"]["boards"]
    spans = [own.measured.span for own in config.profiles.values() if own.measured]
    first, last = next(filter(None, spans), (0, -1))
    seen = np.mean((windows >= first) & (windows <= last))
    if seen:
        after = config.window.time_text(config.window.begins(last + 1))
        doubts.append(
            f"{seen:.0%} of the scored windows lie within the pilot, which flatters every score; "
            f"for later ones alone, add --from {after}."
        )
    if len(windows) < _FEWEST_WINDOWS:
        doubts.append(
            f"stations share a window's weather, so the scores and the advice need "
            f"{_FEWEST_WINDOWS} windows or more, and these logs have {len(windows)}."
        )
    elif boards["wrong"] > boards["stated"] + _OVERCONFIDENT:
        doubts.append(
            f"the map expects {boards['stated']:.0%} of its states to be wrong, and here "
            f"{boards['wrong']:.0%} are; fit again, with these logs too."
        )
    return doubts


def mostly_undecided(ids: Sequence[str], sensor: np.ndarray, undecided: np.ndarray) -> list[str]:
    """A warning that names the sensors whose windows mostly give no bit, if there are any."""
    bad = np.flatnonzero(2 * np.bincount(sensor, undecided) > np.bincount(sensor))
    if not len(bad):
        return []
    names = ", ".join(repr(ids[i]) for i in bad[:8])
    if len(bad) > 8:
        names += f" and {len(bad) - 8:,} more"
    return [
        f"most windows of {names} have too few usable readings; do their logs have a value for "
        "each slot, in the right unit?"
    ]


def usual_range(readings: Array) -> tuple[float, float]:
    """Of nearly all windows' means."""
    low, high = np.quantile(np.nanmean(readings, axis=1), [0.01, 0.99])
    return significant(low, 7), significant(high, 7)


def _outside_the_pilot(profile: str, measured: Measured | None, readings: Array) -> list[str]:
    if not (measured and measured.usual and len(readings)):
        return []
    (low, high), means = measured.usual, np.nanmean(readings, axis=1)
    outside = (means < low) | (means > high)
    if outside.mean() <= _UNUSUAL or outside.sum() < 3:
        return []
    return [
        f"profiles.{profile}: in {outside.mean():.0%} of windows the mean reading lies outside the "
        f"pilot's range, {low:g} to {high:g}, as in another season; the map may be surer than "
        "it should be, so fit again with logs like these."
    ]
