"""The route that exports the boards' readings."""

from typing import Annotated

from fastapi import APIRouter, Query, Response

from fieldbit.deployment.time_range import windows_between
from fieldbit.maps.csv_export import readings_csv
from fieldbit.service.routes.dependencies import (
    MAX_INTEGER,
    CurrentSnapshot,
    OperatorService,
    SensorId,
)
from fieldbit.service.routes.messages import stream_csv

router = APIRouter()


@router.get("/v1/readings.csv", response_class=Response)
def get_readings(
    service: OperatorService,
    snapshot: CurrentSnapshot,
    since: Annotated[str | None, Query(alias="from", description="A window or a date.")] = None,
    until: Annotated[str | None, Query(alias="to", description="The first to leave out.")] = None,
    sensor: SensorId = None,
) -> Response:
    """Export the readings as a log, with a row for each slot. It always needs the token."""
    deployment = snapshot.deployment
    schedule = deployment.config.window
    first, before = windows_between(schedule, since, until, MAX_INTEGER, may_be_empty=True)
    return stream_csv(readings_csv(service.store, deployment, first, before, sensor))
