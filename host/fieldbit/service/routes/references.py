"""The routes that post, withdraw and export references."""

from typing import Annotated

from fastapi import APIRouter, Depends, Query, Request, Response
from fastapi.security import HTTPBearer

from fieldbit.deployment.sites.read import MAX_ID_LENGTH
from fieldbit.intake.stored_references import withdraw_references
from fieldbit.maps.csv_export import references_csv, timed_references_csv
from fieldbit.service import auth, schemas
from fieldbit.service.context import Service, service_of
from fieldbit.service.ingest.references import ingest_references
from fieldbit.service.routes.dependencies import (
    MAX_INTEGER,
    BeforeWindow,
    CurrentSnapshot,
    FirstWindow,
    ReadableService,
    SensorId,
    read_body,
)
from fieldbit.service.routes.posts import _describe_body, _json_response
from fieldbit.service.routes.queries import _stream_csv

router = APIRouter()


async def _require_token(
    request: Request, _: Annotated[object, Depends(HTTPBearer(auto_error=False))]
) -> Service:
    """Return the service if the request has the token, even under --open-reads, or raise a 401.

    The unused parameter makes the OpenAPI description show that a token is needed.
    """
    service = service_of(request)
    if not auth.has_token(request.headers.get("authorization", ""), service.secrets.token):
        raise auth.unauthorised()
    return service


_WritableService = Annotated[Service, Depends(_require_token)]


@router.post(
    "/v1/references",
    response_model=schemas.Receipt,
    openapi_extra=_describe_body(schemas.ReferenceBatch),
)
async def post_references(service: _WritableService, request: Request) -> Response:
    """Store references, which are true values. The answer comes once they are on disk.

    A later value for the same sensor or name, and the same time or window, replaces the earlier.
    """
    body = await read_body(request)
    snapshot = await service.reloader.current()
    receipt = await ingest_references(service.writer, service.store, snapshot, body)
    return _json_response(receipt, board=None)


@router.delete("/v1/references")
def delete_references(
    service: _WritableService,
    snapshot: CurrentSnapshot,
    name: Annotated[str, Query(min_length=1, max_length=MAX_ID_LENGTH, pattern="^[^\\x00]*$")],
    since: Annotated[str | None, Query(alias="from", description="A time or a window.")] = None,
    until: Annotated[str | None, Query(alias="to", description="The first to keep.")] = None,
) -> schemas.Withdrawn:
    """Withdraw the references of a sensor or a named place. Their rows are set aside."""
    schedule = snapshot.deployment.config.window
    count = withdraw_references(service.store, schedule, name, since, until)
    return schemas.Withdrawn(withdrawn=count)


@router.get("/v1/references.csv", response_class=Response)
def get_reference_history(
    service: ReadableService,
    snapshot: CurrentSnapshot,
    first: FirstWindow = 0,
    before: BeforeWindow = MAX_INTEGER,
    sensor: SensorId = None,
    timed: Annotated[bool, Query(description="Each timed value, and no window's mean.")] = False,
) -> Response:
    """Export the references as CSV, from window `from` up to but not including window `to`."""
    export = timed_references_csv if timed else references_csv
    return _stream_csv(export(service.store, snapshot.deployment, first, before, sensor))
