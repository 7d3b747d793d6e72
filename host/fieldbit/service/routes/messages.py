"""Describes the bodies of posts, and makes the answers that several routes share."""

import time
from collections.abc import Iterator
from itertools import chain
from typing import Any

from fastapi import Response
from fastapi.responses import StreamingResponse
from pydantic import BaseModel
from pydantic_core import to_json

from fieldbit.service import auth


def describe_body(model: type[BaseModel]) -> dict[str, Any]:
    """Return the OpenAPI entries for a route that needs authorisation and takes this body.

    FastAPI cannot derive these entries, because the routes read their bodies as raw bytes. A
    board's signature covers the exact bytes, and one bad item must not make FastAPI refuse a whole
    batch.
    """
    schema = model.model_json_schema()
    definitions = schema.pop("$defs", {})
    content = {"application/json": {"schema": _inline_refs(schema, definitions)}}
    return {"requestBody": {"required": True, "content": content}, "security": [{"HTTPBearer": []}]}


def _inline_refs(node: Any, definitions: dict[str, Any]) -> Any:
    """Return a part of a JSON schema with each `$ref` replaced by its definition."""
    if isinstance(node, list):
        return [_inline_refs(item, definitions) for item in node]
    if not isinstance(node, dict):
        return node
    if "$ref" in node:
        name = node["$ref"].rpartition("/")[2]  # from "#/$defs/NAME"
        return _inline_refs(definitions[name], definitions)
    return {key: _inline_refs(value, definitions) for key, value in node.items()}


def json_response(content: dict[str, Any], board: auth.Board | None) -> Response:
    """Return a JSON response with the content and the time.

    `board` is None unless a board signed the request. A board sets its clock by the answer, so the
    answer to a board also has the time in milliseconds, and a signature.
    """
    content = content | {"now": int(time.time())}
    if board:
        content["now_ms"] = time.time_ns() // 10**6
    body = to_json(content)
    headers = board.signature_headers(body) if board else None
    return Response(body, headers=headers, media_type="application/json")


def stream_csv(blocks: Iterator[str]) -> Response:
    """Return a response that sends the blocks of a CSV file as they are made."""
    # Make the first block before the response begins, so that a failed store still gives a 503.
    first_block = next(blocks)
    return StreamingResponse(chain([first_block], blocks), media_type="text/csv")
