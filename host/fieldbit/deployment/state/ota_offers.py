"""Keeps the tables that `rollout` has offered to each sensor, for download over the air.

A package is a detector's tables, packed as the bytes that a board downloads. The packages are
copies, so a later build does not change them. `folder` is always the deployment's folder.
"""

import hashlib
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Literal, NamedTuple

from filelock import FileLock
from pydantic import BaseModel, Field, ValidationError

from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.common.files import write_atomically

FOLDER = "rollout"
_DIGEST_DIGITS = 16


class Package(NamedTuple):
    """A detector's tables, packed as the bytes that a board downloads."""

    tables: str  # the tables id
    content: bytes


class Offer(BaseModel):
    """The package that one sensor's board should download."""

    serial: int = Field(ge=1, lt=2**53)  # a board takes only a higher serial than it has had
    tables: str  # the tables id
    package: str = Field(pattern="^[0-9a-f]{16}$")  # the content's digest, which names its file
    size: int  # in bytes


class Offers(BaseModel):
    """The content of `rollout/offers.json`: the current offer for each sensor's id."""

    format: Literal[1] = 1
    sensors: dict[str, Offer] = {}

    @property
    def serial(self) -> int:
        """Return the highest serial number of any offer, or 0 if there is no offer."""
        return max((offer.serial for offer in self.sensors.values()), default=0)


def offers_path(folder: Path) -> Path:
    return folder / FOLDER / "offers.json"


def read_offers(folder: Path) -> Offers:
    """Return the current offers. Without a file there are none; a damaged file raises UserError."""
    path = offers_path(folder)
    try:
        return Offers.model_validate_json(path.read_bytes())
    except FileNotFoundError:
        return Offers()
    except ValidationError:
        raise UserError(
            f"{path} is damaged, or from a later Fieldbit; remove it, and run "
            "`fieldbit rollout` again."
        ) from None


def make_offers(folder: Path, packages: Mapping[str, Package]) -> None:
    """Store a new offer for each sensor in `packages`, which is keyed by the sensors' ids.

    Other sensors keep the offer that they have.
    """
    rollout_folder = folder / FOLDER
    rollout_folder.mkdir(exist_ok=True)
    with FileLock(rollout_folder / ".lock"):
        offers = read_offers(folder)
        # A board takes only a serial above its last one. The serial is at least the Unix time, so
        # it still rises if the stored offers are lost.
        serial = max(offers.serial + 1, int(time.time()))
        # Sensors may share a package. Each package is written once, to a file named by its digest.
        digests = {package: _digest(package.content) for package in set(packages.values())}
        for package, digest in digests.items():
            write_atomically(rollout_folder / f"{digest}.bin", package.content)
        for sensor, package in packages.items():
            offers.sensors[sensor] = Offer(
                serial=serial,
                tables=package.tables,
                package=digests[package],
                size=len(package.content),
            )
        write_atomically(offers_path(folder), offers.model_dump_json(indent=2) + "\n")
        _delete_unused_packages(rollout_folder, offers)


def read_package(folder: Path, offer: Offer) -> bytes:
    """Return the content of an offer's package. Raise UserError if it is missing or damaged."""
    relative_path = f"{FOLDER}/{offer.package}.bin"
    path = folder / relative_path
    content = path.read_bytes() if path.is_file() else b""
    if _digest(content) != offer.package:  # `offer.package` is the digest of the right content
        raise UserError(f"{relative_path} is missing or damaged; run `fieldbit rollout` again.")
    return content


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:_DIGEST_DIGITS]


def _delete_unused_packages(rollout_folder: Path, offers: Offers) -> None:
    """Delete the files of the packages that are no longer offered to any sensor."""
    digests_in_use = {offer.package for offer in offers.sensors.values()}
    for path in rollout_folder.glob("*.bin"):
        if path.stem not in digests_in_use:
            path.unlink()
