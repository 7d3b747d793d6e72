"""Windows with the host's decisions, on which a board proves its tables and its arithmetic."""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np

import fieldbit_edge
from fieldbit.deployment.sample_windows import SampleWindows
from fieldbit_codegen.model.base import Array

_DRAWN, _EACH = 64, 4


@dataclass(frozen=True, eq=False)
class KnownWindows:
    """A row of single-precision readings for each bit."""

    windows: Array
    bits: list[int | None]


def known_windows(tables: SimpleNamespace, readings: SampleWindows) -> KnownWindows:
    """An empty window, and four of each bit, of which one has a gap if the test allows any."""
    detector = fieldbit_edge.load(tables)
    drawn = readings.in_states(np.arange(_DRAWN) % 2, np.random.default_rng(0)).astype("<f4")
    gapped = np.arange(_DRAWN) >= _DRAWN * 3 // 4
    drawn[gapped, detector.samples // 2] = np.nan
    margins = np.array([detector.statistic(row) for row in drawn.tolist()]) - detector.threshold
    chosen = []
    # Far from the threshold, since on it a board's coarser floats may rightly differ.
    for side in (-margins, margins):
        clear = [row for row in np.argsort(-side) if side[row] > 0]
        with_gap = [row for row in clear if gapped[row]][:1]
        chosen += with_gap + [row for row in clear if not gapped[row]][: _EACH - len(with_gap)]
    windows = np.vstack([np.full_like(drawn[0], np.nan), drawn[chosen]])
    return KnownWindows(windows, [detector.decide(row) for row in windows.tolist()])
