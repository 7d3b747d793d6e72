"""A virtual board's flash and network, with a power cut possible at every step."""

import socket

from fieldbit_edge.firmware.signing import sign

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterable
    from typing import Any


class MemoryFiles:
    """As `Files`. `step(name)` is called wherever the power could fail."""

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
        data = b"".join(list(pieces))
        kind, before = name.split(".")[0], self.content.get(name, b"")
        self._step("before append " + kind)
        # What a cut in the middle leaves: a part of the data, then perhaps erased flash.
        part = sum(data) % len(data)
        erased = len(data) - part if data[-1] % 2 else 0
        self.content[name] = before + data[:part] + b"\xff" * erased
        self._step("torn append " + kind)
        self.content[name] = before + data
        self._step("after append " + kind)

    def empty(self, name: str) -> None:
        self._step("before empty")
        self.content[name] = b""

    def rename(self, name: str, new: str) -> None:
        self._step("before rename " + name.split(".")[0])
        self.content[new] = self.content.pop(name)
        self._step("after rename " + name.split(".")[0])

    def remove(self, name: str) -> None:
        if name in self.content:
            self._step("before remove " + name.split(".")[0])
            del self.content[name]
            self._step("after remove " + name.split(".")[0])


class Link:
    """A real connection that takes no virtual time, unless `fault` makes it stall or lose data."""

    def __init__(
        self, settings: "Any", verify: bool, fault: str, step: "Callable[[str], None]"
    ) -> None:
        self._fault, self._step = fault, step
        self._socket: "Any" = None
        if fault in ("stall", "lose request"):
            return
        failure = OSError("no address")
        for family, _, _, _, address in socket.getaddrinfo(
            settings.HOST, settings.PORT, 0, socket.SOCK_STREAM
        ):
            self._socket = socket.socket(family, socket.SOCK_STREAM)
            try:
                self._socket.settimeout(60)
                self._socket.connect(address)
                break
            except OSError as error:
                self._socket.close()
                failure = error
        else:
            raise failure
        if settings.CA:
            from fieldbit_edge.firmware.tls import wrap

            self._socket = wrap(self._socket, settings.HOST, settings.CA if verify else None)

    def write(self, data: bytes) -> "int | None":
        self._step("before send")
        if self._socket is None:
            return None if self._fault == "stall" else len(data)
        sent = self._socket.send(data)
        self._step("after send")
        return sent

    def read(self, size: int) -> "bytes | None":
        if self._socket is None:
            return None
        data = self._socket.recv(size)
        self._step("after receive")
        return None if self._fault == "lose answer" else data

    def close(self) -> None:
        if self._socket is not None:
            self._socket.close()


class ObligingLink:
    """Acknowledges anything, with no service, for measuring what a board's day costs."""

    def __init__(self, key: bytes) -> None:
        self._key, self._request = key, b""

    def write(self, data: bytes) -> int:
        self._request += bytes(data)
        return len(data)

    def read(self, size: int) -> bytes:
        signature = self._request.split(b"\r\nContent-Type")[0][-64:]
        body = b'{"now_ms":0,"rejected":[]}'
        head = "HTTP/1.0 200 OK\r\nContent-Length: %d\r\nFieldbit-Signature: " % len(body)
        signed = sign(self._key, (b"answer\n", signature, b"\n", body))
        return head.encode() + signed + b"\r\n\r\n" + body

    def close(self) -> None:
        pass
