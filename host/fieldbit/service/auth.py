"""Who is asking: an operator with the token, or a board with its own key."""

import hmac
import re
import time
from dataclasses import dataclass
from urllib.parse import unquote

from fastapi import HTTPException

from fieldbit.deployment.state.credentials import Keys
from fieldbit.service.settings import BURST

_BOARD = re.compile(r"fieldbit ([\w%.~-]{1,1536}):(\d{1,9}):(\w{8,64}):([0-9a-f]{64})", re.I | re.A)


def unauthorised() -> HTTPException:
    # One answer for every cause, so that it reveals nothing, not even which sensors exist.
    return HTTPException(
        401,
        "Send `Authorization: Bearer TOKEN`, or a board's signature under its current key.",
        {"WWW-Authenticate": "Bearer"},
    )


def has_token(authorization: str, token: str | None) -> bool:
    scheme, _, given = authorization.partition(" ")
    if token is None or scheme.lower() != "bearer":
        return False
    return hmac.compare_digest(given.strip().encode(), token.encode())


def claims_board(authorization: str) -> bool:
    return _BOARD.fullmatch(authorization) is not None


@dataclass(frozen=True)
class Board:
    sensor: str
    key: bytes
    signature: str

    def sign(self, answer: bytes) -> dict[str, str]:
        """The request's signature covers its nonce, so this answer fits no other request."""
        message = b"answer\n" + self.signature.encode() + b"\n" + answer
        return {"Fieldbit-Signature": hmac.digest(self.key, message, "sha256").hex()}


def verify_board(authorization: str, route: str, body: bytes, keys: Keys) -> Board:
    match = _BOARD.fullmatch(authorization)
    if not match:
        raise unauthorised()
    sensor, generation, nonce, signature = unquote(match[1]), int(match[2]), match[3], match[4]
    key = keys.key(sensor)
    expected = hmac.digest(key, f"{route}\n{nonce}\n".encode() + body, "sha256").hex()
    signed = hmac.compare_digest(expected, signature.lower())
    if not signed or generation != keys.generation(sensor):
        raise unauthorised()
    return Board(sensor, key, expected)


class RateLimit:
    """A token bucket for each board. Only signed requests count, so no stranger can empty one."""

    def __init__(self, per_second: float) -> None:
        self._rate = per_second
        self._buckets: dict[str, tuple[float, float]] = {}

    def spend(self, sensor: str) -> None:
        if not self._rate:
            return
        now = time.monotonic()
        left, then = self._buckets.get(sensor, (BURST, now))
        left = min(BURST, left + (now - then) * self._rate)
        if left < 1:
            raise HTTPException(
                429,
                f"A board may make {BURST} requests at once and {self._rate:g} a second after "
                "that; send decisions in batches.",
                {"Retry-After": str(1 + int(1 / self._rate))},
            )
        self._buckets[sensor] = left - 1, now
