"""`fieldbit map --from --to`: a period's maps, or their sum, in one file."""

from collections.abc import Iterator
from itertools import chain
from pathlib import Path

from fieldbit.deployment.folder import Deployment
from fieldbit.maps.completeness import NoDecisions
from fieldbit.maps.formats import render_frequency
from fieldbit.maps.frequency import Frequency, maps_of, windows_of
from fieldbit.maps.netcdf import write_netcdf
from fieldbit.store.decisions import Store
from fieldbit_codegen.build import ReportProgress
from fieldbit_codegen.common.files import drafting, write_atomically


def write_period(
    store: Store,
    deployment: Deployment,
    first: int,
    before: int,
    target: Path,
    kind: str,
    report: ReportProgress,
) -> Frequency:
    windows, grid = windows_of(store, deployment, first, before), deployment.config.field.grid

    def reported() -> Iterator[int]:
        for done, window in enumerate(windows):
            report("Fusing windows", done / len(windows))
            yield window

    maps, frequency = maps_of(store, deployment, reported(), grid), Frequency(deployment, grid)
    earliest = next(maps, None)
    if earliest is None:
        raise NoDecisions("No window of that period has decisions that are not excluded.")
    if kind == "nc":
        with drafting(target) as draft:
            write_netcdf(draft, chain([earliest], maps), frequency)
    else:
        for field_map in chain([earliest], maps):
            frequency.add(field_map)
        write_atomically(target, render_frequency(frequency, kind))
    return frequency
