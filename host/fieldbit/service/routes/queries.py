"""The routes that only read. They need the token, unless the service runs with --open-reads."""

from typing import Annotated, Literal

from fastapi import APIRouter, Depends, HTTPException, Query, Response
from prometheus_client import CONTENT_TYPE_LATEST

from fieldbit.deployment.sites.degrees import MAX_LATITUDE, MAX_LONGITUDE
from fieldbit.deployment.time_range import windows_between
from fieldbit.maps.completeness import completeness_of
from fieldbit.maps.csv_export import decisions_csv
from fieldbit.maps.formats import FORMATS
from fieldbit.service import map_jobs, schemas
from fieldbit.service.monitoring.drift import compare_with_references
from fieldbit.service.monitoring.fleet import TroubleFilter, fleet_state
from fieldbit.service.routes.dependencies import (
    MAX_INTEGER,
    BeforeWindow,
    Coordinate,
    CurrentSnapshot,
    FirstWindow,
    GridSide,
    ReadableService,
    ResolvedWindow,
    SensorId,
    SnapshotWithModel,
    WindowOrLatest,
    require_read_access,
)
from fieldbit.service.routes.messages import stream_csv
from fieldbit.service.settings import MAX_CELLS
from fieldbit.store.exclusions import NO_END

router = APIRouter(dependencies=[Depends(require_read_access)])


@router.get("/v1/deployment")
def get_deployment(snapshot: CurrentSnapshot) -> schemas.About:
    """Return the deployment's name, grid and schedule."""
    config = snapshot.deployment.config
    start, period, *_ = config.window.key  # the schedule as a tuple of numbers, in seconds
    return schemas.About(
        name=config.name,
        quantity=config.columns.truth,
        coordinates=config.layout.coordinates,
        grid=config.layout.grid,
        start=start,
        period=period,
        has_model=config.has_model,
    )


@router.get("/v1/windows")
def list_windows(
    service: ReadableService,
    snapshot: CurrentSnapshot,
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
    before: Annotated[int | None, Query(ge=0, le=MAX_INTEGER)] = None,
) -> schemas.Windows:
    """List the windows that have decisions or references, newest first."""
    schedule = snapshot.deployment.config.window
    # With no model, no sensor is expected to send a bit.
    sensor_count = len(snapshot.deployment.sites.ids) if snapshot.deployment.config.has_model else 0
    first_future_window = schedule.window_at() + 1
    before = min(MAX_INTEGER if before is None else before, first_future_window)
    # Ask for one window more than the page holds, to learn whether there is a next page.
    # Each entry has a window's number, and its counts of bits and references.
    entries = completeness_of(service.store, schedule, sensor_count, limit + 1, before)
    windows = [
        schemas.Window(
            begins=schedule.time_text(schedule.window_start(entry.window)), **vars(entry)
        )
        for entry in entries[:limit]
    ]
    has_next_page = len(entries) > limit
    return schemas.Windows(windows=windows, next=windows[-1].window if has_next_page else None)


@router.get("/v1/windows/{n}/decisions")
def get_decisions(service: ReadableService, window: ResolvedWindow) -> schemas.Decisions:
    """Return a window's decisions as they were posted, including any that are excluded."""
    decisions = [decision._asdict() for decision in service.store.decisions_in(window)]
    return schemas.Decisions.model_validate({"decisions": decisions})


@router.get("/v1/windows/{n}/references", response_model_exclude_none=True)
def get_references(service: ReadableService, window: ResolvedWindow) -> schemas.References:
    """Return a window's references as they were posted, each with its coordinates."""
    references = [reference.as_posted() for reference in service.store.references.window(window)]
    return schemas.References.model_validate({"references": references})


@router.get("/v1/agreement")
def get_agreement(service: ReadableService, snapshot: CurrentSnapshot) -> schemas.Agreement:
    """Compare boards with the references beside them, and say whether it is time to fit again."""
    return compare_with_references(service.store, snapshot)


@router.get("/v1/windows/{n}/field", response_model=schemas.FieldLayers)
async def get_field(
    service: ReadableService,
    snapshot: SnapshotWithModel,
    window: WindowOrLatest,
    nx: GridSide = None,
    ny: GridSide = None,
) -> Response:
    """Return the map as `ny` rows of `nx` cells, with both axes ascending."""
    return await get_field_file(service, snapshot, window, kind="json", nx=nx, ny=ny)


