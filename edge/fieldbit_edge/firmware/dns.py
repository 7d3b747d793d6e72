"""Looks up a name without blocking. `getaddrinfo` has no time-out, so the watchdog could fire.

The messages are those of RFC 1035, section 4.1.
"""

import os
import select
import socket

from . import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable

_WAITS_PER_QUERY = const(200)  # after which the query is taken as lost, and sent again
_MAX_MESSAGE_BYTES = const(512)
_ANSWER_COUNT_AT = const(7)  # the low byte of the header's ANCOUNT
_POINTER = const(0xC0)  # a length byte this high or higher begins a pointer to another name
_RECORD_HEAD_BYTES = const(10)  # its type, class, time to live and the length of its data


def resolve(host: str, server: str, wait: "Callable[[], None]", port: int = 53) -> str:
    """Ask a name server for the host's IPv4 address. `wait` raises once the time is up."""
    # Each label of the name follows a byte that gives its length: "a.org" becomes b"\1a\3org".
    name = b"".join([bytes([len(label)]) + label.encode() for label in host.strip(".").split(".")])
    # A random id; a header for one recursive question; the name; and type A in class IN.
    query = os.urandom(2) + b"\1\0\0\1\0\0\0\0\0\0" + name + b"\0\0\1\0\1"
    sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    try:
        sock.connect(socket.getaddrinfo(server, port)[0][-1])
        poller = select.poll()
        poller.register(sock, select.POLLIN)
        waits = 0
        answer = b""
        while answer[:2] != query[:2]:  # until an answer has the query's id
            if waits % _WAITS_PER_QUERY == 0:  # at first, and again in case the query was lost
                sock.send(query)
            waits += 1
            wait()
            if poller.poll(0):
                answer = sock.recv(_MAX_MESSAGE_BYTES)
    finally:
        sock.close()

    offset = len(query)  # the answer repeats the question, and then has its records
    record_count = answer[_ANSWER_COUNT_AT]
    for _ in range(record_count):
        # A record has a name, a head of fixed size, and data. Skip the name's labels, and then the
        # name's end, which is a zero byte or a pointer of two bytes.
        while 0 < answer[offset] < _POINTER:
            offset += answer[offset] + 1
        offset += 2 if answer[offset] else 1
        is_address = answer[offset : offset + 2] == b"\0\1"  # the record's type is A
        offset += _RECORD_HEAD_BYTES
        if is_address:
            return "%d.%d.%d.%d" % tuple(answer[offset : offset + 4])
        # The record holds something else, such as an alias. Its head ends with its data's length.
        data_length = answer[offset - 2] << 8 | answer[offset - 1]
        offset += data_length
    raise OSError("no such name as " + host)
