"""What the routes share: the check of the token, common parameters, and reading a body."""

import asyncio
from typing import Annotated

from fastapi import Depends, HTTPException, Path, Query, Request
from fastapi.security import HTTPBearer
from starlette.requests import ClientDisconnect

from fieldbit.deployment.sites.read import MAX_ID_LENGTH
from fieldbit.intake.references import MAX_MAGNITUDE
from fieldbit.maps.completeness import find_window
from fieldbit.service import auth
from fieldbit.service.context import Service, service_of
from fieldbit.service.reload.deployment import Snapshot
from fieldbit.service.settings import (
    BODY_TIMEOUT_SECONDS,
    MAX_BODY_BYTES,
    MAX_CELLS,
)

MAX_INTEGER = 10**18  # in a parameter, so that it fits the databases' 64 bits
_MAX_CONTENT_LENGTH_DIGITS = 19


# A parameter of this type makes the OpenAPI description show that a token is needed.
_Bearer = Annotated[object, Depends(HTTPBearer(auto_error=False))]


async def require_read_access(request: Request, bearer: _Bearer) -> Service:
    """Return the service if the request may read from it, and otherwise raise a 401."""
    service = service_of(request)
    return service if service.settings.open_reads else await require_token(request, bearer)


async def require_token(request: Request, _: _Bearer) -> Service:
    """Return the service if the request has the token, or raise a 401, even with --open-reads."""
    service = service_of(request)
    if not auth.has_token(request.headers.get("authorization", ""), service.secrets.token):
        raise auth.unauthorised()
    return service


OperatorService = Annotated[Service, Depends(require_token)]
ReadableService = Annotated[Service, Depends(require_read_access)]


async def _current_snapshot(service: ReadableService) -> Snapshot:
    return await service.reloader.current()


async def _parse_window(
    n: Annotated[str, Path(pattern="^(latest|[0-9]{1,18})$", description="A number, or `latest`.")],
) -> int | None:
    """Return the window's number in the path, or None for `latest`."""
    return None if n == "latest" else int(n)


CurrentSnapshot = Annotated[Snapshot, Depends(_current_snapshot)]
WindowOrLatest = Annotated[int | None, Depends(_parse_window)]


async def _snapshot_with_model(snapshot: CurrentSnapshot) -> Snapshot:
    """Return the snapshot, or raise NoModel before the fusion's process is given any work."""
    snapshot.deployment.require_model()
    return snapshot


SnapshotWithModel = Annotated[Snapshot, Depends(_snapshot_with_model)]


def _resolve_window(
    service: ReadableService, snapshot: CurrentSnapshot, window: WindowOrLatest
) -> int:
    """Return the window in the path. For `latest` (None), look its number up in the store."""
    return find_window(service.store, snapshot.deployment.config.window, window)


ResolvedWindow = Annotated[int, Depends(_resolve_window)]
SensorId = Annotated[str | None, Query(max_length=MAX_ID_LENGTH, pattern="^[^\\x00]*$")]
GridSide = Annotated[
    int | None, Query(ge=2, le=MAX_CELLS, description="Cells along this axis, if not the grid's.")
]
Coordinate = Annotated[float, Query(ge=-MAX_MAGNITUDE, le=MAX_MAGNITUDE, allow_inf_nan=False)]
FirstWindow = Annotated[int, Query(alias="from", ge=0, le=MAX_INTEGER)]
BeforeWindow = Annotated[int, Query(alias="to", ge=0, le=MAX_INTEGER)]


async def read_body(request: Request) -> bytes:
    """Return a request's body. Raise a 413 if it is too large, and a 408 if it is too slow."""
    length_text = request.headers.get("content-length", "0")
    # Test the digits first, since int() raises an error for a very long number.
    if len(length_text) > _MAX_CONTENT_LENGTH_DIGITS or int(length_text) > MAX_BODY_BYTES:
        raise _body_too_large()
    body = bytearray()
    try:
        async with asyncio.timeout(BODY_TIMEOUT_SECONDS):
            async for chunk in request.stream():
                body += chunk
                if len(body) > MAX_BODY_BYTES:  # a chunked body declares no length
                    raise _body_too_large()
    except (TimeoutError, ClientDisconnect):
        detail = f"The body did not arrive within {BODY_TIMEOUT_SECONDS} s."
        raise HTTPException(408, detail) from None
    return bytes(body)


def _body_too_large() -> HTTPException:
    return HTTPException(413, f"A body may have {MAX_BODY_BYTES} bytes; split the batch.")
