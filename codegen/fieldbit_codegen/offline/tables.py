"""A test's constants, rounded as a board will hold them."""

from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np

import fieldbit_edge
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.offline.centring import Centring
from fieldbit_edge.detectors.whole import WholeWindow

_WHOLE_WINDOW = 1 << 24  # in the unit of TIMES


class NotApplicable(UserError):
    """This test cannot be made for this model. `test = "auto"` passes over it."""


@dataclass(frozen=True, eq=False)
class Tables:
    """`twin(own, x)` is the test vectorised over clean windows. It may answer NaN for any window
    that it leaves to the board's own code.
    """

    test: str
    form: str
    frame: Centring
    limits: tuple[float, float]
    max_missing: int
    own: dict[str, Any]
    twin: Callable[[dict[str, Any], Array], Array]
    threshold: float = 0.0

    def constants(self) -> dict[str, Any]:
        """The names and values of the generated module, with arrays as little-endian bytes."""
        values = {
            "FORMAT": 1,
            "TEST": self.test,
            "SAMPLES": self.frame.profile.samples,
            "MAX_MISSING": self.max_missing,
            "LEVELS": np.array([self.threshold, self.frame.centre, *self.limits], np.float32),
            "BASELINE": self.frame.baseline,
            **self.own,
        }
        shares = self.frame.profile.slot_shares()
        if shares is not None:  # firmware that knows only format 1 would read at even times
            values |= {"FORMAT": 2, "TIMES": np.ceil(shares * _WHOLE_WINDOW).astype(np.uint32)}
        return {
            name: value.astype(value.dtype.newbyteorder("<")).tobytes()
            if isinstance(value, np.ndarray)
            else value
            for name, value in values.items()
        }

    @property
    def size(self) -> int:
        return sum(len(value) for value in self.constants().values() if isinstance(value, bytes))

    def detector(self) -> Any:
        return fieldbit_edge.load(SimpleNamespace(ID="", **self.constants()))

    def statistics(self, readings: Array) -> Array:
        """The board's statistic for each row of raw readings, computed in their precision."""
        x = self.frame.from_readings(readings)
        low, high = np.float32(self.limits[0]), np.float32(self.limits[1])
        clean = np.asarray(((x >= low) & (x <= high)).all(axis=1))
        detector = None if clean.all() else self.detector()
        if isinstance(detector, WholeWindow):  # whose gaps are quick to fill, and slow to score
            for row in np.flatnonzero(~clean):
                filled = detector.filled(readings[row].tolist())
                x[row], clean[row] = filled or np.nan, filled is not None
        result, usable = np.full(len(x), np.nan), np.flatnonzero(clean)
        for start in range(0, len(usable), 2048):
            rows = usable[start : start + 2048]
            result[rows] = self.twin(self.own, x[rows])
        left = np.flatnonzero(np.isnan(result))
        if len(left):
            detector = detector or self.detector()
            result[left] = [detector.statistic(row) for row in readings[left].tolist()]
        return result
