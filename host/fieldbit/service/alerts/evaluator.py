"""Checks the alerts' conditions at regular intervals, and passes the changes to the notifiers.

`state` is always the AlertState, which has the open alerts and each address's queue of
notifications. An address is an Apprise URL, and its Notifier sends to it. To reconcile is to open
and clear alerts until they match the conditions that hold now. A "problem" is something wrong with
the service itself, such as a failed store.
"""

import asyncio
import logging
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial

from fastapi import HTTPException
from filelock import FileLock, Timeout

from fieldbit.deployment.alert_rules import read_addresses
from fieldbit.deployment.state.alert_state import (
    FOLDER,
    AlertState,
    NotificationQueue,
    address_id,
    read_alert_state,
)
from fieldbit.maps.completeness import NoDecisions
from fieldbit.service.alerts import delivery, places
from fieldbit.service.alerts.boards import BoardAlerts
from fieldbit.service.alerts.notifier import Notifier
from fieldbit.service.context import Service
from fieldbit.service.monitoring.drift import compare_with_references
from fieldbit.service.reload.deployment import Snapshot
from fieldbit.service.schemas import ProblemKind
from fieldbit.store.database import StoreUnavailable
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.config.schedule import parse_duration

log = logging.getLogger("fieldbit")

_STORE_TIMEOUT_SECONDS = 20  # long, so that a busy store is not taken for a failed one
# If the store was last seen to work more than this many checks ago, the service had an outage.
_OUTAGE_INTERVALS = 3
_MAX_SUPPRESSION_SECONDS = 3600  # no board waits longer than this to retry a post
_CLOSE_TIMEOUT_SECONDS = 5
_PROBLEM_CLEARED_TEXTS: dict[ProblemKind, str] = {
    "store": "The store works again.",
    "edit": "The deployment's files are in order again, and are being served.",
    "secrets": "The secrets are in order again.",
    "build": "The tables are up to date.",
    "clock": "The store no longer has windows that have not begun.",
}
_REFIT_CLEARED_TEXT = "The references no longer say to fit again."


