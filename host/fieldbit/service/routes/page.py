"""Serves the web page, its static files, and the routes that only the page uses."""

from pathlib import Path
from typing import Annotated, Any

from fastapi import APIRouter, Depends, FastAPI, HTTPException, Query, Request, Response
from fastapi.responses import FileResponse
from fastapi.staticfiles import StaticFiles
from pydantic_core import to_json
from xstatic.pkg import leaflet

from fieldbit.maps.completeness import Completeness, completeness_of
from fieldbit.maps.rounds import rounds_until
from fieldbit.maps.series import maps_id
from fieldbit.service.context import service_of
from fieldbit.service.monitoring.fleet import fleet_state
from fieldbit.service.routes.dependencies import (
    BeforeWindow,
    CurrentSnapshot,
    FirstWindow,
    ReadableService,
    SensorId,
    SnapshotWithModel,
    require_read_access,
    require_token,
)
from fieldbit.service.web import layers
from fieldbit.service.web.page_config import build_page_config
from fieldbit.service.web.readings import latest_readings
from fieldbit.store.exclusions import NO_END
from fieldbit_codegen.config.schema import digest
from fieldbit_codegen.output.registry import find_record

_STATIC_FOLDER = Path(__file__).parents[1] / "web" / "static"
_CONTENT_SECURITY_POLICY = (
    "default-src 'self'; img-src 'self' data: {tiles_origin}; "
    "frame-ancestors 'none'; form-action 'none'"
)
# When it is loaded, the page shows the newest window that has this share of its expected bits.
_MIN_OPENING_SHARE = 0.75
_MAX_SEARCHED_WINDOWS = 20
# The newest windows change so often that the page fetches them apart from the past ones.
_RECENT_WINDOWS = 5
_SENSOR_HISTORY_WINDOWS = 120
_COUNTING_SECONDS = 1  # for one answer, so that other jobs get their turn in the worker

Window = Annotated[int, Query(ge=0, le=10**18)]
router = APIRouter(
    prefix="/page", dependencies=[Depends(require_read_access)], include_in_schema=False
)


class _RevalidatedFiles(StaticFiles):
    """Serves files that a browser must check for changes before each use.

    Otherwise, after an upgrade, it would run the old page against the new routes.
    """

    def file_response(self, *args: Any, **options: Any) -> Response:
        response = super().file_response(*args, **options)
        response.headers["Cache-Control"] = "no-cache"
        return response


def add_page(app: FastAPI) -> None:
    """Add the page at `/`, its files under `/static`, and its routes under `/page`."""
    app.include_router(router)
    app.mount("/static/leaflet", StaticFiles(directory=leaflet.BASE_DIR))
    app.mount("/static", _RevalidatedFiles(directory=_STATIC_FOLDER))

    @app.get("/", include_in_schema=False)
    async def page(request: Request) -> Response:
        """Return the page, with a policy that allows only this service and the tile server."""
        snapshot = await service_of(request).status.snapshot()
        tiles_origin = snapshot.deployment.config.map.tiles_origin
        policy = _CONTENT_SECURITY_POLICY.format(tiles_origin=tiles_origin)
        headers = {"Content-Security-Policy": policy, "Cache-Control": "no-store"}
        return FileResponse(_STATIC_FOLDER / "index.html", headers=headers)


@router.get("/versions")
def get_versions(service: ReadableService, snapshot: CurrentSnapshot) -> dict[str, Any]:
    """Return three version digests, so that the page can tell which of its data has changed.

    The page asks every few seconds, and fetches again whatever has a new version. "config" is the
    version of the page's config. "recent" covers the newest few windows, from window "recent_from"
    on, and "past" covers all earlier windows. "opening" is the window to show when the page is
    loaded, or None if there is no window.
    """
    store = service.store
    deployment = snapshot.deployment
    schedule = deployment.config.window
    first_future_window = schedule.window_at() + 1

    def newest_windows(limit: int) -> list[Completeness]:
        """Return up to `limit` stored windows with their counts of bits, newest first."""
        sensor_count = len(deployment.sites.ids)
        return completeness_of(store, schedule, sensor_count, limit, first_future_window)

    recent = newest_windows(_RECENT_WINDOWS)
    # Prefer a recent window with most of its bits, then an older one, and then any recent window.
    opening_candidates = (
        _mostly_complete(recent)
        or _mostly_complete(newest_windows(_MAX_SEARCHED_WINDOWS))
        or recent
    )
    recent_from = recent[-1].window if recent else 0
    exclusions = store.exclusions.active()
    # A sum of revisions rises with every change to any of its windows.
    past_revisions = store.revisions.total(first=0, before=recent_from)
    recent_revisions = store.revisions.total(recent_from, before=first_future_window)
    # A visit's readings change the maps from its window on, but raise no revision.
    rounds = rounds_until(store, deployment, first_future_window)
    past_rounds = [each for each in rounds if each.window < recent_from]
    recent_rounds = rounds[len(past_rounds) :]
    # `maps_id` is a digest of the model, the grid and the geography.
    maps_version = maps_id(deployment) if deployment.config.has_model else None
    # A window is `filling` while more of its bits are likely to come.
    return {
        "config": build_page_config(deployment).version,
        "past": digest(maps_version, exclusions, recent_from, past_revisions, *past_rounds),
        "recent": digest(recent_revisions, [window.filling for window in recent], *recent_rounds),
        "recent_from": recent_from,
        "opening": opening_candidates[0].window if recent else None,
    }


