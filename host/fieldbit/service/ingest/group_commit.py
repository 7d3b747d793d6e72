"""Group commit: requests that arrive while the disk is busy share the next transaction."""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeVar

from fieldbit.store.database import StoreUnavailable
from fieldbit.store.decisions import Contact, Decision, Store

Result = TypeVar("Result")
log = logging.getLogger("fieldbit")
_MOST_ROWS = 20_000
_GATHERING = 0.01  # seconds, at most
_PATIENCE = 20  # seconds that a request waits for a database that hangs


class _Job(NamedTuple):
    decisions: list[Decision]
    contacts: list[Contact]
    outcomes: "asyncio.Future[list[int | None]]"


class Writer:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._thread = ThreadPoolExecutor(1, "writer")
        self._waiting: deque[_Job] = deque()
        self._task: asyncio.Task[None] | None = None
        self.failing = False

    async def write(self, decisions: list[Decision], contacts: list[Contact]) -> list[int | None]:
        """As `Store.add`. It returns only once the rows are on disk."""
        job = _Job(decisions, contacts, asyncio.get_running_loop().create_future())
        self._waiting.append(job)
        if self._task is None or self._task.done():
            self._task = asyncio.create_task(self._drain())
        return await job.outcomes

    async def _drain(self) -> None:
        while self._waiting:
            await self._let_others_join()
            jobs = self._next_group()
            try:
                outcomes = await self._commit(jobs)
            except Exception as error:
                self._fail(jobs, error)
            else:
                self._acknowledge(jobs, outcomes)

    async def _let_others_join(self) -> None:
        """While requests keep coming: a commit is far slower beside a busy loop than after it."""
        until, count, quiet = time.monotonic() + _GATHERING, 0, 0
        while quiet < 3 and time.monotonic() < until:
            count, quiet = len(self._waiting), quiet + 1 if count == len(self._waiting) else 0
            await asyncio.sleep(0)

    def _next_group(self) -> list[_Job]:
        jobs, rows = [], 0
        while self._waiting and rows < _MOST_ROWS:
            job = self._waiting.popleft()
            jobs.append(job)
            rows += len(job.decisions)
        return jobs

    async def _commit(self, jobs: list[_Job]) -> list[int | None]:
        decisions = [decision for job in jobs for decision in job.decisions]
        contacts = [contact for job in jobs for contact in job.contacts]
        return await self.in_turn(self._store.add, decisions, contacts)

    async def in_turn(self, write: Callable[..., Result], *rows: object) -> Result:
        """Any other write, in a transaction of its own."""
        try:
            async with asyncio.timeout(_PATIENCE):
                result = await asyncio.wrap_future(self._thread.submit(write, *rows))
        except (TimeoutError, StoreUnavailable) as error:
            cause = str(error) or "The database does not answer."
            if not self.failing:
                log.error("Refusing decisions until the store works again. %s", cause)
            self.failing = True
            raise StoreUnavailable(cause) from None
        if self.failing:
            log.info("The store works again.")
        self.failing = False
        return result

    def _fail(self, jobs: list[_Job], error: Exception) -> None:
        for job in jobs:
            if not job.outcomes.done():
                job.outcomes.set_exception(error)

    def _acknowledge(self, jobs: list[_Job], outcomes: list[int | None]) -> None:
        remaining = iter(outcomes)
        for job in jobs:
            own = [next(remaining) for _ in job.decisions]
            if not job.outcomes.done():
                job.outcomes.set_result(own)

    async def close(self) -> None:
        if self._task:
            await asyncio.wait([self._task], timeout=_PATIENCE)
        self._thread.shutdown(wait=False)
