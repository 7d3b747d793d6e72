"""Types that the whole model shares."""

from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field

Array = NDArray[np.floating[Any]]

# Strict, so that `true` and "3" are reported and not read as numbers.
Number = Annotated[float, Field(strict=True)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Probability = Annotated[Number, Field(gt=0, lt=1)]
Integer = Annotated[int, Field(strict=True)]


class Frozen(BaseModel):
    """An immutable, validated value that refuses unknown keys, NaN and infinity.

    A field's alias is its key in stored files. Ids are digests of that JSON, so a released key
    never changes, although the field's name in the code may.
    """

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        validate_by_name=True,
        serialize_by_alias=True,
    )


def round_significant(value: float, digits: int = 4) -> float:
    """Return `value` rounded to this many significant digits."""
    return float(f"{value:.{digits}g}")
