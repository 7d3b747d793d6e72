"""Writes what a deployment's store holds to a file."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from fieldbit.deployment.folder import Deployment
from fieldbit.deployment.time_range import windows_between
from fieldbit.maps import formats
from fieldbit.maps.completeness import find_window
from fieldbit.maps.csv_export import decisions_csv, references_csv
from fieldbit.maps.frequency import Frequency, stored_windows
from fieldbit.maps.fuse import FieldMap, fuse_window
from fieldbit.maps.period_files import write_period
from fieldbit.maps.places import MappedPlaces, places_to_map, write_stored_places
from fieldbit.maps.store_identity import check_store_owner
from fieldbit.store.decisions import Store, open_existing_store
from fieldbit.store.exclusions import NO_END
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.common.files import write_atomically
from fieldbit_codegen.common.progress import ReportProgress

_GIS_FORMATS = ("geojson", "tif", "tiff", "nc")


@dataclass(frozen=True)
class Export:
    """What to write to `target`, whose suffix gives the format. Bad options raise UserError.

    `content` is a map, the stored decisions ("history") or the stored references. The export covers
    one `window`, or a *period*: the windows from `since` up to `until`, which are dates or windows'
    numbers.

    With neither a window nor a period, a map shows the latest window. A NetCDF file ("nc"), or a
    CSV of decisions or references, then covers all windows.

    `places` is a site list. If it is given, the map is made at its places, not on the grid.
    """

    target: Path
    content: Literal["map", "history", "references"] = "map"
    window: int | Literal["latest"] | None = None
    since: str | None = None
    until: str | None = None
    places: Path | None = None

    def __post_init__(self) -> None:
        if self.places and self.content != "map":
            raise UserError(f"Give --at or --{self.content}, not both.")
        if self.format != "csv" and self.content != "map":
            raise UserError(f"--{self.content} writes CSV; give --out a name that ends in .csv.")
        if self.window is not None and self.is_period:
            raise UserError("Give --window, or --from and --to, not both.")

    @property
    def is_period(self) -> bool:
        return self.since is not None or self.until is not None

    @property
    def format(self) -> str:
        """The suffix of `target`, without its dot. A format that is not allowed is a UserError."""
        allowed = formats.PERIOD_FORMATS if self.is_period else [*formats.FORMATS, "nc"]
        return formats.format_of(self.target, allowed)

    @property
    def is_for_gis(self) -> bool:
        """Whether the file needs the deployment's place on the earth."""
        return self.format in _GIS_FORMATS


@contextmanager
def open_own_store(deployment: Deployment, db: str | None) -> Iterator[Store]:
    """Open a store that exists already. Raise UserError if it is another deployment's."""
    with open_existing_store(deployment.folder, db) as store:
        check_store_owner(store, deployment)
        yield store


def write_export(
    store: Store, deployment: Deployment, export: Export, report: ReportProgress
) -> FieldMap | Frequency | MappedPlaces | None:
    """Write the file that `export` describes, and return the map that the file holds.

    The result is a FieldMap for one window. For a range of windows or a NetCDF file ("nc"), it is a
    Frequency, which tells how often each cell was in state 1. It is MappedPlaces for a CSV of
    places, and None for a CSV of decisions or references.
    """
    schedule = deployment.config.window
    first, before = windows_between(schedule, export.since, export.until, default_stop=NO_END)
    # `export.window` is a number, "latest" or None. The calls below take None for the latest.
    window_number = export.window if isinstance(export.window, int) else None
    if export.window is not None:
        first = find_window(store, schedule, window_number)
        before = first + 1
    if export.content != "map":  # "history", which is the decisions, or "references"
        as_csv = decisions_csv if export.content == "history" else references_csv
        write_atomically(export.target, as_csv(store, deployment, first, before, sensor=None))
        return None
    if export.places:
        places = places_to_map(deployment, export.places, export.target)
        if export.is_period:
            windows = stored_windows(store, deployment, first, before)
        else:
            windows = [find_window(store, schedule, window_number)]
        return write_stored_places(store, deployment, windows, places, export.target, report)
    if export.is_period or export.format == "nc":
        return write_period(store, deployment, first, before, export.target, export.format, report)
    field_map = fuse_window(store, deployment, window_number).on_grid()
    write_atomically(export.target, formats.FORMATS[export.format].render(field_map))
    return field_map
