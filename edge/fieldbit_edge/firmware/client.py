"""Signed requests to the service. An answer counts only if it is signed for this very request."""

import json
from binascii import hexlify

from fieldbit_edge.firmware import const
from fieldbit_edge.firmware.signing import sign
from fieldbit_edge.firmware.sockets import Sockets

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from fieldbit_edge.firmware.clock import Clock

TIMEOUT = const(20000)  # ms for each of joining Wi-Fi, connecting, and the exchange itself
LONGEST_ANSWER = const(6000)
REFUSED = (104, 111)  # ECONNRESET, which is lwIP's word for it, and ECONNREFUSED


class Client:
    """`was_heard` tells whether anything came back since `join`, and so that the radio works."""

    def __init__(self, hardware: "Any", clock: "Clock", idle: "Callable[[], None]") -> None:
        self._hardware, self._clock, self._idle = hardware, clock, idle
        self._settings, self._sockets = hardware.settings, hardware.sockets or Sockets(hardware)
        self._deadline, self.was_heard = 0, False

    def join(self, radio: "Any") -> None:
        self.was_heard = False
        radio.join(self._allow())

    def get_time(self) -> None:
        # A certificate cannot be checked before the clock is set. The signature protects this.
        self._call("GET", "/v1/time", b"", False)

    def encode(self, decisions: "list[tuple[int, int, str]]", dropped: int, health: "Any") -> bytes:
        """The body for (window, bit, tables id) triples."""
        sensor = json.dumps(self._settings.SENSOR)
        layout = '{"sensor":%s,"window":%d,"bit":%d,"tables":"%s"}'
        items = ",".join([layout % ((sensor,) + decision) for decision in decisions])
        layout = '{"dropped":%d,"health":%s,"decisions":[%s]}'
        return (layout % (dropped, json.dumps(health), items)).encode()

    def post(self, route: str, body: bytes) -> "Any":
        return self._call("POST", route, body, True)

    def _wait(self) -> None:
        if self._clock.tick() > self._deadline:
            raise OSError("timed out")
        self._idle()

    def _allow(self) -> "Callable[[], None]":
        self._deadline = self._clock.tick() + TIMEOUT
        return self._wait

    def _call(self, method: str, route: str, body: bytes, verify: bool) -> "Any":
        settings = self._settings
        nonce = hexlify(self._hardware.random(12)).decode()
        signature = sign(settings.KEY, (("%s %s\n%s\n" % (method, route, nonce)).encode(), body))
        # HTTP/1.0, so that no proxy answers in chunks.
        head = (
            "%s %s%s HTTP/1.0\r\nHost: %s:%d\r\nAuthorization: Fieldbit %s:%d:%s:%s\r\n"
            "Content-Type: application/json\r\nContent-Length: %d\r\n\r\n"
        ) % (
            method,
            settings.PREFIX,
            route,
            "[%s]" % settings.HOST if ":" in settings.HOST else settings.HOST,
            settings.PORT,
            "".join(["%%%02X" % byte for byte in settings.SENSOR.encode()]),
            settings.GENERATION,
            nonce,
            signature.decode(),
            len(body),
        )
        failure = "no route"
        try:
            stream = self._sockets.connect(verify, self._allow())
            sent = self._clock.tick()
            self._allow()
            for part in (head.encode(), body):
                self._send(stream, part)
            failure = "no answer"
            headers, answer = self._receive(stream)
        except OSError as error:
            if error.args and error.args[0] in REFUSED:
                self.was_heard = True
                raise OSError("the connection was refused")
            raise OSError("%s: %s" % (failure, error))
        finally:
            self._sockets.hang_up()
        if headers[9:12] == b"401":
            raise OSError("wrong key")
        if headers[9:12] != b"200":
            raise OSError("HTTP " + headers[9:12].decode())
        if _header(headers, b"fieldbit-signature") != sign(
            settings.KEY, (b"answer\n", signature, b"\n", answer)
        ):
            raise OSError("the answer is not signed")
        self._hardware.collect()
        content = json.loads(answer)
        self._clock.set(content["now_ms"], content["now_ms"] + self._clock.tick() - sent)
        return content

    def _send(self, stream: "Any", data: bytes) -> None:
        view = memoryview(data)
        while len(view):
            view = view[stream.write(view) or 0 :]
            if len(view):
                self._wait()

    def _receive(self, stream: "Any") -> "tuple[bytes, bytes]":
        data = b""
        while len(data) < LONGEST_ANSWER:
            piece = stream.read(256)
            if piece:
                self.was_heard = True
                self._hardware.collect()
                data += piece
            end = data.find(b"\r\n\r\n")
            if end >= 0:
                headers = data[:end].lower()
                length = int(_header(headers, b"content-length") or LONGEST_ANSWER)
                if piece == b"" or len(data) - end - 4 >= length:
                    return headers, data[end + 4 :]
            if piece == b"":
                break
            self._wait()
        raise OSError("it is cut short or too long")


def _header(headers: bytes, name: bytes) -> bytes:
    for line in headers.split(b"\r\n"):
        if line.startswith(name + b":"):
            return line[len(name) + 1 :].strip()
    return b""
