"""The ring of readings on a board's flash."""

from array import array
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fieldbit_edge.firmware.outbox import Outbox
from fieldbit_edge.firmware.ring import MAX_BLOCKS, Ring
from fieldbit_edge.virtual.fake_io import MemoryFiles

TABLES, DAILY = "0badc0de", (1767225600, 86400, 0, 86400)


class PowerCut(BaseException):
    pass


def keep(ring, window, samples=24, has_detector=True):
    return ring.keep(window, TABLES, array("f", [window] * samples), has_detector)


def windows_in(ring):
    records = list(ring.records())
    assert all(set(array("f", b"".join(ring.readings(r)))) == {r[0]} for r in records)
    return [record[0] for record in records]


@pytest.mark.parametrize(("samples", "least"), [(24, 1140), (240, 120), (4096, 5)])
def test_it_holds_the_latest_windows_in_a_fixed_space(samples, least):
    files = MemoryFiles(lambda step: None)
    ring, count = Ring(files, DAILY), least + least // 2 + 5
    for window in range(count):
        keep(ring, window, samples)
    windows = windows_in(Ring(files, DAILY))
    assert len(windows) >= least and windows == list(range(count))[::-1][: len(windows)]
    assert ring.held() == [[windows[-1], count, 1]]
    assert sum(-(-len(data) // 4096) for data in files.content.values()) <= MAX_BLOCKS


def test_runs_tell_long_gaps_and_the_end_of_recording():
    ring = Ring(MemoryFiles(lambda step: None), DAILY)
    for window in (3, 4, 6):
        keep(ring, window, has_detector=False)
    for window in (7, 8, 500_000):
        keep(ring, window)
    assert ring.held() == [[3, 7, 0], [7, 83, 1], [500_000, 500_001, 1]]
    assert ring.held(before=5) == [[3, 5, 0]]
    assert [record[0] for record in ring.records([4, 5, 7])] == [7, 4]


def test_windows_from_a_clock_that_ran_ahead_are_not_offered_once_it_is_right():
    ring = Ring(MemoryFiles(lambda step: None), DAILY)
    for window in (10, 9000, 9001, 11):
        keep(ring, window)
    assert ring.held() == [[10, 12, 1]]


def test_the_windows_of_another_schedule_are_neither_offered_nor_lost():
    files = MemoryFiles(lambda step: None)
    trial, real = Ring(files, DAILY), Ring(files, (DAILY[0] + 7 * 86400, *DAILY[1:]))
    for window in range(6):
        keep(trial, window)
    assert real.held() == []
    for window in (2, 4):
        keep(real, window)
    assert real.held() == [[2, 5, 1]] and windows_in(real) == [4, 2]
    assert trial.held() == [[0, 6, 1]]


def test_short_windows_are_written_in_groups_unless_the_board_only_records():
    steps = []
    ring = Ring(MemoryFiles(steps.append), (0, 40, 0, 86400))
    for window in (*range(7), 9):
        keep(ring, window)
    assert steps.count("after append ring") == 3 and windows_in(ring) == [6, 5, 4, 3, 2, 1, 0]
    ring.flush()
    keep(ring, 10, has_detector=False)
    assert windows_in(ring)[:2] == [10, 9]


def test_a_window_that_finishes_twice_keeps_its_first_readings():
    ring = Ring(MemoryFiles(lambda step: None), DAILY)
    keep(ring, 5)
    again = array("f", [float("nan")] * 23 + [1])
    assert ring.keep(5, TABLES, again, True) and list(again) == [5] * 24
    assert windows_in(ring) == [5]


@settings(max_examples=40)
@given(
    st.lists(st.tuples(st.integers(1, 4), st.sampled_from([24, 24, 500])), max_size=25),
    st.sets(st.integers(0, 80)),
)
def test_a_power_cut_costs_at_most_the_window_being_written(steps, cuts):
    count = iter(range(10**6))

    def step(name):
        if next(count) in cuts:
            raise PowerCut

    files, window, kept = MemoryFiles(step), 0, set()
    for stride, samples in steps:
        window += stride
        try:
            keep(Ring(files, DAILY), window, samples)
            kept.add(window)
        except PowerCut:
            pass
    ring = Ring(files, DAILY)
    assert kept <= set(windows_in(ring))
    assert all(any(first <= window < stop for first, stop, _ in ring.held()) for window in kept)


def test_a_part_that_cannot_be_written_costs_no_other():
    class Damaged(MemoryFiles):
        def append(self, name, pieces):
            if name.startswith("ring.v1.2.") and self.size(name):
                raise OSError(5)  # EIO
            super().append(name, pieces)

    ring = Ring(Damaged(lambda step: None), DAILY)
    for window in range(100):
        keep(ring, window)
    assert windows_in(ring) == list(range(100))[::-1]


def test_two_windows_far_apart_are_found_in_few_reads_with_the_watchdog_fed():
    files, events = MemoryFiles(lambda step: None), []
    ring = Ring(files, DAILY, feed=lambda: events.append("fed"))
    for window in range(400):
        keep(ring, window)
    read, events[:] = files.read, []
    files.read = lambda *arguments: events.append("read") or read(*arguments)
    assert [record[0] for record in ring.records([3, 390])] == [390, 3]
    assert events.count("read") < 160 and "read read read" not in " ".join(events)


def test_on_a_full_disk_the_ring_gives_way_before_the_outbox():
    class Small(MemoryFiles):
        def append(self, name, pieces):
            data = b"".join(pieces)
            if sum(map(len, self.content.values())) + len(data) > 26_000:
                raise OSError(28)
            super().append(name, [data])

    files = Small(lambda step: None)
    ring = Ring(files, DAILY)
    outbox = Outbox(files, ring.drop_oldest)
    for window in range(2100):
        with suppress(OSError):
            keep(ring, window)
        outbox.add(window, 1, TABLES)
        if window == 500:
            assert windows_in(ring)[:40] == list(range(500, 460, -1))
    assert outbox.dropped == 0
    assert sum(map(outbox.count, outbox.file_numbers)) == 2100
