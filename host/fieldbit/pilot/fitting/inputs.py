"""What `fit` takes from the deployment as it stands, and what it must work out for itself."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import ConfigDict, Field

from fieldbit.deployment.sites.read import coordinates_of, read_sites
from fieldbit.deployment.sites.table import SENSORS_FILE, Sites
from fieldbit.deployment.surfaces import read_mean
from fieldbit.logs.series import Series
from fieldbit.pilot.fitting.panel import level_of
from fieldbit_codegen.common.errors import Notice, UserError
from fieldbit_codegen.config.profile import NlrtOptions, Profile
from fieldbit_codegen.config.schedule import DAY, Schedule
from fieldbit_codegen.config.toml import FILE_NAME, read_toml, validate
from fieldbit_codegen.model.base import Array, Frozen, Number, Positive, Whole, significant
from fieldbit_codegen.model.field import FieldModel, Grid, Mean
from fieldbit_codegen.model.kernels import Kernel
from fieldbit_codegen.model.means import MeanFile, Surface
from fieldbit_codegen.model.signal import Sampling

MOST_SAMPLES = 240  # when the logs set the number


class _Partial(Frozen):
    """Other keys are fit's to replace, and the finished file is checked as a whole."""

    model_config = ConfigDict(extra="ignore")


class _Field(_Partial):
    coordinates: Literal["planar", "lonlat"] | None = None
    threshold: Number | None = None
    grid: Grid | None = None
    crs: str | None = None
    mean: Mean = 0.0


class _Profile(_Partial):
    kind: Literal["point", "integral"] | None = None
    samples: Whole | None = Field(None, ge=2, le=4096)
    duration: Positive | None = None
    times: tuple[Number, ...] = ()
    max_table_bytes: Whole | None = Field(None, gt=0)
    nlrt: NlrtOptions | None = None
    form: Literal["compact", "full"] | None = None


class _File(_Partial):
    window: Schedule
    field: _Field = _Field()
    profiles: dict[str, _Profile] = Field(default_factory=dict)


class _Samplings(Frozen):
    profiles: dict[str, Sampling]


@dataclass(frozen=True)
class FitOptions:
    """The options that fix what fit would otherwise choose."""

    threshold: float | None = None
    test: str | None = None
    alpha: float | None = None
    kind: str | None = None
    samples: int | None = None


@dataclass(frozen=True)
class Slots:
    """A profile's sampling, and how many of its slots make a day, or 0 if that varies."""

    sampling: Sampling
    per_day: int

    @property
    def cycle(self) -> int:
        return self.per_day if self.per_day >= 4 else self.sampling.samples

    def bare_profile(self) -> Profile:
        return Profile(**self.sampling.model_dump())


