"""Looks up a name without blocking. `getaddrinfo` takes no time-out, and outlasts a watchdog."""

import os
import select
import socket

from fieldbit_edge.firmware import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable


def resolve(host: str, server: str, wait: "Callable[[], None]", port: int = 53) -> str:
    """The host's IPv4 address. `wait` raises once the time is up."""
    name = b"".join([bytes([len(label)]) + label.encode() for label in host.strip(".").split(".")])
    query = os.urandom(2) + b"\1\0\0\1\0\0\0\0\0\0" + name + b"\0\0\1\0\1"
    sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    try:
        sock.connect(socket.getaddrinfo(server, port)[0][-1])
        poller = select.poll()
        poller.register(sock, select.POLLIN)
        turn, answer = 0, b""
        while answer[:2] != query[:2]:
            if turn % 200 == 0:
                sock.send(query)
            turn += 1
            wait()
            if poller.poll(0):
                answer = sock.recv(512)
    finally:
        sock.close()
    at = len(query)
    for _ in range(answer[7]):
        while 0 < answer[at] < 0xC0:  # a name ends in a zero, or in a pointer of two bytes
            at += answer[at] + 1
        at += 12 if answer[at] else 11
        if answer[at - 10 : at - 8] == b"\0\1":
            return "%d.%d.%d.%d" % tuple(answer[at : at + 4])
        at += answer[at - 2] << 8 | answer[at - 1]
    raise OSError("no such name as " + host)
