"""The round of checks. Of a folder's workers, the one that holds the lock makes it."""

import asyncio
import logging
import threading
import time
from collections.abc import Callable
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
from fieldbit.service.alerts.boards import Boards
from fieldbit.service.alerts.notifier import Postman
from fieldbit.service.context import Service
from fieldbit.service.monitoring.drift import agreement
from fieldbit.service.reload.deployment import Snapshot
from fieldbit.store.database import StoreUnavailable
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.config.schedule import parse_duration

log = logging.getLogger("fieldbit")
_PATIENCE = 20  # seconds, so that a busy store is not taken for a failed one
_LONGEST_CALM = 3600  # no board waits longer to try again
_ENDINGS = {
    "store": "The store works again.",
    "edit": "The deployment's files are in order again, and are being served.",
    "secrets": "The secrets are in order again.",
    "build": "The tables are up to date.",
    "clock": "The store no longer has windows that have not begun.",
}


class Watch:
    def __init__(self, service: Service) -> None:
        self._service, self._folder = service, service.settings.folder
        self._lead = FileLock(self._folder / FOLDER / ".lock", timeout=0, thread_local=False)
        self._ledger, self._changing = AlertState(), threading.Lock()
        self._postmen: dict[str, Postman] = {}
        self._store_failures, self._complaint = 0, ""

    async def run(self) -> None:
        while True:
            try:
                await self._round()
                self._complaint = ""
            except Exception as error:
                if repr(error) != self._complaint:
                    expected = isinstance(error, UserError | OSError)
                    log.error("The alerts could not be checked. %s", error, exc_info=not expected)
                self._complaint = repr(error)
            await asyncio.sleep(self._interval)

    @property
    def _interval(self) -> int:
        snapshot = self._service.live.snapshot
        period = snapshot.deployment.config.window.period_seconds
        return min(parse_duration(snapshot.alerts.check_every), period)

    async def _round(self) -> None:
        addresses = await asyncio.to_thread(self._addresses_if_leading)
        if addresses is None:
            return
        problems = await self._service.status.problems(_PATIENCE)
        self._store_failures = self._store_failures + 1 if "store" in problems else 0
        await self._change(partial(self._settle_problems, addresses, dict(problems)))
        try:
            if addresses and "store" not in problems:
                with suppress(StoreUnavailable, HTTPException, NoDecisions):  # until the next round
                    await self._check_data(self._service.live.snapshot)
        finally:
            await self._change(partial(self._dispatch, addresses))

    def _addresses_if_leading(self) -> list[str] | None:
        addresses = read_addresses(self._folder)
        if not self._lead.is_locked:
            if not addresses and not read_alert_state(self._folder).fault:
                return None
            try:
                self._lead.acquire()
            except Timeout:
                return None
            self._ledger = read_alert_state(self._folder)
        return addresses

    async def _change(self, change: Callable[[AlertState], None]) -> None:
        def locked() -> None:
            with self._changing:
                change(self._ledger)

        await asyncio.to_thread(locked)

    def _settle_problems(self, addresses: list[str], problems: dict, ledger: AlertState) -> None:
        ledger.keep_mailboxes(addresses)
        if not addresses:  # so that whoever is added next hears of what is open then
            ledger.open = {}
            return
        for kind, ending in _ENDINGS.items():
            # One failure may be a database's restart, and while it is down its rows are unknown.
            if self._store_failures == 1 or (self._store_failures and kind == "clock"):
                continue
            found = {kind: problems[kind]} if kind in problems else {}
            ledger.settle(kind, found, partial(str.format, ending))
        if not self._store_failures:
            now = time.time()
            away = now - (ledger.checked or now)
            if away > 3 * self._interval:
                ledger.calm_until = now + min(away, _LONGEST_CALM)
            ledger.checked, ledger.calm_until = now, min(ledger.calm_until, now + _LONGEST_CALM)

    async def _check_data(self, snapshot: Snapshot) -> None:
        store, rules = self._service.store, snapshot.alerts
        await self._change((await asyncio.to_thread(Boards, store, snapshot)).settle)
        agreed = await asyncio.to_thread(agreement, store, snapshot)
        due = {"refit": agreed.advice} if agreed.refit else {}
        ending = "The references no longer say to fit again."
        await self._change(lambda ledger: ledger.settle("refit", due, lambda _: ending))
        calls = None
        if rules.places or rules.areas:
            judged = self._ledger.window
            calls = await self._service.worker.run(places.judge, snapshot.deployment, rules, judged)
        await self._change(lambda ledger: places.settle(ledger, rules, calls))

    def _dispatch(self, addresses: list[str], ledger: AlertState) -> None:
        self._postmen = {
            address: self._postmen.get(address)
            or Postman(address, delivery.label(addresses, address))
            for address in addresses
        }
        failing = ", ".join(one.label for one in self._postmen.values() if one.failures)
        advice = f"Alerts do not reach {failing}. Run `fieldbit alerts DIR --test` to see why."
        ledger.fault = advice if failing else None
        try:
            ledger.save(self._folder)  # first, so that a kill repeats no more than this message
        finally:  # a full disk is just what they should hear of
            config = self._service.live.snapshot.deployment.config
            for address, postman in self._postmen.items():
                mailbox = ledger.waiting[address_id(address)]
                postman.visit(config, mailbox, partial(self._delivered, mailbox))

    def _delivered(self, mailbox: NotificationQueue, sent: NotificationQueue) -> None:
        with self._changing, suppress(OSError):
            del mailbox.notices[: len(sent.notices)]
            mailbox.skipped -= sent.skipped
            self._ledger.save(self._folder)

    def close(self) -> None:
        """Lets messages under way finish, so that they are not sent again."""
        until = time.monotonic() + 5
        for postman in self._postmen.values():
            postman.wait(until)
        self._lead.release(force=True)