@router.get("/v1/windows/{n}/field.{kind}", response_class=Response)
async def get_field_file(
    service: ReadableService,
    snapshot: SnapshotWithModel,
    window: WindowOrLatest,
    kind: Literal["png", "csv", "geojson", "tif", "tiff", "json"],
    nx: GridSide = None,
    ny: GridSide = None,
) -> Response:
    """Return the map as a file: a PNG picture, a CSV table, GeoJSON, a GeoTIFF or JSON.

    The GeoJSON has the map's regions and the sensors.
    """
    grid = snapshot.deployment.config.field.grid
    grid = grid.model_copy(update={"nx": nx or grid.nx, "ny": ny or grid.ny})
    if grid.nx * grid.ny > MAX_CELLS:
        raise HTTPException(
            422,
            f"A map over HTTP may have {MAX_CELLS} cells; pass nx and ny, or use `fieldbit map`.",
        )
    content = await service.fusion_worker.run(
        map_jobs.render_field, snapshot.deployment, window, grid, kind
    )
    return Response(content, media_type=FORMATS[kind].media_type)


@router.get("/v1/windows/{n}/point", response_model=schemas.Point)
async def get_point(
    service: ReadableService,
    snapshot: SnapshotWithModel,
    window: WindowOrLatest,
    x: Coordinate,
    y: Coordinate,
) -> Response:
    """Return the estimate at any one point."""
    is_lonlat = snapshot.deployment.config.field.coordinates == "lonlat"
    if is_lonlat and (abs(x) > MAX_LONGITUDE or abs(y) > MAX_LATITUDE):
        raise HTTPException(422, "x is longitude and y is latitude, in degrees; are they swapped?")
    content = await service.fusion_worker.run(
        map_jobs.render_point, snapshot.deployment, window, x, y
    )
    return Response(content, media_type="application/json")


@router.get("/v1/windows/{n}/sites", response_model=schemas.WindowSites)
async def get_sites(
    service: ReadableService, snapshot: SnapshotWithModel, window: WindowOrLatest
) -> Response:
    """Return where each sensor stood in this window, and its bit, or null if it was silent."""
    content = await service.fusion_worker.run(map_jobs.render_sites, snapshot.deployment, window)
    return Response(content, media_type="application/json")


@router.get("/v1/decisions.csv", response_class=Response)
def get_history(
    service: ReadableService,
    snapshot: CurrentSnapshot,
    first: FirstWindow = 0,
    before: BeforeWindow = MAX_INTEGER,
    sensor: SensorId = None,
) -> Response:
    """Export the decisions as CSV, from window `from` up to but not including window `to`."""
    blocks = decisions_csv(service.store, snapshot.deployment, first, before, sensor)
    return stream_csv(blocks)


@router.get("/v1/sensors")
def list_sensors(
    service: ReadableService,
    snapshot: CurrentSnapshot,
    limit: Annotated[int | None, Query(ge=0, le=MAX_INTEGER)] = None,
    trouble_first: bool = False,
    search: Annotated[str, Query(description="A part of the id, in any case.")] = "",
    trouble: TroubleFilter | None = None,
) -> schemas.Fleet:
    """List the sensors, each with its state. The counts cover all sensors, whatever the limit."""
    return fleet_state(service.store, snapshot, limit, trouble_first, search, trouble)


@router.get("/v1/series", response_model=schemas.Series)
async def get_series(
    service: ReadableService,
    snapshot: SnapshotWithModel,
    since: Annotated[str | None, Query(alias="from", description="A window or a date.")] = None,
    until: Annotated[str | None, Query(alias="to", description="The first to leave out.")] = None,
    area: str | None = None,
    wait: Annotated[float, Query(ge=0, le=60, description="Seconds to spend on fusing.")] = 20,
) -> Response:
    """Return the share of the map, or of one `area`, that is in state 1 in each window.

    The oldest window comes first. If the windows cannot all be fused within `wait` seconds, the
    answer stops early, and its `next` says where to continue.
    """
    deployment = snapshot.deployment
    schedule = deployment.config.window
    # An omitted `to` becomes MAX_INTEGER, which means no end.
    first, before = windows_between(schedule, since, until, MAX_INTEGER, may_be_empty=True)
    content = await map_jobs.fetch_series(
        service.fusion_worker, service.store, deployment, first, before, area, wait
    )
    return Response(content, media_type="application/json")


@router.get("/v1/exclusions")
def list_exclusions(service: ReadableService) -> schemas.Exclusions:
    """List which bits are left out of the maps, and why."""
    exclusions = [exclusion._asdict() for exclusion in service.store.exclusions.active()]
    for exclusion in exclusions:
        if exclusion["before"] == NO_END:  # the store's mark for an exclusion without an end
            exclusion["before"] = None
    return schemas.Exclusions.model_validate({"exclusions": exclusions})


@router.get("/v1/status")
async def get_status(service: ReadableService) -> schemas.Problems:
    """Return what is wrong with the service itself. This answers even if the database is down."""
    return schemas.Problems(problems=await service.status.problems())


@router.get("/metrics", response_class=Response)
async def get_metrics(service: ReadableService) -> Response:
    """Return the Prometheus metrics."""
    return Response(await service.metrics.exposition(), media_type=CONTENT_TYPE_LATEST)
