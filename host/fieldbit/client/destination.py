"""A service's address, from --url and --ca."""

import ipaddress
import re
import ssl
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

from fieldbit_codegen.common.errors import UserError


@dataclass(frozen=True)
class Destination:
    host: str
    port: int
    prefix: str
    authority: bytes  # the CA's certificate in DER, or empty for http

    @classmethod
    def parse(cls, url: str, ca: Path | None, need_ca: bool = True) -> "Destination":
        secure, host, port, prefix = _split(url)
        if secure and need_ca and ca is None:
            raise UserError(
                "An https URL needs --ca FILE, the certificate of the CA that signed the service's."
            )
        if ca and not secure:
            raise UserError("--ca is for an https URL, and this one is http.")
        return cls(host, port, prefix, _read_authority(ca) if ca else b"")

    @property
    def _address(self) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
        try:
            return ipaddress.ip_address(self.host)
        except ValueError:
            return None

    @property
    def is_loopback(self) -> bool:
        if self._address:
            return self._address.is_loopback or self._address.is_unspecified
        return f".{self.host}".rstrip(".").endswith(".localhost")

    @property
    def needs_dns(self) -> bool:
        """`.local` names are left to the firmware's own multicast look-up."""
        return not (self._address or self.is_loopback or self.host.endswith(".local"))


def _read_authority(path: Path) -> bytes:
    content = path.read_bytes()
    certificates = re.findall(
        r"-----BEGIN CERTIFICATE-----.*?-----END CERTIFICATE-----", content.decode("latin-1"), re.S
    )
    if len(certificates) > 1:
        raise UserError(f"{path} holds {len(certificates)} certificates; give only the root CA's.")
    try:
        der = ssl.PEM_cert_to_DER_cert(certificates[0]) if certificates else content
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(cadata=der)
    except (ValueError, ssl.SSLError):
        raise UserError(f"{path} is not a certificate in PEM or DER form.") from None
    return der


def _split(url: str) -> tuple[bool, str, int, str]:
    """(https, host, port, path prefix)."""
    try:
        parts = urlsplit(url.strip())
        secure = parts.scheme == "https"
        plain = url.isascii() and url.isprintable() and " " not in url.strip() and "@" not in url
        if parts.scheme in ("http", "https") and parts.hostname and plain and not parts.query:
            return (
                secure,
                parts.hostname,
                parts.port or (443 if secure else 80),
                parts.path.rstrip("/"),
            )
    except ValueError:
        pass
    raise UserError("--url must be the service's address, like http://192.168.1.20:8000.")
