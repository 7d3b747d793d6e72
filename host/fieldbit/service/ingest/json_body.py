"""Parses the JSON of a request's body, within the service's limits."""

import re
from typing import Any

import numpy as np
from fastapi import HTTPException
from pydantic_core import from_json

from fieldbit.service.settings import MAX_BATCH, MAX_NESTING

_UTF8_BOM = b"\xef\xbb\xbf"
# Matches one JSON string. The closing quote is optional, so that a string that never ends is
# matched in linear time too.
_JSON_STRING = re.compile(rb'"[^"\\]*+(?:\\.[^"\\]*+)*+"?', re.DOTALL)
# By a byte's value: how it changes the depth of nesting.
_DEPTH_CHANGE = np.zeros(256, np.int8)
_DEPTH_CHANGE[list(b"[{")] = 1
_DEPTH_CHANGE[list(b"]}")] = -1


def parse_json(body: bytes) -> Any:
    """Return the body's JSON value. Raise HTTPException if it is malformed or nested too deeply."""
    _check_nesting(body)
    try:
        return from_json(body.removeprefix(_UTF8_BOM), allow_inf_nan=False)
    except ValueError as error:
        raise HTTPException(400, f"The body is not JSON: {error}.") from None


def parse_batch(body: bytes, key: str) -> dict[str, Any]:
    """Return the body's JSON object, which has a list of items, still unchecked, under `key`.

    Raise HTTPException if the body has another shape, or the list is too long.
    """
    content = parse_json(body)
    if not isinstance(content, dict) or not isinstance(content.get(key), list):
        raise HTTPException(422, f'The body must be like {{"{key}": [...]}}.')
    if len(content[key]) > MAX_BATCH:
        raise HTTPException(413, f"A batch may hold {MAX_BATCH} {key}; split it.")
    return content


def check_own_sensor(items: list[Any], sensor: str) -> None:
    """Raise a 403 if any item of a board's post is for another sensor than the board's."""
    if any(isinstance(item, dict) and item.get("sensor") != sensor for item in items):
        raise HTTPException(403, "A board may post only for its own sensor.")


def _check_nesting(body: bytes) -> None:
    """Raise HTTPException if the JSON is nested more than MAX_NESTING deep, without parsing it."""
    opening_brackets = body.count(b"[") + body.count(b"{")
    if opening_brackets <= MAX_NESTING:
        return
    # Remove the strings, whose brackets do not count. _DEPTH_CHANGE maps an opening bracket to +1,
    # a closing bracket to -1 and any other byte to 0, so its running sum is the depth.
    outside_strings = np.frombuffer(_JSON_STRING.sub(b"", body), np.uint8)
    depths = _DEPTH_CHANGE[outside_strings].cumsum(dtype=np.int32)
    if depths.max(initial=0) > MAX_NESTING:
        raise HTTPException(422, f"The JSON is nested more than {MAX_NESTING} deep.")
