"""Lets concurrent callers share one run of a job that may hang on the store."""

import asyncio
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any, Generic, TypeVar

from fieldbit.store.database import StoreUnavailable

Result = TypeVar("Result")


class SingleFlight(Generic[Result]):
    """Runs a job for several callers, but never twice at the same time.

    A caller that comes during a run waits for that run. So a job that hangs blocks only one thread,
    however many callers there are. `_task` is the latest run, or None before the first.
    """

    def __init__(self, job: Callable[[], Coroutine[Any, Any, Result]]) -> None:
        self._job = job
        self._task: asyncio.Task[Result | None] | None = None

    async def result_within(self, seconds: float) -> Result | None:
        """Start the job unless it is running, and return its result.

        Return None if the store fails, or if the time runs out. The job itself is not cancelled.
        """
        if self._task is None or self._task.done():
            self._task = asyncio.create_task(self._run_job())
        done, _ = await asyncio.wait([self._task], timeout=seconds)
        return done.pop().result() if done else None

    async def _run_job(self) -> Result | None:
        """Return the job's result, or None if the store is unavailable."""
        with suppress(StoreUnavailable):
            return await self._job()
        return None
