"""Writes the map at named places as CSV, for `map --at` and `replay --at`."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fieldbit.deployment.folder import Deployment
from fieldbit.deployment.sites.places import read_places
from fieldbit.deployment.sites.table import Sites
from fieldbit.fusion.sblue import Estimate
from fieldbit.maps.completeness import NoDecisions
from fieldbit.maps.csv_export import header_for_excel
from fieldbit.maps.formats import LAYER_NAMES
from fieldbit.maps.fuse import FusedWindow, fuse_window
from fieldbit.store.decisions import Store
from fieldbit.tabular.csv_writer import csv_blocks
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.common.files import write_atomically
from fieldbit_codegen.common.progress import ReportProgress

COLUMNS = ("place", "window", *LAYER_NAMES, "unknown")


@dataclass(frozen=True, eq=False)
class MappedPlaces:
    """What a CSV of places holds: its windows, oldest first, and the field's thresholds in them.

    `newest` is the last of those windows, which may still be filling.
    """

    places: Sites
    windows: list[int]
    thresholds: set[float]
    newest: FusedWindow


def places_to_map(deployment: Deployment, site_list: Path, target: Path | None) -> Sites:
    """Return the places in the file that `--at` names. Raise UserError unless `target` suits."""
    if target is None or target.suffix.lower() != ".csv":
        raise UserError("--at writes CSV; give --out a name that ends in .csv.")
    places = read_places(site_list, deployment.config.layout, deployment.sites)
    if target.exists() and target.samefile(site_list):
        raise UserError(f"{target} is the list of places; give the output another name.")
    return places


def write_places(target: Path, places: Sites, estimates: Iterable[tuple[int, Estimate]]) -> None:
    """Write a row for each window and place, from each window's number and its estimate there.

    The estimates are used one at a time, so a long period takes little memory.
    """

    def rows() -> Iterator[tuple[object, ...]]:
        for window, estimate in estimates:
            layers = [getattr(estimate, name).tolist() for name in LAYER_NAMES]
            unknown = np.asarray(estimate.unknown, np.int8).tolist()
            for place, *values in zip(places.ids, *layers, unknown, strict=True):
                yield place, window, *values

    write_atomically(target, csv_blocks(header_for_excel(list(COLUMNS), places.ids), rows()))


def write_stored_places(
    store: Store,
    deployment: Deployment,
    windows: Sequence[int],
    places: Sites,
    target: Path,
    report: ReportProgress,
) -> MappedPlaces:
    """Write the stored `windows` at the places. Skip the windows that have nothing to map.

    If that leaves no window, raise NoDecisions and write nothing.
    """
    mapped_windows: list[int] = []
    thresholds: set[float] = set()
    newest: FusedWindow | None = None

    def estimates() -> Iterator[tuple[int, Estimate]]:
        nonlocal newest
        for done, window in enumerate(windows):
            report("Fusing windows", done / len(windows))
            with suppress(NoDecisions):
                newest = fuse_window(store, deployment, window)
                mapped_windows.append(window)
                thresholds.add(newest.model.threshold)
                yield window, newest.at(places.xy)
        if not mapped_windows:
            which = f"Window {windows[0]} has no" if len(windows) == 1 else "That period has no"
            raise NoDecisions(f"{which} decisions, but for any that are excluded.")

    write_places(target, places, estimates())
    assert newest
    return MappedPlaces(places, mapped_windows, thresholds, newest)
