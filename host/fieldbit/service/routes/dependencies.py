"""What the routes that read have in common: who may ask, and for what."""

from typing import Annotated

from fastapi import Depends, Path, Query, Request
from fastapi.security import HTTPBearer

from fieldbit.deployment.sites.read import MAX_ID
from fieldbit.maps.completeness import find_window
from fieldbit.service import auth
from fieldbit.service.context import Service, service_of
from fieldbit.service.reload.deployment import Snapshot
from fieldbit.service.settings import MAX_CELLS

LAST = 10**18


async def reader(
    request: Request, _: Annotated[object, Depends(HTTPBearer(auto_error=False))]
) -> Service:
    service, authorization = service_of(request), request.headers.get("authorization", "")
    if not service.settings.open_reads and not auth.has_token(authorization, service.secrets.token):
        raise auth.unauthorised()
    return service


Reader = Annotated[Service, Depends(reader)]


async def _current(service: Reader) -> Snapshot:
    return await service.live.current()


async def _window(
    n: Annotated[str, Path(pattern="^(latest|[0-9]{1,18})$", description="A number, or `latest`.")],
) -> int | None:
    return None if n == "latest" else int(n)


Current = Annotated[Snapshot, Depends(_current)]
WindowNumber = Annotated[int | None, Depends(_window)]


def _found(service: Reader, snapshot: Current, window: WindowNumber) -> int:
    return find_window(service.store, snapshot.deployment.config.window, window)


Found = Annotated[int, Depends(_found)]
SensorId = Annotated[str | None, Query(max_length=MAX_ID, pattern="^[^\\x00]*$")]
Side = Annotated[int | None, Query(ge=2, le=MAX_CELLS, description="In place of the grid's own.")]
Coordinate = Annotated[float, Query(ge=-1e12, le=1e12, allow_inf_nan=False)]
First = Annotated[int, Query(alias="from", ge=0, le=LAST)]
Before = Annotated[int, Query(alias="to", ge=0, le=LAST)]
