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

    The candidates are the `offered` sites, or by default the grid's cells. `profile` is that of the
    new sensors, by default the one with the fewest errors. Raise UserError if the profile is
    unknown, if there are too few free candidates, or if the problem is too large.
    """
    field, sites = deployment.config.field, deployment.sites
    profile = _profile_to_add(manifest, profile)
    candidates = offered or _grid_candidates(field.grid)
    _check_size(sites, candidates)
    free = _free_candidates(field, sites, candidates, count)

    grid = coarsen_grid(field.grid)
    tables = SensorTables(deployment, manifest)
    fleet_channels = tables.channels()
    free_channels = tables.channels_at(profile, candidates.xy[free])
    # `free` holds indices into `candidates`, and `chosen` holds indices into `free`.
    chosen = np.array(choose_sites(fleet_channels, free_channels, grid.points(), count))

    chosen_ids = [candidates.ids[index] for index in free[chosen]]
    new_ids = _fill_empty_ids(chosen_ids, taken={*sites.ids, *candidates.ids})
    new_sites = Sites(new_ids, free_channels.sites[chosen], (profile,) * count)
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

    A fine grid is thinned by skipping rows and columns, so a suggestion is still one of its cells.
    """
    step = int(np.ceil((grid.nx * grid.ny / _GRID_CANDIDATES) ** 0.5))
    x, y = grid.axes()
    xy = np.stack(np.meshgrid(x[::step], y[::step]), axis=-1).reshape(-1, 2)
    return Sites(ids=("",) * len(xy), xy=xy, profiles=())


def _check_size(sites: Sites, candidates: Sites) -> None:
    """Raise UserError if there are too many sensors or too many candidates."""
    if len(sites.ids) > _MAX_SENSORS or len(candidates.ids) > _MAX_CANDIDATES:
        raise UserError(
            f"place takes up to {_MAX_SENSORS:,} sensors and {_MAX_CANDIDATES:,} candidates; "
            "run it on a copy of the deployment that covers one region."
        )


def _free_candidates(field: FieldModel, sites: Sites, candidates: Sites, needed: int) -> np.ndarray:
    """Return the indices of the free candidates, where no sensor stands and whose id none has.

    Raise UserError if fewer than `needed` are free.
    """
    is_free = is_unmonitored(field, sites, candidates.xy) & ~np.isin(candidates.ids, sites.ids)
    if needed > is_free.sum():
        raise UserError(
            f"--add {needed} is more than the {is_free.sum()} candidates that have no sensor yet."
        )
    return np.flatnonzero(is_free)


def _fill_empty_ids(ids: list[str], taken: set[str]) -> tuple[str, ...]:
    """Return the ids with new1, new2 and so on for the empty ones, skipping names in `taken`."""
    names = (f"new{number}" for number in itertools.count(1))
    unused_names = (name for name in names if name not in taken)
    return tuple(sensor_id or next(unused_names) for sensor_id in ids)


def _risk_before_and_after(fleet: Channels, added: Channels, grid: Grid) -> tuple[Array, Array]:
    """Return each cell's risk with the present `fleet` alone, and with the `added` sensors too."""
    channels = Channels.join([fleet, added])
    fleet_reports = np.arange(len(channels)) < len(fleet)
    all_report = np.ones(len(channels), bool)
    before, after = risks(channels, np.array([fleet_reports, all_report]), grid.points())
    return before, after
