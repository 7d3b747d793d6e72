"""The webhooks. What is refused still gets 200: a server disables a webhook that keeps failing."""

import time
from typing import Any

from fastapi import APIRouter, HTTPException, Request

from fieldbit.service import auth, schemas
from fieldbit.service.context import Service, service_of
from fieldbit.service.ingest import decisions
from fieldbit.service.ingest.lorawan import webhooks
from fieldbit.service.ingest.lorawan.uplinks import judge
from fieldbit.service.monitoring.metrics import DECISIONS, FRAMES
from fieldbit.service.routes.posts import read_body
from fieldbit_edge.firmware.lorawan_frames import DECISIONS_PORT, HEALTH_PORT

router = APIRouter(prefix="/v1/lorawan")
_JSON = {"application/json": {"schema": {"type": "object"}}}
_DESCRIBED = {"requestBody": {"required": True, "content": _JSON}, "security": [{"HTTPBearer": []}]}


@router.post("/things-stack", openapi_extra=_DESCRIBED)
async def post_things_stack(request: Request) -> schemas.FrameReceipt:
    """The Things Stack's uplink webhook. Other events and ports are ignored."""
    message = await _message(request, "deviceInfo", "chirpstack")
    return await _take(service_of(request), webhooks.from_things_stack(message))


@router.post("/chirpstack", openapi_extra=_DESCRIBED)
async def post_chirpstack(request: Request, event: str = "up") -> schemas.FrameReceipt:
    """ChirpStack v4's HTTP integration, as JSON. Other events and ports are ignored."""
    message = await _message(request, "end_device_ids", "things-stack")
    uplink = webhooks.from_chirpstack(message) if event == "up" else None
    return await _take(service_of(request), uplink)


async def _message(request: Request, foreign: str, its_route: str) -> dict[str, Any]:
    """`foreign` is a key that only the other server's messages have."""
    secrets, given = service_of(request).secrets, request.headers.get("authorization", "")
    if not (auth.has_token(given, secrets.token) or auth.has_token(given, secrets.uplink_token)):
        raise auth.unauthorised()
    message = decisions.parse_json(await read_body(request))
    if not isinstance(message, dict):
        raise HTTPException(422, "The body must be the network server's message, a JSON object.")
    if foreign in message:
        FRAMES.labels("wrong_route").inc()
        raise HTTPException(422, f"This server's messages go to {router.prefix}/{its_route}.")
    return message


async def _take(service: Service, uplink: webhooks.Uplink | None) -> schemas.FrameReceipt:
    if uplink is None or uplink.port not in (DECISIONS_PORT, HEALTH_PORT):
        FRAMES.labels("ignored").inc()
        return schemas.FrameReceipt(ignored=True)
    outcome = judge(uplink, await service.live.current(), time.time())
    standing = []
    if outcome.contacts:
        standing = await service.writer.write(outcome.decisions, outcome.contacts)
    new, pairs = standing.count(None), zip(outcome.decisions, standing, strict=True)
    conflicts = [one.window for one, bit in pairs if bit == 1 - one.bit]
    if conflicts:
        reason = f"another bit is stored for window {conflicts[0]}, and the first stands"
        outcome.refuse(decisions.Refused("conflict", reason))
    await service.writer.in_turn(service.store.uplinks.keep, outcome.notes)

    counts = {"stored": new, "duplicate": len(standing) - new - len(conflicts)}
    for name, count in (counts | {"conflict": len(conflicts)}).items():
        DECISIONS.labels(name).inc(count)
    refusal = outcome.refusal
    FRAMES.labels(refusal.code if refusal else "taken").inc()
    rejected = [schemas.Rejection(index=0, retry=False, **vars(refusal))] if refusal else []
    return schemas.FrameReceipt(stored=new, duplicate=counts["duplicate"], rejected=rejected)
