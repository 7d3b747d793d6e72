"""Runs fusion in a process of its own, so that however long it takes, ingest never waits."""

import asyncio
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from functools import cache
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
        self._pool: ProcessPoolExecutor | None = None
        self._waiting = 0

    async def run(self, job: Callable[..., Result], *args: Any) -> Result:
        """`job(store, *args)`. Jobs run one at a time, which bounds their memory."""
        if self._waiting >= _MOST_WAITING:
            raise HTTPException(503, "Too many maps are waiting; try again.", {"Retry-After": "5"})
        self._waiting += 1
        try:
            for _ in range(2):
                context = multiprocessing.get_context("spawn")
                pool = self._pool = self._pool or ProcessPoolExecutor(1, context, _settle)
                try:
                    return await asyncio.wrap_future(pool.submit(_run, self._url, job, args))
                except BrokenProcessPool:
                    if self._pool is pool:
                        self._pool = None
            raise HTTPException(503, "The fusion was killed, perhaps for lack of memory.")
        finally:
            self._waiting -= 1

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown(wait=False, cancel_futures=True)
            # It only reads, so a long fusion need not hold up the shutdown.
            for child in multiprocessing.active_children():
                child.terminate()


def _settle() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if hasattr(os, "nice"):
        os.nice(5)

    def follow_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(0)

    threading.Thread(target=follow_parent, daemon=True).start()


@cache
def _store(url: sa.URL) -> Store:
    return Store(Database(url))


def _run(url: sa.URL, job: Callable[..., Result], args: tuple[Any, ...]) -> Result:
    return job(_store(url), *args)
