"""`fieldbit place`: suggests where the next sensors should go."""

import itertools
from dataclasses import dataclass

import numpy as np

from fieldbit.deployment.folder import Deployment
from fieldbit.deployment.sensor_tables import SensorTables
from fieldbit.deployment.sites.table import COLUMNS, Sites
from fieldbit.fusion.channels import Channels
from fieldbit.fusion.placement import choose_sites
from fieldbit.fusion.sblue import risks
from fieldbit.planning.simulated_fields import coarsen_grid, is_unmonitored
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.field import FieldModel, Grid
from fieldbit_codegen.output.manifest import Manifest

_MAX_SENSORS = 6000
_MAX_CANDIDATES = 20_000
_GRID_CANDIDATES = 10_000  # a grid with more cells is thinned to about this many, or fewer


@dataclass(frozen=True, eq=False)
class Plan:
    """The suggested sites, the most useful first.

    `risk_before` and `risk_after` hold the risk in each cell of `grid`, without and with the new
    sensors.
    """

    sites: Sites
    grid: Grid
    risk_before: Array
    risk_after: Array

    def summary(self) -> dict[str, object]:
        """Return the mean risks and the sites, as `--json` prints them."""
        return {
            "risk_before": float(self.risk_before.mean()),
            "risk_after": float(self.risk_after.mean()),
            "sites": [dict(zip(COLUMNS, row, strict=True)) for row in self.sites.rows()],
        }


def plan_sites(
    deployment: Deployment,
    manifest: Manifest,
    count: int,
    offered: Sites | None,
    profile: str | None,
) -> Plan:
    """Choose `count` sites for new sensors, each to lower the map's mean risk the most.

    The candidates are the `offered` sites, or by default the grid's cells. A candidate is "free" if
    it has no sensor yet. The new sensors get `profile`, or by default the profile with the fewest
    errors. Raise UserError if the profile is unknown, if there are too few free candidates, or if
    the problem is too large.
    """
    field, sites = deployment.config.field, deployment.sites
    profile = _profile_to_add(manifest, profile)
    candidates = offered or _grid_candidates(field.grid)
    _check_size(sites, candidates)
    free = _free_candidates(field, sites, candidates, needed=count)

    grid = coarsen_grid(field.grid)
    sensor_tables = SensorTables(deployment, manifest)
    fleet_channels = sensor_tables.channels()  # of the sensors that exist already
    free_channels = sensor_tables.channels_at(profile, candidates.xy[free])
    # `free` holds indices into `candidates`, and `chosen` holds indices into `free`.
    chosen = np.array(choose_sites(fleet_channels, free_channels, grid.points(), count))

    chosen_ids = [candidates.ids[index] for index in free[chosen]]
    # A cell of the grid has an empty id, and gets one like "new1".
    new_ids = _fill_empty_ids(chosen_ids, taken={*sites.ids, *candidates.ids})
    new_sites = Sites(ids=new_ids, xy=free_channels.sites[chosen], profiles=(profile,) * count)
    before, after = _risk_before_and_after(fleet_channels, free_channels[chosen], grid)
    return Plan(new_sites, grid, before, after)


def _profile_to_add(manifest: Manifest, requested: str | None) -> str:
    """Return the requested profile, or by default the one with the largest p11 − p01.

    That difference is largest for the profile with the fewest errors. Raise UserError if the
    requested profile is unknown.
    """
    profiles = manifest.profiles
    if not requested:
        return max(profiles, key=lambda name: profiles[name].p11 - profiles[name].p01)
    if requested not in profiles:
        raise UserError(f"--profile {requested} is unknown; use one of {', '.join(profiles)}.")
    return requested


def _grid_candidates(grid: Grid) -> Sites:
    """Return the grid's cells as sites with empty ids.

    If the grid has too many cells, only every `stride`-th row and column is kept.
    """
    stride = int(np.ceil((grid.nx * grid.ny / _GRID_CANDIDATES) ** 0.5))
    x, y = grid.axes()
    xy = np.stack(np.meshgrid(x[::stride], y[::stride]), axis=-1).reshape(-1, 2)
    return Sites(ids=("",) * len(xy), xy=xy, profiles=())


def _check_size(sites: Sites, candidates: Sites) -> None:
    """Raise UserError if there are too many sensors or too many candidates."""
    if len(sites.ids) > _MAX_SENSORS or len(candidates.ids) > _MAX_CANDIDATES:
        raise UserError(
            f"place takes up to {_MAX_SENSORS:,} sensors and {_MAX_CANDIDATES:,} candidates; "
            "run it on a copy of the deployment that covers one region."
        )


def _free_candidates(field: FieldModel, sites: Sites, candidates: Sites, needed: int) -> np.ndarray:
    """Return the indices of the free candidates. Raise UserError if fewer than `needed` are free.

    A candidate is free if no sensor stands there, and no sensor has the candidate's id.
    """
    has_taken_id = np.isin(candidates.ids, sites.ids)
    is_free = is_unmonitored(field, sites, candidates.xy) & ~has_taken_id
    if needed > is_free.sum():
        raise UserError(
            f"--add {needed} is more than the {is_free.sum()} candidates that have no sensor yet."
        )
    return np.flatnonzero(is_free)


def _fill_empty_ids(ids: list[str], taken: set[str]) -> tuple[str, ...]:
    """Replace each empty id by a name like "new1" that is not in `taken`.

    For example, ["", "barn", ""] with "new1" taken gives ("new2", "barn", "new3").
    """
    names = (f"new{number}" for number in itertools.count(1))
    unused_names = (name for name in names if name not in taken)
    return tuple(sensor_id or next(unused_names) for sensor_id in ids)


def _risk_before_and_after(fleet: Channels, added: Channels, grid: Grid) -> tuple[Array, Array]:
    """Return each cell's risk with the present `fleet` alone, and with the `added` sensors too."""
    channels = Channels.join([fleet, added])
    # Each mask marks the channels that send a bit. `risks` returns a row for each mask.
    fleet_mask = np.arange(len(channels)) < len(fleet)
    full_mask = np.ones(len(channels), bool)
    before, after = risks(channels, np.array([fleet_mask, full_mask]), grid.points())
    return before, after
