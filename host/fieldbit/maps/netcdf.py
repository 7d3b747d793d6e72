"""Many windows in one NetCDF file with CF attributes, written one at a time to spare memory."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pyproj

from fieldbit.maps.frequency import Frequency
from fieldbit.maps.fuse import FieldMap
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.config.schema import Config

_EPOCH = "seconds since 1970-01-01 00:00:00 +00:00"
_OF_A_WINDOW = {"window": "i8", "reporting": "i4", "threshold": "f8"}


def write_netcdf(path: Path, maps: Iterable[FieldMap], frequency: Frequency) -> None:
    """Adds each map to `frequency`, which goes into the file too."""
    try:
        import netCDF4
    except ImportError:
        raise UserError("NetCDF needs the `netcdf` extra: pip install netCDF4.") from None

    config, outside = frequency.deployment.config, ~frequency.inside
    with netCDF4.Dataset(path, "w") as file:
        file.setncatts({"Conventions": "CF-1.8", "title": config.name, "source": "Fieldbit"})
        plane, placing = _add_plane(file, config)
        _add_time(file)
        layers = _layers(config)
        for name, (kind, attributes) in layers.items():
            _add(file, name, kind, ("time", *plane), attributes | placing)
        for index, field_map in enumerate(maps):
            source, estimate = field_map.source, field_map.estimate
            bounds = [config.window.begins(source.window + step) for step in (0, 1)]
            file["time"][index], file["time_bounds"][index] = bounds[0], bounds
            facts = source.window, estimate.reporting, source.model.threshold
            for name, value in zip(_OF_A_WINDOW, facts, strict=True):
                file[name][index] = value
            for name, (kind, _) in layers.items():
                file[name][index] = np.ma.array(getattr(estimate, name), kind, mask=outside)
            frequency.add(field_map)
        for name, values in frequency.layers().items() if frequency.windows else ():
            _add(file, name, "f4", plane, placing)[:] = np.ma.array(values, "f4", mask=outside)


def _layers(config: Config) -> dict[str, tuple[str, dict[str, Any]]]:
    quantity, shown = config.columns.truth or "the field", config.map
    flags = np.array([0, 1], "i1")
    names = " ".join("_".join(name.split()) for name in shown.states)
    unit = {"units": shown.unit} if shown.unit else {}
    return {
        "probability": ("f4", {"long_name": f"probability of {shown.states[1]}", "units": "1"}),
        "state": ("i1", {"flag_values": flags, "flag_meanings": names}),
        "unknown": ("i1", {"flag_values": flags, "flag_meanings": "informed unknown"}),
        "latent": ("f4", {"long_name": f"estimate of {quantity}"} | unit),
        "risk": ("f4", {"long_name": "expected squared error of the estimate"}),
    }


def _add(file: Any, name: str, kind: str, dimensions: tuple[str, ...], attributes: dict) -> Any:
    missing = np.nan if kind == "f4" else -1
    variable = file.createVariable(name, kind, dimensions, zlib=True, fill_value=missing)
    variable.setncatts(attributes)
    return variable


def _add_time(file: Any) -> None:
    file.createDimension("time", None)
    file.createDimension("bounds", 2)
    time = file.createVariable("time", "f8", ("time",))
    time.setncatts({"standard_name": "time", "axis": "T", "units": _EPOCH, "bounds": "time_bounds"})
    time.setncatts({"calendar": "standard", "long_name": "start of the window"})
    file.createVariable("time_bounds", "f8", ("time", "bounds"))
    for name, kind in _OF_A_WINDOW.items():
        file.createVariable(name, kind, ("time",))


def _add_plane(file: Any, config: Config) -> tuple[tuple[str, str], dict[str, str]]:
    """The dimensions of a layer, and the attributes that give it a place on the earth."""
    field, lonlat = config.field, config.field.coordinates == "lonlat"
    crs = pyproj.CRS("EPSG:4326" if lonlat else field.crs) if field.is_placed else None
    names = ("lon", "lat") if lonlat else ("x", "y")
    described = {one["axis"]: one for one in crs.cs_to_cf()} if crs else {}
    for name, axis, values in zip(names, "XY", field.grid.axes(), strict=True):
        file.createDimension(name, len(values))
        variable = file.createVariable(name, "f8", (name,))
        plain = {"axis": axis, "standard_name": f"projection_{axis.lower()}_coordinate"}
        variable.setncatts(
            described.get(axis, plain) if lonlat else described.get(axis, {}) | plain
        )
        variable[:] = values
    if crs is None:
        return names[::-1], {}
    file.createVariable("crs", "i4").setncatts(crs.to_cf())
    return names[::-1], {"grid_mapping": "crs"}
