"""The skill of the boards' map beside other methods of making one, scored at the same sites.

It answers the user's question: are the boards worth it?

A **method** is one way to get the chance of state 1 at a site in a window; `METHODS` lists them. A
prediction's **confidence** is the chance that it gives to the likelier state, from 0.5 to 1.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fieldbit.fusion.observations import Observations
from fieldbit.fusion.sblue import probabilities
from fieldbit_codegen.model.base import Array

METHODS = {
    "guess": "Guessing the commoner state",
    "average": "The pilot's average map",
    "boards": "The boards",
    "reference": "One reference alone",
    "both": "The boards and the reference",
}
_CONFIDENCE_EDGES = np.linspace(0.5, 1, 6)
Table = tuple[Sequence[str], Sequence[Sequence[str]]]  # a header, and rows


class Errors(NamedTuple):
    """One method's errors.

    `wrong` is the share of states that the method got wrong, and `stated` is the share that its own
    probabilities expect to be wrong. `brier` is the mean squared error of the probabilities.
    """

    wrong: float
    stated: float
    brier: float


class ConfidenceBand(NamedTuple):
    """A row of a reliability table: the predictions whose confidence lay from `low` to `high`.

    `stated` is their mean confidence, and `right` the share of them that were right.
    """

    low: float
    high: float
    predictions: int
    stated: float
    right: float


@dataclass(frozen=True)
class Skill:
    """Each method's errors on the same predictions, and the reliability of the boards' map.

    `predictions`, `sites` and `references` are counts. `methods` has the keys of METHODS, but lacks
    "reference" and "both" if there was no reference.
    """

    predictions: int
    sites: int
    references: int
    methods: dict[str, Errors]
    reliability: list[ConfidenceBand]
    advice: str

    @classmethod
    def of(cls, predictions: pd.DataFrame, references: int = 1) -> "Skill":
        """Score the table that `predict_states` made with that number of references."""
        has_reference = predictions["reference"].notna()
        if has_reference.any():  # so that all methods are scored on the same predictions
            predictions = predictions[has_reference]
        state = predictions["state"].to_numpy()
        # The guess is the share of state 1 in these same rows. If the states are about equally
        # common, a share taken from other folds would be wrong more often than a coin toss.
        predictions = predictions.assign(guess=state.mean())
        methods = {
            method: _errors(predictions[method].to_numpy(), state)
            for method in METHODS
            if predictions[method].notna().all()
        }
        return cls(
            predictions=len(predictions),
            sites=int(predictions["site"].nunique()),
            references=references if "reference" in methods else 0,
            methods=methods,
            reliability=_reliability(predictions["boards"].to_numpy(), state),
            advice=advice({method: errors.wrong for method, errors in methods.items()}, references),
        )

    def as_json(self) -> dict[str, Any]:
        """Return the `worth` of `replay --json`. Its keys are public, and must not change."""
        band_keys = "from", "to", "calls", "stated", "right"  # ConfidenceBand's fields, in order
        return {
            "calls": self.predictions,
            "stations": self.sites,
            "references": self.references,
            "ways": {method: errors._asdict() for method, errors in self.methods.items()},
            "confidence": [dict(zip(band_keys, band, strict=True)) for band in self.reliability],
            "advice": self.advice,
        }

    def methods_table(self) -> Table:
        """Return each method's actual and stated errors, as text."""
        labels = dict(METHODS)
        if self.references > 1:
            labels["reference"] = f"{self.references} references alone"
            labels["both"] = "The boards and the references"
        rows = [
            (labels[method], f"{errors.wrong:.1%}", f"{errors.stated:.1%}")
            for method, errors in self.methods.items()
        ]
        return ("map from", "wrong states", "as stated"), rows

    def reliability_table(self) -> Table:
        """Return how often the boards' map was right at each level of confidence, as text."""
        rows = [
            (
                f"{band.low:.0%} to {band.high:.0%}",
                f"{band.predictions:,}",
                f"{band.stated:.1%}",
                f"{band.right:.1%}",
            )
            for band in self.reliability
        ]
        return ("the boards' confidence", "calls", "stated", "right"), rows


