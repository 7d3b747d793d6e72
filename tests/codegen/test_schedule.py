"""Durations, and the windows and slots of a schedule."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fieldbit_codegen.config.schedule import Schedule, parse_duration


def test_singapores_slots_are_the_hours_five_to_twenty_three():
    schedule = Schedule(start="2012-06-03T00:00+08:00", period="7d", active_hours=(5, 24))
    hours = (schedule.slot_starts(2, 133) - schedule.window_start(2)) / 3600
    assert hours.tolist() == [24 * day + hour for day in range(7) for hour in range(5, 24)]


def test_a_window_outside_the_active_hours_has_no_slots():
    schedule = Schedule(start="2026-01-01T00:00Z", period="1h", active_hours=(5, 24))
    assert [len(schedule.slot_starts(window, 4)) for window in (4, 5, 23, 24)] == [0, 4, 4, 0]


@given(
    st.sampled_from(["10s", "1h", "5h", "1d", "36h", "1w"]),
    st.none() | st.tuples(st.integers(0, 23), st.integers(0, 24)).filter(lambda h: h[0] != h[1]),
    st.sampled_from(["Z", "+05:30", "-08:00"]),
    st.integers(0, 5000),
    st.integers(2, 60),
)
def test_each_slots_start_is_located_in_that_slot(period, hours, zone, window, samples):
    schedule = Schedule(start=f"2026-03-01T07:00{zone}", period=period, active_hours=hours)
    starts = schedule.slot_starts(window, samples)
    windows, shares = schedule.locate(starts + 1e-3)
    assert (windows == window).all()
    assert (shares * samples).astype(int).tolist() == list(range(len(starts)))
    assert (np.diff(starts) > 0).all()


@pytest.mark.parametrize(
    ("text", "seconds"), [("90s", 90), ("1h 30m", 5400), ("1.5D", 129_600), ("15 min", 900)]
)
def test_durations(text, seconds):
    assert parse_duration(text) == seconds
