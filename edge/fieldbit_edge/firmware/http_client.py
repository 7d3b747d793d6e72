"""Signed requests to the service. An answer counts only if it is signed for this very request."""

import json
from binascii import hexlify

from . import const
from .signing import sign
from .sockets import Sockets

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable, Iterable, Iterator
    from typing import Any

    from .clock import Clock
    from .hal import Hardware
    from .wifi import Radio

    # Gives a body in pieces, and the same ones at each call.
    Pieces = Callable[[], Iterable[bytes]]

_TIMEOUT_MS = const(20000)  # for each of joining the Wi-Fi, connecting, and the exchange itself
_MAX_ANSWER_BYTES = const(6000)
_READ_BYTES = const(256)
_NONCE_BYTES = const(12)
_ECONNRESET = const(104)  # which is how lwIP reports a refused connection
_ECONNREFUSED = const(111)


class Client:
    """An HTTP client that never blocks: it calls `idle` while it waits. It raises OSError.

    `was_heard` tells whether anything has come back since `join`, which shows that the radio works.
    """

    def __init__(self, hardware: "Hardware", clock: "Clock", idle: "Callable[[], None]") -> None:
        self._hardware = hardware
        self._clock = clock
        self._idle = idle
        self._sockets = hardware.sockets or Sockets(hardware)
        self._deadline = 0  # in uptime
        self.was_heard = False

    def join(self, radio: "Radio") -> None:
        """Join the Wi-Fi within the time-out."""
        self.was_heard = False
        self._start_timeout()
        radio.join(self._wait)

    def get_time(self) -> None:
        """Set the clock from the service.

        No certificate can be checked before the clock is set, so only the signature is checked.
        """
        self._request("GET", "/v1/time", lambda: (), verify=False)

    def encode(
        self,
        decisions: "list[tuple[int, int, str]]",
        dropped: int,
        health: "dict[str, Any]",
        held: "list[list[int]]",
    ) -> bytes:
        """Return the JSON body of a post. Each decision is (window, bit, tables id)."""
        # `dropped` counts the decisions that a full outbox has ever lost. `held` is `Ring.held()`.
        sensor = json.dumps(self._hardware.settings.SENSOR)
        item_layout = '{"sensor":%s,"window":%d,"bit":%d,"tables":"%s"}'
        items = ",".join([item_layout % ((sensor,) + decision) for decision in decisions])
        body_layout = '{"dropped":%d,"health":%s,"held":%s,"decisions":[%s]}'
        return (body_layout % (dropped, json.dumps(health), json.dumps(held), items)).encode()

    def post(self, route: str, body: "bytes | Pieces") -> "dict[str, Any]":
        """Post a JSON body, whole or in pieces, and return the service's answer."""
        pieces = (lambda: (body,)) if isinstance(body, bytes) else body
        return self._request("POST", route, pieces, verify=True)

    def _start_timeout(self) -> None:
        self._deadline = self._clock.tick() + _TIMEOUT_MS

    def _wait(self) -> None:
        """Wait a moment, or raise OSError if the time-out has run out."""
        if self._clock.tick() > self._deadline:
            raise OSError("timed out")
        self._idle()

    def _request(self, method: str, route: str, body: "Pieces", verify: bool) -> "dict[str, Any]":
        """Make a signed request, set the clock from its signed answer, and return that answer.

        With `verify`, an https service's certificate is checked too.
        """
        key = self._hardware.settings.KEY
        nonce = hexlify(self._hardware.random(_NONCE_BYTES)).decode()
        signature = sign(key, _signed_parts(method, route, nonce, body))
        head = self._head(method, route, nonce, signature, sum(map(len, body())))
        error_prefix = "no route"  # until the request has been sent
        try:
            self._start_timeout()
            stream = self._sockets.connect(verify, self._wait)
            sent_at = self._clock.tick()
            self._start_timeout()
            self._send(stream, head)
            for piece in body():
                self._send(stream, piece)
            error_prefix = "no answer"
            headers, answer_body = self._receive(stream)
        except OSError as error:
            if error.args and error.args[0] in (_ECONNRESET, _ECONNREFUSED):
                self.was_heard = True  # even a refusal shows that the radio works
                raise OSError("the connection was refused")
            raise OSError("%s: %s" % (error_prefix, error))
        finally:
            self._sockets.hang_up()

        status = headers[9:12]  # after "HTTP/1.x "
        if status == b"401":
            raise OSError("wrong key")
        if status != b"200":
            raise OSError("HTTP " + status.decode())
        # The answer's signature covers the request's, so an old answer cannot be replayed.
        expected_signature = sign(key, (b"answer\n", signature, b"\n", answer_body))
        if _header(headers, b"fieldbit-signature") != expected_signature:
            raise OSError("the answer is not signed")
        self._hardware.collect()
        answer = json.loads(answer_body)
        round_trip_ms = self._clock.tick() - sent_at
        # The service read its clock at some moment during the round trip.
        self._clock.set(answer["now_ms"], answer["now_ms"] + round_trip_ms)
        return answer

    def _head(self, method: str, route: str, nonce: str, signature: bytes, size: int) -> bytes:
        """Return a request's first line and headers, for a body of `size` bytes."""
        settings = self._hardware.settings
        host = "[%s]" % settings.HOST if ":" in settings.HOST else settings.HOST  # IPv6
        # Each byte of the id is percent-encoded, so that any id is safe in a header.
        escaped_sensor = "".join(["%%%02X" % byte for byte in settings.SENSOR.encode()])
        credentials = "%s:%d:%s:%s" % (
            escaped_sensor,
            settings.GENERATION,  # which of the sensor's successive keys this board has
            nonce,
            signature.decode(),
        )
        # The request is HTTP/1.0, so that no proxy answers in chunks.
        # PREFIX is the path of the service's URL, which comes before each route.
        head = (
            "%s %s%s HTTP/1.0\r\nHost: %s:%d\r\nAuthorization: Fieldbit %s\r\n"
            "Content-Type: application/json\r\nContent-Length: %d\r\n\r\n"
        ) % (method, settings.PREFIX, route, host, settings.PORT, credentials, size)
        return head.encode()

    def _send(self, stream: "Any", data: bytes) -> None:
        """Write all of the data to a stream that may take only some at a time."""
        unsent = memoryview(data)
        while len(unsent):
            written = stream.write(unsent) or 0  # None if the stream can take nothing yet
            unsent = unsent[written:]
            if len(unsent):
                self._wait()

    def _receive(self, stream: "Any") -> "tuple[bytes, bytes]":
        """Read an answer, and return its headers in lower case and its body."""
        data = b""
        while len(data) < _MAX_ANSWER_BYTES:
            piece = stream.read(_READ_BYTES)  # None if nothing has come yet
            is_closed = piece == b""
            if piece:
                self.was_heard = True
                self._hardware.collect()  # the garbage, to make room for a longer copy of `data`
                data += piece
            headers_end = data.find(b"\r\n\r\n")
            if headers_end >= 0:
                headers = data[:headers_end].lower()
                body_start = headers_end + 4
                # With no Content-Length, the body ends only when the connection closes.
                body_size = int(_header(headers, b"content-length") or _MAX_ANSWER_BYTES)
                if is_closed or len(data) - body_start >= body_size:
                    return headers, data[body_start:]
            if is_closed:
                break
            self._wait()
        raise OSError("it is cut short or too long")


def _signed_parts(method: str, route: str, nonce: str, body: "Pieces") -> "Iterator[bytes]":
    """Yield what a request's signature covers."""
    yield ("%s %s\n%s\n" % (method, route, nonce)).encode()
    yield from body()


def _header(headers: bytes, name: bytes) -> bytes:
    """Return a header's value, or b"" if there is no such header."""
    for line in headers.split(b"\r\n"):
        if line.startswith(name + b":"):
            return line[len(name) + 1 :].strip()
    return b""
