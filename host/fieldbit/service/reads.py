"""The routes that read: for the token's holders, or for anyone with --open-reads."""

from collections.abc import Iterator
from itertools import chain
from typing import Annotated, Literal

from fastapi import APIRouter, Depends, HTTPException, Path, Query, Request, Response
from fastapi.responses import StreamingResponse
from fastapi.security import HTTPBearer
from prometheus_client import CONTENT_TYPE_LATEST

from fieldbit.maps.formats import FORMATS
from fieldbit.maps.history import decisions_csv, references_csv
from fieldbit.maps.mapper import find_window
from fieldbit.service import auth, map_jobs, metrics, models
from fieldbit.service.agreement import agreement
from fieldbit.service.context import Service, service_of
from fieldbit.service.fleet import fleet_state
from fieldbit.service.live import Snapshot
from fieldbit.service.settings import MAX_CELLS

_LAST = 10**18


async def _reader(
    request: Request, _: Annotated[object, Depends(HTTPBearer(auto_error=False))]
) -> Service:
    service, authorization = service_of(request), request.headers.get("authorization", "")
    if not service.settings.open_reads and not auth.has_token(authorization, service.token):
        raise auth.unauthorised()
    return service


Reader = Annotated[Service, Depends(_reader)]


async def _current(service: Reader) -> Snapshot:
    return await service.live.current()


async def _window(
    n: Annotated[str, Path(pattern="^(latest|[0-9]{1,18})$", description="A number, or `latest`.")],
) -> int | None:
    return None if n == "latest" else int(n)


Current = Annotated[Snapshot, Depends(_current)]
WindowNumber = Annotated[int | None, Depends(_window)]
Side = Annotated[int | None, Query(ge=2, le=MAX_CELLS, description="In place of the grid's own.")]
Coordinate = Annotated[float, Query(ge=-1e12, le=1e12, allow_inf_nan=False)]
First = Annotated[int, Query(alias="from", ge=0, le=_LAST)]
Before = Annotated[int, Query(alias="to", ge=0, le=_LAST)]
router = APIRouter(dependencies=[Depends(_reader)])


@router.get("/v1/deployment")
def get_deployment(snapshot: Current) -> models.About:
    """The deployment's name, grid and schedule."""
    config = snapshot.deployment.config
    start, period, *_ = config.window.key
    field = config.field
    return models.About(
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
    before: Annotated[int | None, Query(ge=0, le=_LAST)] = None,
) -> models.Windows:
    """Windows that have decisions or references, newest first."""
    schedule, found = snapshot.deployment.config.window, service.store.windows(limit + 1, before)
    return models.Windows(
        windows=[
            models.Window(
                window=n,
                begins=schedule.time_text(schedule.begins(n)),
                reporting=bits,
                references=values,
            )
            for n, bits, values in found[:limit]
        ],
        next=found[limit - 1].window if len(found) > limit else None,
    )


@router.get("/v1/windows/{n}/decisions")
def get_decisions(service: Reader, window: WindowNumber) -> models.Decisions:
    """A window's decisions, as they were posted."""
    decisions = service.store.window(find_window(service.store, window))
    return models.Decisions.model_validate({"decisions": [d._asdict() for d in decisions]})


@router.get("/v1/windows/{n}/references", response_model_exclude_none=True)
def get_references(service: Reader, window: WindowNumber) -> models.References:
    """A window's references as they were posted, each with its place."""
    stored = service.store.references.window(find_window(service.store, window))
    return models.References.model_validate({"references": [one.as_posted() for one in stored]})


@router.get("/v1/agreement")
def get_agreement(service: Reader, snapshot: Current) -> models.Agreement:
    """How boards compare with references beside them, and whether it is time to fit again."""
    return agreement(service.store, snapshot)


@router.get("/v1/windows/{n}/field", response_model=models.FieldLayers)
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


@router.get("/v1/windows/{n}/point", response_model=models.Point)
async def get_point(
    service: Reader, snapshot: Current, window: WindowNumber, x: Coordinate, y: Coordinate
) -> Response:
    """The estimate at any one place."""
    if snapshot.deployment.config.field.coordinates == "lonlat" and (abs(x) > 360 or abs(y) > 90):
        raise HTTPException(422, "x is longitude and y is latitude, in degrees; are they swapped?")
    content = await service.worker.run(map_jobs.point, snapshot.deployment, window, x, y)
    return Response(content, media_type="application/json")


@router.get("/v1/windows/{n}/sites", response_model=models.WindowSites)
async def get_sites(service: Reader, snapshot: Current, window: WindowNumber) -> Response:
    """Where each sensor stood in this window, and its bit, or null if it was silent."""
    content = await service.worker.run(map_jobs.sites, snapshot.deployment, window)
    return Response(content, media_type="application/json")


@router.get("/v1/decisions.csv", response_class=Response)
def get_history(
    service: Reader, snapshot: Current, first: First = 0, before: Before = _LAST
) -> Response:
    """All decisions from window `from` until, but without, window `to`."""
    return _streamed(decisions_csv(service.store, snapshot.deployment, first, before))


@router.get("/v1/references.csv", response_class=Response)
def get_reference_history(
    service: Reader, snapshot: Current, first: First = 0, before: Before = _LAST
) -> Response:
    """All references from window `from` until, but without, window `to`."""
    return _streamed(references_csv(service.store, snapshot.deployment, first, before))


def _streamed(blocks: Iterator[str]) -> Response:
    # The first block is read here, while a failure can still be answered with 503.
    return StreamingResponse(chain([next(blocks)], blocks), media_type="text/csv")


@router.get("/v1/sensors")
def list_sensors(
    service: Reader,
    snapshot: Current,
    limit: Annotated[int | None, Query(ge=0, le=_LAST)] = None,
    trouble_first: bool = False,
) -> models.Fleet:
    """The fleet's state. The counts cover all sensors, whatever the limit."""
    return fleet_state(service.store, snapshot, limit, trouble_first)


@router.get("/metrics", response_class=Response)
def get_metrics(service: Reader, snapshot: Current) -> Response:
    """Prometheus metrics."""
    return Response(metrics.exposition(service.store, snapshot), media_type=CONTENT_TYPE_LATEST)