def predict_states(observations: Observations, points: Array, truths: Array) -> pd.DataFrame:
    """Predict the state, by each method but guessing, wherever the truth is known.

    `points` is (points, 2), and `truths` is (windows, points). The result has a row for each truth
    that is not NaN, with its `window` and `site` as positions in `truths`, its true `state`, and a
    column for each method with the chance of state 1. Without references, the columns "reference"
    and "both" are NaN.
    """
    bits, references = observations.bits_only(), observations.references_only()
    # One window in which no board reports. Its map is the prior, which is the pilot's average map.
    all_silent = Observations(bits.channels, np.full((1, len(bits.channels)), np.nan))
    window, site = np.nonzero(~np.isnan(truths))
    columns = {
        "window": window,
        "site": site,
        "state": truths[window, site] >= observations.channels.field.threshold,
        "average": probabilities(all_silent, points)[0, site],
        "boards": probabilities(bits, points)[window, site],
        "reference": np.nan,
        "both": np.nan,
    }
    if len(references.channels):
        columns["reference"] = probabilities(references, points)[window, site]
        columns["both"] = probabilities(observations, points)[window, site]
    return pd.DataFrame(columns)


def _is_wrong(probability: Array, state: np.ndarray) -> Array:
    """Return 1 for a wrong prediction and 0 for a right one. An even chance counts as a half."""
    return np.where(probability == 0.5, 0.5, (probability > 0.5) != state)


def _errors(probability: Array, state: np.ndarray) -> Errors:
    """Return a method's errors, from each prediction's chance of state 1 and its true state."""
    return Errors(
        wrong=float(_is_wrong(probability, state).mean()),
        stated=float(np.minimum(probability, 1 - probability).mean()),
        brier=float(((probability - state) ** 2).mean()),
    )


def _reliability(probability: Array, state: np.ndarray) -> list[ConfidenceBand]:
    """Group the predictions by their confidence, and return the bands that have any."""
    confidence = np.maximum(probability, 1 - probability)
    is_right = 1 - _is_wrong(probability, state)
    band = np.digitize(confidence, _CONFIDENCE_EDGES[1:-1])
    return [
        ConfidenceBand(
            low=round(float(_CONFIDENCE_EDGES[k]), 1),
            high=round(float(_CONFIDENCE_EDGES[k + 1]), 1),
            predictions=int((band == k).sum()),
            stated=float(confidence[band == k].mean()),
            right=float(is_right[band == k].mean()),
        )
        for k in np.unique(band)
    ]


def advice(wrong: dict[str, float], references: int = 1) -> str:
    """Return a sentence on what to buy, from each method's share of wrong states.

    `wrong` has the keys of `Skill.methods`, and `references` is the number of references.
    """

    def beats(new: float, old: float) -> bool:
        """Return whether the error rate `new` is enough below `old` to be worth paying for.

        The gain must exceed both a tenth of `old` and one percentage point.
        """
        return old - new > max(0.1 * old, 0.01)

    no_equipment = min(wrong["guess"], wrong["average"])
    boards = wrong["boards"]
    # If no reference was tried, a reference is taken to add nothing.
    reference = wrong.get("reference", no_equipment)
    both = wrong.get("both", boards)
    instrument = "one instrument" if references == 1 else f"{references} instruments"
    if not beats(min(boards, reference, both), no_equipment):
        return (
            f"Buy no boards for this: without any, {no_equipment:.0%} of states are wrong, and "
            f"with them {boards:.0%}; try another reading, or another length of window."
        )
    if not beats(min(boards, both), reference):
        return (
            f"Buy {instrument} and no boards: that alone gets {reference:.0%} of states wrong, and "
            f"with boards too {both:.0%}."
        )
    if beats(both, boards):
        return (
            f"Use the boards, and keep {instrument}: together they get {both:.0%} of states wrong, "
            f"against {boards:.0%} for the boards alone and {reference:.0%} without them."
        )
    also = f", and with {instrument} too {both:.0%}" if "both" in wrong else ""
    return (
        f"Use the boards: they get {boards:.0%} of states wrong instead of "
        f"{no_equipment:.0%}{also}."
    )
