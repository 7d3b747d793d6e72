"""TLS for an https service. Only boards that need it carry this module."""

import ssl

from . import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any


def wrap(sock: "Any", host: str, authority: "bytes | None") -> "Any":
    """Return a TLS stream on the socket. Its first write makes the handshake.

    The service is verified against `authority`, a root certificate in DER, if there is one.
    """
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    if authority:
        context.verify_mode = ssl.CERT_REQUIRED
        context.load_verify_locations(cadata=authority)
    else:
        if hasattr(context, "check_hostname"):  # CPython, for virtual boards
            context.check_hostname = False
        context.verify_mode = ssl.CERT_NONE
    return context.wrap_socket(sock, server_hostname=host, do_handshake_on_connect=False)
