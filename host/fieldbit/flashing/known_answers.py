"""Windows with the host's decisions, on which a board tests its tables and its arithmetic."""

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
    """Windows of float32 readings, (windows, samples), and the host's bit for each.

    A missing reading is NaN, and a bit is None where the detector abstains.
    """

    windows: Array
    bits: list[int | None]


def choose_known_windows(tables: SimpleNamespace, sample_windows: SampleWindows) -> KnownWindows:
    """Return a window with no readings, up to four windows that give 0, and up to four that give 1.

    For each bit, one window has a gap (a missing reading), if the detector can decide such windows.

    The chosen windows have statistics far from the threshold. A board's floats are less precise
    than the host's, so near the threshold even a correct board may give the other bit.
    """
    detector = fieldbit_edge.load(tables)
    states = np.arange(_DRAWN_WINDOWS) % 2  # 0, 1, 0, 1, ...
    drawn = sample_windows.in_states(states, np.random.default_rng(0)).astype("<f4")
    has_gap = np.arange(_DRAWN_WINDOWS) >= _DRAWN_WINDOWS * 3 // 4  # the last quarter
    drawn[has_gap, detector.samples // 2] = np.nan  # the gap is the middle slot
    statistics = np.array([detector.statistic(row) for row in drawn.tolist()])
    excess = statistics - detector.threshold
    chosen_rows = []
    # The margins are the distances below the threshold for bit 0, and then above it for bit 1.
    for margins in (-excess, excess):
        clearest_first = [row for row in np.argsort(-margins) if margins[row] > 0]
        with_gap = [row for row in clearest_first if has_gap[row]][:1]
        without_gap = [row for row in clearest_first if not has_gap[row]]
        chosen_rows += with_gap + without_gap[: _WINDOWS_PER_BIT - len(with_gap)]
    empty_window = np.full_like(drawn[0], np.nan)
    windows = np.vstack([empty_window, drawn[chosen_rows]])
    return KnownWindows(windows, [detector.decide(row) for row in windows.tolist()])
