"""The routes that read: for the token's holders, or for anyone with --open-reads."""

import asyncio
import time
from collections.abc import Iterator
from functools import partial
from itertools import chain
from typing import Annotated, Literal

from fastapi import APIRouter, Depends, HTTPException, Query, Response
from fastapi.responses import StreamingResponse
from prometheus_client import CONTENT_TYPE_LATEST
from pydantic_core import to_json

from fieldbit.deployment.time_range import windows_between
from fieldbit.maps import series
from fieldbit.maps.completeness import completeness_of
from fieldbit.maps.csv_export import decisions_csv, references_csv
from fieldbit.maps.formats import FORMATS
from fieldbit.service import map_jobs, schemas
from fieldbit.service.monitoring.drift import agreement
from fieldbit.service.monitoring.fleet import Filter, fleet_state
from fieldbit.service.routes.dependencies import (
    LAST,
    Before,
    Coordinate,
    Current,
    First,
    Found,
    Reader,
    SensorId,
    Side,
    WindowNumber,
    reader,
)
from fieldbit.service.settings import MAX_CELLS
from fieldbit.store.exclusions import NO_END

router = APIRouter(dependencies=[Depends(reader)])


@router.get("/v1/deployment")
def get_deployment(snapshot: Current) -> schemas.About:
    """The deployment's name, grid and schedule."""
    config = snapshot.deployment.config
    start, period, *_ = config.window.key
    field = config.field
    return schemas.About(
        name=config.name,
        quantity=config.columns.truth,
        coordinates=field.coordinates,
        grid=field.grid,
        start=start,
        period=period,
    )


@router.get("/v1/windows")
def list_windows(
    service: Reader,
    snapshot: Current,
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
    before: Annotated[int | None, Query(ge=0, le=LAST)] = None,
) -> schemas.Windows:
    """Windows that have decisions or references, newest first."""
    schedule, sensors = snapshot.deployment.config.window, len(snapshot.deployment.sites.ids)
    before = min(LAST if before is None else before, schedule.window_at() + 1)
    found = completeness_of(service.store, schedule, sensors, limit + 1, before)
    return schemas.Windows(
        windows=[
            schemas.Window(begins=schedule.time_text(schedule.begins(one.window)), **vars(one))
            for one in found[:limit]
        ],
        next=found[limit - 1].window if len(found) > limit else None,
    )


@router.get("/v1/windows/{n}/decisions")
def get_decisions(service: Reader, window: Found) -> schemas.Decisions:
    """A window's decisions, as they were posted. Excluded ones are among them."""
    decisions = service.store.window(window)
    return schemas.Decisions.model_validate({"decisions": [d._asdict() for d in decisions]})


@router.get("/v1/windows/{n}/references", response_model_exclude_none=True)
def get_references(service: Reader, window: Found) -> schemas.References:
    """A window's references as they were posted, each with its place."""
    stored = service.store.references.window(window)
    return schemas.References.model_validate({"references": [one.as_posted() for one in stored]})


@router.get("/v1/agreement")
def get_agreement(service: Reader, snapshot: Current) -> schemas.Agreement:
    """How boards compare with references beside them, and whether it is time to fit again."""
    return agreement(service.store, snapshot)


@router.get("/v1/windows/{n}/field", response_model=schemas.FieldLayers)
async def get_field(
    service: Reader, snapshot: Current, window: WindowNumber, nx: Side = None, ny: Side = None
) -> Response:
    """The map, as `ny` rows of `nx` with both axes ascending."""
    return await get_field_file(service, snapshot, window, "json", nx, ny)


@router.get("/v1/windows/{n}/field.{kind}", response_class=Response)
async def get_field_file(
    service: Reader,
    snapshot: Current,
    window: WindowNumber,
    kind: Literal["png", "csv", "geojson", "tif", "tiff", "json"],
    nx: Side = None,
    ny: Side = None,
) -> Response:
    """The map as a picture, a table, regions with sensors, or a GeoTIFF."""
    grid = snapshot.deployment.config.field.grid
    grid = grid.model_copy(update={"nx": nx or grid.nx, "ny": ny or grid.ny})
    if grid.nx * grid.ny > MAX_CELLS:
        raise HTTPException(
            422,
            f"A map over HTTP may have {MAX_CELLS} cells; pass nx and ny, or use `fieldbit map`.",
        )
    content = await service.worker.run(map_jobs.field, snapshot.deployment, window, grid, kind)
    return Response(content, media_type=FORMATS[kind].media_type)


