"""Fuses a stored window, keeping the offline phase for the next one.

A cell is *mapped* if it is within the deployment's outline, and *unknown* if neither the
observations nor the model tell its state.

The field's threshold can be edited, so two thresholds matter for a stored decision. Its tables were
*built for* one threshold, which gives the bit its meaning. The decision was *stored under* the
model that the deployment had when the decision came. Suppose that the threshold is edited from 80
to 85. Until a board gets new tables, its bits are built for 80, and stored under 85.

The cached fusions change as they are used, so only one thread of a process may make maps. The
service makes all of its maps in the fusion worker, one at a time.
"""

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
from fieldbit.fusion.observations import Observations
from fieldbit.fusion.sblue import Estimate, Fusion, Predictor
from fieldbit.maps.cells import SHARE_NAMES, Cells, cells_of
from fieldbit.maps.completeness import NoDecisions, completeness_of, find_window
from fieldbit.maps.rounds import WindowRounds, read_rounds
from fieldbit.store.decisions import Decision, Store
from fieldbit.store.exclusions import IN_USE
from fieldbit.store.references import Reference
from fieldbit.store.versions import ModelVersions, model_id
from fieldbit_codegen.config.schema import Config
from fieldbit_codegen.model.field import FieldModel, Grid
from fieldbit_codegen.model.history import remembered
from fieldbit_codegen.output.registry import TablesRecord

Point = tuple[float, float]


class _Board(NamedTuple):
    """Everything that decides a board's channel.

    `threshold` is the field's threshold that the board's tables were built for.
    """

    site: Point
    tables_id: str
    threshold: float


@dataclass(frozen=True, eq=False)
class FusedWindow:
    """A window's decisions and references, ready to be mapped anywhere.

    `model` is the field's model that this window is mapped with. `silent` has the site of each
    sensor that sent no bit, by the sensor's id. `expected` is about how many bits should come, and
    the window is `filling` while they are still arriving. `references` include the window's visits.
    """

    config: Config
    geography: Geography
    window: int
    model: FieldModel
    decisions: list[Decision]
    references: list[Reference]
    silent: dict[str, Point]
    fusion: Fusion
    observations: Observations
    expected: int
    filling: bool

    def on_grid(self, grid: Grid | None = None) -> "FieldMap":
        """Return the map on a grid, by default the deployment's."""
        grid = grid or self.config.field.grid
        return FieldMap(self, grid, _cached_predictor(self.fusion, grid).fuse(self.observations))

    def at(self, points: ArrayLike) -> Estimate:
        """Return the estimate at `points`, whose shape is (..., 2)."""
        return self.fusion.at(np.array(points, dtype=float)).fuse(self.observations)

    def sensors(self) -> list[tuple[str, float, float, int | None]]:
        """Return (id, x, y, bit) for the sensors that reported, then for the silent ones.

        A silent sensor's bit is None.
        """
        reporting = [
            (decision.sensor, decision.x, decision.y, decision.bit) for decision in self.decisions
        ]
        silent = [(sensor, x, y, None) for sensor, (x, y) in self.silent.items()]
        return [*reporting, *silent]

    @property
    def earlier_visits(self) -> int:
        """How many visits of earlier windows the map remembers, with any that the fit saw."""
        history, memory = self.model.history, self.fusion.memory
        if not (history and memory):
            return 0
        windows = memory.rounds.window[memory.rounds.is_visit]
        recalled = remembered(np.unique(windows[windows < self.window]), history.horizon)
        return int(np.isin(windows, recalled).sum())

    def facts(self) -> dict[str, object]:
        """Return the window's metadata, which the service's answers and the map's files include."""
        schedule = self.config.window
        return {
            "window": self.window,
            "begins": schedule.time_text(schedule.window_start(self.window)),
            "threshold": self.model.threshold,
            "model": model_id(self.model),
            "references": len(self.references),
            "earlier_visits": self.earlier_visits,
            "expected": self.expected,
            "filling": self.filling,
        }


