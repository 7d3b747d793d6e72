"""The outbox keeps what it was given, within its bound, through any power cut."""

from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fieldbit_edge.firmware import outbox as module
from fieldbit_edge.firmware.files import Files
from fieldbit_edge.firmware.outbox import Outbox
from fieldbit_edge.virtual.board import Reset
from fieldbit_edge.virtual.fake_io import MemoryFiles

TABLES = "00c0ffee"


def drain(outbox, keep=lambda batch: False):
    sent = []
    while (batch := outbox.next_batch()) is not None:
        sent += batch
        outbox.ack(keep(batch))
    return [window for window, _, _ in sent]


def test_it_holds_ten_thousand_and_then_drops_and_counts_the_oldest(tmp_path):
    files = Files(str(tmp_path / "state"))
    outbox = Outbox(files)
    for window in range(12_000):
        outbox.add(window, window % 2, TABLES)
        assert window + 1 - outbox.dropped >= min(window + 1, 10_000)
    assert sum(map(files.size, files.names())) <= 128 * 1024
    rebooted = Outbox(files)
    assert rebooted.dropped == outbox.dropped > 0
    assert drain(rebooted) == list(range(outbox.dropped, 12_000))
    assert rebooted.is_empty()
    assert Outbox(files).dropped == outbox.dropped


def test_a_decision_to_retry_stays_without_holding_up_the_others():
    outbox = Outbox(MemoryFiles(lambda step: None))
    for window in range(800):
        outbox.add(window, 1, TABLES)
    assert drain(outbox, lambda batch: batch[0][0] == 0) == list(range(800))
    assert drain(outbox) == list(range(module.RECORDS_PER_FILE))
    assert outbox.is_empty()


def test_a_full_disk_costs_the_oldest_decisions_and_they_are_counted():
    class Small(MemoryFiles):
        def append(self, name, pieces):
            data = b"".join(pieces)
            if sum(map(len, self.content.values())) + len(data) > 10_000:
                raise OSError(28)
            super().append(name, [data])

    outbox = Outbox(Small(lambda step: None))
    for window in range(2000):
        outbox.add(window, 0, TABLES)
    assert outbox.dropped > 0
    assert drain(outbox) == list(range(outbox.dropped, 2000))


@given(
    st.lists(
        st.tuples(st.sampled_from(["add"] * 4 + ["send", "hold"]), st.integers(0, 9)), max_size=120
    )
)
def test_whatever_was_queued_is_sent_or_counted_as_dropped(actions):
    """Each action has a power cut at its nth step, if it has that many."""
    countdown = [0]

    def step(name):
        countdown[0] -= 1
        if countdown[0] == -1:
            raise Reset

    with pytest.MonkeyPatch.context() as patch:
        for name, value in {"RECORDS_PER_FILE": 4, "MAX_FILES": 3, "BATCH_SIZE": 3}.items():
            patch.setattr(module, name, value)
        files = MemoryFiles(step)
        outbox, queued, sent = Outbox(files), set(), set()
        for window, (action, countdown[0]) in enumerate(actions):
            with suppress(Reset):
                if action == "add":
                    outbox.add(window, window % 2, TABLES)
                    queued.add((window, window % 2, TABLES))
                elif (batch := outbox.next_batch()) is not None:
                    sent.update(batch if action == "send" else ())
                    outbox.ack(action == "hold")
                continue
            outbox = Outbox(files)
        countdown[0] = -1
        outbox = Outbox(files)
        while (batch := outbox.next_batch()) is not None:
            sent.update(batch)
            outbox.ack(False)
    assert len(queued - sent) <= outbox.dropped
    assert all(bit == window % 2 and tables == TABLES for window, bit, tables in sent)
    assert outbox.is_empty()
