"""The file in which `fit` keeps what it found and `deployment.toml` has no room for."""

from typing import Literal

from pydantic import Field

from fieldbit_codegen.model.base import Frozen
from fieldbit_codegen.model.field import FieldModel

FOLDER = "findings"


class DetectorWeights(Frozen):
    """The learned test's numbers. The board's own module says what each is."""

    centre: float
    limits: tuple[float, float]
    reach: float
    floor: float
    cycle: int
    axes: tuple[float, ...] = ()
    curves: tuple[float, ...] = ()
    pairs: tuple[float, ...] = ()


class Example(Frozen):
    """One of the pilot's windows, with its gaps filled."""

    window: int
    truth: float
    readings: tuple[float, ...]


class ProfileFindings(Frozen):
    """`shift` moves every site's threshold, in normal scores, to keep to the profile's alpha."""

    sampling: str  # what a window's readings must be for all this to hold: Config.sampling_id
    weights: DetectorWeights | None = Field(alias="lesson")
    shift: float
    cycle: int
    examples: tuple[Example, ...]


class Findings(Frozen):
    """`field` is as it was fitted, so that edits to [field] do not change what a bit means."""

    format: Literal[1] = 1
    field: FieldModel
    profiles: dict[str, ProfileFindings]
