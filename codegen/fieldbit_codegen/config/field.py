"""The `[field]` section: what is mapped and where, and the field's model once there is one."""

from typing import Literal, Self

from pydantic import field_validator, model_validator

from fieldbit_codegen.model.base import Frozen, Number
from fieldbit_codegen.model.field import FieldModel, Grid, Mean

MAX_CELLS = 16_000_000
Coordinates = Literal["planar", "lonlat"]


class FieldSettings(Frozen):
    """The keys of `[field]` that the user chooses. `fit` fills in any that are None.

    `crs` says where planar coordinates lie on the earth.
    """

    mean: Mean = 0.0
    threshold: Number | None = None
    coordinates: Coordinates | None = None
    grid: Grid | None = None
    crs: str | None = None

    @property
    def is_placed(self) -> bool:
        """Whether the coordinates have a known place on the earth."""
        return self.coordinates == "lonlat" or self.crs is not None

    @field_validator("crs")
    @classmethod
    def _check_crs_is_projected(cls, crs: str | None) -> str | None:
        """Raise ValueError unless `crs` is None, or names a projected coordinate system."""
        if crs is None:
            return None
        import pyproj

        try:
            is_projected = pyproj.CRS(crs).is_projected
        except pyproj.exceptions.CRSError:
            raise ValueError(f'{crs!r} is not a known CRS; write one like "EPSG:3414"') from None
        if not is_projected:
            raise ValueError(f'{crs!r} is not projected; for degrees set coordinates = "lonlat"')
        return crs

    @model_validator(mode="after")
    def _check_grid_suits_coordinates(self) -> Self:
        """Raise ValueError if the grid is too large, or lonlat conflicts with `crs` or the grid."""
        if self.grid and self.grid.nx * self.grid.ny > MAX_CELLS:
            raise ValueError(f"the grid has more than {MAX_CELLS:,} cells; lower nx or ny")
        if self.coordinates == "lonlat":
            if self.crs:
                raise ValueError("crs is for planar coordinates, and lonlat is WGS 84; remove it")
            if self.grid:
                _check_degrees(self.grid)
        return self


class FieldLayout(FieldSettings):
    """The user's keys of `[field]`, once the coordinates and the grid are settled."""

    coordinates: Coordinates
    grid: Grid


# Keep this order of the base classes. It makes the keys come in the same order as in FieldModel,
# and a model's id depends on that order.
class FieldSection(FieldLayout, FieldModel):
    """The whole of `[field]`: the field's model, with the grid to map it on."""

    threshold: Number = 0.0
    coordinates: Coordinates = "planar"
    grid: Grid


def _check_degrees(grid: Grid) -> None:
    """Raise ValueError unless the grid's x can be longitudes and its y latitudes."""
    if max(map(abs, grid.y)) > 90:
        raise ValueError(
            "grid.y is latitude and must lie within ±90; are longitude (x) and latitude (y) "
            "swapped?"
        )
    west, east = grid.x
    if west < -180 or east > 360 or east - west > 360:
        raise ValueError('grid.x is longitude, in degrees; for metres set coordinates = "planar"')