@dataclass(frozen=True, eq=False)
class FitInputs:
    folder: Path
    file: _File
    coordinates: str
    sites: Sites
    options: FitOptions

    @classmethod
    def read(cls, folder: Path, options: FitOptions) -> "FitInputs":
        path = folder / FILE_NAME
        file = validate(_File, read_toml(path), path)
        coordinates = file.field.coordinates or coordinates_of(folder / SENSORS_FILE)
        sites = read_sites(folder / SENSORS_FILE, coordinates, list(file.profiles) or None)
        names = {name.casefold(): name for name in reversed(sites.profiles)}
        if "" in names and len(names) > 1:
            raise UserError(
                f"{folder / SENSORS_FILE}: some sensors have no profile; give each one."
            )
        profiles = tuple(
            names[name.casefold()] or options.kind or "point" for name in sites.profiles
        )
        return cls(folder, file, coordinates, Sites(sites.ids, sites.xy, profiles), options)

    @property
    def profile_names(self) -> list[str]:
        return list(dict.fromkeys([*self.file.profiles, *self.sites.profiles]))

    @property
    def threshold(self) -> float | None:
        return (
            self.file.field.threshold if self.options.threshold is None else self.options.threshold
        )

    def field(self, threshold: float, truths: Array) -> FieldModel:
        """With the user's mean if that is a file, or else the truths'. The kernel is a blank."""
        own = self.file.field
        mean: Surface | float = level_of(truths)
        if isinstance(own.mean, MeanFile):
            mean = read_mean(self.folder, own.mean, self.coordinates, own.crs, self.grid())
        settings = {"mean": mean, "threshold": threshold, "coordinates": self.coordinates}
        return FieldModel.model_validate(settings | {"kernel": Kernel(type="matern52", length=1)})

    def fixed(self, name: str) -> dict[str, Any]:
        """The settings of a profile's test that are not fit's to choose."""
        own = self.file.profiles.get(name, _Profile())
        settings = {key: getattr(own, key) for key in ("max_table_bytes", "nlrt", "form")}
        settings |= {"test": self.options.test, "alpha": self.options.alpha}
        return {
            key: value for key, value in settings.items() if value not in (None, "auto", "learned")
        }

    def slots(self, name: str, series: Mapping[int, Series]) -> Slots:
        """Time is in hours, unless the file says otherwise."""
        own, (_, period, _, hours) = self.file.profiles.get(name, _Profile()), self.file.window.key
        kind = (
            self.options.kind or own.kind or ("integral" if "integral" in name.lower() else "point")
        )
        days = 0 if period % DAY else period // DAY
        active = period * hours / DAY if period >= DAY else min(period, hours)
        if own.times:
            return Slots(self._uneven(name, kind, active / 3600), 0)
        samples = self.options.samples or own.samples or _samples(active, days, series)
        # The model ends at a point sensor's last reading; on the clock a slot follows it.
        duration = active / 3600 * (1 - (kind == "point") / samples)
        if all(other.duration for other in self.file.profiles.values()) and own.duration:
            duration = own.duration
        settings = {
            "kind": kind,
            "samples": samples,
            "duration": significant(duration, 6),
            "noise_std": 0,
        }
        per_day = samples // days if days and not samples % days else 0
        return Slots(Sampling.model_validate(settings), per_day)

    def _uneven(self, name: str, kind: str, hours: float) -> Sampling:
        if self.options.samples:
            raise UserError(f"profiles.{name} has its own times; remove them, or --samples.")
        own = self.file.profiles[name]
        given = {
            "kind": kind,
            "times": own.times,
            "duration": own.duration or hours,
            "noise_std": 0,
        }
        file = validate(_Samplings, {"profiles": {name: given}}, self.folder / FILE_NAME)
        # A fit of even slots leaves a duration that ends at the last of them, a little short.
        if own.duration and hours / 2 <= own.duration < hours:
            message = (
                f"profiles.{name}: times are shares of duration = {own.duration:g}, and a window "
                f"has {hours:g} active hours; if they are meant as hours, remove duration."
            )
            warnings.warn(message, Notice, 1)
        return file.profiles[name]

    def grid(self) -> Grid:
        """The user's, or about 2,500 nearly square cells over the sites."""
        if self.file.field.grid:
            return self.file.field.grid
        low, high = self.sites.xy.min(axis=0), self.sites.xy.max(axis=0)
        span = (high - low).max() or (0.02 if self.coordinates == "lonlat" else 2.0)
        # Hardly beyond the sites, where the map is only the prior; but never a thin strip.
        margin = np.maximum(span / 100, (span / 4 - (high - low)) / 2)
        digits = 1 - int(np.floor(np.log10(margin.min())))
        x, y = np.round([low - margin, high + margin], digits).T
        shape = np.ptp(y) / np.ptp(x)
        if self.coordinates == "lonlat":
            x, y, shape = x.clip(-180, 360), y.clip(-90, 90), shape / np.cos(np.radians(y.mean()))
        nx, ny = (max(round(50 * shape**power), 2) for power in (-0.5, 0.5))
        return Grid(x=tuple(x.tolist()), y=tuple(y.tolist()), nx=nx, ny=ny)


def _samples(active: float, days: int, series: Mapping[int, Series]) -> int:
    """One slot for each row of the logs, or for every few where they are very fine."""
    step = float(np.median([one.step for one in series.values()]))
    rows = int(active / step + 0.25)
    if rows < 2:
        raise UserError(
            f"The logs have a value every {step:g} s, which is fewer than two in a window; "
            "lengthen window.period in deployment.toml."
        )
    if rows <= MOST_SAMPLES:
        return rows
    unit = days if 0 < days <= MOST_SAMPLES // 2 else 1
    options = range(MOST_SAMPLES // unit * unit, MOST_SAMPLES // 4, -unit)
    return next((count for count in options if not rows % count), options[0])