@dataclass(frozen=True, eq=False)
class FieldMap:
    """A window's map on a grid. The estimate's arrays are (ny, nx), with both axes ascending.

    `source` is the window that is mapped. `_shares[0]` has the shares of cells for the whole map,
    and `_shares[1:]` those for each area.
    """

    source: FusedWindow
    grid: Grid
    estimate: Estimate

    @property
    def cells(self) -> Cells:
        """Which of the grid's cells are mapped, and which lie in each of the user's areas."""
        return cells_of(self.source.geography, self.grid)

    @cached_property
    def _shares(self) -> list[dict[str, float]]:
        """The shares of cells, keyed by SHARE_NAMES: for the whole map, and then for each area."""
        rows = self.cells.shares(self.estimate).tolist()
        return [dict(zip(SHARE_NAMES, row, strict=True)) for row in rows]

    @property
    def unknown_share(self) -> float:
        """The share of mapped cells that are unknown."""
        return self._shares[0]["unknown_share"]

    @property
    def informed_share(self) -> float:
        """The share of mapped cells that are in state 1, and not unknown."""
        return self._shares[0]["informed_share"]

    def area_shares(self) -> dict[str, dict[str, float]]:
        """Return the shares of cells in each area that has any mapped cells, by the area's name."""
        areas = zip(self.cells.areas.items(), self._shares[1:], strict=True)
        return {name: shares for (name, cells), shares in areas if len(cells)}

    def facts(self) -> dict[str, object]:
        """Return the window's metadata, and the share of mapped cells that are unknown."""
        return self.source.facts() | {"unknown_share": self.unknown_share}

    def shares_text(self) -> str:
        """Return a sentence that says how much of the map is in state 1, and how much unknown."""
        in_state_1 = self.source.config.map.state_phrase(1)
        return (
            f"{self.informed_share:.0%} of cells are {in_state_1}, "
            f"and {self.unknown_share:.0%} are unknown"
        )


def fuse_window(store: Store, deployment: Deployment, window: int | None) -> FusedWindow:
    """Read a window's decisions, its references and the visits so far, and prepare their fusion.

    If `window` is None, take the latest window. Decisions that an operator has excluded are left
    out. Raise NoDecisions if the window has nothing to map.
    """
    schedule = deployment.config.window
    window = find_window(store, schedule, window)
    decisions = store.decisions_in(window, IN_USE)
    references = store.references.window(window)
    if not decisions and not references:
        excluded = " that are not excluded" if store.decisions_in(window) else ""
        raise NoDecisions(f"Window {window} has no decisions{excluded}.")
    contacts = store.contacts()  # the latest that was heard from each sensor
    versions = store.model_versions()  # all the stored field models and tables records
    model = _model_for(decisions, versions, deployment.config.field)

    # Start with every sensor that has ever sent a bit, and the tables id that it last reported.
    # With the silent sensors included, the fusion's offline phase is the same from one window to
    # the next, and in every running service.
    sites = {sensor: (x, y) for sensor, x, y, _ in deployment.sites.rows()}
    boards = {
        sensor: _Board(sites[sensor], contact.tables, model.threshold)
        for sensor, contact in contacts.items()
        if contact.tables and sensor in sites
    }
    # For a sensor that reported in this window, use what was stored with its decision instead.
    for decision in decisions:
        site = decision.x, decision.y
        boards[decision.sensor] = _Board(
            site, decision.tables, _threshold_built_for(decision, versions)
        )
    sensors = sorted(boards)
    # A model with no history knows nothing of a visit's error, and takes it for its window's mean.
    means = store.rounds.without_visits(references) if model.history else references
    channels = _cached_channels(
        model,
        records=frozenset(versions.tables.values()),
        boards=tuple(boards[sensor] for sensor in sensors),
        reference_sites=tuple((reference.x, reference.y) for reference in means),
    )
    fusion = _cached_fusion(channels, read_rounds(store, schedule, model, window))
    bits = {decision.sensor: decision.bit for decision in decisions}
    observations = Observations.of(
        channels,
        [bits.get(sensor, np.nan) for sensor in sensors],
        [reference.value for reference in means],
        window=window,
    )

    # A sensor that was added after the window ended was not silent in it.
    added_at = store.metadata.sensors_added_later()  # Unix times, by sensor
    window_end = schedule.window_start(window + 1)
    silent = {
        sensor: site
        for sensor, site in sites.items()
        if sensor not in bits and added_at.get(sensor, 0) < window_end
    }
    fleet_size = len(bits) + len(silent)
    # A list with one entry, for this window. It can be empty only if the store has just changed.
    completeness = completeness_of(store, schedule, fleet_size, limit=1, before=window + 1)
    return FusedWindow(
        config=deployment.config,
        geography=deployment.geography,
        window=window,
        model=model,
        decisions=decisions,
        references=references,
        silent=silent,
        fusion=fusion,
        observations=observations,
        expected=max(completeness[0].expected if completeness else 0, len(bits)),
        filling=completeness[0].filling if completeness else False,
    )


