"""Delivers what waits for one address: on a thread of its own, and never in a flood."""

import logging
import threading
import time
from collections.abc import Callable

from fieldbit.deployment.state.alert_state import NotificationQueue
from fieldbit.service.alerts import delivery
from fieldbit_codegen.config.schema import Config

log = logging.getLogger("fieldbit")
# In checks: after a burst of messages there is one in ten, and a dead receiver gets one in thirty.
_BURST, _REFILL, _LONGEST_PAUSE = 5, 10, 30


class Postman:
    def __init__(self, address: str, label: str) -> None:
        self._address, self.label = address, label
        self._allowance: float = _BURST
        self._pause = 0
        self.failures = 0  # in a row
        self._thread: threading.Thread | None = None

    def visit(
        self,
        config: Config,
        mailbox: NotificationQueue,
        delivered: Callable[[NotificationQueue], None],
    ) -> None:
        """At each check. `delivered` gets a copy of what went out, on another thread."""
        self._allowance = min(self._allowance + 1 / _REFILL, _BURST)
        if self._thread and self._thread.is_alive():
            return
        self._pause -= 1
        if (mailbox.notices or mailbox.skipped) and self._pause <= 0 and self._allowance >= 1:
            work = config, mailbox.model_copy(deep=True), delivered
            self._thread = threading.Thread(target=self._deliver, args=work, daemon=True)
            self._thread.start()

    def _deliver(
        self,
        config: Config,
        mail: NotificationQueue,
        delivered: Callable[[NotificationQueue], None],
    ) -> None:
        if delivery.send(self._address, *delivery.compose(config, mail)) is None:
            delivered(mail)
            self.failures, self._allowance = 0, self._allowance - 1
            return
        if not self.failures:
            log.error("An alert did not reach %s, and will be tried again.", self.label)
        self.failures += 1
        self._pause = min(2 ** min(self.failures - 1, 10), _LONGEST_PAUSE)

    def wait(self, until: float) -> None:
        if self._thread:
            self._thread.join(max(until - time.monotonic(), 0))
