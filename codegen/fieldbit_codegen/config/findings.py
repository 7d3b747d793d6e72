"""The findings: the part of a fitted model that is too large for `deployment.toml`."""

from typing import Literal

from pydantic import Field

from fieldbit_codegen.model.base import Frozen
from fieldbit_codegen.model.field import FieldModel

FOLDER = "findings"


class DetectorWeights(Frozen):
    """The learned detector's fitted constants.

    `centre` is subtracted from each reading. If the result is outside `limits`, the reading is a
    glitch. A reading further than `max_deviation` from its window's median is a spike. A board
    treats both as missing. `min_std` is the least standard deviation of a window that is not mere
    rounding. `cycle` is the number of slots in the daily cycle. `axes`, `curves` and `pairs` hold
    the regression, in the layout that `fieldbit_edge.detectors.learned.Test` describes.
    """

    centre: float
    limits: tuple[float, float]
    max_deviation: float = Field(alias="reach")
    min_std: float = Field(alias="floor")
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
    """What `fit` found for one profile.

    `sampling` is the profile's `Config.sampling_id` at the time of the fit. The findings are valid
    only for that sampling. `weights` is None unless the detector is the learned one. `shift` is
    added to every site's cut, in normal scores, so that the false-positive rate is the profile's
    alpha. `cycle` is the number of slots in the daily cycle.
    """

    sampling: str
    weights: DetectorWeights | None = Field(alias="lesson")
    shift: float
    cycle: int
    examples: tuple[Example, ...]


class Findings(Frozen):
    """The content of a findings file.

    `field` is the field as it was fitted, so that edits to [field] do not change what a bit means.
    """

    format: Literal[1, 2] = 1  # in 2, the field has a history
    field: FieldModel
    profiles: dict[str, ProfileFindings]
