"""Runs fusion in a process of its own, so that however long it takes, ingest never waits.

It is a bare process, because a ProcessPoolExecutor does not survive the kill of its worker well: it
hangs on half an answer, and its thread races with the interpreter's exit.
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
from typing import Any, TypeVar

import sqlalchemy as sa
from fastapi import HTTPException

from fieldbit.store.database import Database
from fieldbit.store.decisions import Store

Result = TypeVar("Result")
_MOST_WAITING = 64


class Worker:
    def __init__(self, url: sa.URL) -> None:
        self._url = url
        self._thread = ThreadPoolExecutor(1, "fusion")
        self._child: tuple[BaseProcess, Connection] | None = None
        self._lock = threading.Lock()  # over `_child` and `_closed`
        self._closed = False
        self._waiting = 0

    async def run(self, job: Callable[..., Result], *args: Any) -> Result:
        """`job(store, *args)`. Jobs run one at a time, which bounds their memory."""
        if self._waiting >= _MOST_WAITING:
            raise HTTPException(503, "Too many maps are waiting; try again.", {"Retry-After": "5"})
        self._waiting += 1
        try:
            return await asyncio.wrap_future(self._thread.submit(self._ask, job, args))
        finally:
            self._waiting -= 1

    def _ask(self, job: Callable[..., Result], args: tuple[Any, ...]) -> Result:
        for _ in range(2):
            pipe = self._pipe()
            try:
                pipe.send((job, args))
                result, error = pipe.recv()
            except (EOFError, OSError):
                self._end()
                continue
            if error is not None:
                raise error
            return result
        raise HTTPException(503, "The fusion was killed, perhaps for lack of memory.")

    def _pipe(self) -> Connection:
        with self._lock:
            if self._closed:
                raise HTTPException(503, "The service is shutting down.")
            if not self._child:
                context = multiprocessing.get_context("spawn")
                ours, theirs = context.Pipe()
                with theirs:  # closed here, so that the child's death ends a read
                    process = context.Process(target=_serve, args=(self._url, theirs), daemon=True)
                    process.start()
                self._child = process, ours
            return self._child[1]

    def _end(self) -> None:
        with self._lock:
            if self._child:
                (process, pipe), self._child = self._child, None
                process.kill()
                process.join()
                pipe.close()

    def close(self) -> None:
        """Nothing of it outlives this. A long fusion is cut short: it stores only a cache."""
        with self._lock:
            self._closed = True
            if self._child:
                self._child[0].kill()
        self._thread.shutdown(cancel_futures=True)
        self._end()


def _serve(url: sa.URL, pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if hasattr(os, "nice"):
        os.nice(5)
    threading.Thread(target=_follow_parent, daemon=True).start()
    store = Store(Database(url))
    with suppress(EOFError, ConnectionError):
        while True:
            pipe.send(_outcome(store, *pipe.recv()))


def _outcome(
    store: Store, job: Callable[..., Result], args: tuple[Any, ...]
) -> tuple[Result | None, Exception | None]:
    try:
        return job(store, *args), None
    except Exception as error:
        error.add_note(f"In the fusion's process:\n{traceback.format_exc()}")
        return None, error


def _follow_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(0)
