"""Fuses a stored window, keeping the offline phase for the next one."""

import statistics
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fieldbit.deployment.folder import Deployment
from fieldbit.deployment.geography import Geography
from fieldbit.deployment.sensor_tables import channels_of
from fieldbit.fusion.channels import Channels
from fieldbit.fusion.sblue import Estimate, Fusion, Predictor
from fieldbit.maps.cells import SHARES, Cells, cells_of
from fieldbit.maps.completeness import NoDecisions, completeness_of, find_window
from fieldbit.store.decisions import Decision, Store
from fieldbit.store.exclusions import IN_USE
from fieldbit.store.references import Reference
from fieldbit.store.versions import ModelVersions, model_id
from fieldbit_codegen.config.schema import Config
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.field import FieldModel, Grid
from fieldbit_codegen.output.registry import TablesRecord

Place = tuple[float, float]


class _Board(NamedTuple):
    place: Place
    tables: str
    threshold: float


@dataclass(frozen=True, eq=False)
class FusedWindow:
    """A window's decisions and references, ready to be mapped anywhere.

    `bits` follows the fusion's sensors.
    """

    config: Config
    geography: Geography
    window: int
    model: FieldModel
    decisions: list[Decision]
    references: list[Reference]
    silent: dict[str, Place]
    fusion: Fusion
    bits: Array
    expected: int
    filling: bool

    def on_grid(self, grid: Grid | None = None) -> "FieldMap":
        grid = grid or self.config.field.grid
        return FieldMap(self, grid, self._estimate(_predictor(self.fusion, grid)))

    def at(self, points: ArrayLike) -> Estimate:
        return self._estimate(self.fusion.at(np.array(points, dtype=float)))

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
            "expected": self.expected,
            "filling": self.filling,
        }


@dataclass(frozen=True, eq=False)
class FieldMap:
    """The estimate's arrays are (ny, nx), with both axes ascending."""

    source: FusedWindow
    grid: Grid
    estimate: Estimate

    @property
    def cells(self) -> Cells:
        return cells_of(self.source.geography, self.grid)

    @cached_property
    def _shares(self) -> list[dict[str, float]]:
        return [
            dict(zip(SHARES, row, strict=True)) for row in self.cells.shares(self.estimate).tolist()
        ]

    @property
    def unknown_share(self) -> float:
        return self._shares[0]["unknown_share"]

    @property
    def informed_share(self) -> float:
        """In state 1, and not unknown."""
        return self._shares[0]["informed_share"]

    def area_shares(self) -> dict[str, dict[str, float]]:
        """Of the areas that have mapped cells."""
        areas = zip(self.cells.areas.items(), self._shares[1:], strict=True)
        return {name: shares for (name, cells), shares in areas if len(cells)}

    def facts(self) -> dict[str, object]:
        return self.source.facts() | {"unknown_share": self.unknown_share}

    def shares_text(self) -> str:
        being, unknown = self.source.config.map.being(1), self.unknown_share
        return f"{self.informed_share:.0%} of cells are {being}, and {unknown:.0%} are unknown"


def fuse_window(store: Store, deployment: Deployment, window: int | None) -> FusedWindow:
    schedule = deployment.config.window
    window = find_window(store, schedule, window)
    decisions, references = store.window(window, IN_USE), store.references.window(window)
    if not decisions and not references:
        excluded = " that are not excluded" if store.window(window) else ""
        raise NoDecisions(f"Window {window} has no decisions{excluded}.")
    contacts, meanings = store.contacts(), store.model_versions()
    model = _model_for(decisions, meanings, deployment.config.field)

    # Silent sensors stay in the offline phase as they were last heard, so that it is the same
    # from one window to the next, and the same on every instance.
    places = {sensor: (x, y) for sensor, x, y, _ in deployment.sites.rows()}
    boards = {
        sensor: _Board(places[sensor], contact.tables, model.threshold)
        for sensor, contact in contacts.items()
        if contact.tables and sensor in places
    }
    boards |= {d.sensor: _Board((d.x, d.y), d.tables, _meant(d, meanings)) for d in decisions}
    order, heard = sorted(boards), {d.sensor: d.bit for d in decisions}
    fusion = _fusion(
        model,
        frozenset(meanings.tables.values()),
        tuple(boards[sensor] for sensor in order),
        tuple((reference.x, reference.y) for reference in references),
    )
    bits = np.array([heard.get(sensor, np.nan) for sensor in order], dtype=float)
    added, ends = store.metadata.latecomers(), schedule.begins(window + 1)
    silent = {s: place for s, place in places.items() if s not in heard and added.get(s, 0) < ends}
    turnout = completeness_of(store, schedule, len(heard) + len(silent), 1, window + 1)
    expected, filling = (turnout[0].expected, turnout[0].filling) if turnout else (0, False)
    progress = max(expected, len(heard)), filling
    return FusedWindow(
        deployment.config,
        deployment.geography,
        window,
        model,
        decisions,
        references,
        silent,
        fusion,
        bits,
        *progress,
    )


def _meant(decision: Decision, meanings: ModelVersions) -> float:
    """The threshold that a bit speaks of."""
    own = decision.threshold
    return meanings.models[decision.model].threshold if own is None else own


def _model_for(
    decisions: list[Decision], meanings: ModelVersions, current: FieldModel
) -> FieldModel:
    """The current one, unless the window was first mapped for another threshold, and most of its
    bits were not made for this one. Each bit keeps its own meaning either way.
    """
    fresh = sum(_meant(decision, meanings) == current.threshold for decision in decisions)
    if not decisions or 2 * fresh > len(decisions):
        return current

    def age(decision: Decision) -> tuple[int, bool]:
        after_edit = meanings.models[decision.model].threshold != _meant(decision, meanings)
        return decision.received, after_edit

    first = meanings.models[min(decisions, key=age).model].threshold
    then = [d.model for d in decisions if meanings.models[d.model].threshold == first]
    return current if first == current.threshold else meanings.models[statistics.mode(then)]


@lru_cache(maxsize=2)
def _fusion(
    model: FieldModel,
    records: frozenset[TablesRecord],
    boards: tuple[_Board, ...],
    references: tuple[Place, ...],
) -> Fusion:
    sites = np.array([board.place for board in boards]).reshape(-1, 2)
    by_id = {record.tables: record for record in records}
    tables, thresholds = [one.tables for one in boards], [one.threshold for one in boards]
    bits = channels_of(model, by_id, tables, sites, thresholds)
    values = Channels.of_references(model, np.array(references).reshape(-1, 2))
    return Fusion(Channels.join([bits, values]))


@lru_cache(maxsize=2)
def _predictor(fusion: Fusion, grid: Grid) -> Predictor:
    return fusion.at(grid.points().reshape(grid.ny, grid.nx, 2))
