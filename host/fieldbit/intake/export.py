"""`fieldbit map`: decides any stored readings that have no bit, and then writes the file."""

import warnings

from fieldbit.deployment.folder import Deployment
from fieldbit.intake.host_decisions import HostDecider
from fieldbit.intake.store import register_deployment
from fieldbit.maps.export import Export, open_own_store, write_export
from fieldbit.maps.frequency import Frequency
from fieldbit.maps.fuse import FieldMap
from fieldbit.maps.places import MappedPlaces
from fieldbit.store.decisions import Store
from fieldbit.store.readings import UNDECIDED
from fieldbit_codegen.build import current_manifest
from fieldbit_codegen.common.errors import Notice
from fieldbit_codegen.common.progress import ReportProgress


def export_from_store(
    deployment: Deployment, db: str | None, export: Export, report: ReportProgress
) -> FieldMap | Frequency | MappedPlaces | None:
    """Write the file that `export` describes, and return what `write_export` returns.

    `db` is the value of `--db`. Raise NoModel if a map is asked for before there is a model.
    """
    is_map = export.content == "map"
    if is_map:
        deployment.require_model()
    with open_own_store(deployment, db) as store:
        if is_map:
            _decide_stored_readings(store, deployment, report)
        return write_export(store, deployment, export, report)


def _decide_stored_readings(store: Store, deployment: Deployment, report: ReportProgress) -> None:
    """Give bits to the stored readings that have none. Write nothing if there are no such readings.

    A running service does this by itself, but there may have been none since the fit.
    """
    if next(store.readings.history(UNDECIDED), None) is None:
        return
    if current_manifest(deployment.folder, deployment.config) is None:
        message = (
            "some stored readings have no bit yet, and the tables are out of date; run "
            "`fieldbit build` to have them in the map."
        )
        warnings.warn(message, Notice, stacklevel=1)
        return
    report("Deciding stored readings", 0)
    register_deployment(store, deployment)
    HostDecider(store, deployment).decide_all()
