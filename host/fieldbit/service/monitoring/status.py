"""Finds what is wrong with the service itself, within a time limit even if the database hangs."""

import asyncio
import time

from fieldbit.deployment.state.alert_state import read_alert_state
from fieldbit.service.ingest.group_commit import Writer
from fieldbit.service.monitoring.single_flight import SingleFlight
from fieldbit.service.reload.deployment import DeploymentReloader, Snapshot
from fieldbit.service.reload.secrets import Secrets
from fieldbit.service.schemas import ProblemKind
from fieldbit.store.decisions import Store

STATUS_TIMEOUT_SECONDS = 3  # well within the 10 s that Prometheus waits by default
# A trial write stores one row, to find a full disk. The web page asks for the status often, and a
# write each time would wear out a memory card.
_TRIAL_WRITE_INTERVAL_SECONDS = 60


class Status:
    """The source of /v1/status, and of the problems in the metrics and the alerts.

    `_store_check` checks the store, and `_reload` brings the snapshot up to date. Overlapping
    requests share one run of each. Their `result_within` returns None if the store fails or the
    time runs out.
    """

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

        A store that does not answer in time counts as failed. The sentences contain no path or
        address, since the status may be public.
        """
        # The store's check gives None if it fails, {} if all is well, or a "clock" problem if the
        # store has future windows.
        store_result, _ = await asyncio.gather(
            self._store_check.result_within(timeout_seconds),
            self._reload.result_within(timeout_seconds),
        )
        has_store_failed = store_result is None
        snapshot = self._reloader.snapshot
        texts: dict[ProblemKind, str | None] = {
            "store": "The store cannot be written to; see the log." if has_store_failed else None,
            "edit": self._reloader.load_error,  # an edited deployment that does not load
            "secrets": self._secrets.fault(),
            "build": _build_problem(snapshot),
            "alerts": (await asyncio.to_thread(read_alert_state, snapshot.deployment.folder)).fault,
        }
        return {kind: text for kind, text in texts.items() if text} | (store_result or {})

    async def _check_store(self) -> dict[ProblemKind, str]:
        """Check that the store can be written, and that it has no window that lies in the future.

        Return {} if all is well, or a "clock" problem for future windows. Raise StoreUnavailable if
        the store cannot be written.
        """
        # Only a real write finds a full disk. Make one now and then, and always after a failure.
        is_trial_write_due = self._writer.is_failing or time.monotonic() > self._next_trial_write
        await self._writer.run(self._store.metadata.check_writable, is_trial_write_due)
        if is_trial_write_due:
            self._next_trial_write = time.monotonic() + _TRIAL_WRITE_INTERVAL_SECONDS

        config = self._reloader.snapshot.deployment.config
        schedule = config.window
        newest = await asyncio.to_thread(_newest_stored_window, self._store, config.has_model)
        if newest is None or newest <= schedule.window_at():
            return {}
        begins = schedule.time_text(schedule.window_start(newest))
        return {
            "clock": f"The store has windows that have not begun, up to {begins}. Check the "
            "service's clock. If it is right now, run `fieldbit exclude DIR --future`."
        }


def _newest_stored_window(store: Store, has_model: bool) -> int | None:
    """Return the newest window that has a bit, a reference or readings, or None if none has."""
    windows = [counts.window for counts in store.window_counts(limit=1)]
    if not has_model:  # with a model, stored readings get a bit
        windows += [row.window for row in store.readings.newest().values()]
    return max(windows, default=None)


def _build_problem(snapshot: Snapshot) -> str | None:
    """Return a sentence if a profile's tables are missing or out of date, and otherwise None.

    Tables are out of date if they were built for another threshold of the field.
    """
    config = snapshot.deployment.config
    if not config.has_model:
        return None
    for profile in config.profiles:
        if profile not in snapshot.newest_tables_id_by_profile:
            return f"The profile {profile} has no tables yet. Run `fieldbit build`."
        tables_id = snapshot.newest_tables_id_by_profile[profile]
        tables_threshold = snapshot.field_threshold_by_tables_id.get(
            tables_id, config.field.threshold
        )
        if tables_threshold != config.field.threshold:
            return (
                f"The tables were built for a threshold of {tables_threshold:g}, and their bits "
                "are still fused as that. Run `fieldbit rollout`."
            )
    return None
