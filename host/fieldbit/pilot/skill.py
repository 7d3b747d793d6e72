"""The skill of the boards' map beside other methods of making one, scored at the same sites.

It answers the user's question: are the boards worth it?

A **method** is one way to get the chance of state 1 at a site in a window. `METHODS` has five:

- "guess": the overall share of state 1, the same at every site.
- "average": the pilot's average map, with no bits and no references.
- "boards", "reference" and "both": the map from the bits, from the references, and from both.

A prediction's **confidence** is the chance that it gives to the likelier state, from 0.5 to 1. A
method's **stated** error is the share of wrong states that its own probabilities expect.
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
_MIN_PREDICTIONS = 30  # with fewer, a share of wrong states is uncertain by over 15 points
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
        """Score each method's predictions. `references` is the number of references that were used.

        `predictions` has a row for each site and window, with the true `state`. It has a column for
        each method but "guess", with that method's chance of state 1, or NaN if it gave none.
        """
        has_reference = predictions["reference"].notna()
        if has_reference.any():  # so that all methods are scored on the same predictions
            predictions = predictions[has_reference]
        state = predictions["state"].to_numpy()
        # The guess is the share of state 1 in these same rows. It is not cross-validated: if the
        # states are about equally common, a guess from other folds would do worse than a coin toss.
        predictions = predictions.assign(guess=state.mean())
        methods = {
            method: _errors(predictions[method].to_numpy(), state)
            for method in METHODS
            if predictions[method].notna().all()
        }
        wrong_by_method = {method: errors.wrong for method, errors in methods.items()}
        verdict = advice(wrong_by_method, references)
        if len(predictions) < _MIN_PREDICTIONS:
            verdict = (
                "Too few true values could be checked to say whether the boards are worth it. "
                "Measure at more sites, and on more days."
            )
        return cls(
            predictions=len(predictions),
            sites=int(predictions["site"].nunique()),
            references=references if "reference" in methods else 0,
            methods=methods,
            reliability=_reliability(predictions["boards"].to_numpy(), state),
            advice=verdict,
        )

    def as_json(self) -> dict[str, Any]:
        """Return the `worth` of `replay --json`. Its keys are public, and must not change."""
        # The keys for a band's fields: low, high, predictions, stated and right.
        band_keys = "from", "to", "calls", "stated", "right"
        return {
            "calls": self.predictions,
            "stations": self.sites,
            "references": self.references,
            "ways": {method: errors._asdict() for method, errors in self.methods.items()},
            "confidence": [dict(zip(band_keys, band, strict=True)) for band in self.reliability],
            "advice": self.advice,
        }

    def methods_table(self) -> Table:
        """Return the header and the rows of a table of each method's actual and stated errors."""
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
        """Return the header and the rows of a table of how often the boards' map was right.

        Each row is for one band of confidence, such as 60% to 70%.
        """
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
    that is not NaN. Its `window` and `site` are indices into `truths`, and `state` is the true
    state.

    Each method has a column with its chance of state 1. Without references, the columns "reference"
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
    # Band k runs from edge k to edge k + 1. `digitize` needs only the inner edges.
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

    `wrong` is keyed by method. It lacks "reference" and "both" if no reference was tried.
    `references` is the number of references, each of which needs a good instrument.
    """

    def beats(new: float, old: float) -> bool:
        """Return whether the error rate `new` is enough below `old` to be worth paying for.

        The gain must exceed both a tenth of `old` and one percentage point.
        """
        return old - new > max(0.1 * old, 0.01)

    wrong_with_nothing = min(wrong["guess"], wrong["average"])
    wrong_with_boards = wrong["boards"]
    # If no reference was tried, a reference is taken to add nothing.
    wrong_with_reference = wrong.get("reference", wrong_with_nothing)
    wrong_with_both = wrong.get("both", wrong_with_boards)
    instrument = "one instrument" if references == 1 else f"{references} instruments"
    if not beats(min(wrong_with_boards, wrong_with_reference, wrong_with_both), wrong_with_nothing):
        return (
            f"Buy no boards for this: without any, {wrong_with_nothing:.0%} of states are wrong, "
            f"and with them {wrong_with_boards:.0%}; try another reading, or another length of "
            "window."
        )
    if not beats(min(wrong_with_boards, wrong_with_both), wrong_with_reference):
        return (
            f"Buy {instrument} and no boards: that alone gets {wrong_with_reference:.0%} of states "
            f"wrong, and with boards too {wrong_with_both:.0%}."
        )
    if beats(wrong_with_both, wrong_with_boards):
        return (
            f"Use the boards, and keep {instrument}: together they get {wrong_with_both:.0%} of "
            f"states wrong, against {wrong_with_boards:.0%} for the boards alone and "
            f"{wrong_with_reference:.0%} without them."
        )
    also = f", and with {instrument} too {wrong_with_both:.0%}" if "both" in wrong else ""
    return (
        f"Use the boards: they get {wrong_with_boards:.0%} of states wrong instead of "
        f"{wrong_with_nothing:.0%}{also}."
    )
