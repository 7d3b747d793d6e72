"""Fuses a stored window, keeping the offline phase for the next one."""

from collections import Counter
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fieldbit.deployment.folder import Deployment
from fieldbit.deployment.tables import channels_of
from fieldbit.fusion.channels import Channels
from fieldbit.fusion.sblue import Estimate, Fusion, Predictor
from fieldbit.store.decisions import Decision, Meanings, Store, model_id
from fieldbit.store.references import Reference
from fieldbit_codegen.config.schema import Config
from fieldbit_codegen.errors import UserError
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.field import FieldModel, Grid
from fieldbit_codegen.output.registry import TablesRecord

Place = tuple[float, float]


class NoDecisions(UserError):
    """There is nothing to map."""


class _Board(NamedTuple):
    place: Place
    tables: str


@dataclass(frozen=True, eq=False)
class FusedWindow:
    """A window's decisions and references, ready to be mapped anywhere.

    `bits` follows the fusion's sensors.
    """

    config: Config
    window: int
    model: FieldModel
    decisions: list[Decision]
    references: list[Reference]
    silent: dict[str, Place]
    fusion: Fusion
    bits: Array

    def on_grid(self, grid: Grid | None = None) -> "FieldMap":
        grid = grid or self.config.field.grid
        return FieldMap(self, grid, self._estimate(_predictor(self.fusion, grid)))

    def at(self, x: float, y: float) -> Estimate:
        return self._estimate(self.fusion.at(np.array([x, y], dtype=float)))

    def _estimate(self, predictor: Predictor) -> Estimate:
        return predictor.estimate(self.bits, [reference.value for reference in self.references])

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
            "references": len(self.references),
        }


@dataclass(frozen=True, eq=False)
class FieldMap:
    """The estimate's arrays are (ny, nx), with both axes ascending."""

    source: FusedWindow
    grid: Grid
    estimate: Estimate


def find_window(store: Store, window: int | None) -> int:
    """`window`, or the latest that has decisions or references."""
    if window is not None:
        return window
    newest = store.windows(1)
    if not newest:
        raise NoDecisions("No decisions are stored yet.")
    return newest[0].window


def fuse_window(store: Store, deployment: Deployment, window: int | None) -> FusedWindow:
    window = find_window(store, window)
    decisions, references = store.window(window), store.references.window(window)
    if not decisions and not references:
        raise NoDecisions(f"Window {window} has no decisions.")
    meanings = store.meanings()
    model = _model_for(decisions, meanings, deployment.config.field)
    decisions = [d for d in decisions if meanings.models[d.model].threshold == model.threshold]

    # Silent sensors stay in the offline phase as they were last heard, so that it is the same
    # from one window to the next, and the same on every instance.
    places = {sensor: (x, y) for sensor, x, y, _ in deployment.sites.rows()}
    boards = {
        sensor: _Board(places[sensor], contact.tables)
        for sensor, contact in store.contacts().items()
        if contact.tables and sensor in places
    }
    boards |= {d.sensor: _Board((d.x, d.y), d.tables) for d in decisions}
    order, heard = sorted(boards), {d.sensor: d.bit for d in decisions}
    fusion = _fusion(
        model,
        frozenset(meanings.tables.values()),
        tuple(boards[sensor] for sensor in order),
        tuple((reference.x, reference.y) for reference in references),
    )
    bits = np.array([heard.get(sensor, np.nan) for sensor in order], dtype=float)
    silent = {sensor: place for sensor, place in places.items() if sensor not in heard}
    return FusedWindow(
        deployment.config, window, model, decisions, references, silent, fusion, bits
    )


def _model_for(decisions: list[Decision], meanings: Meanings, current: FieldModel) -> FieldModel:
    """A bit says "above the threshold". Those stored under another keep their own model."""
    counts = Counter(decision.model for decision in decisions)
    if not counts or any(meanings.models[name].threshold == current.threshold for name in counts):
        return current
    return meanings.models[counts.most_common(1)[0][0]]


@lru_cache(maxsize=2)
def _fusion(
    model: FieldModel,
    records: frozenset[TablesRecord],
    boards: tuple[_Board, ...],
    references: tuple[Place, ...],
) -> Fusion:
    sites = np.array([board.place for board in boards]).reshape(-1, 2)
    by_id = {record.tables: record for record in records}
    bits = channels_of(model, by_id, [board.tables for board in boards], sites)
    values = Channels.of_references(model, np.array(references).reshape(-1, 2))
    return Fusion(Channels.join([bits, values]))


@lru_cache(maxsize=2)
def _predictor(fusion: Fusion, grid: Grid) -> Predictor:
    return fusion.at(grid.points().reshape(grid.ny, grid.nx, 2))
