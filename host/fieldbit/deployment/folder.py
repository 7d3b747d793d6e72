"""A deployment's folder: its settings, any model, and its sensors, checked against each other."""

import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from pydantic import ValidationError

from fieldbit.deployment.geography import Geography, read_geography
from fieldbit.deployment.layout import read_layout
from fieldbit.deployment.sites.read import read_sites
from fieldbit.deployment.sites.table import SENSORS_FILE, Sites, check_not_swapped, far_from
from fieldbit.deployment.surfaces import read_mean
from fieldbit_codegen.build import build, ensure_built
from fieldbit_codegen.common.errors import Notice, UserError
from fieldbit_codegen.common.progress import ReportProgress
from fieldbit_codegen.config.load import read_config
from fieldbit_codegen.config.profile import ProfileSettings
from fieldbit_codegen.config.schema import Config, NoModel
from fieldbit_codegen.config.toml import FILE_NAME
from fieldbit_codegen.model.means import MeanFile
from fieldbit_codegen.output.manifest import Manifest

_NO_GEOGRAPHY = Geography()
_MAX_NAMED_SENSORS = 5  # in one warning


@dataclass(frozen=True, eq=False)
class Deployment:
    """All that a deployment's folder says: the settings and model, the sensors, the geography."""

    folder: Path
    config: Config
    sites: Sites
    geography: Geography = _NO_GEOGRAPHY
    named_files: tuple[Path, ...] = ()  # the files of `map.geography` and `field.mean`, if any

    def require_model(self) -> None:
        """Raise NoModel, which says how to get one, unless the deployment has a model."""
        if not self.config.has_model:
            raise NoModel(self.folder / FILE_NAME)


def load(folder: Path) -> Deployment:
    """Read a deployment's folder, with or without a model. Raise UserError for any mistake."""
    config = read_config(folder)
    sensors_path = folder / SENSORS_FILE
    if config.has_model:
        sites = read_sites(sensors_path, config.field.coordinates, profiles=list(config.profiles))
    else:
        config, sites = _with_defaults(folder, config)
    _check_near_grid(config, sites, sensors_path)
    geography = _NO_GEOGRAPHY
    named_files = []
    if config.map.geography:
        geography_path = folder / config.map.geography
        named_files.append(geography_path)
        geography = read_geography(geography_path, config.map.name_property, config.layout)
    if config.has_model and isinstance(config.field.mean, MeanFile):
        named_files.append(folder / config.field.mean.file)
        config = _with_mean_surface(folder, config, config.field.mean)
    return Deployment(folder, config, sites, geography, tuple(named_files))


def load_built(
    folder: Path, report: ReportProgress, rebuild: bool = False
) -> tuple[Deployment, Manifest]:
    """Read a deployment, and build any of its tables that are missing or outdated.

    With `rebuild`, all tables are built. The manifest that is returned holds the build's warnings.
    Raise NoModel if the deployment has no model.
    """
    deployment = load(folder)
    deployment.require_model()
    make_tables = build if rebuild else ensure_built
    return deployment, make_tables(folder, deployment.config, report)


def _with_defaults(folder: Path, config: Config) -> tuple[Config, Sites]:
    """Return a config that has no model with its grid and profiles settled, and its sensors."""
    sites, layout = read_layout(folder, config)
    profiles = dict.fromkeys(sites.profiles, ProfileSettings()) | dict(config.profile_settings)
    config = config.model_copy(update={"field_settings": layout, "profile_settings": profiles})
    for name in profiles:
        try:
            config.sampling(name)
        except ValidationError as error:
            cause = error.errors()[0]["msg"].removeprefix("Value error, ")
            raise UserError(f"{folder / FILE_NAME}: profiles.{name}: {cause}.") from None
    return config, sites


def _with_mean_surface(folder: Path, config: Config, mean_file: MeanFile) -> Config:
    """Return the config with `field.mean` read from its file.

    In `config`, `field.mean` only names a file. In the result, it is the surface that the file
    holds: the field's mean at each point. Warn if `fit` used a different mean.
    """
    field = config.field
    surface = read_mean(folder, mean_file, field.coordinates, field.crs, field.grid)
    if config.findings and config.findings.field.mean != surface:
        message = (
            f"{folder / mean_file.file} is not the mean that `fit` saw, so the sites' departures "
            "are from another; check its unit, and run `fieldbit fit` again."
        )
        warnings.warn(message, Notice, 1)
    return config.with_field(mean=surface)


def _check_near_grid(config: Config, sites: Sites, path: Path) -> None:
    """Warn of sites far from the grid. Raise UserError if longitude and latitude look swapped."""
    grid = config.layout.grid
    # `grid.x` and `grid.y` are each (minimum, maximum), so these two arrays are each (x, y).
    centre = np.mean([grid.x, grid.y], axis=1)
    half_size = np.ptp([grid.x, grid.y], axis=1) / 2
    if config.layout.coordinates == "lonlat":
        check_not_swapped(sites, path, centre, half_size)
    far_sensors = np.flatnonzero(far_from(sites, centre, half_size))
    if len(far_sensors):
        names = ", ".join(repr(sites.ids[sensor]) for sensor in far_sensors[:_MAX_NAMED_SENSORS])
        warnings.warn(f"{path}: far from field.grid, and so on no map: {names}.", Notice, 1)
