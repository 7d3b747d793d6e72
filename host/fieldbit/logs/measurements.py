"""Each window's truths with their times, from which a visit is told from an instrument's log."""

from collections.abc import Mapping

import numpy as np

from fieldbit.fusion.shares import reading_shares
from fieldbit.fusion.visits import MAX_LOG_GAP, Measurement, longest_gap
from fieldbit.logs.series import Series
from fieldbit.logs.windows import Windows, cut_truths, locate_truths
from fieldbit_codegen.config.schedule import Schedule
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.signal import Sampling


class TimedTruths:
    """The truths of some series, with a row for each sensor and window that has any.

    `rows` has the windows' means, as `cut_truths` gives them. `is_timed` marks the rows that are a
    mean of timed values, and `is_visit` those whose values cover too little of their window.

    `sites` is (sensors, 2). `readings` and `samplings` are by profile, and give each row the
    readings of its site's board.
    """

    def __init__(
        self,
        series_by_sensor: Mapping[int, Series],
        sites: Array,
        schedule: Schedule,
        readings: Mapping[str, Windows],
        samplings: Mapping[str, Sampling],
    ) -> None:
        self.rows = cut_truths(series_by_sensor, schedule)
        self._sites, self._readings, self._samplings = sites, readings, samplings
        self._shares: list[Array] = []
        self._values: list[Array] = []
        for series in series_by_sensor.values():
            window, share = locate_truths(series, schedule)
            # A value for a whole window stands alone in it, and has no time of its own.
            is_timed = ~np.isin(window, series.whole_windows)
            _, starts = np.unique(window[window >= 0], return_index=True)
            starts += np.count_nonzero(window < 0)
            ends = np.where(is_timed[starts], np.r_[starts[1:], len(window)][: len(starts)], starts)
            for start, end in zip(starts.tolist(), ends.tolist(), strict=True):
                self._shares.append(share[start:end])
                self._values.append(series.truth[start:end])
        self.is_timed = np.array([len(each) > 0 for each in self._shares], bool)
        # Most windows of a log have the same times, so each pattern is judged only once.
        patterns = [each.tobytes() for each in self._shares]
        gaps = {pattern: longest_gap(np.frombuffer(pattern)) for pattern in set(patterns)}
        self.is_visit = np.array([gaps[pattern] > MAX_LOG_GAP for pattern in patterns], bool)
        self._reading_rows = {
            key: (profile, row)
            for profile, rows in readings.items()
            for row, key in enumerate(zip(rows.sensor.tolist(), rows.window.tolist(), strict=True))
        }

    def measurement(self, row: int) -> Measurement:
        """Return one row's truths, with the readings of its site's board if there are any."""
        sensor, window = int(self.rows.sensor[row]), int(self.rows.window[row])
        readings: Array = np.empty(0)
        slots: Array = np.empty(0)
        if (sensor, window) in self._reading_rows:
            profile, reading_row = self._reading_rows[sensor, window]
            readings = self._readings[profile].readings[reading_row]
            sampling = self._samplings[profile]
            slots = reading_shares(sampling.kind, sampling.samples, sampling.slot_shares())
        x, y = self._sites[sensor].tolist()
        return Measurement(
            window,
            (x, y),
            float(self.rows.truth[row]),
            self._shares[row],
            self._values[row],
            readings,
            slots,
        )
