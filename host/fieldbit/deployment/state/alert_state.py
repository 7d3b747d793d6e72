"""Records which alerts are open, and which notifications each address has yet to get.

An address is a URL to which notifications are sent. The record is a file rather than a database
table, because one of the alerts reports that the database has failed.
"""

import hashlib
import time
from collections.abc import Callable, Iterable, Mapping
from functools import cache
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, Field, ValidationError

from fieldbit_codegen.common.files import write_atomically

FOLDER = "alerts"
_MAX_TEXTS_PER_NOTIFICATION = 10
_MAX_QUEUED_NOTIFICATIONS = 40  # for each address
_ADDRESS_ID_SALT = b"fieldbit alerts"
_ADDRESS_ID_ITERATIONS = 100_000
_ADDRESS_ID_DIGITS = 12


class Notification(BaseModel):
    """The news that some alerts of one kind were raised, or were cleared, in one check."""

    at: int  # Unix time in seconds
    cleared: bool
    texts: list[str]  # one for each of the first few alerts
    more: int = 0  # the number of further alerts, whose texts were left out


class NotificationQueue(BaseModel):
    """The notifications that wait to be sent to one address, oldest first."""

    notifications: list[Notification] = Field(default=[], alias="notices")
    skipped: int = 0  # the number of alerts that were raised or cleared while the queue was full


class AlertState(BaseModel):
    """What the alerts remember from one check to the next, as saved in `alerts/state.json`.

    An open alert has a kind, like "silent", and a subject, like the sensor that is silent.
    `open[kind][subject]` is the alert's text. `queues` has the notifications that wait for each
    address, by the address's digest (`address_id`).

    The aliases are the keys in the file. Times are Unix times in seconds.
    """

    format: Literal[1] = 1
    # The text of each open alert, by kind and then by subject.
    open: dict[str, dict[str, str]] = {}
    # The queue for each address, by its `address_id`.
    queues: dict[str, NotificationQueue] = Field(default={}, alias="waiting")
    # The newest window in which the places and areas were evaluated, or -1 before the first.
    window: int = -1
    # When the store was last seen to work.
    store_checked_at: float | None = Field(default=None, alias="checked")
    # Until this time, boards are catching up after a break in the service, and may seem silent.
    suppress_until: float = Field(default=0, alias="calm_until")
    # What is wrong with the alerts themselves, such as an address that cannot be reached.
    fault: str | None = None

    def set_addresses(self, addresses: Iterable[str]) -> None:
        """Add an empty queue for each new address, and drop the queues of unlisted addresses."""
        address_ids = [address_id(address) for address in addresses]
        self.queues = {key: self.queues.get(key, NotificationQueue()) for key in address_ids}

    def reconcile(
        self, kind: str, active: Mapping[str, str], cleared_text: Callable[[str], str]
    ) -> None:
        """Make `active` the open alerts of this kind, and queue notifications of what changed.

        `active` has a text for each subject whose condition holds now. An alert that was open
        already keeps its first text. `cleared_text` gives the text for a subject that has cleared.
        """
        previous = self.open.pop(kind, {})
        raised_texts = [text for subject, text in active.items() if subject not in previous]
        self._enqueue(raised_texts, cleared=False)
        cleared_texts = [cleared_text(subject) for subject in previous if subject not in active]
        self._enqueue(cleared_texts, cleared=True)
        if active:
            self.open[kind] = {
                subject: previous.get(subject, text) for subject, text in active.items()
            }

    def _enqueue(self, texts: list[str], cleared: bool) -> None:
        """Add one notification with these alerts' texts to the queue of each address.

        `cleared` is False if the alerts were raised. A full queue gets no notification, and the
        number of alerts is added to its `skipped` count.
        """
        if not texts:
            return
        first_texts = texts[:_MAX_TEXTS_PER_NOTIFICATION]
        omitted_count = len(texts) - len(first_texts)
        for queue in self.queues.values():
            if len(queue.notifications) >= _MAX_QUEUED_NOTIFICATIONS:
                queue.skipped += len(texts)
                continue
            notification = Notification(
                at=int(time.time()), cleared=cleared, texts=first_texts, more=omitted_count
            )
            queue.notifications.append(notification)

    def save(self, folder: Path) -> None:
        """Write the state into the deployment's folder, atomically."""
        write_atomically(_state_path(folder), self.model_dump_json(indent=2, by_alias=True) + "\n")


@cache
def address_id(address: str) -> str:
    """Return a short digest that stands for an address in the saved state.

    The digest is slow on purpose, since the address may hold a password.
    """
    digest = hashlib.pbkdf2_hmac(
        "sha256", address.encode(), _ADDRESS_ID_SALT, _ADDRESS_ID_ITERATIONS
    )
    return digest.hex()[:_ADDRESS_ID_DIGITS]


def read_alert_state(folder: Path) -> AlertState:
    """Return the saved state, or an empty one if the file is missing or damaged.

    Losing the saved state does little harm: the open alerts are only notified a second time.
    """
    try:
        return AlertState.model_validate_json(_state_path(folder).read_bytes())
    except (OSError, ValidationError):
        return AlertState()


def _state_path(folder: Path) -> Path:
    return folder / FOLDER / "state.json"
