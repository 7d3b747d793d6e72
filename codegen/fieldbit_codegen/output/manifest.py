"""`build/manifest.json`, and where a build's files are."""

from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ValidationError

FOLDER = "build"


class Candidate(BaseModel):
    """A detector that the build considered.

    `error` is the mean of p01 and 1 − p11, and `note` names the form. If the detector did not
    apply, `error` is None and `note` gives the reason.
    """

    test: str
    error: float | None = None
    table_bytes: int | None = None
    note: str = ""


class BuiltProfile(BaseModel):
    """One profile's entry in the manifest.

    `test` is the detector's name, and `tables` is the tables id. With `site_thresholds`, each
    board gets its site's threshold in place of `threshold`. `source` is a digest of all the
    settings that the tables were made from.
    """

    test: str
    tables: str
    threshold: float
    p01: float
    p11: float
    table_bytes: int
    form: str
    rates: Literal["simulated", "measured"]
    max_missing: int
    site_thresholds: bool = False
    source: str
    candidates: list[Candidate]
    warnings: list[str]


class Manifest(BaseModel):
    """What the last build made, by profile."""

    format: Literal[1] = 1
    profiles: dict[str, BuiltProfile]


def manifest_path(folder: Path) -> Path:
    """Return the path of the manifest in a deployment's folder."""
    return folder / FOLDER / "manifest.json"


def tables_path(folder: Path, profile: str) -> Path:
    """Return the path of a profile's tables module in a deployment's folder."""
    return folder / FOLDER / profile / "fieldbit_tables.py"


def read_manifest(folder: Path) -> Manifest | None:
    """Return the last build's manifest, or None if it is missing or damaged."""
    try:
        return Manifest.model_validate_json(manifest_path(folder).read_bytes())
    except (FileNotFoundError, ValidationError):
        return None
