"""The steps of a fit that use the store: reading the pilot from it, and mapping the pilot after."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from fieldbit.deployment.folder import Deployment
from fieldbit.intake.host_decisions import HostDecider
from fieldbit.intake.store import open_for_intake
from fieldbit.logs.series import Series
from fieldbit.logs.stored import (
    HOW_TO_ADD_REFERENCES,
    HOW_TO_RECORD,
    StoredSeries,
    StoreQuery,
    read_stored_series,
)
from fieldbit.maps.export import open_own_store
from fieldbit.pilot.fitting.inputs import FitInputs, PilotData
from fieldbit.store.url import database_url
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.config.schema import Columns
from fieldbit_codegen.config.toml import FILE_NAME, read_toml
from fieldbit_codegen.output.samplings import SamplingRecord


def read_store(folder: Path, inputs: FitInputs, query: StoreQuery) -> tuple[StoredSeries, Columns]:
    """Return the stored series, and the labels of the reading and the truth.

    A label is the query's, or else that of an earlier fit. Failing both, the store may name the
    truth. Raise UserError if the store is missing, empty or another deployment's.
    """
    url = database_url(folder, query.db)
    if url.get_backend_name() == "sqlite" and not Path(str(url.database)).exists():
        raise _empty_store_error(str(url.database))
    deployment = Deployment(folder, inputs.config, inputs.sites)
    with open_own_store(deployment, query.db) as store:
        if store.is_empty():
            raise _empty_store_error(store.database.name)
        earlier = _earlier_columns(folder)
        columns = Columns(
            value=query.value or earlier.value,
            truth=query.truth or earlier.truth or store.metadata.read().get("truth") or None,
        )
        query = replace(query, truth=columns.truth)
        return read_stored_series(store, deployment, query, inputs.threshold), columns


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
    """Raise UserError if a profile has other slots than were recorded, and one is always empty."""
    for profile, recorded in samplings.items():
        wanted = data.slots[profile].sampling
        is_as_recorded = wanted.samples == recorded.samples and not wanted.times
        readings = data.windows[profile].readings
        is_always_empty = np.isnan(readings).all(axis=0)
        if len(readings) and is_always_empty.any() and not is_as_recorded:
            raise UserError(
                f"profiles.{profile}: the boards recorded {recorded.samples} readings a window, "
                f"which leave {is_always_empty.sum()} of the {wanted.samples} slots that you ask "
                f"for empty. Use --samples {recorded.samples} or fewer, with no `times` in the "
                "profile, or record again with the new slots."
            )


def map_pilot(deployment: Deployment, db: str | None, series_by_sensor: dict[int, Series]) -> int:
    """Decide the stored windows that have no bit. Return how many of the series' now have a bit.

    The deployment must have been built.
    """
    times = np.concatenate([series.time for series in series_by_sensor.values()])
    windows = set(np.unique(deployment.config.window.locate(times)[0]).tolist())
    before = max(windows) + 1
    with open_for_intake(deployment, db) as store:
        HostDecider(store, deployment).decide_all()
        counts = store.window_counts(limit=before - min(windows), before=before)
    return sum(count.window in windows and count.decisions > 0 for count in counts)
