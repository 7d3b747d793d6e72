"""`fieldbit place`: where the next sensors should go."""

from dataclasses import dataclass
from itertools import count as counting
from typing import Any

import numpy as np

from fieldbit.deployment.folder import Deployment
from fieldbit.deployment.rates import sensor_rates
from fieldbit.deployment.sites import Sites
from fieldbit.fusion.moments import Channels
from fieldbit.fusion.placement import choose_sites
from fieldbit.fusion.sblue import SBlue
from fieldbit.planning.simulated_fields import coarsened, without_sensor
from fieldbit_codegen.errors import UserError
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.field import Grid
from fieldbit_codegen.output.manifest import Manifest

MOST_SENSORS, MOST_CANDIDATES = 6000, 10_000


@dataclass(frozen=True, eq=False)
class Plan:
    """The new sites, the most useful first, and each cell's risk without and with them."""

    sites: Sites
    grid: Grid
    before: Array
    after: Array


def plan_sites(
    deployment: Deployment,
    manifest: Manifest,
    count: int,
    offered: Sites | None,
    profile: str | None,
) -> Plan:
    field, sites, built = deployment.config.field, deployment.sites, manifest.profiles
    profile = profile or max(built, key=lambda name: built[name].p11 - built[name].p01)
    if profile not in built:
        raise UserError(f"--profile {profile} is unknown; use one of {', '.join(built)}.")
    if offered is None:
        # Every few cells of a fine grid, so that a suggestion is still one of its cells.
        step = int(np.ceil((field.grid.nx * field.grid.ny / MOST_CANDIDATES) ** 0.5))
        xy = np.stack(np.meshgrid(*(axis[::step] for axis in field.grid.axes())), -1).reshape(-1, 2)
        offered = Sites(("",) * len(xy), xy, ())
    if len(sites.ids) > MOST_SENSORS or len(offered.ids) > 2 * MOST_CANDIDATES:
        raise UserError(
            f"place takes up to {MOST_SENSORS:,} sensors and {2 * MOST_CANDIDATES:,} candidates; "
            "run it on a copy of the deployment that covers one region."
        )
    free = np.flatnonzero(
        without_sensor(field, sites, offered.xy) & ~np.isin(offered.ids, sites.ids)
    )
    if count > len(free):
        raise UserError(
            f"--add {count} is more than the {len(free)} candidates that have no sensor yet."
        )

    grid = coarsened(field.grid)
    p01, p11 = sensor_rates(sites, manifest)
    candidates = Channels(
        field,
        offered.xy[free],
        *(np.full(len(free), p) for p in (built[profile].p01, built[profile].p11)),
    )
    chosen = np.array(
        choose_sites(Channels(field, sites.xy, p01, p11), candidates, grid.points(), count)
    )
    taken = {*sites.ids, *offered.ids}
    unused = (name for number in counting(1) if (name := f"new{number}") not in taken)
    new = Sites(
        tuple(offered.ids[i] or next(unused) for i in free[chosen]),
        candidates.sites[chosen],
        (profile,) * count,
    )

    xy, added = np.r_[sites.xy, new.xy], candidates[chosen]
    predictor = SBlue(field, xy, np.r_[p01, added.p01], np.r_[p11, added.p11], "exact").at(
        grid.points()
    )
    before = predictor.estimate(np.r_[np.zeros(len(p01)), np.full(count, np.nan)]).risk
    return Plan(new, grid, before, predictor.estimate(np.zeros(len(xy))).risk)


def draw_plan(deployment: Deployment, plan: Plan) -> Any:
    from fieldbit.maps import drawing

    field, old = deployment.config.field, deployment.sites.xy
    figure, axes = drawing.map_panels(2, plan.grid, field.coordinates)
    for panel, title, risk in zip(
        axes, ("Before", "After"), (plan.before, plan.after), strict=True
    ):
        heading = f"{title}: mean risk {risk.mean():.4g}"
        drawing.draw_layer(
            panel, plan.grid, field.coordinates, risk, heading, drawing.RISK, field.variance
        )
        panel.scatter(
            *old.T,
            np.clip(3500 / len(old), 1, 30),
            "white",
            edgecolors="black",
            lw=0.5,
            label="sensor",
        )
        panel.scatter(
            *plan.sites.xy.T,
            90,
            drawing.ORANGE,
            marker="*",
            edgecolors="white",
            lw=0.5,
            label="suggested",
        )
    drawing.add_heading(figure, f"{deployment.config.name}: {len(plan.sites.ids)} more sensors")
    return figure
