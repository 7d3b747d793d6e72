"""Writes many windows' maps to one NetCDF file, by the Climate and Forecast (CF) conventions.

A *layer* is a variable with a value for each cell. `file` is an open `netCDF4.Dataset`. In a type
such as "f4" or "i1", the letter means float or integer, and the digit is the size in bytes.
"""

from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyproj

from fieldbit.maps.frequency import Frequency
from fieldbit.maps.fuse import FieldMap
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.config.schema import Config

_TIME_UNITS = "seconds since 1970-01-01 00:00:00 +00:00"


class _Layer(NamedTuple):
    """Describes a variable that has a value for each window and cell."""

    dtype: str
    attributes: dict[str, Any]


def write_netcdf(path: Path, maps: Iterable[FieldMap], frequency: Frequency) -> None:
    """Write the maps to a file, one at a time to spare memory.

    `frequency` starts empty, and each map is added to it. It then tells how often each cell was in
    state 1, and those layers are written last. Raise UserError if netCDF4 is not installed.
    """
    try:
        import netCDF4
    except ImportError:
        raise UserError("NetCDF needs the `netcdf` extra: pip install netCDF4.") from None

    config = frequency.deployment.config
    outside = ~frequency.inside  # a mask of the cells beyond the map's outline
    layers = _describe_layers(config)
    with netCDF4.Dataset(path, "w") as file:
        file.setncatts({"Conventions": "CF-1.8", "title": config.name, "source": "Fieldbit"})
        dimensions, grid_mapping = _add_spatial_axes(file, config)
        _add_time_axis(file)
        for name, layer in layers.items():
            attributes = layer.attributes | grid_mapping
            _add_layer(file, name, layer.dtype, ("time", *dimensions), attributes)
        for index, field_map in enumerate(maps):
            _write_window_facts(file, index, field_map)
            for name, layer in layers.items():
                values = getattr(field_map.estimate, name)
                file[name][index] = np.ma.array(values, layer.dtype, mask=outside)
            frequency.add(field_map)
        if frequency.windows:
            for name, values in frequency.layers().items():
                variable = _add_layer(file, name, "f4", dimensions, grid_mapping)
                variable[:] = np.ma.array(values, "f4", mask=outside)


def _describe_layers(config: Config) -> dict[str, _Layer]:
    """Return the type and the CF attributes of each layer of a window's map, by name."""
    quantity = config.columns.truth or "the field"
    states = config.map.states  # the names of states 0 and 1
    flags = np.array([0, 1], "i1")
    # Spaces separate the meanings of CF flags, so a name's own spaces become underscores.
    state_meanings = " ".join("_".join(name.split()) for name in states)
    units = {"units": config.map.unit} if config.map.unit else {}
    return {
        "probability": _Layer("f4", {"long_name": f"probability of {states[1]}", "units": "1"}),
        "state": _Layer("i1", {"flag_values": flags, "flag_meanings": state_meanings}),
        "unknown": _Layer("i1", {"flag_values": flags, "flag_meanings": "informed unknown"}),
        "latent": _Layer("f4", {"long_name": f"estimate of {quantity}"} | units),
        "risk": _Layer("f4", {"long_name": "expected squared error of the estimate"}),
    }


def _add_layer(
    file: Any, name: str, dtype: str, dimensions: tuple[str, ...], attributes: dict[str, Any]
) -> Any:
    """Create and return a compressed variable. A missing value is NaN, or -1 in integers."""
    fill_value = np.nan if dtype == "f4" else -1
    variable = file.createVariable(name, dtype, dimensions, zlib=True, fill_value=fill_value)
    variable.setncatts(attributes)
    return variable


def _add_time_axis(file: Any) -> None:
    """Create the unlimited time axis, and the variables that have one value for each window."""
    file.createDimension("time", size=None)
    file.createDimension("bounds", size=2)  # a window's start and end
    time = file.createVariable("time", "f8", ("time",))
    time.setncatts(
        {"standard_name": "time", "axis": "T", "units": _TIME_UNITS, "bounds": "time_bounds"}
    )
    time.setncatts({"calendar": "standard", "long_name": "start of the window"})
    file.createVariable("time_bounds", "f8", ("time", "bounds"))
    file.createVariable("window", "i8", ("time",))
    file.createVariable("reporting", "i4", ("time",))
    file.createVariable("threshold", "f8", ("time",))


def _write_window_facts(file: Any, index: int, field_map: FieldMap) -> None:
    """Write a window's times, number, count of bits and threshold at `index` on the time axis."""
    source = field_map.source
    begins = source.config.window.window_start(source.window)
    ends = source.config.window.window_start(source.window + 1)
    file["time"][index] = begins
    file["time_bounds"][index] = [begins, ends]
    file["window"][index] = source.window
    file["reporting"][index] = field_map.estimate.reporting
    file["threshold"][index] = source.model.threshold


def _add_spatial_axes(file: Any, config: Config) -> tuple[tuple[str, str], dict[str, str]]:
    """Create the x and y axes, and the coordinate reference system (CRS) if there is one.

    Return a layer's dimensions, y first, and the attributes that tie a layer to the CRS.
    """
    field = config.field
    is_lonlat = field.coordinates == "lonlat"
    # A field is placed if its coordinates have a known place on the earth.
    crs = pyproj.CRS("EPSG:4326" if is_lonlat else field.crs) if field.is_placed else None
    # The CF attributes that the CRS gives each axis, under the keys "X" and "Y".
    crs_axes = {attributes["axis"]: attributes for attributes in crs.cs_to_cf()} if crs else {}
    x_name, y_name = ("lon", "lat") if is_lonlat else ("x", "y")
    for name, axis, values in zip((x_name, y_name), "XY", field.grid.axes(), strict=True):
        file.createDimension(name, len(values))
        variable = file.createVariable(name, "f8", (name,))
        planar_attributes = {"axis": axis, "standard_name": f"projection_{axis.lower()}_coordinate"}
        # Longitude and latitude take all their attributes from the CRS. A planar axis takes some,
        # such as its units, but always has a standard name like "projection_x_coordinate".
        if is_lonlat:
            variable.setncatts(crs_axes.get(axis, planar_attributes))
        else:
            variable.setncatts(crs_axes.get(axis, {}) | planar_attributes)
        variable[:] = values
    if crs is None:
        return (y_name, x_name), {}
    file.createVariable("crs", "i4").setncatts(crs.to_cf())
    return (y_name, x_name), {"grid_mapping": "crs"}
