"""A real board's connection to the service, which never blocks."""

import errno
import select
import socket

from . import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from .hal import Hardware


class Sockets:
    """Opens one connection at a time. `_layers` holds its socket, and then any TLS stream on it."""

    def __init__(self, hardware: "Hardware") -> None:
        self._hardware = hardware
        self._layers: "list[Any]" = []  # the socket, and then any TLS stream on it

    def connect(self, verify: bool, wait: "Callable[[], None]") -> "Any":
        """Connect to the service, and return the stream. `hang_up` must follow, even on failure.

        `verify` asks for a check of the certificate. `wait` raises once the time is up.
        """
        hardware = self._hardware
        settings = hardware.settings
        host = settings.HOST
        # LOOK_UP is set if the host is a name that DNS must look up. `getaddrinfo` would block
        # during the look-up, so a board with a Wi-Fi radio uses `resolve` instead.
        if hardware.wlan and settings.LOOK_UP:
            from .dns import resolve

            name_server = hardware.wlan.ifconfig()[3]
            host = resolve(host, name_server, wait)
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        hardware.feed()
        address = socket.getaddrinfo(host, settings.PORT, family, socket.SOCK_STREAM)[0][-1]
        sock = socket.socket(family, socket.SOCK_STREAM)
        self._layers.append(sock)
        sock.setblocking(False)
        try:
            sock.connect(address)
        except OSError as error:
            if error.errno != errno.EINPROGRESS:
                raise
        # The socket becomes writable once the connection has been made or has failed.
        poller = select.poll()
        poller.register(sock, select.POLLOUT)
        while not poller.poll(0):
            wait()
        if settings.CA:  # the root certificate, which only an https service has
            from .tls_socket import wrap

            self._layers.append(wrap(sock, settings.HOST, settings.CA if verify else None))
        return self._layers[-1]

    def hang_up(self) -> None:
        """Close the connection."""
        # Close each layer, since after a failed handshake the TLS stream does not close its socket.
        while self._layers:
            try:
                self._layers.pop().close()
            except OSError:
                pass
