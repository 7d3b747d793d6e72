"""Writes the maps of a range of windows to one file, for `fieldbit map --from --to`.

The range's *frequency map* tells how often each cell was in state 1.
"""

from collections.abc import Iterator
from itertools import chain
from pathlib import Path

from fieldbit.deployment.folder import Deployment
from fieldbit.maps.completeness import NoDecisions
from fieldbit.maps.formats import render_frequency
from fieldbit.maps.frequency import Frequency, map_windows, stored_windows
from fieldbit.maps.netcdf import write_netcdf
from fieldbit.store.decisions import Store
from fieldbit_codegen.common.files import atomic_path, write_atomically
from fieldbit_codegen.common.progress import ReportProgress


def write_period(
    store: Store,
    deployment: Deployment,
    first: int,
    before: int,
    target: Path,
    kind: str,
    report: ReportProgress,
) -> Frequency:
    """Write the windows from `first` up to `before` to a file, and return their frequency map.

    `kind` is the file's format, such as "png". NetCDF ("nc") holds every window's map as well as
    the frequency map. The other formats hold only the frequency map. Raise NoDecisions if no window
    has a map.
    """
    windows = stored_windows(store, deployment, first, before)
    grid = deployment.config.field.grid

    def windows_with_progress() -> Iterator[int]:
        for done, window in enumerate(windows):
            report("Fusing windows", done / len(windows))
            yield window

    maps = map_windows(store, deployment, windows_with_progress(), grid)
    # The maps are made one at a time. Take the first one now, to fail before any file is written.
    first_map = next(maps, None)
    if first_map is None:
        raise NoDecisions("No window of that period has decisions that are not excluded.")
    maps = chain([first_map], maps)

    frequency = Frequency(deployment, grid)
    if kind == "nc":
        with atomic_path(target) as draft:
            write_netcdf(draft, maps, frequency)  # this also adds the maps to `frequency`
    else:
        for field_map in maps:
            frequency.add(field_map)
        write_atomically(target, render_frequency(frequency, kind))
    return frequency
