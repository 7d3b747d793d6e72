"""A deployment's sensors in memory: their ids, sites and profiles, as in `sensors.csv`."""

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
_COORDINATE_DECIMALS = 9
_MAX_NAMED = 5  # in one message
# Distances from a rectangle's centre, in units of half its width or height. Its edge is at 1.
_NEAR_HALF_SIZES = 1.5
_FAR_HALF_SIZES = 3


@dataclass(frozen=True, eq=False)
class Sites:
    """A list of sensors, in the order of their file.

    A sensor's "position" is not its site, but its index in `ids`, `xy` and `profiles`. `index` maps
    a sensor's id to its position, and `dev_euis` maps a LoRaWAN DevEUI to a sensor's id.
    """

    ids: tuple[str, ...]
    xy: Array  # shape (sensors, 2), in the deployment's coordinates
    profiles: tuple[str, ...]
    dev_euis: Mapping[str, str] = field(default_factory=dict)  # from LoRaWAN DevEUI to sensor id

    @cached_property
    def index(self) -> dict[str, int]:
        """Return each sensor's position, by its id."""
        return {sensor: position for position, sensor in enumerate(self.ids)}

    @cached_property
    def _id_by_lower_case(self) -> dict[str, str]:
        """Return each id by its lower-case form, unless another id has the same form."""
        counts = Counter(sensor.lower() for sensor in self.ids)
        return {sensor.lower(): sensor for sensor in self.ids if counts[sensor.lower()] == 1}

    def sensor_of_device(self, dev_eui: str, name: str) -> str | None:
        """Return the id of the sensor that a LoRaWAN device belongs to, or None if it is unknown.

        The DevEUI is tried first, and then the device's name. The name may be the id in lower
        case, since The Things Stack allows no capitals.
        """
        if dev_eui in self.dev_euis:
            return self.dev_euis[dev_eui]
        if name in self.index:
            return name
        return self._id_by_lower_case.get(name)

    def positions_of(self, ids: Sequence[str], option: str) -> np.ndarray:
        """Return the positions of the sensors with these ids, in ascending order and each once.

        Raise UserError if an id is unknown. `option` is the flag with which the user gave it.
        """
        for sensor in ids:
            if sensor not in self.index:
                raise UserError(
                    f"{option} {sensor}: {SENSORS_FILE} has no such sensor; use one like "
                    f"{self.ids[0]!r}."
                )
        return np.unique([self.index[sensor] for sensor in ids]).astype(int)

    def positions_with_profile(self, name: str) -> np.ndarray:
        """Return the positions of the sensors that have this profile."""
        return np.flatnonzero(np.array(self.profiles) == name)

    def rows(self) -> list[tuple[str, float, float, str]]:
        """Return each sensor's id, x, y and profile, as in `sensors.csv`."""
        x, y = self.xy.T.tolist()
        return list(zip(self.ids, x, y, self.profiles, strict=True))


def sites_csv(sites: Sites) -> str:
    """Return the text of a `sensors.csv`. It has a `dev_eui` column if any sensor has a DevEUI."""
    rows = replace(sites, xy=sites.xy.round(_COORDINATE_DECIMALS)).rows()
    if not sites.dev_euis:
        return csv_text(COLUMNS, rows)
    # Write each DevEUI like 70-B3-D5-..., or a spreadsheet would take some of them for numbers.
    eui_by_sensor = {
        sensor: bytes.fromhex(eui).hex("-").upper() for eui, sensor in sites.dev_euis.items()
    }
    rows_with_euis = [(sensor, *cells, eui_by_sensor.get(sensor)) for sensor, *cells in rows]
    return csv_text((*COLUMNS, "dev_eui"), rows_with_euis)


def some_names(names: Sequence[str], is_chosen: np.ndarray) -> str:
    """Return the chosen names for a message: the first few, and then like "and 7 more"."""
    chosen = np.flatnonzero(is_chosen)
    text = ", ".join(repr(names[position]) for position in chosen[:_MAX_NAMED])
    unnamed_count = len(chosen) - _MAX_NAMED
    return f"{text} and {unnamed_count:,} more" if unnamed_count > 0 else text


def far_from(sites: Sites, centre: Array, half_size: Array) -> np.ndarray:
    """Return a mask of the sites that lie outside a rectangle by more than its width or height.

    The rectangle reaches from `centre - half_size` to `centre + half_size`.
    """
    offsets = np.abs(sites.xy - centre)
    # The edge is 1 half size from the centre. One whole size beyond it is _FAR_HALF_SIZES, or 3.
    return np.asarray((offsets > _FAR_HALF_SIZES * half_size).any(axis=1))


def check_not_swapped(sites: Sites, path: Path, centre: Array, half_size: Array) -> None:
    """Raise UserError if a site is far from a rectangle, but near it once x and y are swapped.

    The rectangle is where the sites should be, such as the map's grid. It reaches from
    `centre - half_size` to `centre + half_size`. `path` is the file to name in the message.
    """
    offsets_if_swapped = np.abs(sites.xy[:, ::-1] - centre)
    is_near_if_swapped = (offsets_if_swapped <= _NEAR_HALF_SIZES * half_size).all(axis=1)
    looks_swapped = far_from(sites, centre, half_size) & is_near_if_swapped
    if looks_swapped.any():
        first = int(looks_swapped.argmax())
        x, y = sites.xy[first]
        raise UserError(
            f"{path}: sensor {sites.ids[first]!r} at x = {x:g}, y = {y:g} is far from the rest, "
            "so latitude and longitude look swapped; x is longitude and y is latitude."
        )
