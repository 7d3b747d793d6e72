"""The routes that post, withdraw and export references."""

from typing import Annotated

from fastapi import APIRouter, Query, Request, Response

from fieldbit.deployment.sites.read import MAX_ID_LENGTH
from fieldbit.intake.stored_references import withdraw_references
from fieldbit.maps.csv_export import references_csv, timed_references_csv
from fieldbit.service import schemas
from fieldbit.service.ingest.references import ingest_references
from fieldbit.service.routes.dependencies import (
    MAX_INTEGER,
    BeforeWindow,
    CurrentSnapshot,
    FirstWindow,
    OperatorService,
    ReadableService,
    SensorId,
    read_body,
)
from fieldbit.service.routes.messages import describe_body, json_response, stream_csv

router = APIRouter()


@router.post(
    "/v1/references",
    response_model=schemas.Receipt,
    openapi_extra=describe_body(schemas.ReferenceBatch),
)
async def post_references(service: OperatorService, request: Request) -> Response:
    """Store references, which are true values. The answer comes once they are on disk.

    A later value for the same sensor or name, and the same time or window, replaces the earlier.
    """
    body = await read_body(request)
    snapshot = await service.reloader.current()
    receipt = await ingest_references(service.writer, service.store, snapshot, body)
    return json_response(receipt, board=None)


@router.delete("/v1/references", response_model_exclude_none=True)
def delete_references(
    service: OperatorService,
    snapshot: CurrentSnapshot,
    name: Annotated[str, Query(min_length=1, max_length=MAX_ID_LENGTH, pattern="^[^\\x00]*$")],
    since: Annotated[str | None, Query(alias="from", description="A time or a window.")] = None,
    until: Annotated[str | None, Query(alias="to", description="The first to keep.")] = None,
) -> schemas.Withdrawn:
    """Withdraw the references of a sensor or a named place. Their rows are set aside."""
    withdrawn = withdraw_references(service.store, snapshot.deployment, name, since, until)
    return schemas.Withdrawn(withdrawn=withdrawn.references, warning=withdrawn.warning)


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
    return stream_csv(export(service.store, snapshot.deployment, first, before, sensor))
