"""`build/manifest.json`, and where a build's files are."""

from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ValidationError

FOLDER = "build"


class Candidate(BaseModel):
    """A test that the build considered. `error` is the mean of p01 and 1 − p11."""

    test: str
    error: float | None = None
    table_bytes: int | None = None
    note: str = ""


class BuiltProfile(BaseModel):
    test: str
    tables: str
    threshold: float
    p01: float
    p11: float
    table_bytes: int
    form: str
    rates: Literal["simulated", "measured"]
    max_missing: int
    site_thresholds: bool = False  # whether `threshold` gives way to each site's own
    source: str  # a digest of all that the tables were made from
    candidates: list[Candidate]
    warnings: list[str]


class Manifest(BaseModel):
    format: Literal[1] = 1
    profiles: dict[str, BuiltProfile]


def manifest_path(folder: Path) -> Path:
    return folder / FOLDER / "manifest.json"


def tables_path(folder: Path, profile: str) -> Path:
    return folder / FOLDER / profile / "fieldbit_tables.py"


def read_manifest(folder: Path) -> Manifest | None:
    """The last build's manifest, or None where there is no readable one."""
    try:
        return Manifest.model_validate_json(manifest_path(folder).read_bytes())
    except (FileNotFoundError, ValidationError):
        return None
