"""A real board's connection to the service, which never blocks."""

import errno
import select
import socket

from fieldbit_edge.firmware import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any


class Sockets:
    def __init__(self, board: "Any") -> None:
        self._board = board
        self._layers: "list[Any]" = []

    def connect(self, verify: bool, wait: "Callable[[], None]") -> "Any":
        """A stream. `hang_up` must follow, even if this fails."""
        board, settings = self._board, self._board.settings
        host = settings.HOST
        if board.wlan and settings.LOOK_UP:
            from fieldbit_edge.firmware.dns import resolve

            host = resolve(host, board.wlan.ifconfig()[3], wait)
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        board.feed()
        address = socket.getaddrinfo(host, settings.PORT, family, socket.SOCK_STREAM)[0][-1]
        sock = socket.socket(family, socket.SOCK_STREAM)
        self._layers.append(sock)
        sock.setblocking(False)
        try:
            sock.connect(address)
        except OSError as error:
            if error.errno != errno.EINPROGRESS:
                raise
        poller = select.poll()
        poller.register(sock, select.POLLOUT)
        while not poller.poll(0):
            wait()
        if settings.CA:
            from fieldbit_edge.firmware.tls import wrap

            self._layers.append(wrap(sock, settings.HOST, settings.CA if verify else None))
        return self._layers[-1]

    def hang_up(self) -> None:
        """Close each layer: after a failed handshake, TLS no longer closes the socket under it."""
        while self._layers:
            try:
                self._layers.pop().close()
            except OSError:
                pass