def _threshold_built_for(decision: Decision, versions: ModelVersions) -> float:
    """Return the field's threshold that a decision's tables were built for.

    If the decision does not record that threshold, return the threshold of the model that the
    decision was stored under.
    """
    if decision.threshold is None:
        return versions.models[decision.model].threshold
    return decision.threshold


def _model_for(
    decisions: list[Decision], versions: ModelVersions, current: FieldModel
) -> FieldModel:
    """Return the model with which to map a window's decisions.

    An old window should keep its meaning after the field's threshold is edited. So the result is an
    old model if both of these hold, and otherwise the `current` model:

        - At most half of the window's bits come from tables built for the current threshold.
        - The window's first decision was stored under an old threshold.

    Several models may have had that old threshold. The result is the one that most of the window's
    decisions were stored under.
    """
    count_built_for_current = sum(
        _threshold_built_for(decision, versions) == current.threshold for decision in decisions
    )
    if not decisions or 2 * count_built_for_current > len(decisions):
        return current

    def threshold_stored_under(decision: Decision) -> float:
        return versions.models[decision.model].threshold

    def arrival_order(decision: Decision) -> tuple[int, bool]:
        # `received` has whole seconds, so ties are common. In a tie, a decision that came after an
        # edit of the threshold sorts later.
        is_after_edit = threshold_stored_under(decision) != _threshold_built_for(decision, versions)
        return decision.received, is_after_edit

    first_threshold = threshold_stored_under(min(decisions, key=arrival_order))
    if first_threshold == current.threshold:
        return current
    model_ids = [
        decision.model
        for decision in decisions
        if threshold_stored_under(decision) == first_threshold
    ]
    return versions.models[statistics.mode(model_ids)]


@lru_cache(maxsize=2)
def _cached_channels(
    model: FieldModel,
    records: frozenset[TablesRecord],
    boards: tuple[_Board, ...],
    reference_sites: tuple[Point, ...],
) -> Channels:
    """Return the channels of these boards and references.

    `records` say what the bits of each set of tables mean. The result is cached, since most windows
    have the same arguments as the window before.
    """
    channels = channels_of(
        model,
        {record.tables: record for record in records},  # by tables id
        [board.tables_id for board in boards],
        np.array([board.site for board in boards]).reshape(-1, 2),
        [board.threshold for board in boards],
    )
    return channels.with_references(reference_sites)


@lru_cache(maxsize=2)
def _cached_fusion(channels: Channels, rounds: WindowRounds) -> Fusion:
    """Return the fusion of these channels and rounds. It is cached until either changes."""
    return Fusion(channels, rounds=rounds.joined())


@lru_cache(maxsize=2)
def _cached_predictor(fusion: Fusion, grid: Grid) -> Predictor:
    """Return the fusion's predictor on a grid. It is cached, as it holds the offline phase."""
    return fusion.at(grid.points().reshape(grid.ny, grid.nx, 2))
