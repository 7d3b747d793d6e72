"""The webhooks for LoRaWAN network servers.

A refused frame still gets status 200, because a server disables a webhook that keeps failing.
"""

from typing import Any

from fastapi import APIRouter, HTTPException, Request

from fieldbit.service import auth, schemas
from fieldbit.service.context import service_of
from fieldbit.service.counters import count_frame
from fieldbit.service.ingest.json_body import parse_json
from fieldbit.service.ingest.lorawan import webhooks
from fieldbit.service.ingest.lorawan.uplinks import ingest_uplink
from fieldbit.service.routes.dependencies import read_body

router = APIRouter(prefix="/v1/lorawan")
_ANY_JSON_OBJECT = {"application/json": {"schema": {"type": "object"}}}
_OPENAPI_EXTRA = {
    "requestBody": {"required": True, "content": _ANY_JSON_OBJECT},
    "security": [{"HTTPBearer": []}],
}


@router.post("/things-stack", openapi_extra=_OPENAPI_EXTRA)
async def post_things_stack(request: Request) -> schemas.FrameReceipt:
    """Take an uplink from The Things Stack's webhook. Other events and ports are ignored."""
    # Only ChirpStack sends the key "deviceInfo". Such a message is refused, naming the right route.
    message = await _read_message(request, other_key="deviceInfo", other_route="chirpstack")
    uplink = webhooks.from_things_stack(message)
    service = service_of(request)
    return await ingest_uplink(service.writer, service.store, service.reloader, uplink)


@router.post("/chirpstack", openapi_extra=_OPENAPI_EXTRA)
async def post_chirpstack(request: Request, event: str = "up") -> schemas.FrameReceipt:
    """Take an uplink from ChirpStack v4's HTTP integration, as JSON.

    Other events and ports are ignored.
    """
    # Only The Things Stack sends "end_device_ids". Such a message is refused, naming its route.
    message = await _read_message(request, other_key="end_device_ids", other_route="things-stack")
    uplink = webhooks.from_chirpstack(message) if event == "up" else None
    service = service_of(request)
    return await ingest_uplink(service.writer, service.store, service.reloader, uplink)


async def _read_message(request: Request, other_key: str, other_route: str) -> dict[str, Any]:
    """Check the request's token, and return the network server's message.

    There is one route for The Things Stack and one for ChirpStack. `other_route` is the one that
    was not called, and `other_key` is a JSON key that only its server sends. A message with that
    key was posted to the wrong route, and gets a 422 that names the right one.
    """
    secrets = service_of(request).secrets
    authorization = request.headers.get("authorization", "")
    is_operator = auth.has_token(authorization, secrets.token)
    if not is_operator and not auth.has_token(authorization, secrets.uplink_token):
        raise auth.unauthorised()
    message = parse_json(await read_body(request))
    if not isinstance(message, dict):
        raise HTTPException(422, "The body must be the network server's message, a JSON object.")
    if other_key in message:
        count_frame("wrong_route")
        raise HTTPException(422, f"This server's messages go to {router.prefix}/{other_route}.")
    return message
