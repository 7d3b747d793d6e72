"""Fuses a replay's bits window by window, and scores the maps against the logged truths."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from fieldbit.fusion.channels import Channels
from fieldbit.fusion.held_out import leave_one_out_states
from fieldbit.fusion.observations import Observations
from fieldbit.fusion.sblue import Estimate, Fusion, probabilities
from fieldbit.logs.windows import Windows
from fieldbit.pilot.predictions import predict_states
from fieldbit.pilot.replayed_references import ReplayedReferences
from fieldbit.pilot.skill import Skill
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.history import Rounds


class ReplayedFleet:
    """The bits and truths of a replay's `rows`, as arrays of windows by sensors.

    `rows` has a row for each logged sensor and window. Its `sensor` is a row of `sensors.csv`.
    `channels` has a channel for each of the deployment's sensors, but the logs may have only some
    of those sensors.

    `_windows` and `_sensors` are the sorted numbers of the windows and sensors in the rows, and
    `_board_channels` has those sensors' channels. `_bits` and `_truths` are (windows, sensors),
    with NaN for no value. Indexing such an array with `_row_positions` gives an entry for each row.

    Some methods take `references`: the truths to fuse with the bits, of which there may be none.
    """

    def __init__(self, channels: Channels, rows: pd.DataFrame) -> None:
        self._all_channels = channels
        self._sensors, sensor_index = np.unique(rows["sensor"], return_inverse=True)
        self._windows, window_index = np.unique(rows["window"], return_inverse=True)
        self._row_positions = window_index, sensor_index
        self._board_channels = channels[self._sensors]
        self._bits = self._as_array(rows["bit"])
        self._truths = self._as_array(rows["true_value"])

    def probabilities(self, references: ReplayedReferences) -> Array:
        """Return, for each row, the map's chance of state 1 at its site in its window."""
        observations, sites = self._numbered_observations(references), self._board_channels.sites
        return probabilities(observations, sites, references.rounds)[self._row_positions]

    def estimates(
        self, references: ReplayedReferences, points: Array
    ) -> Iterator[tuple[int, Estimate]]:
        """Yield each replayed window's number, with its estimate at the (n, 2) points."""
        observations = self._numbered_observations(references)
        predictor = Fusion(observations.channels, rounds=references.rounds).at(points)
        for window, in_window in zip(self._windows, observations.each_window(), strict=True):
            yield int(window), predictor.fuse(in_window)

    def leave_one_out_states(self) -> Array:
        """Return, for each row, the state at its site from the other sensors' bits alone."""
        has_row = np.zeros(self._bits.shape, bool)
        has_row[self._row_positions] = True
        states = self._bits.copy()
        for window, is_logged in enumerate(has_row):
            bits = self._bits[window, is_logged]
            # This calls the fusion's function of the same name, for one window.
            states[window, is_logged] = leave_one_out_states(self._board_channels[is_logged], bits)
        return states[self._row_positions]

    def skill(self, references: Windows, rounds: Rounds | None) -> Skill | None:
        """Score the maps at the sites that have truths and are not references.

        `rounds` has the visits, for the methods that use any. Return None if no site can be scored.
        """
        has_truth = ~np.isnan(self._truths).all(axis=0)
        is_scored = has_truth & ~np.isin(self._sensors, references.sensor)
        if not is_scored.any():
            return None
        observations = self._observations(references, self._all_channels.sites)
        points, truths = self._board_channels.sites[is_scored], self._truths[:, is_scored]
        predictions = predict_states(
            replace(observations, window=self._windows), points, truths, rounds
        )
        reference_count = int(observations.channels.is_reference.sum())
        return Skill.of(predictions, references=reference_count)

    def central_reference(self, truths: Windows) -> Windows:
        """Return the truths of one central site, to try as a reference.

        Only the sites with over 80% as many truths as the best-logged site are considered. The
        result is empty if taking a site would leave no other site to score.
        """
        sensors, counts = np.unique(truths.sensor, return_counts=True)
        if len(sensors) < 2:
            return truths[np.empty(0, int)]  # no rows
        candidates = sensors[counts > 0.8 * counts.max()]
        positions = self._all_channels.variables.positions  # a row for each sensor
        centre = positions[sensors].mean(axis=0)
        distance = np.linalg.norm(positions[candidates] - centre, axis=1)
        return truths[truths.sensor == candidates[distance.argmin()]]

    def _as_array(self, column: pd.Series) -> Array:
        """Return a column of the rows as (windows, sensors), with NaN where there is no row."""
        array = np.full((len(self._windows), len(self._sensors)), np.nan)
        array[self._row_positions] = column
        return array

    def _numbered_observations(self, references: ReplayedReferences) -> Observations:
        """Return the observations with their windows' numbers, by which visits count."""
        observations = self._observations(references.exact, references.points)
        return replace(observations, window=self._windows)

    def _observations(self, references: Windows, points: Array) -> Observations:
        """Return the bits and references of all the replayed windows.

        A reference's `sensor` is a row of `points`. It is left out if its window was not replayed.
        """
        references = references[np.isin(references.window, self._windows)]
        reference_sensors, sensor_index = np.unique(references.sensor, return_inverse=True)
        reference_values = np.full((len(self._windows), len(reference_sensors)), np.nan)
        window_index = np.searchsorted(self._windows, references.window)
        reference_values[window_index, sensor_index] = references.truth
        channels = self._board_channels.with_references(points[reference_sensors])
        return Observations.of(channels, self._bits, reference_values)
