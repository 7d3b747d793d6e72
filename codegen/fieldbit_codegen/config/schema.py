"""The whole of `deployment.toml`."""

import hashlib
import json
import math
import re
import sys
from typing import Literal, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.config.findings import Findings
from fieldbit_codegen.config.log_settings import LogSettings
from fieldbit_codegen.config.presentation import Presentation
from fieldbit_codegen.config.profile import Profile
from fieldbit_codegen.config.schedule import DAY, Schedule
from fieldbit_codegen.model.base import Frozen
from fieldbit_codegen.model.field import FieldModel, Grid
from fieldbit_codegen.model.signal import Signal

MAX_CELLS = 16_000_000
_DEVICES = "con|prn|aux|nul|com[1-9]|lpt[1-9]"


class FieldSection(FieldModel):
    """The field's model, with the grid to map it on and, if planar, its place on the earth."""

    grid: Grid
    crs: str | None = None

    @property
    def is_placed(self) -> bool:
        """On the earth."""
        return self.coordinates == "lonlat" or self.crs is not None

    @field_validator("crs")
    @classmethod
    def _known(cls, crs: str | None) -> str | None:
        import pyproj

        try:
            if crs is not None and not pyproj.CRS(crs).is_projected:
                raise ValueError(
                    f'{crs!r} is not projected; for degrees set coordinates = "lonlat"'
                )
        except pyproj.exceptions.CRSError:
            raise ValueError(f'{crs!r} is not a known CRS; write one like "EPSG:3414"') from None
        return crs

    @model_validator(mode="after")
    def _mappable(self) -> Self:
        grid = self.grid
        if grid.nx * grid.ny > MAX_CELLS:
            raise ValueError(f"the grid has more than {MAX_CELLS:,} cells; lower nx or ny")
        if self.coordinates == "planar":
            return self
        if self.crs:
            raise ValueError("crs is for planar coordinates, and lonlat is WGS 84; remove it")
        if max(map(abs, grid.y)) > 90:
            raise ValueError(
                "grid.y is latitude and must lie within ±90; are longitude (x) and latitude (y) "
                "swapped?"
            )
        if grid.x[0] < -180 or grid.x[1] > 360 or grid.x[1] - grid.x[0] > 360:
            raise ValueError(
                'grid.x is longitude, in degrees; for metres set coordinates = "planar"'
            )
        return self


class Columns(Frozen):
    """What the readings and the field are, for labels and checks. It changes no result."""

    value: str | None = None
    truth: str | None = None


class Config(Frozen):
    format: Literal[1, 2]
    name: str = Field(min_length=1)
    columns: Columns = Columns()
    reading: LogSettings = LogSettings()
    map: Presentation = Presentation()
    field: FieldSection
    window: Schedule
    signal: Signal | None = None
    profiles: dict[str, Profile] = Field(min_length=1)
    findings: Findings | None = Field(None, repr=False)  # the TOML names its file

    @field_validator("field")
    @classmethod
    def _placed_for_tiles(cls, field: FieldSection, given: ValidationInfo) -> FieldSection:
        if "map" in given.data and given.data["map"].tiles and not field.is_placed:
            raise ValueError("map.tiles needs a place on the earth; set crs, or remove the tiles")
        return field

    @field_validator("profiles")
    @classmethod
    def _usable_as_folders(cls, profiles: dict[str, Profile]) -> dict[str, Profile]:
        for name in profiles:
            if not re.fullmatch(r"\w[\w -]{0,63}(?<! )", name):
                raise ValueError(
                    f"the name {name!r} becomes a folder's; use letters, digits, spaces, _ and -"
                )
            if sys.platform == "win32" and re.fullmatch(_DEVICES, name, re.IGNORECASE):
                raise ValueError(f"Windows allows no folder named {name!r}; rename the profile")
        if len({name.casefold() for name in profiles}) < len(profiles):
            raise ValueError("two names differ only in letter case; rename one")
        return profiles

    @property
    def signal_model(self) -> Signal:
        """For the tests that are made from one, which all but the learned test are."""
        if self.signal is None:
            raise UserError(
                "deployment.toml has no [signal] model yet, which only the learned test can do "
                "without. Estimate one from your logs with `fieldbit fit`, or copy one from "
                "`fieldbit init DIR --example synthetic`."
            )
        return self.signal

    def sampling_id(self, profile: str) -> str:
        """Identifies which moments of a window a profile's readings stand for."""
        own = self.profiles[profile]
        shares = own.slot_shares()
        start, *rest = self.window.key
        moments = None if shares is None else shares.round(6).tolist()
        return digest(own.kind, own.samples, moments, start % math.gcd(rest[0], DAY), rest)

    def state_text(self, threshold: float) -> str:
        """What state 1 means."""
        return f"{self.columns.truth or 'the field'} ≥ {threshold:g} {self.map.unit}".strip()

    def definition(self, threshold: float) -> str:
        name = self.map.states[1]
        return f"{name[0].upper()}{name[1:]} is {self.state_text(threshold)}"

    def fingerprint(self, profile: str) -> str:
        """Identifies all that a profile's measured error rates depend on.

        Defaults are left out, so that a later release can add a key without changing it.
        """
        return digest(
            self.signal and self.signal.model_dump(exclude_defaults=True),
            self.profiles[profile].model_dump(exclude={"measured"}, exclude_defaults=True),
            self.window.key[1:],
            self.field.threshold,
        )


def digest(*parts: object) -> str:
    """A hash of JSON values, in which 1 and 1.0 are the same number."""
    canonical = json.loads(json.dumps(parts), parse_int=float)
    return hashlib.sha256(json.dumps(canonical, sort_keys=True).encode()).hexdigest()[:16]
