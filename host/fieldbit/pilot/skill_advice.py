"""Says whether the boards are worth having, from where each method was wrong.

Sites share a window's weather, and so do windows that follow one another. So chance is judged
between runs of whole windows, however many sites each of them has.
"""

from collections.abc import Mapping
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from fieldbit_codegen.model.base import Array

NO_VERDICT = "No verdict yet."
_MIN_PREDICTIONS = 30  # with fewer, a share of wrong states is uncertain by over 15 points
_MIN_WINDOWS = 4  # in fewer, one method is too often ahead in all of them by luck
_MIN_RARE_PREDICTIONS, _MIN_RARE_WINDOWS = 10, 3  # of the rarer state
_WINDOW_RUNS = 10
_CONFIDENCE = 0.95  # of each one-sided bound on a gain
# A gain is worth paying for if it passes both this share of the errors and this share of all
# states. It is little if it is surely below either of the next two.
_WORTHWHILE_SHARE, _WORTHWHILE_GAIN = 0.1, 0.01
_LITTLE_SHARE, _LITTLE_GAIN = 0.25, 0.03


class Advice(NamedTuple):
    """What to do, and the sentences that say why.

    `is_judged` is false if the predictions were too few, or too alike, to compare any methods.
    """

    headline: str
    reasons: tuple[str, ...] = ()
    is_judged: bool = False

    def __str__(self) -> str:
        return " ".join((self.headline, *self.reasons))


class _Gain(Enum):
    """What is known of the errors that one method saves over another."""

    CLEAR = auto()
    LITTLE = auto()
    UNKNOWN = auto()


def advise(
    is_wrong: Mapping[str, Array],
    state: np.ndarray,
    window: np.ndarray,
    instruments: str,
    window_word: str,
) -> Advice:
    """Return the advice that follows from some predictions.

    Each array has an entry for each prediction. `is_wrong` has one for each method that was tried.
    `instruments` names the source of the references, such as "the instrument", and `window_word`
    is what to call a window, such as "day".
    """
    if obstacle := _obstacle(state, window, window_word):
        return Advice(NO_VERDICT, (obstacle,))

    def tried(*methods: str) -> list[Array]:
        return [is_wrong[method] for method in methods if method in is_wrong]

    # The boards are always compared with the best that could be done without them.
    no_equipment = min(tried("guess", "average", "visits"), key=np.mean)
    boards = tried("boards_visits", "boards")[0]
    alone = _gain(boards, no_equipment, window)
    if not tried("all", "both"):
        reason = _reason("With no instrument", alone, boards, no_equipment)
        return Advice(_headline(alone, alone, instruments), (reason,), is_judged=True)

    together = tried("all", "both")[0]
    no_boards = min(*tried("reference", "reference_visits"), no_equipment, key=np.mean)
    beside = _gain(together, no_boards, window)
    reasons = [
        _reason(f"With {instruments} in place", beside, together, no_boards),
        _reason(f"With {instruments} gone", alone, boards, no_equipment),
    ]
    with_instrument = min(together, no_boards, key=np.mean)
    if _gain(with_instrument, min(boards, no_equipment, key=np.mean), window) is _Gain.CLEAR:
        reasons.append(f"Keep {instruments} if you can.")
    return Advice(_headline(alone, beside, instruments), tuple(reasons), is_judged=True)


def _obstacle(state: np.ndarray, window: np.ndarray, window_word: str) -> str:
    """Return why these predictions cannot show which method is better, or "" if they can."""
    commoner = int(state.mean() > 0.5)
    is_rare = state != commoner
    window_count = len(np.unique(window))
    if not is_rare.any():
        return (
            f"Every true value that could be checked was in state {commoner}. A map that never "
            "changes gets none of those wrong, so a low figure here means nothing. Visit the sites "
            f"when you expect state {1 - commoner}."
        )
    if len(state) < _MIN_PREDICTIONS:
        return "Too few true values could be checked. Measure at more sites, and on more days."
    if window_count < _MIN_WINDOWS:
        windows = f"one {window_word}" if window_count == 1 else f"{window_count} {window_word}s"
        return (
            f"Only {windows} could be checked. Sites share the weather, so any difference may be "
            f"chance until there are {_MIN_WINDOWS} or more. Keep measuring at the sites."
        )
    if is_rare.sum() < _MIN_RARE_PREDICTIONS or len(np.unique(window[is_rare])) < _MIN_RARE_WINDOWS:
        return (
            f"State {1 - commoner} was measured too seldom to show whether a map finds it, so a "
            "low figure here means little. Visit the sites when you expect that state."
        )
    return ""


def _gain(new: Array, old: Array, window: np.ndarray) -> _Gain:
    """Judge the errors that the method `new` saves over `old`. Each is 1 where it was wrong."""
    saved, old_share = old - new, float(old.mean())
    gain = saved.mean()
    windows, rank = np.unique(window, return_inverse=True)
    run_count = min(_WINDOW_RUNS, len(windows))
    by_run = np.bincount(rank * run_count // len(windows), saved - gain)
    # A few runs may agree by luck, so the doubt is at least that of independent predictions.
    variance = max(by_run @ by_run * run_count / (run_count - 1), len(saved) * saved.var())
    doubt = stdtrit(run_count - 1, _CONFIDENCE) * np.sqrt(variance) / len(saved)
    if gain > max(_WORTHWHILE_SHARE * old_share, _WORTHWHILE_GAIN, doubt):
        return _Gain.CLEAR
    if gain + doubt < max(_LITTLE_SHARE * old_share, _LITTLE_GAIN):
        return _Gain.LITTLE
    return _Gain.UNKNOWN


def _headline(alone: _Gain, beside: _Gain, instruments: str) -> str:
    """Return what to do, from the boards' gain when they are alone and beside the instrument."""
    if alone is beside is _Gain.CLEAR:
        return "Use the boards."
    if alone is _Gain.CLEAR:
        return f"Use the boards if you cannot keep {instruments}."
    if beside is _Gain.CLEAR:
        return f"Use the boards together with {instruments}."
    if alone is beside is _Gain.LITTLE:
        return "Buy no boards for this, or try another kind of reading."
    if beside is _Gain.LITTLE:
        return f"You need no boards while you keep {instruments}."
    return "It is too early to say. Keep measuring at the sites."


def _reason(setting: str, gain: _Gain, with_boards: Array, without: Array) -> str:
    """Return a sentence on what the boards did in one setting, with both shares of wrong states."""
    figures = (
        f"{with_boards.mean():.0%} of the checked states were wrong with boards, and "
        f"{without.mean():.0%} at best without"
    )
    if gain is _Gain.CLEAR:
        return f"{setting}, the boards helped: {figures}."
    if gain is _Gain.LITTLE:
        amount = "little" if with_boards.mean() < without.mean() else "nothing"
        return f"{setting}, the boards added {amount}: {figures}."
    if with_boards.mean() >= (1 - _WORTHWHILE_SHARE) * without.mean():
        return f"{setting}, the boards have shown little or no gain so far: {figures}."
    return f"{setting}, the boards' gain may be chance: {figures}."
