"""A window's observations: its bits and its references, in the form that the fusion takes."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fieldbit.fusion.channels import Channels
from fieldbit_codegen.model.base import Array


@dataclass(frozen=True, eq=False)
class Observations:
    """What each channel reported in one window, or in each of several.

    `values` is (channels,) or (windows, channels). A board's value is its bit, and a reference's is
    the truth in its own units. NaN means that a channel was silent.

    `window` is the window's number, or an array of each window's. If it is None, the observations
    are of no particular time, and no visit counts.
    """

    channels: Channels
    values: Array
    window: int | np.ndarray | None = None

    @classmethod
    def of(
        cls,
        channels: Channels,
        bits: ArrayLike,
        reference_values: ArrayLike = (),
        window: int | np.ndarray | None = None,
    ) -> "Observations":
        """Return the observations for channels in which the boards come before the references.

        `Channels.with_references` gives such channels. `bits` is (boards,) and `reference_values`
        is (references,). For several windows, both have a first axis of windows.
        """
        values = np.concatenate([bits, reference_values], axis=-1, dtype=float)
        return cls(channels, values, window)

    @property
    def is_reporting(self) -> np.ndarray:
        """Whether each channel has a value, in the shape of `values`."""
        return ~np.isnan(self.values)

    def select(self, is_chosen: np.ndarray) -> "Observations":
        """Return the observations of the channels where the mask `is_chosen` is true."""
        return Observations(self.channels[is_chosen], self.values[..., is_chosen], self.window)

    def bits_only(self) -> "Observations":
        return self.select(~self.channels.is_reference)

    def references_only(self) -> "Observations":
        return self.select(self.channels.is_reference)

    def each_window(self) -> Iterator["Observations"]:
        """Yield each window's observations in turn. `values` must be (windows, channels)."""
        windows = np.broadcast_to(np.asarray(self.window), len(self.values)).tolist()
        for row, window in zip(self.values, windows, strict=True):
            yield Observations(self.channels, row, window)
