"""A detector's tables: its constants, rounded as a board will hold them."""

from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np

import fieldbit_edge
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.offline.centring import Centring
from fieldbit_edge.detectors.whole_window import WholeWindow

# Given a count, it returns that many simulated windows of each state, as centred readings.
DrawExamples = Callable[[int], list[Array]]

_TICKS_PER_WINDOW = 1 << 24  # TIMES counts a window's active time in these ticks
_WINDOWS_PER_BATCH = 2048


class NotApplicable(UserError):
    """This detector cannot be made for this model. `test = "auto"` skips it."""


@dataclass(frozen=True, eq=False)
class Tables:
    """All that a board needs to run one detector.

    `test` is the detector's name, and `form` names the size of these tables, such as "7 diagonals".
    A centred reading outside `limits` is a glitch: a fault of the sensor, which is not used. With
    more than `max_missing` readings missing, a board abstains. `detector_constants` are the
    constants that only this detector has.

    `twin(detector_constants, x)` returns the statistic of each window in x, which has no gaps. It
    returns NaN for a window that only the board's code can handle.
    """

    test: str
    form: str
    centring: Centring
    limits: tuple[float, float]
    max_missing: int
    detector_constants: dict[str, Any]
    twin: Callable[[dict[str, Any], Array], Array]
    threshold: float = 0.0

    def constants(self) -> dict[str, Any]:
        """Return the generated module's values by name, with arrays as little-endian bytes."""
        profile = self.centring.profile
        values = {
            "FORMAT": 1,
            "TEST": self.test,
            "SAMPLES": profile.samples,
            "MAX_MISSING": self.max_missing,
            # A board unpacks these as: threshold, centre, lowest and highest centred reading.
            "LEVELS": np.array([self.threshold, self.centring.centre, *self.limits], np.float32),
            "BASELINE": self.centring.baseline,
            **self.detector_constants,
        }
        # Each slot's start as a share of the active time, or None if the slots are equal.
        shares = profile.slot_shares()
        if shares is not None:
            # Firmware that knows only format 1 would ignore TIMES, and read at even times.
            values["FORMAT"] = 2
            values["TIMES"] = packed_times(shares)
        return {name: _pack_if_array(value) for name, value in values.items()}

    @property
    def size(self) -> int:
        """Return the size of the tables' arrays, in bytes."""
        return sum(len(value) for value in self.constants().values() if isinstance(value, bytes))

    def detector(self) -> Any:
        """Return the board's detector, loaded with these tables."""
        return fieldbit_edge.load(SimpleNamespace(ID="", **self.constants()))

    def statistics(self, readings: Array) -> Array:
        """Return the board's statistic for each row of raw readings, or NaN where it abstains.

        `readings` has shape (windows, samples), and the arithmetic is done in its dtype. The twin
        computes the statistics that it can, and the board's slower code computes the rest.
        """
        x = self.centring.from_readings(readings)
        low, high = np.float32(self.limits[0]), np.float32(self.limits[1])
        # A window is complete if it has no glitch and no gap. A gap is NaN, which fails both tests.
        is_complete = np.asarray(((x >= low) & (x <= high)).all(axis=1))
        detector = None if is_complete.all() else self.detector()
        if isinstance(detector, WholeWindow):
            # A WholeWindow detector fills a window's gaps before it computes the statistic. Let the
            # board's code do only the filling, which is quick, so that the twin can do the rest.
            # `fill_gaps` returns None for a window with too many gaps.
            for row in np.flatnonzero(~is_complete):
                filled = detector.fill_gaps(readings[row].tolist())
                x[row] = filled or np.nan
                is_complete[row] = filled is not None

        statistics = np.full(len(x), np.nan)
        complete_rows = np.flatnonzero(is_complete)
        for start in range(0, len(complete_rows), _WINDOWS_PER_BATCH):
            rows = complete_rows[start : start + _WINDOWS_PER_BATCH]
            statistics[rows] = self.twin(self.detector_constants, x[rows])

        # The board's code takes the windows that are still incomplete, or that the twin gave NaN.
        remaining_rows = np.flatnonzero(np.isnan(statistics))
        if len(remaining_rows):
            detector = detector or self.detector()
            windows = readings[remaining_rows].tolist()
            statistics[remaining_rows] = [detector.statistic(window) for window in windows]
        return statistics


def packed_times(shares: Array) -> bytes:
    """Return the constant TIMES, from each slot's start as a share of the active time."""
    return np.ceil(shares * _TICKS_PER_WINDOW).astype("<u4").tobytes()


def _pack_if_array(value: Any) -> Any:
    """Return an array as little-endian bytes, and any other value as it is."""
    if isinstance(value, np.ndarray):
        return value.astype(value.dtype.newbyteorder("<")).tobytes()
    return value
