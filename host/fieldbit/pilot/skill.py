"""Are the boards worth it? Their map beside the other ways to have one, at the same stations."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from fieldbit.fusion.channels import Channels
from fieldbit.fusion.sblue import probabilities
from fieldbit_codegen.model.base import Array

METHODS = {
    "guess": "Guessing the commoner state",
    "average": "The pilot's average map",
    "boards": "The boards",
    "reference": "One reference alone",
    "both": "The boards and the reference",
}
_BANDS = np.linspace(0.5, 1, 6)  # of confidence
Table = tuple[Sequence[str], Sequence[Sequence[str]]]  # a header, and rows
Signals = tuple[Channels, Array]  # with a row for each window, and a column for each channel


def predict_states(
    boards: Signals, references: Signals, points: Array, truths: Array
) -> pd.DataFrame:
    """A row for each known truth, in `truths` as (window, site): its `state`, and the chance of
    state 1 by each way but guessing. Without references, the ways that need them are NaN.
    """
    channels = Channels.join([boards[0], references[0]])
    window, site = np.nonzero(~np.isnan(truths))
    nothing = np.full((1, len(boards[0])), np.nan)
    calls = {
        "window": window,
        "site": site,
        "state": truths[window, site] >= channels.field.threshold,
        "average": probabilities(boards[0], nothing, points)[0, site],
        "boards": probabilities(*boards, points)[window, site],
        "reference": np.nan,
        "both": np.nan,
    }
    if len(references[0]):
        both = np.c_[boards[1], references[1]]
        calls["reference"] = probabilities(*references, points)[window, site]
        calls["both"] = probabilities(channels, both, points)[window, site]
    return pd.DataFrame(calls)


def skill(calls: pd.DataFrame, references: int = 1) -> dict[str, Any]:
    """Each way's errors, the boards' stated against actual confidence, and what to do."""
    helped = calls[calls["reference"].notna()]
    calls = helped if len(helped) else calls  # so that all ways are scored on the same calls
    state = calls["state"].to_numpy()
    # With hindsight. Out of fold, a guess near one half would be wrong more often than a coin.
    calls = calls.assign(guess=state.mean())
    ways = {
        way: _errors(calls[way].to_numpy(), state) for way in METHODS if calls[way].notna().all()
    }
    return {
        "calls": len(calls),
        "stations": int(calls["site"].nunique()),
        "references": references if "reference" in ways else 0,
        "ways": ways,
        "confidence": _confidence(calls["boards"].to_numpy(), state),
        "advice": advice({way: errors["wrong"] for way, errors in ways.items()}, references),
    }


def methods_table(judged: dict[str, Any]) -> Table:
    rows = [
        (_label(way, judged["references"]), f"{errors['wrong']:.1%}", f"{errors['stated']:.1%}")
        for way, errors in judged["ways"].items()
    ]
    return ("map from", "wrong states", "as stated"), rows


def confidence_table(judged: dict[str, Any]) -> Table:
    rows = [
        (
            f"{b['from']:.0%} to {b['to']:.0%}",
            f"{b['calls']:,}",
            f"{b['stated']:.1%}",
            f"{b['right']:.1%}",
        )
        for b in judged["confidence"]
    ]
    return ("the boards' confidence", "calls", "stated", "right"), rows


def _label(way: str, references: int) -> str:
    several = {
        "reference": f"{references} references alone",
        "both": "The boards and the references",
    }
    return several[way] if references > 1 and way in several else METHODS[way]


def _wrong(chance: Array, state: np.ndarray) -> Array:
    return np.where(chance == 0.5, 0.5, (chance > 0.5) != state)


def _errors(chance: Array, state: np.ndarray) -> dict[str, float]:
    return {
        "wrong": float(_wrong(chance, state).mean()),
        "stated": float(np.minimum(chance, 1 - chance).mean()),
        "brier": float(((chance - state) ** 2).mean()),
    }


def _confidence(chance: Array, state: np.ndarray) -> list[dict[str, float]]:
    confidence, right = np.maximum(chance, 1 - chance), 1 - _wrong(chance, state)
    band = np.digitize(confidence, _BANDS[1:-1])
    return [
        {
            "from": round(float(_BANDS[k]), 1),
            "to": round(float(_BANDS[k + 1]), 1),
            "calls": int((band == k).sum()),
            "stated": float(confidence[band == k].mean()),
            "right": float(right[band == k].mean()),
        }
        for k in np.unique(band)
    ]


def advice(wrong: dict[str, float], references: int = 1) -> str:
    """One sentence, from each way's share of wrong states."""

    def beats(new: float, old: float) -> bool:
        """By enough to pay for: a tenth of the errors, and a point."""
        return old - new > max(0.1 * old, 0.01)

    free, boards = min(wrong["guess"], wrong["average"]), wrong["boards"]
    alone, both = wrong.get("reference", free), wrong.get("both", boards)
    instrument = "one instrument" if references == 1 else f"{references} instruments"
    if not beats(min(boards, alone, both), free):
        return (
            f"Buy no boards for this: without any, {free:.0%} of states are wrong, and with them "
            f"{boards:.0%}; try another reading, or another length of window."
        )
    if not beats(min(boards, both), alone):
        return (
            f"Buy {instrument} and no boards: that alone gets {alone:.0%} of states wrong, and "
            f"with boards too {both:.0%}."
        )
    if beats(both, boards):
        return (
            f"Use the boards, and keep {instrument}: together they get {both:.0%} of states wrong, "
            f"against {boards:.0%} for the boards alone and {alone:.0%} without them."
        )
    also = f", and with {instrument} too {both:.0%}" if "both" in wrong else ""
    return f"Use the boards: they get {boards:.0%} of states wrong instead of {free:.0%}{also}."
