"""The registry: a record of every tables id that a deployment has ever built.

It is kept outside `build/`, because boards in the field go on using the tables of earlier builds.

A record says what the bits from one set of tables mean.

Some profiles give each site its own threshold. A site's `step` is an integer that selects the
threshold: 0 for an average site, and more for a higher threshold. Each step has its own tables id,
which is the record's id plus the step. So the record 000000a0 also covers the id 000000a3 (step 3)
and the id 0000009f (step −1).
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

    `sites` is the rule that gives each site its step. It is None if all sites share one threshold,
    and the record then has only one id. A new sensor needs no new record in either case.
    """

    model_config = ConfigDict(frozen=True)

    format: Literal[1, 2, 3, 4] = (
        1  # 2 has `sites`, 3 `field_threshold`, and 4 a history in `sites`
    )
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
        """Return the field's threshold that the tables were built for.

        Return None for the oldest records (format 1), which do not store that threshold.
        """
        return self.sites.field.threshold if self.sites else self.field_threshold

    def id_at(self, step: int) -> str:
        """Return the tables id for a site at this step, as eight hex digits."""
        if step == 0:
            return self.tables
        return f"{(int(self.tables, 16) + step) % _ID_COUNT:08x}"

    def step_of(self, tables_id: str) -> int | None:
        """Return the step that a tables id stands for, or None if the id is not this record's."""
        if tables_id == self.tables:
            return 0
        if self.sites is None or not re.fullmatch("[0-9a-f]{8}", tables_id):
            return None
        difference = int(tables_id, 16) - int(self.tables, 16)
        # Ids wrap around at _ID_COUNT, which is 2³²: the id ffffffff is step −1 from 00000000. The
        # modulo undoes the wrap, and always gives a step of -MAX_STEPS or more.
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


def find_record(records_by_id: Mapping[str, TablesRecord], tables_id: str) -> TablesRecord | None:
    """Return the record that a board's tables id belongs to, or None."""
    if tables_id in records_by_id:
        return records_by_id[tables_id]
    # A board with its site's own threshold has an id a few steps from the record's id. `step_of`
    # returns None for an id that the record does not cover.
    for record in records_by_id.values():
        if record.step_of(tables_id) is not None:
            return record
    return None


def register(folder: Path, record: TablesRecord) -> None:
    """Write a record to the registry in a deployment's folder.

    An existing record with the same id is kept, because boards may still be using those tables.
    """
    path = folder / FOLDER / f"{record.tables}.json"
    if not path.exists():
        write_atomically(path, record.to_json(indent=2) + "\n")


def read_registry(folder: Path) -> dict[str, TablesRecord]:
    """Return all of a deployment's records, by tables id."""
    paths = sorted((folder / FOLDER).glob("[0-9a-f]*.json"))
    records = [read_record(folder, path.stem) for path in paths]
    return {record.tables: record for record in records}


def read_record(folder: Path, tables_id: str) -> TablesRecord:
    """Return the record with this id. Raise UserError if its file cannot be understood."""
    path = folder / FOLDER / f"{tables_id}.json"
    try:
        return TablesRecord.model_validate_json(path.read_bytes())
    except ValidationError:
        raise UserError(
            f"{path} is damaged, or from a later Fieldbit; restore it from a backup, or upgrade."
        ) from None
