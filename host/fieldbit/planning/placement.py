"""`fieldbit place`: where the next sensors should go."""

from dataclasses import dataclass
from itertools import count as counting

import numpy as np

from fieldbit.deployment.folder import Deployment
from fieldbit.deployment.sensor_tables import SensorTables
from fieldbit.deployment.sites.table import COLUMNS, Sites
from fieldbit.fusion.channels import Channels
from fieldbit.fusion.placement import choose_sites
from fieldbit.fusion.sblue import risks
from fieldbit.planning.simulated_fields import coarsened, without_sensor
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.field import FieldModel, Grid
from fieldbit_codegen.output.manifest import Manifest

MOST_SENSORS, MOST_CANDIDATES = 6000, 10_000


@dataclass(frozen=True, eq=False)
class Plan:
    """The new sites, the most useful first, and each cell's risk without and with them."""

    sites: Sites
    grid: Grid
    before: Array
    after: Array

    def summary(self) -> dict[str, object]:
        return {
            "risk_before": float(self.before.mean()),
            "risk_after": float(self.after.mean()),
            "sites": [dict(zip(COLUMNS, row, strict=True)) for row in self.sites.rows()],
        }


def plan_sites(
    deployment: Deployment,
    manifest: Manifest,
    count: int,
    offered: Sites | None,
    profile: str | None,
) -> Plan:
    field, sites = deployment.config.field, deployment.sites
    profile = _profile_to_add(manifest, profile)
    offered = offered or _grid_sites(field.grid)
    _check_size(sites, offered)
    free = _free_sites(field, sites, offered, count)

    grid, tables = coarsened(field.grid), SensorTables(deployment, manifest)
    standing, candidates = tables.channels(), tables.channels_at(profile, offered.xy[free])
    chosen = np.array(choose_sites(standing, candidates, grid.points(), count))

    ids = _named([offered.ids[i] for i in free[chosen]], taken={*sites.ids, *offered.ids})
    new = Sites(ids, candidates.sites[chosen], (profile,) * count)
    before, after = _risks(standing, candidates[chosen], grid)
    return Plan(new, grid, before, after)


def _profile_to_add(manifest: Manifest, asked: str | None) -> str:
    built = manifest.profiles
    if not asked:
        return max(built, key=lambda name: built[name].p11 - built[name].p01)
    if asked not in built:
        raise UserError(f"--profile {asked} is unknown; use one of {', '.join(built)}.")
    return asked


def _grid_sites(grid: Grid) -> Sites:
    """Every few cells of a fine grid, so that a suggestion is still one of its cells."""
    step = int(np.ceil((grid.nx * grid.ny / MOST_CANDIDATES) ** 0.5))
    x, y = grid.axes()
    xy = np.stack(np.meshgrid(x[::step], y[::step]), axis=-1).reshape(-1, 2)
    return Sites(("",) * len(xy), xy, ())


def _check_size(sites: Sites, offered: Sites) -> None:
    if len(sites.ids) > MOST_SENSORS or len(offered.ids) > 2 * MOST_CANDIDATES:
        raise UserError(
            f"place takes up to {MOST_SENSORS:,} sensors and {2 * MOST_CANDIDATES:,} candidates; "
            "run it on a copy of the deployment that covers one region."
        )


def _free_sites(field: FieldModel, sites: Sites, offered: Sites, needed: int) -> np.ndarray:
    """The positions of the offered sites that have neither a sensor's place nor its id."""
    free = without_sensor(field, sites, offered.xy) & ~np.isin(offered.ids, sites.ids)
    if needed > free.sum():
        raise UserError(
            f"--add {needed} is more than the {free.sum()} candidates that have no sensor yet."
        )
    return np.flatnonzero(free)


def _named(ids: list[str], taken: set[str]) -> tuple[str, ...]:
    """The ids, with new1, new2 and so on for the empty ones."""
    numbered = (f"new{number}" for number in counting(1))
    unused = (name for name in numbered if name not in taken)
    return tuple(sensor or next(unused) for sensor in ids)


def _risks(standing: Channels, added: Channels, grid: Grid) -> tuple[Array, Array]:
    """Each cell's risk while the added sensors are silent, and once they report."""
    channels = Channels.join([standing, added])
    heard = np.arange(len(channels)) < [[len(standing)], [len(channels)]]
    before, after = risks(channels, heard, grid.points())
    return before, after
