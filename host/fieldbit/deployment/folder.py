"""A deployment's folder: its model and its sensors, checked against each other."""

import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fieldbit.deployment.geography import Geography, read_geography
from fieldbit.deployment.sites.read import read_sites
from fieldbit.deployment.sites.table import SENSORS_FILE, Sites, far_from, refuse_swapped
from fieldbit.deployment.surfaces import read_mean
from fieldbit_codegen.common.errors import Notice
from fieldbit_codegen.config.load import read_config
from fieldbit_codegen.config.schema import Config
from fieldbit_codegen.model.means import MeanFile

_NO_GEOGRAPHY = Geography()


@dataclass(frozen=True, eq=False)
class Deployment:
    folder: Path
    config: Config
    sites: Sites
    geography: Geography = _NO_GEOGRAPHY
    named_files: tuple[Path, ...] = ()  # that deployment.toml names


def load(folder: Path) -> Deployment:
    config = read_config(folder)
    path = folder / SENSORS_FILE
    sites = read_sites(path, config.field.coordinates, profiles=list(config.profiles))
    _check_near_grid(config, sites, path)
    geography, named = _NO_GEOGRAPHY, []
    if config.map.geography:
        named.append(folder / config.map.geography)
        geography = read_geography(named[-1], config.map.name_property, config.field)
    if isinstance(config.field.mean, MeanFile):
        named.append(folder / config.field.mean.file)
        config = _with_mean(folder, config, config.field.mean)
    return Deployment(folder, config, sites, geography, tuple(named))


def _with_mean(folder: Path, config: Config, named: MeanFile) -> Config:
    field = config.field
    surface = read_mean(folder, named, field.coordinates, field.crs, field.grid)
    if config.findings and config.findings.field.mean != surface:
        message = (
            f"{folder / named.file} is not the mean that `fit` saw, so the sites' departures are "
            "from another; check its unit, and run `fieldbit fit` again."
        )
        warnings.warn(message, Notice, 1)
    return config.model_copy(update={"field": field.model_copy(update={"mean": surface})})


def _check_near_grid(config: Config, sites: Sites, path: Path) -> None:
    grid = config.field.grid
    centre, half = np.mean([grid.x, grid.y], axis=1), np.ptp([grid.x, grid.y], axis=1) / 2
    far = far_from(sites, centre, half)
    if config.field.coordinates == "lonlat":
        refuse_swapped(sites, path, centre, half)
    if far.any():
        names = ", ".join(repr(sites.ids[i]) for i in np.flatnonzero(far)[:5])
        warnings.warn(f"{path}: far from field.grid, and so on no map: {names}.", Notice, 1)
