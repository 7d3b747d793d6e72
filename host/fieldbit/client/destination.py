"""Parses a service's address from `--url`, and the certificate of its CA from `--ca`."""

import ipaddress
import re
import ssl
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

from fieldbit_codegen.common.errors import UserError

_DEFAULT_PORTS = {"http": 80, "https": 443}
_PEM_CERTIFICATE = re.compile(r"-----BEGIN CERTIFICATE-----.*?-----END CERTIFICATE-----", re.DOTALL)
_BAD_URL_MESSAGE = "--url must be the service's address, like http://192.168.1.20:8000."


@dataclass(frozen=True)
class Destination:
    """Where a board or a command reaches the service, and which CA it trusts there."""

    host: str
    port: int
    path_prefix: str  # the path that comes before each route, like "/fieldbit", or ""
    ca_certificate: bytes  # the CA's certificate in DER; empty if none was given, as for http

    @classmethod
    def parse(cls, url: str, ca: Path | None, is_ca_required: bool = True) -> "Destination":
        """Return the destination for `--url` and `--ca`. Raise UserError if either is wrong.

        A board has no certificates of its own, so an https URL needs `ca`. A caller that can use
        the system's certificates passes `is_ca_required=False`.
        """
        parts = _split_url(url)
        if parts.is_https and is_ca_required and ca is None:
            raise UserError(
                "An https URL needs --ca FILE, the certificate of the CA that signed the service's."
            )
        if ca and not parts.is_https:
            raise UserError("--ca is for an https URL, and this one is http.")
        certificate = _read_certificate(ca) if ca else b""
        return cls(parts.host, parts.port, parts.path_prefix, certificate)

    @property
    def _ip_address(self) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
        """Return the host as an IP address, or None if it is a name."""
        try:
            return ipaddress.ip_address(self.host)
        except ValueError:
            return None

    @property
    def is_loopback(self) -> bool:
        """Return whether the host means this computer, like localhost, 127.0.0.1 or 0.0.0.0."""
        address = self._ip_address
        if address:
            return address.is_loopback or address.is_unspecified
        name = self.host.rstrip(".")
        return name == "localhost" or name.endswith(".localhost")

    @property
    def needs_dns(self) -> bool:
        """Return whether a board must ask a DNS server for the host's address.

        A `.local` name needs no DNS server, since the firmware looks it up by multicast.
        """
        return not (self._ip_address or self.is_loopback or self.host.endswith(".local"))


class _UrlParts(NamedTuple):
    is_https: bool
    host: str
    port: int
    path_prefix: str


def _split_url(url: str) -> _UrlParts:
    """Return the parts of an http or https URL.

    Raise UserError for any other URL, and for one with a user's name, a query, a space inside it
    or a character beyond printable ASCII.
    """
    try:
        parts = urlsplit(url.strip())
        port = parts.port  # raises ValueError unless it is absent, or a number in range
    except ValueError:
        raise UserError(_BAD_URL_MESSAGE) from None
    is_plain_text = url.isascii() and url.isprintable() and " " not in url.strip()
    has_user_or_query = "@" in url or parts.query
    is_http_or_https = parts.scheme in _DEFAULT_PORTS
    if not (is_http_or_https and parts.hostname and is_plain_text) or has_user_or_query:
        raise UserError(_BAD_URL_MESSAGE)
    return _UrlParts(
        is_https=parts.scheme == "https",
        host=parts.hostname,
        port=port or _DEFAULT_PORTS[parts.scheme],
        path_prefix=parts.path.rstrip("/"),
    )


def _read_certificate(path: Path) -> bytes:
    """Return the certificate in a PEM or DER file, as DER.

    Raise UserError unless the file holds exactly one certificate.
    """
    content = path.read_bytes()
    pem_blocks = _PEM_CERTIFICATE.findall(content.decode("latin-1"))
    if len(pem_blocks) > 1:
        raise UserError(f"{path} holds {len(pem_blocks)} certificates; give only the root CA's.")
    try:
        der = ssl.PEM_cert_to_DER_cert(pem_blocks[0]) if pem_blocks else content
        # Load the bytes only as a check: this raises if they are not a certificate.
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(cadata=der)
    except (ValueError, ssl.SSLError):
        raise UserError(f"{path} is not a certificate in PEM or DER form.") from None
    return der
