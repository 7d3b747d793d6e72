"""Finds what is wrong with the service itself. It answers in time, whatever the database does."""

import asyncio
import time

from fieldbit.deployment.state.alert_state import read_alert_state
from fieldbit.service.ingest.group_commit import Writer
from fieldbit.service.monitoring.single_flight import SingleFlight
from fieldbit.service.reload.deployment import DeploymentReloader, Snapshot
from fieldbit.service.reload.secrets import Secrets
from fieldbit.service.schemas import ProblemKind
from fieldbit.store.decisions import Store

STATUS_TIMEOUT_SECONDS = 3  # Prometheus waits for ten
_TRIAL_WRITE_INTERVAL_SECONDS = 60  # so that an open page does not wear out a memory card


class Status:
    """The source of /v1/status, and of the problems in the metrics and the alerts."""

    def __init__(
        self, store: Store, reloader: DeploymentReloader, secrets: Secrets, writer: Writer
    ) -> None:
        self._store = store
        self._reloader = reloader
        self._secrets = secrets
        self._writer = writer
        self._store_check = SingleFlight(self._check_store)
        self._reload = SingleFlight(reloader.current)
        self._next_trial_write = 0.0  # on the monotonic clock

    async def snapshot(self) -> Snapshot:
        """Return the current snapshot, or the last one if a reload fails or takes too long."""
        return await self._reload.result_within(STATUS_TIMEOUT_SECONDS) or self._reloader.snapshot

    async def problems(
        self, timeout_seconds: float = STATUS_TIMEOUT_SECONDS
    ) -> dict[ProblemKind, str]:
        """Return a sentence for each kind of problem that the service has now.

        A store that does not answer in time counts as failed. The sentences hold no path or
        address, since anyone may be reading.
        """
        data_problems, _ = await asyncio.gather(
            self._store_check.result_within(timeout_seconds),
            self._reload.result_within(timeout_seconds),
        )
        store_failed = data_problems is None
        snapshot = self._reloader.snapshot
        texts: dict[ProblemKind, str | None] = {
            "store": "The store cannot be written to; see the log." if store_failed else None,
            "edit": self._reloader.refusal,
            "secrets": self._secrets.fault(),
            "build": _build_problem(snapshot),
            "alerts": (await asyncio.to_thread(read_alert_state, snapshot.deployment.folder)).fault,
        }
        return {kind: text for kind, text in texts.items() if text} | (data_problems or {})

    async def _check_store(self) -> dict[ProblemKind, str]:
        """Return any problem with the stored data. Raise StoreUnavailable if a post would fail."""
        write_to_disk = self._writer.failing or time.monotonic() > self._next_trial_write
        await self._writer.run(self._store.metadata.check_writable, write_to_disk)
        if write_to_disk:
            self._next_trial_write = time.monotonic() + _TRIAL_WRITE_INTERVAL_SECONDS

        newest = await asyncio.to_thread(self._store.window_counts, limit=1)
        schedule = self._reloader.snapshot.deployment.config.window
        if not newest or newest[0].window <= schedule.window_at():
            return {}
        begins = schedule.time_text(schedule.window_start(newest[0].window))
        return {
            "clock": f"The store has windows that have not begun, up to {begins}. Check the "
            "service's clock. If it is right now, run `fieldbit exclude DIR --future`."
        }


def _build_problem(snapshot: Snapshot) -> str | None:
    """Return a sentence if a profile has no tables, or has tables for another threshold."""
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
