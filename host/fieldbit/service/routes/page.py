"""The page itself, and the routes that only it uses."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

from fastapi import APIRouter, Depends, FastAPI, HTTPException, Query, Request, Response
from fastapi.responses import FileResponse
from fastapi.staticfiles import StaticFiles
from xstatic.pkg import leaflet

from fieldbit.maps.completeness import Completeness, completeness_of
from fieldbit.maps.series import maps_id
from fieldbit.service.context import service_of
from fieldbit.service.monitoring.fleet import fleet_state
from fieldbit.service.routes.dependencies import Before, Current, First, Reader, SensorId, reader
from fieldbit.service.web import layers
from fieldbit.service.web.page_config import setting_of
from fieldbit.store.exclusions import NO_END
from fieldbit_codegen.config.schema import digest
from fieldbit_codegen.output.registry import find_record

_FILES = Path(__file__).parents[1] / "web" / "static"
_POLICY = "default-src 'self'; img-src 'self' data: {}; frame-ancestors 'none'; form-action 'none'"
_MOSTLY = 0.75  # of its expected bits, for a window to be the one that the page opens on
_RECENT = 5  # windows, which change so often that the page fetches them apart
_SEARCHED = 20
_BITS_SHOWN = 120
Window = Annotated[int, Query(ge=0, le=10**18)]
router = APIRouter(prefix="/page", dependencies=[Depends(reader)], include_in_schema=False)


class _Revalidated(StaticFiles):
    """Or after an upgrade, a browser would run the old page against the new routes."""

    def file_response(self, *args: Any, **options: Any) -> Response:
        response = super().file_response(*args, **options)
        response.headers["Cache-Control"] = "no-cache"
        return response


def add_page(app: FastAPI) -> None:
    app.include_router(router)
    app.mount("/static/leaflet", StaticFiles(directory=leaflet.BASE_DIR))
    app.mount("/static", _Revalidated(directory=_FILES))

    @app.get("/", include_in_schema=False)
    async def page(request: Request) -> Response:
        snapshot = await service_of(request).status.snapshot()
        policy = _POLICY.format(snapshot.deployment.config.map.tiles_origin)
        headers = {"Content-Security-Policy": policy, "Cache-Control": "no-store"}
        return FileResponse(_FILES / "index.html", headers=headers)


@router.get("/versions")
def get_versions(service: Reader, snapshot: Current) -> dict[str, Any]:
    """Small enough to ask for every few seconds. What has a new version is fetched again."""
    store, deployment = service.store, snapshot.deployment
    schedule = deployment.config.window
    before = schedule.window_at() + 1
    newest_of = partial(completeness_of, store, schedule, len(deployment.sites.ids))
    newest = newest_of(_RECENT, before)
    mostly_in = _mostly_in(newest) or _mostly_in(newest_of(_SEARCHED, before)) or newest
    recent = newest[-1].window if newest else 0
    maps = maps_id(deployment), store.exclusions.standing()
    return {
        "setting": setting_of(deployment)[0],
        "past": digest(*maps, recent, store.revisions.total(0, recent)),
        "recent": digest(store.revisions.total(recent, before), [one.filling for one in newest]),
        "recent_from": recent,
        "opening": mostly_in[0].window if newest else None,
    }


def _mostly_in(windows: list[Completeness]) -> list[Completeness]:
    return [one for one in windows if one.reporting >= _MOSTLY * one.expected]


@router.get("/setting")
def get_setting(snapshot: Current) -> Response:
    return Response(setting_of(snapshot.deployment)[1], media_type="application/json")


@router.get("/windows")
def get_windows(service: Reader, snapshot: Current, first: First = 0) -> list[int]:
    return list(
        service.store.revisions.between(first, snapshot.deployment.config.window.window_at() + 1)
    )


@router.get("/layer")
async def get_layer(
    service: Reader, snapshot: Current, window: Window, layer: layers.Layer
) -> Response:
    content = await service.worker.run(layers.window_layer, snapshot.deployment, window, layer)
    return Response(content, media_type="application/json")


@router.get("/counts")
async def get_counts(service: Reader, snapshot: Current, first: First, before: Before) -> Response:
    content = await service.worker.run(layers.counts, snapshot.deployment, first, before, 1)
    return Response(content, media_type="application/json")


@router.get("/sensor")
def get_sensor(
    service: Reader, snapshot: Current, sensor: SensorId, before: Before
) -> dict[str, Any]:
    """Its state, its tables, its exclusions, and its bits in the windows before that one."""
    store = service.store
    if sensor not in snapshot.deployment.sites.index:
        raise HTTPException(404, "That sensor is no longer in sensors.csv.")
    [state] = fleet_state(store, snapshot, only=sensor).sensors
    windows = range(max(before - _BITS_SHOWN, 0), before)
    running = (state.health and state.health.tables) or state.tables
    record = find_record(snapshot.tables, running) if running else None
    return {
        "sensor": state,
        "tables": record and {"id": running, **record.model_dump(include={"test", "p01", "p11"})},
        "first": windows.start,
        "before": windows.stop,
        "bits": {one.window: one.bit for one in store.find([(n, sensor) for n in windows])},
        "exclusions": [
            one._asdict() | {"before": None if one.before == NO_END else one.before}
            for one in store.exclusions.standing()
            if one.sensor in (None, sensor)
        ],
    }