class AlertEvaluator:
    """Opens and clears a service's alerts.

    Each worker process has an evaluator. Of the evaluators for one folder, only the leader makes
    the checks. The leader is the evaluator that holds `_leader_lock`, a lock file.
    `_store_failures` counts the latest checks in a row at which the store did not work.
    """

    def __init__(self, service: Service) -> None:
        self._service = service
        self._folder = service.settings.folder
        self._leader_lock = FileLock(self._folder / FOLDER / ".lock", timeout=0, thread_local=False)
        self._state = AlertState()
        self._state_lock = threading.Lock()  # the notifiers' threads change the state too
        self._notifiers: dict[str, Notifier] = {}  # by address
        self._store_failures = 0

    async def run(self) -> None:
        """Make one check after another until cancelled. An error that repeats is logged once."""
        previous_error = None
        while True:
            try:
                await self._check()
                previous_error = None
            except Exception as error:
                if repr(error) != previous_error:
                    is_expected = isinstance(error, UserError | OSError)
                    message = "The alerts could not be checked. %s"
                    log.error(message, error, exc_info=not is_expected)
                previous_error = repr(error)
            await asyncio.sleep(self._interval_seconds)

    def close(self) -> None:
        """Stop being the leader.

        Messages that are being sent get a few seconds to finish first, so that the next leader does
        not send them again.
        """
        deadline = time.monotonic() + _CLOSE_TIMEOUT_SECONDS
        for notifier in self._notifiers.values():
            notifier.wait(deadline)
        self._leader_lock.release(force=True)

    @property
    def _interval_seconds(self) -> int:
        """The time between checks: `check_every`, or the windows' period if that is shorter."""
        snapshot = self._service.reloader.snapshot
        period = snapshot.deployment.config.window.period_seconds
        return min(parse_duration(snapshot.alerts.check_every), period)

    async def _check(self) -> None:
        """If this process leads, check everything once, and send the notifications that wait."""
        addresses = await asyncio.to_thread(read_addresses, self._folder)
        if not await asyncio.to_thread(self._try_to_lead, addresses):
            return
        problems = await self._service.status.problems(_STORE_TIMEOUT_SECONDS)
        store_works = "store" not in problems
        self._store_failures = 0 if store_works else self._store_failures + 1
        await self._update_state(partial(self._reconcile_problems, addresses, problems))
        try:
            if addresses and store_works:
                # These errors are temporary, so the next check simply tries again. An HTTPException
                # means that the fusion worker is busy or was killed.
                with suppress(StoreUnavailable, HTTPException, NoDecisions):
                    await self._check_stored_data(self._service.reloader.snapshot)
        finally:
            await self._update_state(partial(self._save_and_notify, addresses))

    def _try_to_lead(self, addresses: list[str]) -> bool:
        """Return whether this process is the leader.

        It becomes the leader if no other process is, and there is something to do.
        """
        if self._leader_lock.is_locked:
            return True
        # The saved `fault` says that an address could not be reached. If all the addresses have
        # been removed since, a leader is still needed to clear that fault.
        has_work = bool(addresses or read_alert_state(self._folder).fault)
        if not has_work:
            return False
        try:
            self._leader_lock.acquire()
        except Timeout:  # another process is the leader
            return False
        self._state = read_alert_state(self._folder)  # continue from the previous leader's state
        return True

    async def _update_state(self, update: Callable[[AlertState], None]) -> None:
        """Call `update` with the alert state, on another thread and under the state's lock."""

        def update_under_lock() -> None:
            with self._state_lock:
                update(self._state)

        await asyncio.to_thread(update_under_lock)

    def _reconcile_problems(
        self, addresses: list[str], problems: Mapping[ProblemKind, str], state: AlertState
    ) -> None:
        """Give each address a queue, and open and clear the alerts on the service itself.

        `problems` has a sentence for each kind of problem that the service has now.
        """
        state.set_addresses(addresses)
        if not addresses:
            # Forget the open alerts. When an address is added, they open again and are sent to it.
            state.open = {}
            return
        if self._store_failures == 1:
            return  # one failure may be only a restart of the database
        for kind, cleared_text in _PROBLEM_CLEARED_TEXTS.items():
            if kind == "clock" and self._store_failures:
                # A wrong clock shows as future windows in the store, which cannot be read now.
                continue
            _reconcile_single_alert(state, kind, problems.get(kind), cleared_text)
        if not self._store_failures:
            self._record_good_check(state)

    def _record_good_check(self, state: AlertState) -> None:
        """Record that the store works now.

        After an outage of the service, the boards need time to post again. So alerts on silent
        boards are suppressed for as long as the outage lasted, up to _MAX_SUPPRESSION_SECONDS.
        """
        now = time.time()
        gap_seconds = now - (state.store_checked_at or now)  # 0 at the very first check
        was_outage = gap_seconds > _OUTAGE_INTERVALS * self._interval_seconds
        if was_outage:
            state.suppress_until = now + gap_seconds
        state.suppress_until = min(state.suppress_until, now + _MAX_SUPPRESSION_SECONDS)
        state.store_checked_at = now

    async def _check_stored_data(self, snapshot: Snapshot) -> None:
        """Open and clear the alerts on the boards, on the model's fit, and on places and areas."""
        store = self._service.store
        board_alerts = await asyncio.to_thread(BoardAlerts, store, snapshot)
        await self._update_state(board_alerts.reconcile)

        # If the bits disagree with the references, the advice is to fit the model again.
        agreement = await asyncio.to_thread(compare_with_references, store, snapshot)
        advice = agreement.advice if agreement.refit else None
        await self._update_state(
            lambda state: _reconcile_single_alert(
                state, kind="refit", text=advice, cleared_text=_REFIT_CLEARED_TEXT
            )
        )

        rules = snapshot.alerts
        evaluation = None
        if snapshot.deployment.config.has_model and (rules.places or rules.areas):
            last_evaluated_window = self._state.window
            evaluation = await self._service.fusion_worker.run(
                places.evaluate_places, snapshot.deployment, rules, last_evaluated_window
            )
        await self._update_state(lambda state: places.reconcile(state, rules, evaluation))

    def _save_and_notify(self, addresses: list[str], state: AlertState) -> None:
        """Save the alert state, and let each address's notifier send what waits in its queue."""
        # Keep the notifiers of the addresses that remain, and make one for each new address.
        self._notifiers = {
            address: self._notifiers.get(address)
            or Notifier(address, delivery.address_label(addresses, address))
            for address in addresses
        }
        failing_labels = [
            notifier.label for notifier in self._notifiers.values() if notifier.failures
        ]
        state.fault = None  # /v1/status shows this text as a problem
        if failing_labels:
            state.fault = (
                f"Alerts do not reach {', '.join(failing_labels)}. "
                "Run `fieldbit alerts DIR --test` to see why."
            )
        try:
            # Save before sending, so that a crash can repeat only the message being sent.
            state.save(self._folder)
        finally:
            # Send even if the save failed, since the operator needs to hear of a full disk.
            config = self._service.reloader.snapshot.deployment.config
            for address, notifier in self._notifiers.items():
                queue = state.queues[address_id(address)]
                notifier.flush(config, queue, on_delivered=partial(self._remove_delivered, queue))

    def _remove_delivered(self, queue: NotificationQueue, delivered: NotificationQueue) -> None:
        """Take the delivered notifications off the front of a queue, and save the state.

        `delivered` is the copy of the queue that was sent, and the queue may have grown since.
        `skipped` counts the alerts that were opened or cleared while the queue was full.
        """
        with self._state_lock, suppress(OSError):
            del queue.notifications[: len(delivered.notifications)]
            queue.skipped -= delivered.skipped
            self._state.save(self._folder)


def _reconcile_single_alert(
    state: AlertState, kind: str, text: str | None, cleared_text: str
) -> None:
    """Open an alert with `text`, or clear the alert with `cleared_text` if `text` is None.

    This is for a kind that has at most one alert, such as "store".
    """
    # Alerts of one kind are told apart by a subject, such as a sensor. Here any subject will do.
    subject = kind
    should_be_open = {} if text is None else {subject: text}
    state.reconcile(kind, should_be_open, lambda _: cleared_text)
