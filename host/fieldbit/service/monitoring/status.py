"""What is wrong with the service itself. It answers in time, whatever the database does."""

import asyncio
import time
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any, Generic, TypeVar

from fieldbit.deployment.state.alert_state import read_alert_state
from fieldbit.service import schemas
from fieldbit.service.ingest.group_commit import Writer
from fieldbit.service.reload.deployment import DeploymentReloader, Snapshot
from fieldbit.service.reload.secrets import Secrets
from fieldbit.store.database import StoreUnavailable
from fieldbit.store.decisions import Store

Result = TypeVar("Result")
PATIENCE = 3  # seconds. Prometheus waits for ten.
_WRITE_EVERY = 60  # seconds, so that an open page does not wear out a memory card


class Shared(Generic[Result]):
    """Work that all who ask share, so that however long it hangs, it holds only one thread."""

    def __init__(self, work: Callable[[], Coroutine[Any, Any, Result]]) -> None:
        self._work = work
        self._task: asyncio.Task[Result | None] | None = None

    async def _unless_store_fails(self) -> Result | None:
        with suppress(StoreUnavailable):
            return await self._work()
        return None

    async def within(self, seconds: float) -> Result | None:
        """None if the store fails, or the time runs out."""
        if self._task is None or self._task.done():
            self._task = asyncio.create_task(self._unless_store_fails())
        done, _ = await asyncio.wait([self._task], timeout=seconds)
        return done.pop().result() if done else None


class Status:
    def __init__(
        self, store: Store, live: DeploymentReloader, secrets: Secrets, writer: Writer
    ) -> None:
        self._store, self._live, self._secrets, self._writer = store, live, secrets, writer
        self._trial, self._reload = Shared(self._try_store), Shared(live.current)
        self._next_write = 0.0

    async def _try_store(self) -> dict[schemas.ProblemKind, str]:
        to_disk = self._writer.failing or time.monotonic() > self._next_write
        await self._writer.in_turn(self._store.metadata.try_writing, to_disk)
        if to_disk:
            self._next_write = time.monotonic() + _WRITE_EVERY
        newest = await asyncio.to_thread(self._store.windows, 1)
        schedule = self._live.snapshot.deployment.config.window
        if not newest or newest[0].window <= schedule.window_at():
            return {}
        begins = schedule.time_text(schedule.begins(newest[0].window))
        return {
            "clock": f"The store has windows that have not begun, up to {begins}. Check the "
            "service's clock. If it is right now, run `fieldbit exclude DIR --future`."
        }

    async def snapshot(self) -> Snapshot:
        """The current one, or else the last."""
        return await self._reload.within(PATIENCE) or self._live.snapshot

    async def problems(self, patience: float = PATIENCE) -> dict[schemas.ProblemKind, str]:
        """With no path or address in them, since anyone may be reading."""
        tried, _ = await asyncio.gather(self._trial.within(patience), self._reload.within(patience))
        snapshot, folder = self._live.snapshot, self._live.snapshot.deployment.folder
        found: dict[schemas.ProblemKind, str | None] = {
            "store": "The store cannot be written to; see the log." if tried is None else None,
            "edit": self._live.refusal,
            "secrets": self._secrets.fault(),
            "build": _outdated(snapshot),
            "alerts": await asyncio.to_thread(lambda: read_alert_state(folder).fault),
        }
        return {kind: text for kind, text in found.items() if text} | (tried or {})


def _outdated(snapshot: Snapshot) -> str | None:
    config = snapshot.deployment.config
    for profile in config.profiles:
        if profile not in snapshot.newest_tables:
            return f"The profile {profile} has no tables yet. Run `fieldbit build`."
        built_for = snapshot.built_for.get(snapshot.newest_tables[profile], config.field.threshold)
        if built_for != config.field.threshold:
            return (
                f"The tables were built for a threshold of {built_for:g}, and their bits are still "
                "fused as that. Run `fieldbit rollout`."
            )
    return None
