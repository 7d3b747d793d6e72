"""When the boards that run a set of tables take their readings.

A board names its tables when it posts a window's readings. The sampling of those tables gives each
reading its time. Samplings are kept beside the registry, since boards go on using old tables.
"""

from functools import cached_property
from pathlib import Path
from types import SimpleNamespace
from typing import Any, Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, ValidationError

from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.common.files import write_atomically
from fieldbit_codegen.config.schedule import Schedule
from fieldbit_codegen.config.schema import Config
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.offline.tables import packed_times
from fieldbit_codegen.output import registry
from fieldbit_codegen.output.module import content_id

FOLDER = f"{registry.FOLDER}/samplings"


class SamplingRecord(BaseModel):
    """A profile's sampling on one schedule, as it is stored.

    `shares` has each slot's start as a share of the active time. It is empty if slots are equal.
    """

    model_config = ConfigDict(frozen=True)

    format: Literal[1] = 1
    schedule: tuple[int, int, int, int]  # a Schedule.key
    kind: Literal["point", "integral"]
    samples: int
    shares: tuple[float, ...] = ()

    @classmethod
    def of_profile(cls, config: Config, profile: str) -> Self:
        """Return the sampling that a profile has now, with or without a model."""
        sampling = config.sampling(profile)
        shares = sampling.slot_shares()
        return cls(
            schedule=config.window.key,
            kind=sampling.kind,
            samples=sampling.samples,
            shares=() if shares is None else tuple(shares.tolist()),
        )

    @cached_property
    def id(self) -> str:
        """The sampling's id, which is also the tables id of its `recording_tables`."""
        return content_id(self._constants())

    def recording_tables(self) -> SimpleNamespace:
        """Return the tables of a board that has no detector, and only takes these readings."""
        return SimpleNamespace(ID=self.id, **self._constants())

    def _constants(self) -> dict[str, Any]:
        """Return the constants of `recording_tables`, without the id. An empty TEST is none."""
        constants = {
            "FORMAT": 2,
            "TEST": "",
            "KIND": self.kind,
            "SAMPLES": self.samples,
            "SCHEDULE": self.schedule,
        }
        if self.shares:
            constants["TIMES"] = packed_times(np.array(self.shares))
        return constants

    def slot_times(self, schedule: Schedule, window: int) -> Array:
        """Return the start of each of a window's slots, in Unix seconds, to the millisecond."""
        shares = np.array(self.shares) if self.shares else None
        return schedule.slot_starts(window, self.samples, shares).round(3)


def register_sampling(folder: Path, tables_id: str, sampling: SamplingRecord) -> None:
    """Keep the sampling of tables that go to a board.

    `tables_id` is that of the tables' record in the registry, or that of recording tables.
    """
    path = folder / FOLDER / f"{tables_id}.json"
    if not path.exists():
        write_atomically(path, sampling.model_dump_json(indent=2) + "\n")


def read_samplings(folder: Path) -> dict[str, SamplingRecord]:
    """Return the samplings that a deployment's folder keeps, by tables id."""
    samplings = {}
    for path in sorted((folder / FOLDER).glob("[0-9a-f]*.json")):
        try:
            samplings[path.stem] = SamplingRecord.model_validate_json(path.read_bytes())
        except ValidationError:
            raise UserError(
                f"{path} is damaged, or from a later Fieldbit; restore it from a backup, or "
                "upgrade."
            ) from None
    return samplings
