"""Says at which time of day a spot reading tells the most of its window's mean."""

from datetime import datetime

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fieldbit.fusion.advice import visit_errors
from fieldbit_codegen.config.schedule import DAY_SECONDS, Schedule
from fieldbit_codegen.model.field import FieldModel

_FIRST_HOUR, _LAST_HOUR = 7, 19  # nobody is sent out at night
_STRETCH_PHASES = 4  # a stretch of the day runs from the first of these to the last
_MIN_ERROR_RATIO = 1.5  # of the worst stretch to the best; a month's log shows less by chance


def best_time_to_visit(field: FieldModel, schedule: Schedule) -> str | None:
    """Return a sentence on the best hours of the daytime for visits, or None if none stand out.

    It is also None unless the model has a sample of an instrument's log, in windows of whole days.
    """
    sample = field.history.spots if field.history else None
    if not sample:
        return None
    phase_count = len(sample.truths[0])
    if schedule.period_seconds != phase_count // sample.cycle * DAY_SECONDS:
        return None
    moments = schedule.slot_starts(0, phase_count)[: sample.cycle]
    times = [datetime.fromtimestamp(round(moment), schedule.start.tzinfo) for moment in moments]
    hours = np.array([time.hour + time.minute / 60 for time in times])
    daytime = [phase for phase in np.argsort(hours) if _FIRST_HOUR <= hours[phase] <= _LAST_HOUR]
    if len(daytime) < _STRETCH_PHASES:
        return None
    stretches = sliding_window_view(np.array(daytime), _STRETCH_PHASES)
    errors = visit_errors(field)[stretches].mean(axis=1)
    if not 0 < _MIN_ERROR_RATIO * errors.min() <= errors.max():
        return None
    best, worst = (
        f"between {times[stretch[0]]:%H:%M} and {times[stretch[-1]]:%H:%M}"
        for stretch in stretches[[errors.argmin(), errors.argmax()]]
    )
    return (
        f"Visit {best} ({schedule.start.tzname()}) if you can: {worst}, a spot reading's error is "
        f"{errors.max() / errors.min():.1f} times as large."
    )
