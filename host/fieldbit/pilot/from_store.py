"""The steps of a fit that use the store: reading the pilot from it, and mapping the pilot after."""

import warnings
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from fieldbit.deployment.folder import Deployment
from fieldbit.intake.host_decisions import HostDecider
from fieldbit.intake.store import open_for_intake
from fieldbit.logs.layout.quantities import are_different_quantities
from fieldbit.logs.series import Series
from fieldbit.logs.stored import (
    HOW_TO_ADD_REFERENCES,
    HOW_TO_RECORD,
    StoredSeries,
    StoreQuery,
    read_stored_series,
)
from fieldbit.logs.visit_files import VisitFiles
from fieldbit.maps.export import open_own_store
from fieldbit.pilot.fitting.inputs import FitInputs, PilotData
from fieldbit.store.decisions import Store
from fieldbit.store.readings import NOT_EXCLUDED, UNDECIDED
from fieldbit.store.url import database_url, is_missing_file
from fieldbit_codegen.common.errors import Notice, UserError
from fieldbit_codegen.common.wording import some_of
from fieldbit_codegen.config.schema import Columns
from fieldbit_codegen.config.toml import FILE_NAME, read_toml
from fieldbit_codegen.output.samplings import SamplingRecord


def read_store(
    folder: Path, inputs: FitInputs, query: StoreQuery, visits: VisitFiles | None = None
) -> tuple[StoredSeries, Columns]:
    """Return the stored series with any `visits`, and the labels of the reading and the truth.

    A label is the query's, or else that of an earlier fit. The store names the truth if that fit
    did not, or was of another quantity. Raise UserError if the store is missing, empty or another
    deployment's.
    """
    url = database_url(folder, query.db)
    if is_missing_file(url):
        raise _empty_store_error(str(url.database))
    deployment = Deployment(folder, inputs.config, inputs.sites)
    with open_own_store(deployment, query.db) as store:
        if store.is_empty():
            raise _empty_store_error(store.database.name)
        earlier = _earlier_columns(folder)
        truth, stored_truth = earlier.truth, store.metadata.read().get("truth")
        if stored_truth and (not truth or are_different_quantities(truth, stored_truth)):
            truth = stored_truth
        columns = Columns(value=query.value or earlier.value, truth=query.truth or truth)
        query = replace(query, truth=columns.truth)
        return read_stored_series(store, deployment, query, inputs.threshold, visits), columns


def _empty_store_error(name: str) -> UserError:
    """Return the error for a store that has nothing in it, or does not exist."""
    return UserError(
        f"There is nothing to fit: no files were given, and {name} has no readings or references. "
        f"{HOW_TO_RECORD} {HOW_TO_ADD_REFERENCES} Or give `fit` your logs, or name another store "
        "with --db."
    )


def _earlier_columns(folder: Path) -> Columns:
    """Return the labels in `[columns]`. Like the rest of an earlier model, they may be unusable."""
    try:
        return Columns.model_validate(read_toml(folder / FILE_NAME).get("columns", {}))
    except ValidationError:
        return Columns()


def with_recorded_slots(inputs: FitInputs, samplings: dict[str, SamplingRecord]) -> FitInputs:
    """Return the inputs with each profile's slots as recorded, unless the user chose others."""
    config = inputs.config
    profiles = {profile: inputs.profile_settings(profile) for profile in inputs.profile_names}
    for profile, recorded in samplings.items():
        settings = profiles[profile]
        changes: dict[str, Any] = {"kind": settings.kind or recorded.kind}
        if not (inputs.options.samples or settings.samples or settings.times):
            duration = settings.duration or config.window.active_seconds_a_window / 3600
            changes["samples"] = recorded.samples
            changes["times"] = tuple(share * duration for share in recorded.shares)
        profiles[profile] = settings.model_copy(update=changes)
    return replace(inputs, config=config.model_copy(update={"profile_settings": profiles}))


def check_slots_are_filled(data: PilotData, samplings: dict[str, SamplingRecord]) -> None:
    """Raise UserError if a profile has other slots than were recorded, and one is mostly empty."""
    for profile, recorded in samplings.items():
        wanted = data.slots[profile].sampling
        is_as_recorded = wanted.samples == recorded.samples and not wanted.times
        readings = data.windows[profile].readings
        # A few windows may have been recorded in the new slots already.
        is_mostly_empty = np.isnan(readings).sum(axis=0) > len(readings) / 2
        if is_mostly_empty.any() and not is_as_recorded:
            raise UserError(
                f"profiles.{profile}: the boards recorded {recorded.samples} readings a window, "
                f"which leave {is_mostly_empty.sum()} of the {wanted.samples} slots that you ask "
                f"for empty. Use --samples {recorded.samples} or fewer, with no `times` in the "
                "profile, or record again with the new slots."
            )


def map_pilot(deployment: Deployment, db: str | None, series_by_sensor: dict[int, Series]) -> int:
    """Decide the stored windows that have no bit, and return how many of the series' have a map.

    Windows that are mapped at another threshold do not count. Warn of those, and of boards whose
    readings mostly give no bit. The deployment must have been built.
    """
    schedule = deployment.config.window
    windows_by_sensor = {
        deployment.sites.ids[sensor]: set(np.unique(schedule.locate(series.time)[0]).tolist())
        for sensor, series in series_by_sensor.items()
    }
    windows = set().union(*windows_by_sensor.values())
    with open_for_intake(deployment, db) as store:
        HostDecider(store, deployment).decide_all()
        _warn_of_undecided(store, windows_by_sensor)
        thresholds = store.thresholds_by_window(min(windows), max(windows) + 1)
    current = deployment.config.field.threshold
    mapped = windows & thresholds.keys()
    outdated = [window for window in mapped if thresholds[window] - {current, None}]
    if outdated:
        message = (
            f"{len(outdated):,} windows had maps at another threshold already, and keep them. To "
            "map them again, save /v1/readings.csv, and give it to `fieldbit replay` with --value "
            "value, --url and --replace."
        )
        warnings.warn(message, Notice, stacklevel=1)
    return len(mapped) - len(outdated)


def _warn_of_undecided(store: Store, windows_by_sensor: dict[str, set[int]]) -> None:
    """Warn of the sensors for which most of these windows have readings, but no bit."""
    undecided = Counter(
        row.sensor
        for row in store.readings.history(UNDECIDED, NOT_EXCLUDED)
        if row.window in windows_by_sensor.get(row.sensor, ())
    )
    sensors = [
        name for name, count in undecided.items() if count > len(windows_by_sensor[name]) / 2
    ]
    if sensors:
        message = (
            f"most windows of {some_of(sensors)} give no bit, since their readings are missing or "
            "unlike those that the model learned from. Compare them with the others on the "
            "service's page: a probe may be stuck, loose or in another unit."
        )
        warnings.warn(message, Notice, stacklevel=1)
