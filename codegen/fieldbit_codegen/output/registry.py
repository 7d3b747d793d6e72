"""Every tables id ever built, kept outside `build/` because boards in the field outlive builds."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from fieldbit_codegen.calibration.sites import MOST_STEPS, SiteThresholds
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.common.files import write_atomically
from fieldbit_codegen.model.base import Array, Probability

FOLDER = "tables"
_IDS = 1 << 32


class TablesRecord(BaseModel):
    """What the fusion needs to know of a bit. The id covers all of it, so it never changes.

    Tables with `sites` also have an id for each threshold that a site may get: their own id, plus
    the number of steps. So a bit names its threshold, and a new sensor needs no new record.
    """

    model_config = ConfigDict(frozen=True)

    format: Literal[1, 2, 3] = 1  # 2 has `sites`, and 3 `field_threshold`
    tables: str
    profile: str
    test: str
    p01: Probability
    p11: Probability
    schedule: tuple[int, int, int, int]  # Schedule.key: what the boards' window numbers mean
    sites: SiteThresholds | None = Field(None, repr=False)
    field_threshold: float | None = None

    @property
    def built_for(self) -> float | None:
        """The field's threshold that a bit speaks of. Format 1 did not say."""
        return self.sites.field.threshold if self.sites else self.field_threshold

    def id_at(self, step: int) -> str:
        return f"{(int(self.tables, 16) + step) % _IDS:08x}" if step else self.tables

    def step_of(self, tables: str) -> int | None:
        """None for an id that is not of these tables."""
        if tables == self.tables:
            return 0
        if self.sites is None or not re.fullmatch("[0-9a-f]{8}", tables):
            return None
        step = (int(tables, 16) - int(self.tables, 16) + MOST_STEPS) % _IDS - MOST_STEPS
        return step if step <= MOST_STEPS else None

    def ids_at(self, points: Array) -> list[str]:
        """Of the tables for a board at each point."""
        if self.sites is None:
            return [self.tables] * len(points)
        return [self.id_at(step) for step in self.sites.steps_at(points).tolist()]

    def to_json(self, indent: int | None = None) -> str:
        absent = {name for name in ("sites", "field_threshold") if getattr(self, name) is None}
        return self.model_dump_json(indent=indent, exclude=absent)


def find_record(records: Mapping[str, TablesRecord], tables: str) -> TablesRecord | None:
    """Among records by their own ids, the one that a board's id belongs to."""
    if tables in records:
        return records[tables]
    return next((one for one in records.values() if one.step_of(tables) is not None), None)


def register(folder: Path, record: TablesRecord) -> None:
    path = folder / FOLDER / f"{record.tables}.json"
    if not path.exists():  # boards may have been flashed under what it says
        write_atomically(path, record.to_json(indent=2) + "\n")


def read_registry(folder: Path) -> dict[str, TablesRecord]:
    """All of a deployment's records, by tables id."""
    paths = sorted((folder / FOLDER).glob("[0-9a-f]*.json"))
    records = [read_record(folder, path.stem) for path in paths]
    return {record.tables: record for record in records}


def read_record(folder: Path, tables: str) -> TablesRecord:
    path = folder / FOLDER / f"{tables}.json"
    try:
        return TablesRecord.model_validate_json(path.read_bytes())
    except ValidationError:
        raise UserError(
            f"{path} is damaged, or from a later Fieldbit; restore it from a backup, or upgrade."
        ) from None
