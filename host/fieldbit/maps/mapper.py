"""Fuses a stored window, keeping the offline phase for the next one."""

from collections import Counter
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from fieldbit.deployment.folder import Deployment
from fieldbit.fusion.sblue import Estimate, Predictor, SBlue
from fieldbit.store.decisions import Decision, Store, model_id
from fieldbit_codegen.config.schema import Config
from fieldbit_codegen.errors import UserError
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.field import FieldModel, Grid


class NoDecisions(UserError):
    """There is nothing to map."""


@dataclass(frozen=True, eq=False)
class FusedWindow:
    """A window's decisions, ready to be mapped anywhere. `bits` follows the fusion's sensors."""

    config: Config
    window: int
    model: FieldModel
    decisions: list[Decision]
    silent: dict[str, tuple[float, float]]
    fusion: SBlue
    bits: Array

    def on_grid(self, grid: Grid | None = None) -> "FieldMap":
        grid = grid or self.config.field.grid
        return FieldMap(self, grid, _predictor(self.fusion, grid).estimate(self.bits))

    def at(self, x: float, y: float) -> Estimate:
        return self.fusion.estimate(self.bits, [x, y])

    def sensors(self) -> list[tuple[str, float, float, int | None]]:
        """(id, x, y, bit) for those that reported, then for the silent ones with no bit."""
        heard = [(d.sensor, d.x, d.y, d.bit) for d in self.decisions]
        return [*heard, *((sensor, x, y, None) for sensor, (x, y) in self.silent.items())]

    def facts(self) -> dict[str, object]:
        schedule = self.config.window
        return {
            "window": self.window,
            "begins": schedule.time_text(schedule.begins(self.window)),
            "threshold": self.model.threshold,
            "model": model_id(self.model),
        }


@dataclass(frozen=True, eq=False)
class FieldMap:
    """The estimate's arrays are (ny, nx), with both axes ascending."""

    source: FusedWindow
    grid: Grid
    estimate: Estimate


def find_window(store: Store, window: int | None) -> int:
    """`window`, or the latest that has decisions."""
    window = store.latest() if window is None else window
    if window is None:
        raise NoDecisions("No decisions are stored yet.")
    return window


def fuse_window(store: Store, deployment: Deployment, window: int | None) -> FusedWindow:
    window = find_window(store, window)
    decisions = store.window(window)
    if not decisions:
        raise NoDecisions(f"Window {window} has no decisions.")
    meanings, current = store.meanings(), deployment.config.field

    # A bit says "above the threshold". Bits stored under another threshold keep their own model.
    thresholds = {meanings.models[name].threshold for name in {d.model for d in decisions}}
    model: FieldModel = current
    if current.threshold not in thresholds:
        model = meanings.models[Counter(d.model for d in decisions).most_common(1)[0][0]]
    decisions = [d for d in decisions if meanings.models[d.model].threshold == model.threshold]

    # Silent sensors stay in the offline phase as they were last heard, so that it is the same
    # from one window to the next, and the same on every instance.
    sites = dict(zip(deployment.sites.ids, map(tuple, deployment.sites.xy.tolist()), strict=True))
    channels: dict[str, tuple[Any, ...]] = {
        sensor: (*sites[sensor], contact.tables, np.nan)
        for sensor, contact in store.contacts().items()
        if contact.tables and sensor in sites
    }
    channels |= {d.sensor: (d.x, d.y, d.tables, d.bit) for d in decisions}
    table = np.array(
        [
            (x, y, meanings.tables[tables].p01, meanings.tables[tables].p11, bit)
            for _, (x, y, tables, bit) in sorted(channels.items())
        ]
    )
    heard = {d.sensor for d in decisions}
    silent = {sensor: site for sensor, site in sites.items() if sensor not in heard}
    fusion = _fusion(model, table[:, :4].tobytes())
    return FusedWindow(deployment.config, window, model, decisions, silent, fusion, table[:, 4])


@lru_cache(maxsize=2)
def _fusion(model: FieldModel, channels: bytes) -> SBlue:
    table = np.frombuffer(channels).reshape(-1, 4)
    return SBlue(model, table[:, :2], table[:, 2], table[:, 3])


@lru_cache(maxsize=2)
def _predictor(fusion: SBlue, grid: Grid) -> Predictor:
    return fusion.at(grid.points().reshape(grid.ny, grid.nx, 2))