def _mostly_complete(windows: list[Completeness]) -> list[Completeness]:
    """Return the windows that have most of their expected bits. `reporting` counts the bits."""
    return [
        window for window in windows if window.reporting >= _MIN_OPENING_SHARE * window.expected
    ]


@router.get("/setting")
def get_config(snapshot: CurrentSnapshot) -> Response:
    """Return the page's config: everything that it shows which is the same in every window."""
    return Response(build_page_config(snapshot.deployment).content, media_type="application/json")


@router.get("/windows")
def get_windows(
    service: ReadableService, snapshot: CurrentSnapshot, first: FirstWindow = 0
) -> list[int]:
    """Return the stored windows from `first` on that have begun, oldest first."""
    next_window = snapshot.deployment.config.window.window_at() + 1
    revision_by_window = service.store.revisions.between(first, next_window)
    return list(revision_by_window)


@router.get("/layer")
async def get_layer(
    service: ReadableService, snapshot: SnapshotWithModel, window: Window, layer: layers.Layer
) -> Response:
    """Return one layer of a window's map, with the window's shares and observations."""
    content = await service.fusion_worker.run(
        layers.window_layer, snapshot.deployment, window, layer
    )
    return Response(content, media_type="application/json")


@router.get("/counts")
async def get_counts(
    service: ReadableService, snapshot: SnapshotWithModel, first: FirstWindow, before: BeforeWindow
) -> Response:
    """Return how often each cell was in state 1, from window `first` up to window `before`.

    The answer covers only as many windows as can be fused in _COUNTING_SECONDS.
    """
    content = await service.fusion_worker.run(
        layers.frequency_counts, snapshot.deployment, first, before, _COUNTING_SECONDS
    )
    return Response(content, media_type="application/json")


@router.get("/readings", dependencies=[Depends(require_token)])
def get_readings(
    service: ReadableService, snapshot: CurrentSnapshot, sensor: SensorId = None
) -> Response:
    """Return each board's latest readings, or those of one `sensor`. Only the token may ask."""
    readings = latest_readings(service.store, snapshot.deployment, sensor)
    return Response(to_json(readings, inf_nan_mode="null"), media_type="application/json")


@router.get("/sensor")
def get_sensor(
    service: ReadableService, snapshot: CurrentSnapshot, sensor: SensorId, before: BeforeWindow
) -> dict[str, Any]:
    """Return a sensor's entry in the fleet, its tables, its exclusions and its latest bits.

    The bits are those of the _SENSOR_HISTORY_WINDOWS windows before window `before`.
    """
    store = service.store
    if sensor not in snapshot.deployment.sites.index:
        raise HTTPException(404, "That sensor is no longer in sensors.csv.")
    [entry] = fleet_state(store, snapshot, only_sensor=sensor).sensors
    # Prefer the tables id in the board's health to the id in its newest decision.
    reported_tables_id = entry.health.tables if entry.health else None
    tables_id = reported_tables_id or entry.tables
    # A record describes the build that the tables came from. Its `test` is the detector's name.
    record = find_record(snapshot.record_by_tables_id, tables_id) if tables_id else None
    tables_details = None
    if record is not None:
        tables_details = {"id": tables_id, **record.model_dump(include={"test", "p01", "p11"})}
    windows = range(max(before - _SENSOR_HISTORY_WINDOWS, 0), before)
    decisions = store.find([(window, sensor) for window in windows])
    # An exclusion without an end has `before` = NO_END in the store, and null in the JSON.
    exclusions = [
        exclusion._asdict() | {"before": None if exclusion.before == NO_END else exclusion.before}
        for exclusion in store.exclusions.active()
        if exclusion.sensor in (None, sensor)  # None stands for all sensors
    ]
    return {
        "sensor": entry,
        "tables": tables_details,
        "first": windows.start,
        "before": windows.stop,
        "bits": {decision.window: decision.bit for decision in decisions},
        "exclusions": exclusions,
    }
