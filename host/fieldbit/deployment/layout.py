"""Settles the sensors' profiles, the coordinates and the grid of a deployment with no model."""

from pathlib import Path

import numpy as np

from fieldbit.deployment.sites.read import detect_coordinates, read_sites
from fieldbit.deployment.sites.table import SENSORS_FILE, Sites
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.config.field import FieldLayout
from fieldbit_codegen.config.schema import Config
from fieldbit_codegen.config.toml import FILE_NAME, validate
from fieldbit_codegen.model.field import Grid

_DEFAULT_GRID_SIDE = 50  # cells, if the area is square


def read_layout(
    folder: Path, config: Config, default_profile: str = "point"
) -> tuple[Sites, FieldLayout]:
    """Return the sensors, and `[field]` with coordinates and a grid that suit them if it has none.

    If no sensor names a profile, they all get `default_profile`.
    """
    field, sensors_path = config.field_settings, folder / SENSORS_FILE
    coordinates = field.coordinates or detect_coordinates(sensors_path)
    # If the config names no profile, None lets the sensors name any profile.
    sites = read_sites(sensors_path, coordinates, list(config.profile_settings) or None)
    sites = _with_profiles(sites, default_profile, sensors_path)
    grid = field.grid or _default_grid(sites.xy, coordinates)
    keys = dict(field) | {"coordinates": coordinates, "grid": grid}
    return sites, validate(FieldLayout, keys, folder / FILE_NAME, section=("field",))


def _with_profiles(sites: Sites, default: str, path: Path) -> Sites:
    """Return the sites with one spelling for each profile's name.

    For example, "Mast" and a later "mast" both become "Mast". If no site has a profile, they all
    get `default`. `path` is only named in errors.
    """
    # Later entries overwrite earlier ones, so reversing keeps the first spelling. A site without a
    # profile has the name "".
    spellings = {name.casefold(): name for name in reversed(sites.profiles)}
    if "" in spellings and len(spellings) > 1:
        raise UserError(f"{path}: some sensors have no profile; give each one.")
    profiles = tuple(spellings[name.casefold()] or default for name in sites.profiles)
    return Sites(sites.ids, sites.xy, profiles)


def _default_grid(xy: np.ndarray, coordinates: str) -> Grid:
    """Return a grid of about 2,500 nearly square cells that covers the (n, 2) sites."""
    low, high = xy.min(axis=0), xy.max(axis=0)
    extent = high - low
    side_for_one_site = 0.02 if coordinates == "lonlat" else 2.0
    longest_side = extent.max() or side_for_one_site
    # The margin in x and in y. It is 1% of the longest side, since far from the sites the map is
    # only the prior. A short side gets more, so that it is at least a quarter of the longest side.
    margin = np.maximum(longest_side / 100, (longest_side / 4 - extent) / 2)
    decimals = 1 - int(np.floor(np.log10(margin.min())))  # two significant digits of the margin
    x_range, y_range = np.round([low - margin, high + margin], decimals).T
    height_per_width = np.ptp(y_range) / np.ptp(x_range)
    if coordinates == "lonlat":
        # A degree of longitude is shorter than a degree of latitude, by the latitude's cosine.
        height_per_width = height_per_width / np.cos(np.radians(y_range.mean()))
        x_range, y_range = x_range.clip(-180, 360), y_range.clip(-90, 90)
    nx = max(round(_DEFAULT_GRID_SIDE * height_per_width**-0.5), 2)
    ny = max(round(_DEFAULT_GRID_SIDE * height_per_width**0.5), 2)
    return Grid(x=tuple(x_range.tolist()), y=tuple(y_range.tolist()), nx=nx, ny=ny)