@router.get("/v1/windows/{n}/point", response_model=schemas.Point)
async def get_point(
    service: Reader, snapshot: Current, window: WindowNumber, x: Coordinate, y: Coordinate
) -> Response:
    """The estimate at any one place."""
    if snapshot.deployment.config.field.coordinates == "lonlat" and (abs(x) > 360 or abs(y) > 90):
        raise HTTPException(422, "x is longitude and y is latitude, in degrees; are they swapped?")
    content = await service.worker.run(map_jobs.point, snapshot.deployment, window, x, y)
    return Response(content, media_type="application/json")


@router.get("/v1/windows/{n}/sites", response_model=schemas.WindowSites)
async def get_sites(service: Reader, snapshot: Current, window: WindowNumber) -> Response:
    """Where each sensor stood in this window, and its bit, or null if it was silent."""
    content = await service.worker.run(map_jobs.sites, snapshot.deployment, window)
    return Response(content, media_type="application/json")


@router.get("/v1/decisions.csv", response_class=Response)
def get_history(
    service: Reader,
    snapshot: Current,
    first: First = 0,
    before: Before = LAST,
    sensor: SensorId = None,
) -> Response:
    """All decisions from window `from` until, but without, window `to`."""
    return _streamed(decisions_csv(service.store, snapshot.deployment, first, before, sensor))


@router.get("/v1/references.csv", response_class=Response)
def get_reference_history(
    service: Reader,
    snapshot: Current,
    first: First = 0,
    before: Before = LAST,
    sensor: SensorId = None,
) -> Response:
    """All references from window `from` until, but without, window `to`."""
    return _streamed(references_csv(service.store, snapshot.deployment, first, before, sensor))


def _streamed(blocks: Iterator[str]) -> Response:
    # The first block is read here, while a failure can still be answered with 503.
    return StreamingResponse(chain([next(blocks)], blocks), media_type="text/csv")


@router.get("/v1/sensors")
def list_sensors(
    service: Reader,
    snapshot: Current,
    limit: Annotated[int | None, Query(ge=0, le=LAST)] = None,
    trouble_first: bool = False,
    search: Annotated[str, Query(description="A part of the id, in any case.")] = "",
    trouble: Filter | None = None,
) -> schemas.Fleet:
    """The fleet's state. The counts cover all sensors, whatever the limit."""
    return fleet_state(service.store, snapshot, limit, trouble_first, search, trouble)


@router.get("/v1/series", response_model=schemas.Series)
async def get_series(
    service: Reader,
    snapshot: Current,
    since: Annotated[str | None, Query(alias="from", description="A window or a date.")] = None,
    until: Annotated[str | None, Query(alias="to", description="The first not to give.")] = None,
    area: str | None = None,
    wait: Annotated[float, Query(ge=0, le=60, description="Seconds to spend on fusing.")] = 20,
) -> Response:
    """The share in state 1 in each window, oldest first, as far as `wait` allows."""
    deployment, deadline = snapshot.deployment, time.monotonic() + wait
    first, before = windows_between(deployment.config.window, since, until, LAST, may_be_empty=True)
    read = partial(series.read_series, service.store, deployment, first, before, area)
    found = await asyncio.to_thread(read, {})
    asked = found.due
    while found.due and time.monotonic() < deadline:
        # A second at a time, so that maps get their turn.
        await service.worker.run(series.compute_summaries, deployment, found.due, 1)
        found = await asyncio.to_thread(read, asked)
        asked = asked | found.due
    answer = {"windows": found.windows, "next": found.next, "remaining": len(found.due)}
    return Response(to_json(answer, inf_nan_mode="null"), media_type="application/json")


@router.get("/v1/exclusions")
def list_exclusions(service: Reader) -> schemas.Exclusions:
    """Which bits are left out of the maps, and why."""
    found = [one._asdict() for one in service.store.exclusions.standing()]
    for one in found:
        one["before"] = None if one["before"] == NO_END else one["before"]
    return schemas.Exclusions.model_validate({"exclusions": found})


@router.get("/v1/status")
async def get_status(service: Reader) -> schemas.Problems:
    """What is wrong with the service itself. It answers even when the database does not."""
    return schemas.Problems(problems=await service.status.problems())


@router.get("/metrics", response_class=Response)
async def get_metrics(service: Reader) -> Response:
    """Prometheus metrics."""
    return Response(await service.metrics.exposition(), media_type=CONTENT_TYPE_LATEST)
