"""The registry: a record of every tables id that a deployment has ever built.

It is kept outside `build/`, because boards in the field go on using the tables of earlier builds.

A record says what the bits from one set of tables mean. Where each site has its own threshold, a
site's step is the whole number of `sites.CUT_STEP` by which its cut lies above the average site's.
"""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from fieldbit_codegen.calibration.sites import MAX_STEPS, SiteThresholds
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.common.files import write_atomically
from fieldbit_codegen.model.base import Array, Probability

FOLDER = "tables"
_ID_COUNT = 1 << 32


class TablesRecord(BaseModel):
    """What the fusion needs to know about the bits that one set of tables gives.

    `tables` is the tables id, and `test` is the detector's name. The id is a digest that covers the
    other attributes, so a record never changes.

    Tables with `sites` also have an id for each threshold that a site may get: the record's id,
    plus the site's number of steps. So a bit's id tells its threshold, and a new sensor needs no
    new record.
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
        """Return the field's threshold that the tables were built for, or None in format 1."""
        return self.sites.field.threshold if self.sites else self.field_threshold

    def id_at(self, step: int) -> str:
        """Return the tables id for a site whose threshold is this many steps from the average."""
        if step == 0:
            return self.tables
        return f"{(int(self.tables, 16) + step) % _ID_COUNT:08x}"

    def step_of(self, tables: str) -> int | None:
        """Return the step that the id `tables` stands for, or None if it is not this record's."""
        if tables == self.tables:
            return 0
        if self.sites is None or not re.fullmatch("[0-9a-f]{8}", tables):
            return None
        difference = int(tables, 16) - int(self.tables, 16)
        # Ids wrap around at 2³². Undo that, for a step of -MAX_STEPS or more.
        step = (difference + MAX_STEPS) % _ID_COUNT - MAX_STEPS
        return step if step <= MAX_STEPS else None

    def ids_at(self, points: Array) -> list[str]:
        """Return the tables id for a board at each point."""
        if self.sites is None:
            return [self.tables] * len(points)
        return [self.id_at(step) for step in self.sites.steps_at(points).tolist()]

    def to_json(self, indent: int | None = None) -> str:
        """Return the record as JSON, without the keys that its format does not have."""
        absent = {name for name in ("sites", "field_threshold") if getattr(self, name) is None}
        return self.model_dump_json(indent=indent, exclude=absent)


def find_record(records: Mapping[str, TablesRecord], tables: str) -> TablesRecord | None:
    """Return the record that a board's tables id belongs to, or None. `records` is keyed by id."""
    if tables in records:
        return records[tables]
    for record in records.values():
        if record.step_of(tables) is not None:
            return record
    return None


def register(folder: Path, record: TablesRecord) -> None:
    """Store a record, unless its id already has one, which boards may be relying on."""
    path = folder / FOLDER / f"{record.tables}.json"
    if not path.exists():
        write_atomically(path, record.to_json(indent=2) + "\n")


def read_registry(folder: Path) -> dict[str, TablesRecord]:
    """Return all of a deployment's records, by tables id."""
    paths = sorted((folder / FOLDER).glob("[0-9a-f]*.json"))
    records = [read_record(folder, path.stem) for path in paths]
    return {record.tables: record for record in records}


def read_record(folder: Path, tables: str) -> TablesRecord:
    """Return the record with this id. Raise UserError if its file cannot be understood."""
    path = folder / FOLDER / f"{tables}.json"
    try:
        return TablesRecord.model_validate_json(path.read_bytes())
    except ValidationError:
        raise UserError(
            f"{path} is damaged, or from a later Fieldbit; restore it from a backup, or upgrade."
        ) from None
