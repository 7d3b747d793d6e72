"""Windows with the host's decisions, on which a board proves its tables and its arithmetic."""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np

import fieldbit_edge
from fieldbit.deployment.sample_windows import SampleWindows
from fieldbit_codegen.model.base import Array

_DRAWN_WINDOWS = 64  # from which the clearest are chosen
_WINDOWS_PER_BIT = 4


@dataclass(frozen=True, eq=False)
class KnownWindows:
    """Windows of single-precision readings, one to a row, and the host's decision on each."""

    windows: Array
    bits: list[int | None]


def choose_known_windows(tables: SimpleNamespace, sample_windows: SampleWindows) -> KnownWindows:
    """Return an empty window and four of each bit. One of each four has a gap, if any is allowed.

    They lie far from the threshold, since near it a board's coarser floats may rightly differ.
    """
    detector = fieldbit_edge.load(tables)
    states = np.arange(_DRAWN_WINDOWS) % 2
    drawn = sample_windows.in_states(states, np.random.default_rng(0)).astype("<f4")
    has_gap = np.arange(_DRAWN_WINDOWS) >= _DRAWN_WINDOWS * 3 // 4
    drawn[has_gap, detector.samples // 2] = np.nan
    above = np.array([detector.statistic(row) for row in drawn.tolist()]) - detector.threshold
    chosen_rows = []
    for margins in (-above, above):  # for a bit of 0, and then of 1
        clearest_first = [row for row in np.argsort(-margins) if margins[row] > 0]
        with_gap = [row for row in clearest_first if has_gap[row]][:1]
        without_gap = [row for row in clearest_first if not has_gap[row]]
        chosen_rows += with_gap + without_gap[: _WINDOWS_PER_BIT - len(with_gap)]
    windows = np.vstack([np.full_like(drawn[0], np.nan), drawn[chosen_rows]])
    return KnownWindows(windows, [detector.decide(row) for row in windows.tolist()])
