"""Group commit: requests that arrive while the disk is busy share the next transaction.

A "group" is the requests that share one transaction. The result of storing decisions is their
"earlier bits": for each decision, None if it was stored, or else the bit that the store already had
for its sensor and window.
"""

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

_FULL_GROUP_ROWS = 20_000  # a group that has this many decisions takes no further request
_MAX_GATHER_SECONDS = 0.01
_QUIET_TURNS = 3  # of the event loop without a new request, after which a group is committed
_WRITE_TIMEOUT_SECONDS = 20  # for a database that hangs


class _PendingWrite(NamedTuple):
    """One request's rows, and the future that gets the earlier bits of its decisions."""

    decisions: list[Decision]
    contacts: list[Contact]
    result: "asyncio.Future[list[int | None]]"


class Writer:
    """Makes the requests' writes one after another, on a thread of its own.

    Use it from the event loop. `is_failing` is true if the last write found the store unavailable.
    `_pending` has the requests that wait for a group, and `_commit_task` runs while there are any.
    """

    def __init__(self, store: Store) -> None:
        self._store = store
        self._thread = ThreadPoolExecutor(max_workers=1, thread_name_prefix="writer")
        self._pending: deque[_PendingWrite] = deque()
        self._commit_task: asyncio.Task[None] | None = None
        self.is_failing = False

    async def add(self, decisions: list[Decision], contacts: list[Contact]) -> list[int | None]:
        """Store the rows with the next group. Return the earlier bits once they are on disk."""
        write = _PendingWrite(decisions, contacts, asyncio.get_running_loop().create_future())
        self._pending.append(write)
        if self._commit_task is None or self._commit_task.done():
            self._commit_task = asyncio.create_task(self._commit_pending())
        return await write.result

    async def replace(self, decisions: list[Decision]) -> list[int | None]:
        """Store decisions in place of any stored ones that differ, and return the earlier bits.

        This write has a transaction of its own, and joins no group.
        """
        return await self.run(self._store.replace, decisions)

    async def run(self, write: Callable[..., Result], *args: object) -> Result:
        """Call `write(*args)` on the writer's thread, and return its result.

        Raise StoreUnavailable if the store fails or does not answer in time. Only the start and the
        end of an outage are logged.
        """
        try:
            async with asyncio.timeout(_WRITE_TIMEOUT_SECONDS):
                result = await asyncio.wrap_future(self._thread.submit(write, *args))
        except (TimeoutError, StoreUnavailable) as error:
            cause = str(error) or "The database does not answer."
            if not self.is_failing:
                log.error("Refusing decisions until the store works again. %s", cause)
            self.is_failing = True
            raise StoreUnavailable(cause) from None
        if self.is_failing:
            log.info("The store works again.")
        self.is_failing = False
        return result

    async def close(self) -> None:
        """Wait for the pending writes, up to the time-out, and then release the thread."""
        if self._commit_task:
            await asyncio.wait([self._commit_task], timeout=_WRITE_TIMEOUT_SECONDS)
        self._thread.shutdown(wait=False)

    async def _commit_pending(self) -> None:
        """Commit one group after another, until no write is pending."""
        while self._pending:
            await self._wait_for_more_requests()
            group = self._take_group()
            try:
                earlier_bits = await self._commit(group)
            except Exception as error:
                _fail(group, error)
            else:
                _acknowledge(group, earlier_bits)

    async def _wait_for_more_requests(self) -> None:
        """Let the event loop run while requests keep coming, up to _MAX_GATHER_SECONDS.

        Stop once no request has come for _QUIET_TURNS turns of the loop. Waiting saves time,
        because a commit is far slower while the loop is busy than while it is idle.
        """
        deadline = time.monotonic() + _MAX_GATHER_SECONDS
        previous_count = 0
        quiet_turns = 0
        while quiet_turns < _QUIET_TURNS and time.monotonic() < deadline:
            count = len(self._pending)
            quiet_turns = quiet_turns + 1 if count == previous_count else 0
            previous_count = count
            await asyncio.sleep(0)  # lets the loop make one turn

    def _take_group(self) -> list[_PendingWrite]:
        """Remove and return the oldest pending writes, enough to fill one group."""
        group = []
        rows = 0
        while self._pending and rows < _FULL_GROUP_ROWS:
            write = self._pending.popleft()
            group.append(write)
            rows += len(write.decisions)
        return group

    async def _commit(self, group: list[_PendingWrite]) -> list[int | None]:
        """Store all the group's rows in one transaction, and return the earlier bits."""
        decisions = [decision for write in group for decision in write.decisions]
        contacts = [contact for write in group for contact in write.contacts]
        return await self.run(self._store.add, decisions, contacts)


def _fail(group: list[_PendingWrite], error: Exception) -> None:
    """Raise the error in each of the group's requests that has not been cancelled."""
    for write in group:
        if not write.result.done():
            write.result.set_exception(error)


def _acknowledge(group: list[_PendingWrite], earlier_bits: list[int | None]) -> None:
    """Give each request that has not been cancelled the earlier bits of its own decisions.

    `earlier_bits` has an entry for each decision of the whole group, in the order of the requests.
    """
    start = 0
    for write in group:
        end = start + len(write.decisions)
        if not write.result.done():
            write.result.set_result(earlier_bits[start:end])
        start = end
