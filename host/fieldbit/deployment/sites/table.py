"""Where the sensors stand."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from fieldbit.tabular.csv_writer import csv_text
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.model.base import Array

SENSORS_FILE = "sensors.csv"
COLUMNS = ("id", "x", "y", "profile")


@dataclass(frozen=True, eq=False)
class Sites:
    """Sensors in the order of their file. `xy` is (n, 2)."""

    ids: tuple[str, ...]
    xy: Array
    profiles: tuple[str, ...]
    dev_euis: Mapping[str, str] = field(default_factory=dict)  # the sensor that has each

    @cached_property
    def index(self) -> dict[str, int]:
        return {sensor: position for position, sensor in enumerate(self.ids)}

    @cached_property
    def _in_lower_case(self) -> dict[str, str]:
        counts = Counter(sensor.lower() for sensor in self.ids)
        return {sensor.lower(): sensor for sensor in self.ids if counts[sensor.lower()] == 1}

    def of_device(self, dev_eui: str, name: str) -> str | None:
        """The sensor that a LoRaWAN device is. The Things Stack's names have no capitals."""
        by_name = name if name in self.index else self._in_lower_case.get(name)
        return self.dev_euis.get(dev_eui, by_name)

    def named(self, ids: Sequence[str], option: str) -> np.ndarray:
        """The positions of the sensors that a user has named, each once."""
        for sensor in ids:
            if sensor not in self.index:
                raise UserError(
                    f"{option} {sensor}: {SENSORS_FILE} has no such sensor; use one like "
                    f"{self.ids[0]!r}."
                )
        return np.unique([self.index[sensor] for sensor in ids]).astype(int)

    def of_profile(self, name: str) -> np.ndarray:
        """The positions of the sensors that have this profile."""
        return np.flatnonzero(np.array(self.profiles) == name)

    def rows(self) -> list[tuple[str, float, float, str]]:
        """Each sensor's COLUMNS."""
        x, y = self.xy.T.tolist()
        return list(zip(self.ids, x, y, self.profiles, strict=True))


def sites_csv(sites: Sites) -> str:
    rows = replace(sites, xy=sites.xy.round(9)).rows()
    if not sites.dev_euis:
        return csv_text(COLUMNS, rows)
    # With dashes, or a spreadsheet would take some for numbers.
    euis = {sensor: bytes.fromhex(eui).hex("-").upper() for eui, sensor in sites.dev_euis.items()}
    return csv_text((*COLUMNS, "dev_eui"), [(*row, euis.get(row[0])) for row in rows])


def far_from(sites: Sites, centre: Array, half: Array) -> np.ndarray:
    """Which sites lie more than an area's own width or height outside it."""
    return np.asarray((np.abs(sites.xy - centre) > 3 * half).any(axis=1))


def refuse_swapped(sites: Sites, path: Path, centre: Array, half: Array) -> None:
    """Refuse a site that is far from an area, and would be in it with x and y exchanged."""
    near_if_swapped = (np.abs(sites.xy[:, ::-1] - centre) <= 1.5 * half).all(axis=1)
    swapped = far_from(sites, centre, half) & near_if_swapped
    if swapped.any():
        first = int(swapped.argmax())
        x, y = sites.xy[first]
        raise UserError(
            f"{path}: sensor {sites.ids[first]!r} at x = {x:g}, y = {y:g} is far from the rest, "
            "so latitude and longitude look swapped; x is longitude and y is latitude."
        )
