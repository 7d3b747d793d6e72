"""Decides the pilot's stored readings once there is a model, without holding up the service."""

import logging
import threading

from fieldbit.intake.host_decisions import HostDecider
from fieldbit.store.database import StoreUnavailable

log = logging.getLogger("fieldbit")
_MAX_WAIT_SECONDS = 2  # within the time that the status allows a reload
_RETRY_SECONDS = 10


class CatchUp:
    """Runs a HostDecider over the whole store, on a thread of its own."""

    def __init__(self) -> None:
        self._must_stop = threading.Event()

    def start(self, decider: HostDecider) -> None:
        """Start deciding in place of any earlier run, and wait until a small pilot is done."""
        self.stop()
        self._must_stop = threading.Event()
        thread = threading.Thread(target=_decide, args=(decider, self._must_stop), daemon=True)
        thread.start()
        thread.join(_MAX_WAIT_SECONDS)

    def stop(self) -> None:
        """End the run after its next commit. A later run takes up what is left."""
        self._must_stop.set()


def _decide(decider: HostDecider, must_stop: threading.Event) -> None:
    """Decide until nothing is left or `must_stop` is set. Outlast any failure of the store."""
    while True:
        try:
            for count in decider.decide_in_steps():
                if count:
                    log.info("Made %d bits from stored readings.", count)
                if must_stop.is_set():
                    break
            return
        except StoreUnavailable:
            if must_stop.wait(_RETRY_SECONDS):
                return
