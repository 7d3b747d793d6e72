"""Turns the readings in the store into series, as if they had been read from a log."""

from collections.abc import Mapping, Sequence

import numpy as np

from fieldbit.logs.series import Series
from fieldbit.store.readings import WindowReadings
from fieldbit_codegen.config.schedule import Schedule
from fieldbit_codegen.output.samplings import SamplingRecord


def series_of_readings(
    rows: Sequence[WindowReadings], samplings: Mapping[str, SamplingRecord], schedule: Schedule
) -> Series:
    """Return one sensor's readings as a series with no truths, each at the start of its slot.

    `rows` must be oldest first. `samplings` are the store's, by id.
    """
    none = np.empty(0)
    times = [samplings[row.sampling].slot_times(schedule, row.window) for row in rows]
    values = [row.values for row in rows]
    return Series(np.concatenate([none, *times]), np.concatenate([none, *values]), none, none)
