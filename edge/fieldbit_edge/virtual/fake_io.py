"""A virtual board's flash and connections, with a power cut possible at every step."""

import json
import socket

from fieldbit_edge.firmware.signing import sign

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterable
    from typing import Any

_SOCKET_TIMEOUT_SECONDS = 60
_SIGNATURE_BYTES = 64


def _kind(name: str) -> str:
    """Return the first word of a file's name, such as "outbox" for "outbox.v1.3"."""
    return name.split(".")[0]


class MemoryFiles:
    """Stands in for `firmware.files.Files`. It keeps each file's bytes in `content`.

    It calls `step(name)` wherever the power could fail. That call raises if the power is cut.
    """

    def __init__(self, step: "Callable[[str], None]") -> None:
        self.content: "dict[str, bytes]" = {}
        self._step = step

    def names(self) -> "list[str]":
        return list(self.content)

    def size(self, name: str) -> int:
        return len(self.content.get(name, b""))

    def read(self, name: str, start: int, size: int) -> bytes:
        return self.content[name][start : start + size]

    def append(self, name: str, pieces: "Iterable[bytes]") -> None:
        """Append to a file. The power may be cut before, during or after the write.

        A cut during the write leaves the first part of the data, perhaps followed by erased flash
        (0xFF).
        """
        data = b"".join(list(pieces))
        before = self.content.get(name, b"")
        self._step("before append " + _kind(name))
        # Put the half-written file in place, so that it stays if the next step cuts the power. The
        # data's own bytes serve as the random choices, so that a run can be repeated.
        written_bytes = sum(data) % len(data)
        erased_bytes = len(data) - written_bytes if data[-1] % 2 else 0
        self.content[name] = before + data[:written_bytes] + b"\xff" * erased_bytes
        self._step("torn append " + _kind(name))
        self.content[name] = before + data
        self._step("after append " + _kind(name))

    def empty(self, name: str) -> None:
        self._step("before empty")
        self.content[name] = b""

    def rename(self, name: str, new_name: str) -> None:
        self._step("before rename " + _kind(name))
        self.content[new_name] = self.content.pop(name)
        self._step("after rename " + _kind(name))

    def remove(self, name: str) -> None:
        if name in self.content:
            self._step("before remove " + _kind(name))
            del self.content[name]
            self._step("after remove " + _kind(name))


class FaultyConnection:
    """A real connection to the service, which takes no virtual time.

    `fault` is "stall" (no data can be written), "lose request", "lose answer", or "" for none. With
    the first two, no socket is opened. `step(name)` is called wherever the power could fail.
    """

    def __init__(
        self, settings: "Any", verify: bool, fault: str, step: "Callable[[str], None]"
    ) -> None:
        self._fault = fault
        self._step = step
        self._socket: "Any" = None
        if fault in ("stall", "lose request"):
            return
        self._socket = _open_socket(settings.HOST, settings.PORT)
        if settings.CA:
            from fieldbit_edge.firmware.tls_socket import wrap

            self._socket = wrap(self._socket, settings.HOST, settings.CA if verify else None)

    def write(self, data: bytes) -> "int | None":
        """Return how many bytes were taken, or None if the connection is stalled."""
        self._step("before send")
        if self._socket is None:  # a stall takes nothing, and a lost request seems to be sent
            return None if self._fault == "stall" else len(data)
        sent_bytes = self._socket.send(data)
        self._step("after send")
        return sent_bytes

    def read(self, size: int) -> "bytes | None":
        """Return up to `size` bytes of the answer, or None if nothing comes."""
        if self._socket is None:
            return None
        data = self._socket.recv(size)
        self._step("after receive")
        return None if self._fault == "lose answer" else data

    def close(self) -> None:
        if self._socket is not None:
            self._socket.close()


def _open_socket(host: str, port: int) -> "socket.socket":
    """Return a socket to the first of the host's addresses that answers, or raise OSError."""
    failure = OSError("no address")
    for family, _, _, _, address in socket.getaddrinfo(host, port, 0, socket.SOCK_STREAM):
        sock = socket.socket(family, socket.SOCK_STREAM)
        try:
            sock.settimeout(_SOCKET_TIMEOUT_SECONDS)
            sock.connect(address)
            return sock
        except OSError as error:
            sock.close()
            failure = error
    raise failure


class OfflineConnection:
    """A connection that acknowledges any request itself, with no service behind it.

    It serves to measure a board's use of power and flash. Like the service, it asks a board with no
    detector for its newest window. `asked` has the windows that it has asked for so far.
    """

    def __init__(self, key: bytes, asked: "set[int]") -> None:
        self._key = key
        self._asked = asked
        self._request = b""

    def write(self, data: bytes) -> int:
        self._request += bytes(data)
        return len(data)

    def read(self, size: int) -> bytes:
        """Return a whole answer that rejects nothing, signed for the request."""
        # The signature ends the Authorization header, which comes just before Content-Type.
        request_signature = self._request.split(b"\r\nContent-Type")[0][-_SIGNATURE_BYTES:]
        body = json.dumps({"now_ms": 0, "rejected": [], "wanted": self._wanted()}).encode()
        head = "HTTP/1.0 200 OK\r\nContent-Length: %d\r\nFieldbit-Signature: " % len(body)
        signature = sign(self._key, (b"answer\n", request_signature, b"\n", body))
        return head.encode() + signature + b"\r\n\r\n" + body

    def _wanted(self) -> "list[int]":
        """Return the newest window that the request offers, in a list, if it is wanted."""
        if not self._request.startswith(b"POST") or b'"decisions":' not in self._request:
            return []
        held = json.loads(self._request.split(b"\r\n\r\n")[1])["held"]
        newest = {stop - 1 for _, stop, had_detector in held[-1:] if not had_detector}
        wanted = list(newest - self._asked)
        self._asked.update(wanted)
        return wanted

    def close(self) -> None:
        pass
