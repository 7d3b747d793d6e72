"""The routes that boards and gateways use."""

import asyncio

from fastapi import APIRouter, HTTPException, Request, Response
from pydantic import ValidationError

from fieldbit.service import auth, ota, schemas
from fieldbit.service.context import Service, service_of
from fieldbit.service.ingest.decisions import ingest_decisions
from fieldbit.service.ingest.readings import ingest_readings
from fieldbit.service.reload.deployment import Snapshot
from fieldbit.service.routes.dependencies import read_body
from fieldbit.service.routes.messages import describe_body, json_response

router = APIRouter()


@router.post(
    "/v1/decisions", response_model=schemas.Receipt, openapi_extra=describe_body(schemas.Batch)
)
async def post_decisions(request: Request) -> Response:
    """Store decisions. The answer comes once they are on disk, and posting again is harmless."""
    service = service_of(request)
    body, snapshot, board = await _read_post(request, "POST /v1/decisions")
    receipt = await ingest_decisions(service.writer, service.store, snapshot, body, board)
    return json_response(receipt, board)


@router.post(
    "/v1/readings",
    response_model=schemas.Receipt,
    openapi_extra=describe_body(schemas.ReadingsBatch),
)
async def post_readings(request: Request) -> Response:
    """Store readings. The answer comes once they are on disk, and posting again is harmless."""
    service = service_of(request)
    body, snapshot, board = await _read_post(request, "POST /v1/readings")
    receipt = await ingest_readings(service.writer, service.store, snapshot, body, board)
    return json_response(receipt, board)


async def _read_post(request: Request, route: str) -> tuple[bytes, Snapshot, auth.Board | None]:
    """Return a post's body, the current deployment, and the board that signed the post.

    The board is None if the post has the token. Raise a 401 if it has neither.
    """
    service = service_of(request)
    authorization = request.headers.get("authorization", "")
    is_operator = auth.has_token(authorization, service.secrets.token)
    # Refuse a stranger before reading the body. A board's signature covers the body, so for now
    # only the format of its header is checked.
    if not is_operator and not auth.has_board_format(authorization):
        raise auth.unauthorised()
    body = await read_body(request)
    snapshot = await service.reloader.current()
    board = None if is_operator else _verify_and_limit_board(service, authorization, route, body)
    return body, snapshot, board


@router.post(
    "/v1/tables", response_model=schemas.Piece, openapi_extra=describe_body(schemas.PieceWanted)
)
async def post_for_tables(request: Request) -> Response:
    """Return a piece of the tables that are on offer to the board that signed the request."""
    service = service_of(request)
    authorization = request.headers.get("authorization", "")
    if not auth.has_board_format(authorization):
        raise auth.unauthorised()
    body = await read_body(request)
    snapshot = await service.reloader.current()
    board = _verify_and_limit_board(service, authorization, "POST /v1/tables", body)
    try:
        wanted = schemas.PieceWanted.model_validate_json(body)
    except ValidationError:
        raise HTTPException(422, "The body must give `serial`, `start` and `size`.") from None
    offer = snapshot.offers.sensors.get(board.sensor)
    if offer is None or offer.serial != wanted.serial:
        raise HTTPException(404, "Those tables are not on offer to this sensor.")
    piece = await asyncio.to_thread(
        ota.read_piece, service.settings.folder, offer, board.key, wanted.start, wanted.size
    )
    return json_response({"data": piece}, board)


@router.get("/v1/time", response_model=schemas.Clock)
async def get_time(request: Request) -> Response:
    """Return the service's time. The answer to a board's signed request is signed."""
    authorization = request.headers.get("authorization", "")
    board = None
    if auth.has_board_format(authorization):
        board = _verify_and_limit_board(
            service_of(request), authorization, "GET /v1/time", body=b""
        )
    return json_response({}, board)


def _verify_and_limit_board(
    service: Service, authorization: str, route: str, body: bytes
) -> auth.Board:
    """Return the board that signed a request, and count the request against its rate limit.

    Raise a 401 if the signature is not valid, and a 429 if the board makes too many requests.
    """
    board = auth.verify_board(authorization, route, body, service.secrets.keys)
    service.rate_limit.count_request(board.sensor)
    return board
