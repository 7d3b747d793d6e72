"""Finds out who is asking: an operator with the token, or a board with its own key.

docs/protocol.md defines a board's signature.
"""

import hmac
import re
import time
from dataclasses import dataclass
from urllib.parse import unquote

from fastapi import HTTPException

from fieldbit.deployment.state.credentials import Keys
from fieldbit.service.settings import BURST_REQUESTS

_BOARD_HEADER = re.compile(
    r"fieldbit (?P<sensor>[\w%.~-]{1,1536}):(?P<generation>\d{1,9})"
    r":(?P<nonce>\w{8,64}):(?P<signature>[0-9a-f]{64})",
    re.IGNORECASE | re.ASCII,
)


def unauthorised() -> HTTPException:
    """Return the error for a request that is not authorised.

    The error is the same for every cause, so that it does not reveal which sensors exist.
    """
    return HTTPException(
        401,
        "Send `Authorization: Bearer TOKEN`, or a board's signature under its current key.",
        {"WWW-Authenticate": "Bearer"},
    )


def has_token(authorization: str, token: str | None) -> bool:
    """Return whether an Authorization header is "Bearer " followed by `token`.

    If `token` is None, no token is valid at present, and the result is False.
    """
    scheme, _, presented = authorization.partition(" ")
    if token is None or scheme.lower() != "bearer":
        return False
    return hmac.compare_digest(presented.strip().encode(), token.encode())


def has_board_format(authorization: str) -> bool:
    """Return whether an Authorization header has the form of a board's, without verifying it."""
    return _BOARD_HEADER.fullmatch(authorization) is not None


@dataclass(frozen=True)
class Board:
    """A board whose request has been verified.

    `key` is the board's secret key, and `request_signature` is the HMAC of its request, in hex.
    """

    sensor: str
    key: bytes
    request_signature: str

    def signature_headers(self, answer: bytes) -> dict[str, str]:
        """Return the HTTP header that signs `answer`, which is the body of the service's response.

        The signature also covers the request's signature, which differs for every request. So a
        recorded response cannot be replayed as the response to another request.
        """
        message = b"answer\n" + self.request_signature.encode() + b"\n" + answer
        return {"Fieldbit-Signature": hmac.digest(self.key, message, "sha256").hex()}


def verify_board(authorization: str, route: str, body: bytes, keys: Keys) -> Board:
    """Return the board that signed this route and body.

    `authorization` is the request's header, like "fieldbit SENSOR:GENERATION:NONCE:SIGNATURE".
    `route` is the method and the path, such as "POST /v1/decisions". Raise a 401 unless the
    signature was made with the board's current key.
    """
    header = _BOARD_HEADER.fullmatch(authorization)
    if not header:
        raise unauthorised()
    quoted_sensor, generation, nonce, signature = header.groups()
    sensor = unquote(quoted_sensor)
    key = keys.key(sensor)
    expected = hmac.digest(key, f"{route}\n{nonce}\n".encode() + body, "sha256").hex()
    is_authentic = hmac.compare_digest(expected, signature.lower())
    # A key's generation goes up by one each time that the sensor is given a new key.
    if not is_authentic or int(generation) != keys.generation(sensor):
        raise unauthorised()
    return Board(sensor, key, expected)


class RateLimit:
    """Limits each board's requests, with a token bucket for each sensor.

    Only signed requests are counted, so a stranger cannot empty a board's bucket. A bucket holds up
    to BURST_REQUESTS tokens, and gains `per_second` tokens a second. A rate of 0 means no limit.
    """

    def __init__(self, per_second: float) -> None:
        self._per_second = per_second
        # By sensor: the tokens left, and the monotonic time at which they were counted.
        self._buckets: dict[str, tuple[float, float]] = {}

    def count_request(self, sensor: str) -> None:
        """Take one token from the sensor's bucket. Raise a 429 if there is none."""
        if not self._per_second:
            return
        now = time.monotonic()
        tokens, counted_at = self._buckets.get(sensor, (BURST_REQUESTS, now))
        tokens = min(BURST_REQUESTS, tokens + (now - counted_at) * self._per_second)
        if tokens < 1:
            seconds_for_a_token = 1 + int(1 / self._per_second)  # rounded up
            raise HTTPException(
                429,
                f"A board may make {BURST_REQUESTS} requests at once and {self._per_second:g} a "
                "second after that; send decisions in batches.",
                {"Retry-After": str(seconds_for_a_token)},
            )
        self._buckets[sensor] = tokens - 1, now
