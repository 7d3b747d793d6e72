"""HMAC-SHA256, which stock firmware lacks."""

from binascii import hexlify
from hashlib import sha256

from fieldbit_edge.firmware import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Iterable


def sign(key: bytes, parts: "Iterable[bytes]") -> bytes:
    """In hexadecimal, for a key of up to 64 bytes."""
    for pad in (0x36, 0x5C):
        hashed = sha256(bytes(byte ^ pad for byte in key + bytes(64 - len(key))))
        for part in parts:
            hashed.update(part)
        digest = hashed.digest()
        parts = (digest,)
    return hexlify(digest)
