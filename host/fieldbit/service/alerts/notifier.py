"""Delivers the notifications for one address, on a thread of its own and at a limited rate."""

import logging
import threading
import time
from collections.abc import Callable

from fieldbit.deployment.state.alert_state import NotificationQueue
from fieldbit.service.alerts import delivery
from fieldbit_codegen.config.schema import Config

log = logging.getLogger("fieldbit")

_BURST_MESSAGES = 5
_CHECKS_PER_MESSAGE = 10  # the rate at which the token bucket refills
_MAX_BACKOFF_CHECKS = 30  # between attempts to reach a receiver that keeps failing
_MAX_BACKOFF_DOUBLINGS = 10


class Notifier:
    """Sends messages to one address, with a token bucket and exponential back-off.

    The evaluator calls `flush` once at each of its regular checks, so time is counted in checks
    here. `_tokens` is how many messages may be sent now, and `_backoff_checks` is how many checks
    are left before the next attempt. `label` names the address without its secrets, and `failures`
    counts the latest failed attempts in a row.
    """

    def __init__(self, address: str, label: str) -> None:
        self.label = label
        self.failures = 0
        self._address = address
        self._tokens: float = _BURST_MESSAGES
        self._backoff_checks = 0
        self._thread: threading.Thread | None = None

    def flush(
        self,
        config: Config,
        queue: NotificationQueue,
        on_delivered: Callable[[NotificationQueue], None],
    ) -> None:
        """Start to send all that is in the queue as one message, if the limits allow it now.

        Call this once at each check. It does not change the queue. After a delivery, another thread
        calls `on_delivered` with a copy of what was sent.
        """
        self._tokens = min(self._tokens + 1 / _CHECKS_PER_MESSAGE, _BURST_MESSAGES)
        if self._thread and self._thread.is_alive():  # the previous message is still being sent
            return
        self._backoff_checks -= 1
        # `skipped` counts the alerts that were opened or cleared while the queue was full.
        has_news = bool(queue.notifications or queue.skipped)
        if has_news and self._backoff_checks <= 0 and self._tokens >= 1:
            args = config, queue.model_copy(deep=True), on_delivered
            self._thread = threading.Thread(target=self._deliver, args=args, daemon=True)
            self._thread.start()

    def wait(self, deadline: float) -> None:
        """Wait until no message is being sent, or until `deadline` on the monotonic clock."""
        if self._thread:
            self._thread.join(max(deadline - time.monotonic(), 0))

    def _deliver(
        self,
        config: Config,
        queue: NotificationQueue,
        on_delivered: Callable[[NotificationQueue], None],
    ) -> None:
        """Send one message. A success costs a token, and a failure doubles the back-off."""
        message = delivery.compose(config, queue)
        errors = delivery.send(self._address, message.title, message.body, message.is_warning)
        if errors is None:  # it was delivered
            on_delivered(queue)
            self.failures = 0
            self._tokens -= 1
            return
        if not self.failures:  # log only the first failure in a row
            log.error("An alert did not reach %s, and will be tried again.", self.label)
        self.failures += 1
        doublings = min(self.failures - 1, _MAX_BACKOFF_DOUBLINGS)
        self._backoff_checks = min(2**doublings, _MAX_BACKOFF_CHECKS)
