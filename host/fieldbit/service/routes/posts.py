"""The routes that boards and gateways use."""

import asyncio
import time
from typing import Any

from fastapi import APIRouter, HTTPException, Request, Response
from pydantic import BaseModel, ValidationError
from pydantic_core import to_json
from starlette.requests import ClientDisconnect

from fieldbit.service import auth, ota, schemas
from fieldbit.service.context import Service, service_of
from fieldbit.service.ingest import decisions, references
from fieldbit.service.monitoring.metrics import DECISIONS
from fieldbit.service.settings import BODY_SECONDS, MAX_BODY

router = APIRouter()


def _body(model: type[BaseModel]) -> dict[str, Any]:
    """Bodies are read by hand: a signature is over their bytes, and each item is judged alone."""
    schema = model.model_json_schema()
    parts = schema.pop("$defs", {})

    def written_out(node: Any) -> Any:
        if isinstance(node, list):
            return [written_out(item) for item in node]
        if not isinstance(node, dict):
            return node
        if "$ref" in node:
            return written_out(parts[node["$ref"].rpartition("/")[2]])
        return {key: written_out(value) for key, value in node.items()}

    body = {"required": True, "content": {"application/json": {"schema": written_out(schema)}}}
    return {"requestBody": body, "security": [{"HTTPBearer": []}]}


@router.post("/v1/decisions", response_model=schemas.Receipt, openapi_extra=_body(schemas.Batch))
async def post_decisions(request: Request) -> Response:
    """Store decisions. The answer comes once they are on disk, and posting again is harmless."""
    service, authorization = service_of(request), request.headers.get("authorization", "")
    operator = auth.has_token(authorization, service.secrets.token)
    if not operator and not auth.claims_board(authorization):
        raise auth.unauthorised()
    body = await read_body(request)
    snapshot = await service.live.current()
    board = None if operator else _admit_board(service, authorization, "POST /v1/decisions", body)

    verdict = decisions.judge(body, snapshot, board, int(time.time()))
    accepted = list(verdict.accepted.values())
    if verdict.replace:
        standing = await service.writer.in_turn(service.store.replace, accepted)
    else:
        standing = await service.writer.write(accepted, verdict.contacts)
    decisions.settle(verdict, standing)

    for outcome, count in verdict.counts.items():
        DECISIONS.labels(outcome).inc(count)
    receipt = verdict.receipt()
    if board and verdict.health:
        receipt |= ota.announcement(snapshot.offers.sensors.get(board.sensor), verdict.health)
    return _answer(receipt, board)


@router.post("/v1/tables", response_model=schemas.Piece, openapi_extra=_body(schemas.PieceWanted))
async def post_for_tables(request: Request) -> Response:
    """A piece of the tables on offer to the board that signed the request."""
    service, authorization = service_of(request), request.headers.get("authorization", "")
    if not auth.claims_board(authorization):
        raise auth.unauthorised()
    body = await read_body(request)
    snapshot = await service.live.current()
    board = _admit_board(service, authorization, "POST /v1/tables", body)
    try:
        wanted = schemas.PieceWanted.model_validate_json(body)
    except ValidationError:
        raise HTTPException(422, "The body must give `serial`, `start` and `size`.") from None
    offer = snapshot.offers.sensors.get(board.sensor)
    if offer is None or offer.serial != wanted.serial:
        raise HTTPException(404, "Those tables are not on offer to this sensor.")
    folder = service.settings.folder
    data = await asyncio.to_thread(ota.piece, folder, offer, board.key, wanted.start, wanted.size)
    return _answer({"data": data}, board)


@router.post(
    "/v1/references", response_model=schemas.Receipt, openapi_extra=_body(schemas.ReferenceBatch)
)
async def post_references(request: Request) -> Response:
    """Store true values. The answer comes once they are on disk. A later value wins."""
    service = service_of(request)
    if not auth.has_token(request.headers.get("authorization", ""), service.secrets.token):
        raise auth.unauthorised()
    body = await read_body(request)
    verdict = references.judge(body, await service.live.current(), int(time.time()))
    accepted = list(verdict.accepted.values())
    news = await service.writer.in_turn(service.store.references.put, accepted)
    verdict.counts.update("stored" if new else "duplicate" for new in news)
    return _answer(verdict.receipt(), None)


@router.get("/v1/time", response_model=schemas.Clock)
async def get_time(request: Request) -> Response:
    """The service's clock. The answer to a board's signed request is signed."""
    service, authorization = service_of(request), request.headers.get("authorization", "")
    board = None
    if auth.claims_board(authorization):
        board = _admit_board(service, authorization, "GET /v1/time", b"")
    return _answer({}, board)


def _admit_board(service: Service, authorization: str, route: str, body: bytes) -> auth.Board:
    board = auth.verify_board(authorization, route, body, service.secrets.keys)
    service.rate_limit.spend(board.sensor)
    return board


def _answer(content: dict[str, Any], board: auth.Board | None) -> Response:
    """With the time. A board gets it more finely, and signed, since it sets its clock by it."""
    content = content | {"now": int(time.time())}
    if board:
        content["now_ms"] = time.time_ns() // 10**6
    body = to_json(content)
    return Response(
        body, headers=board.sign(body) if board else None, media_type="application/json"
    )


async def read_body(request: Request) -> bytes:
    declared = request.headers.get("content-length", "0")
    if len(declared) >= 20 or int(declared) > MAX_BODY:
        raise _too_large()
    body = bytearray()
    try:
        async with asyncio.timeout(BODY_SECONDS):
            async for chunk in request.stream():
                body += chunk
                if len(body) > MAX_BODY:
                    raise _too_large()
    except (TimeoutError, ClientDisconnect):
        raise HTTPException(408, f"The body did not arrive within {BODY_SECONDS} s.") from None
    return bytes(body)


def _too_large() -> HTTPException:
    return HTTPException(413, f"A body may have {MAX_BODY} bytes; split the batch.")
