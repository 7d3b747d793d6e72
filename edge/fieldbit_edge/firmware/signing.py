"""HMAC-SHA256 (RFC 2104), which stock MicroPython lacks."""

from binascii import hexlify
from hashlib import sha256

from . import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Iterable

_BLOCK_BYTES = const(64)
_INNER_PAD = const(0x36)
_OUTER_PAD = const(0x5C)


def sign(key: bytes, parts: "Iterable[bytes]") -> bytes:
    """Return the HMAC of the joined parts in hexadecimal, for a key of up to 64 bytes."""
    padded_key = key + bytes(_BLOCK_BYTES - len(key))
    inner = sha256(bytes(byte ^ _INNER_PAD for byte in padded_key))
    for part in parts:
        inner.update(part)
    inner_digest = inner.digest()
    outer = sha256(bytes(byte ^ _OUTER_PAD for byte in padded_key))
    outer.update(inner_digest)
    return hexlify(outer.digest())
