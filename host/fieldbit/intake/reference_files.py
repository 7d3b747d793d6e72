"""Loads an instrument's export or a sheet of visits into the store, as timed references."""

import time
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np

from fieldbit.deployment.folder import Deployment
from fieldbit.deployment.log_options import with_saved_options
from fieldbit.intake.batch import Refused
from fieldbit.intake.references import ReferenceRules
from fieldbit.intake.store import open_for_intake
from fieldbit.logs.layout.quantities import are_different_quantities
from fieldbit.logs.layout.wide import is_column_number
from fieldbit.logs.reference_series import read_reference_series
from fieldbit.logs.series import LogQuery, Series
from fieldbit.logs.summary import ReadSummary
from fieldbit.store.decisions import Store
from fieldbit.store.long_writes import ROWS_PER_COMMIT, then_give_way
from fieldbit.store.timed_references import Outcome, TimedReference
from fieldbit.tabular import headers
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.common.progress import ReportProgress

PostedPlace = dict[str, Any]  # a `sensor`, or a `name` with `x` and `y`
_GENERAL_COLUMN_NAMES = ("value", "reading", "truth", "reference", "state")
# One name's places may differ by this share of the map's size, as the fixes of a GPS do.
_SAME_PLACE_SHARE = 0.01


@dataclass(frozen=True)
class Loaded:
    """What became of the rows of some files. `outcomes` counts those that were not left out."""

    read_summary: ReadSummary
    outcomes: Counter[Outcome]
    warnings: list[str]


def load_references(
    deployment: Deployment, db: str | None, query: LogQuery, report: ReportProgress
) -> Loaded:
    """Read the query's files, and store the column `query.value` as timed references.

    The files are read to the end first, so nothing is stored if one cannot be understood. Raise
    UserError then, or if no row can be stored. `db` is the value of `--db`.
    """
    config, sensors = deployment.config, deployment.sites.ids
    query = replace(query, options=with_saved_options(deployment.folder, config, query.options))
    read = read_reference_series(deployment, query, report)
    series_by_place, summary = read.series_by_place, read.summary
    named_places = [place._asdict() for place in read.named_places]
    names = [*sensors, *(place.name for place in read.named_places)]
    places: list[PostedPlace] = [*({"sensor": sensor} for sensor in sensors), *named_places]

    rules = ReferenceRules(deployment, int(time.time()))
    rows = _sound_rows(series_by_place, places, rules, deployment, summary)
    outcomes: Counter[Outcome] = Counter()
    with open_for_intake(deployment, db) as store:
        store.database.check_encodable("".join(names))
        while batch := list(islice(rows, ROWS_PER_COMMIT)):
            with then_give_way(store.database):
                outcomes.update(rules.put(store, batch))
            report("Storing references", outcomes.total() / summary.used)
        if not outcomes:
            raise UserError(f"No row can be stored as a reference.\n{summary.as_text()}")
        warnings = _record_truth(store, query.value, outcomes.total())
        warnings += _doubt_places(deployment, named_places)
    return Loaded(summary, outcomes, warnings)


def _sound_rows(
    series_by_place: Mapping[int, Series],
    places: list[PostedPlace],
    rules: ReferenceRules,
    deployment: Deployment,
    summary: ReadSummary,
) -> Iterator[TimedReference]:
    """Yield a row for each value that meets the rules, and count the others in `summary`."""
    time_text = deployment.config.window.time_text
    for position, series in series_by_place.items():
        try:
            place = rules.validate_place(places[position])
        except Refused as refusal:
            summary.skip(refusal.reason, len(series.time), repr(places[position]["name"][:60]))
            continue
        is_present = ~np.isnan(series.value)
        summary.skip("the value is missing", series.missing)
        times, values = series.time[is_present].tolist(), series.value[is_present].tolist()
        for moment, value in zip(times, values, strict=True):
            try:
                yield rules.validate_timed(place, moment, value)
            except Refused as refusal:
                summary.skip(refusal.reason, 1, f"{place.name!r} at {time_text(moment)}")


def _record_truth(store: Store, column: str, loaded_count: int) -> list[str]:
    """Keep the column's name as the truth's, if it says what was measured. Return any warning.

    `loaded_count` values came from that column. An earlier name stays if most values are others.
    """
    is_general = headers.first_matching([column], _GENERAL_COLUMN_NAMES) is not None
    if is_general or is_column_number(column):
        return []
    earlier = store.metadata.read().get("truth")
    other_count = store.timed_references.count() - loaded_count
    if earlier is None or loaded_count >= other_count:
        store.metadata.put("truth", column)
    if earlier is None or not are_different_quantities(earlier, column):
        return []
    if other_count > 0:
        remedy = "All must be of one quantity; take the wrong ones out with --withdraw."
    else:
        remedy = "None of the earlier ones is left. If those were right, load them again."
    return [f"earlier references were of {earlier!r}, and these are of {column!r}. {remedy}"]


def _doubt_places(deployment: Deployment, places: list[PostedPlace]) -> Iterator[str]:
    """Yield a warning for each name that is far off the map, or that stands for several places."""
    grid = deployment.config.layout.grid
    low, high = np.transpose([grid.x, grid.y])
    size = high - low
    points_by_name: dict[str, list[tuple[float, float]]] = {}
    for place in places:
        points_by_name.setdefault(place["name"], []).append((place["x"], place["y"]))
    for name, points in points_by_name.items():
        if (np.min(points, axis=0) < low - size).any() or (
            np.max(points, axis=0) > high + size
        ).any():
            yield (
                f"{name!r} is far off the map. If its x and y are swapped, or need --crs, put that "
                "right and load the file again."
            )
        elif (np.ptp(points, axis=0) > _SAME_PLACE_SHARE * size).any():
            yield (
                f"{name!r} is at several places. Within a window, its values are averaged and put "
                "at the last of them; give each place a name of its own."
            )
