"""Runs the fusion in a child process, so that posts never wait for it, however long it takes.

The child is a plain multiprocessing.Process. A ProcessPoolExecutor copes badly when its worker is
killed: it hangs on a half-written answer, and its thread races with the interpreter's exit.

A "job" here is a function that the child calls, with the store as its first argument.
"""

import asyncio
import multiprocessing
import os
import signal
import threading
import traceback
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from typing import Any, NamedTuple, TypeVar

import sqlalchemy as sa
from fastapi import HTTPException

from fieldbit.store.database import Database
from fieldbit.store.decisions import Store

Result = TypeVar("Result")
_MAX_PENDING_JOBS = 64
_MAX_ATTEMPTS = 2  # for one job, if the child dies while running it
_NICENESS = 5  # so that the service's own process gets the CPU first


class _Child(NamedTuple):
    """The worker's process, and the parent's end of the pipe to it."""

    process: BaseProcess
    pipe: Connection


class FusionWorker:
    """Runs jobs in a child process, which has its own connection to the store.

    The child is started for the first job. `_child` is None until then, and again after the child
    has been stopped. One thread sends the jobs and waits for their results.
    """

    def __init__(self, url: sa.URL) -> None:
        self._url = url
        self._thread = ThreadPoolExecutor(max_workers=1, thread_name_prefix="fusion")
        self._child: _Child | None = None
        self._is_closed = False
        self._lock = threading.Lock()  # guards `_child` and `_is_closed`
        self._pending_jobs = 0

    async def run(self, job: Callable[..., Result], *args: Any) -> Result:
        """Call `job(store, *args)` in the child process, and return its result or raise its error.

        Jobs run one at a time, which bounds their memory. Raise a 503 if too many are waiting.
        """
        if self._pending_jobs >= _MAX_PENDING_JOBS:
            raise HTTPException(503, "Too many maps are waiting; try again.", {"Retry-After": "5"})
        self._pending_jobs += 1
        try:
            return await asyncio.wrap_future(self._thread.submit(self._run_in_child, job, args))
        finally:
            self._pending_jobs -= 1

    def close(self) -> None:
        """Kill the child process, and wait until the thread has ended.

        A job that is under way is lost. That does no harm, since a job writes only cached results
        to the store.
        """
        with self._lock:
            self._is_closed = True
            if self._child:
                self._child.process.kill()  # this ends the thread's wait on the pipe
        self._thread.shutdown(cancel_futures=True)
        self._stop_child()

    def _run_in_child(self, job: Callable[..., Result], args: tuple[Any, ...]) -> Result:
        """Send a job to the child and wait for its result. If the child dies, try a new child."""
        for _ in range(_MAX_ATTEMPTS):
            pipe = self._ensure_child().pipe
            try:
                pipe.send((job, args))
                result, error = pipe.recv()
            except (EOFError, OSError):  # the child has died
                self._stop_child()
                continue
            if error is not None:
                raise error
            return result
        raise HTTPException(503, "The fusion was killed, perhaps for lack of memory.")

    def _ensure_child(self) -> _Child:
        """Return the child, and start one if there is none. Raise a 503 after `close`."""
        with self._lock:
            if self._is_closed:
                raise HTTPException(503, "The service is shutting down.")
            if not self._child:
                context = multiprocessing.get_context("spawn")
                parent_end, child_end = context.Pipe()
                # The `with` closes the parent's copy of `child_end` once the child has started. If
                # that copy stayed open, a read would wait for ever after the child's death.
                with child_end:
                    args = self._url, child_end
                    process = context.Process(target=_child_main, args=args, daemon=True)
                    process.start()
                self._child = _Child(process, parent_end)
            return self._child

    def _stop_child(self) -> None:
        """Kill the child, if there is one, and release its resources."""
        with self._lock:
            child = self._child
            self._child = None
            if child:
                child.process.kill()
                child.process.join()
                child.pipe.close()


def _child_main(url: sa.URL, pipe: Connection) -> None:
    """Run the jobs that come through the pipe, until it closes."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent to handle
    if hasattr(os, "nice"):
        os.nice(_NICENESS)
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    store = Store(Database(url))
    with suppress(EOFError, ConnectionError):
        while True:
            # Receive (job, args), and send back (result, error). No variable holds any of these, so
            # their memory is freed while the child waits for the next job.
            pipe.send(_call_job(store, *pipe.recv()))


def _call_job(
    store: Store, job: Callable[..., Result], args: tuple[Any, ...]
) -> tuple[Result | None, Exception | None]:
    """Return (result, None), or (None, error) if the job raises an error."""
    try:
        return job(store, *args), None
    except Exception as error:
        # Sending the error through the pipe loses its traceback, but keeps its notes.
        error.add_note(f"In the fusion's process:\n{traceback.format_exc()}")
        return None, error


def _exit_with_parent() -> None:
    """Wait until the parent process has ended, and then exit, even during a job."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(0)
