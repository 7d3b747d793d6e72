"""The fusion's process, when it is killed or closed at the worst moment."""

import asyncio
import multiprocessing
import os
import signal
import threading
import time
from multiprocessing.connection import Connection

import pytest
import sqlalchemy as sa
from fastapi import HTTPException

from fieldbit.service.fusion_worker import FusionWorker
from tests.support.lengths import PATIENCE
from tests.support.services import wait_for


def linger(store, mark):
    mark.touch()
    time.sleep(2 * PATIENCE)


def die_in_mid_answer(store, mark):
    """Kill the process halfway through sending its answer, but only the first time."""

    def send_half(pipe, data):
        os.write(pipe.fileno(), data[: len(data) // 2])
        os.kill(os.getpid(), signal.SIGKILL)

    if not mark.exists():
        mark.touch()
        Connection._send = send_half
    return "whole"


def fail(store):
    raise ValueError("no such thing")


@pytest.fixture
def worker(tmp_path):
    worker = FusionWorker(sa.URL.create("sqlite", database=str(tmp_path / "unused.db")))
    yield worker
    worker.close()


def test_nothing_outlives_a_close_in_mid_fusion(worker, tmp_path):
    """A thread that is left can race with the interpreter's exit, and print a traceback."""
    before = {*threading.enumerate(), *multiprocessing.active_children()}

    async def close_in_mid_fusion():
        jobs = [asyncio.create_task(worker.run(linger, tmp_path / "begun")) for _ in range(5)]
        await asyncio.sleep(0)
        wait_for((tmp_path / "begun").exists)
        jobs[-1].cancel()
        await asyncio.sleep(0)
        worker.close()
        assert {*threading.enumerate(), *multiprocessing.active_children()} <= before
        with pytest.raises(HTTPException, match="shutting down"):
            await jobs[0]

    asyncio.run(close_in_mid_fusion())


@pytest.mark.soak
def test_half_an_answer_is_asked_for_again_and_an_error_says_where_it_arose(worker, tmp_path):
    answer = worker.run(die_in_mid_answer, tmp_path / "died")
    assert asyncio.run(asyncio.wait_for(answer, PATIENCE)) == "whole"
    with pytest.raises(ValueError, match=r"(?s)no such thing.*in fail"):
        asyncio.run(worker.run(fail))
