"""The tables that `rollout` has offered to each sensor. They are copies, which no build touches."""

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


class Package(NamedTuple):
    tables: str
    content: bytes


class Offer(BaseModel):
    serial: int = Field(ge=1, lt=2**53)  # a board takes only a higher one than it has had
    tables: str
    package: str = Field(pattern="^[0-9a-f]{16}$")  # from its content
    size: int


class Offers(BaseModel):
    format: Literal[1] = 1
    sensors: dict[str, Offer] = {}

    @property
    def serial(self) -> int:
        return max((offer.serial for offer in self.sensors.values()), default=0)


def offers_path(folder: Path) -> Path:
    return folder / FOLDER / "offers.json"


def read_offers(folder: Path) -> Offers:
    try:
        return Offers.model_validate_json(offers_path(folder).read_bytes())
    except FileNotFoundError:
        return Offers()
    except ValidationError:
        raise UserError(
            f"{offers_path(folder)} is damaged, or from a later Fieldbit; remove it, and run "
            "`fieldbit rollout` again."
        ) from None


def _name_of(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def make_offers(folder: Path, packages: Mapping[str, Package]) -> None:
    """Offer each of these sensors its package. Other sensors keep the offer that they have."""
    home = folder / FOLDER
    home.mkdir(exist_ok=True)
    with FileLock(home / ".lock"):
        offers = read_offers(folder)
        # From the clock, so that it still rises if this folder is lost.
        serial = max(offers.serial + 1, int(time.time()))
        names = {package: _name_of(package.content) for package in set(packages.values())}
        for package, name in names.items():
            write_atomically(home / f"{name}.bin", package.content)
        for sensor, own in packages.items():
            offers.sensors[sensor] = Offer(
                serial=serial, tables=own.tables, package=names[own], size=len(own.content)
            )
        write_atomically(offers_path(folder), offers.model_dump_json(indent=2) + "\n")
        in_use = {offer.package for offer in offers.sensors.values()}
        for path in home.glob("*.bin"):
            if path.stem not in in_use:
                path.unlink()


def read_package(folder: Path, offer: Offer) -> bytes:
    name = f"{FOLDER}/{offer.package}.bin"
    content = (folder / name).read_bytes() if (folder / name).is_file() else b""
    if _name_of(content) != offer.package:
        raise UserError(f"{name} is missing or damaged; run `fieldbit rollout` again.")
    return content
