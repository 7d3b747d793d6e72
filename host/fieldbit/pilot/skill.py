"""The skill of the boards' map beside other methods of making one, scored at the same sites.

It answers the user's question: are the boards worth it? `pilot/predictions.py` has the methods.
One more, "guess", gives every site the overall share of state 1.

A prediction's **confidence** is the chance that it gives to the likelier state, from 0.5 to 1. A
method's **stated** error is the share of wrong states that its own probabilities expect.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fieldbit.pilot.predictions import INSTRUMENT_METHODS, METHODS
from fieldbit.pilot.skill_advice import Advice, advise
from fieldbit_codegen.model.base import Array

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
    """Each method's errors and reliability, on the same predictions.

    `predictions`, `sites`, `windows` and `references` are counts. `methods` and `reliability` have
    a key for each method that was tried.
    """

    predictions: int
    sites: int
    windows: int
    references: int
    methods: dict[str, Errors]
    reliability: dict[str, list[ConfidenceBand]]
    advice: Advice

    @classmethod
    def of(
        cls, predictions: pd.DataFrame, references: int = 1, window_word: str = "window"
    ) -> "Skill":
        """Score a table of predictions. `references` is the number of references that were used.

        All methods are scored on the same rows: those with a reference, if any has one. A method
        that lacks a chance in one of them is left out. The advice calls a window `window_word`.
        """
        has_reference = predictions.filter(INSTRUMENT_METHODS).notna().any(axis=1)
        if has_reference.any():
            predictions = predictions[has_reference]
        state, window = predictions["state"].to_numpy(), predictions["window"].to_numpy()
        # The guess is the share of state 1 in these same rows. It is not cross-validated: if the
        # states are about equally common, a guess from other folds would do worse than a coin toss.
        chances = {"guess": np.full(len(state), state.mean())}
        for method, column in predictions.filter(list(METHODS)).dropna(axis=1).items():
            chances[str(method)] = column.to_numpy()
        is_wrong = {method: _is_wrong(chance, state) for method, chance in chances.items()}
        return cls(
            predictions=len(predictions),
            sites=int(predictions["site"].nunique()),
            windows=len(np.unique(window)),
            references=references if has_reference.any() else 0,
            methods={method: _errors(chance, state) for method, chance in chances.items()},
            reliability={method: _reliability(chance, state) for method, chance in chances.items()},
            advice=advise(is_wrong, state, window, _instruments(references), window_word),
        )

    def as_json(self) -> dict[str, Any]:
        """Return the `worth` of `replay --json`. Its keys are public, and must not change."""
        # The keys for a band's fields: low, high, predictions, stated and right.
        band_keys = "from", "to", "calls", "stated", "right"
        bands = self.reliability["boards"]
        return {
            "calls": self.predictions,
            "stations": self.sites,
            "references": self.references,
            "ways": {method: errors._asdict() for method, errors in self.methods.items()},
            "confidence": [dict(zip(band_keys, band, strict=True)) for band in bands],
            "advice": str(self.advice),
        }

    @property
    def boards_method(self) -> str:
        """The method that a fleet has once the instrument is gone: its bits, and any visits."""
        return "boards_visits" if "boards_visits" in self.methods else "boards"

    def label(self, method: str) -> str:
        """Return a method's name in the user's words, such as "The boards and visits"."""
        if method == "guess":
            return "Guessing the commoner state, with hindsight"
        names = "the boards", _instruments(self.references), "visits"
        used = [name for name, is_used in zip(names, METHODS[method], strict=True) if is_used]
        if not used:
            return "The pilot's average map"
        *others, last = used
        return (f"{', '.join(others)} and {last}" if others else f"{last} alone").capitalize()

    def methods_table(self) -> Table:
        """Return the header and the rows of a table of each method's actual and stated errors."""
        rows = []
        for method, errors in self.methods.items():
            stated = "" if method == "guess" else f"{errors.stated:.0%}"
            rows.append((self.label(method), f"{errors.wrong:.0%}", stated))
        return ("map from", "was wrong", "the map expected"), rows

    def reliability_table(self) -> Table:
        """Return the header and the rows of a table of how often the boards' map was right.

        Each row is for one band of confidence, such as 60% to 70%.
        """
        rows = [
            (
                f"{band.low:.0%} to {band.high:.0%}",
                f"{band.predictions:,}",
                f"{band.right:.0%}",
                f"{band.stated:.0%}",
            )
            for band in self.reliability[self.boards_method]
        ]
        return ("how sure the boards' map was", "states", "was right", "the map expected"), rows


def _instruments(count: int) -> str:
    """Return the words for the instruments that gave this many references."""
    return f"the {count} instruments" if count > 1 else "the instrument"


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
