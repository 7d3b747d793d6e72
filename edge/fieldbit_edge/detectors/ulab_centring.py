"""Centres a window's readings as a ulab array, for the detectors that run on ulab."""

from ulab import numpy as np

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any


def make_centring(detector: "Any") -> "Callable[[Any], Any]":
    """Return a function that turns a window's readings into a centred array.

    That function returns None if a reading is None or out of range. A NaN may get through, but it
    makes the statistic NaN, and the caller then falls back to the plain code.
    """
    # A centred reading is reading - centre - baseline. It is a glitch outside `low` to `high`.
    centre, low, high = detector._centre, detector._low, detector._high
    cycle = detector._baseline  # one cycle of the baseline, which is repeated to fill the window
    baseline = None
    if cycle:
        baseline = np.array([cycle[i % len(cycle)] for i in range(detector.samples)])
    array, smallest, largest = np.array, np.min, np.max  # looked up once, for speed

    def centred(readings: "Any") -> "Any":
        try:
            x = array(readings) - centre
        except TypeError:  # a reading is None
            return None
        if baseline is not None:
            x -= baseline
        return x if low <= smallest(x) and largest(x) <= high else None

    return centred
