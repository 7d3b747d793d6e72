"""Which alerts are open, and which notices each address still waits for.

It is a file, not a table, since one of the alerts is that the database has failed.
"""

import hashlib
import time
from collections.abc import Callable, Iterable, Mapping
from functools import cache
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ValidationError

from fieldbit_codegen.common.files import write_atomically

FOLDER = "alerts"
MOST_NAMED = 10  # of one kind at one time
_MOST_WAITING = 40


class Notification(BaseModel):
    """Events of one kind, found together."""

    at: int
    cleared: bool
    texts: list[str]
    more: int = 0


class NotificationQueue(BaseModel):
    notices: list[Notification] = []
    skipped: int = 0  # events that came after it was full


class AlertState(BaseModel):
    format: Literal[1] = 1
    open: dict[str, dict[str, str]] = {}  # what was said, by kind and by subject
    waiting: dict[str, NotificationQueue] = {}  # by a digest of the address
    window: int = -1  # the newest in which places were judged
    checked: float | None = None  # when the store was last seen to work
    calm_until: float = 0  # while boards catch up after a break in the service
    fault: str | None = None  # of the alerts themselves

    def keep_mailboxes(self, addresses: Iterable[str]) -> None:
        self.waiting = {
            key: self.waiting.get(key, NotificationQueue()) for key in map(address_id, addresses)
        }

    def settle(self, kind: str, found: Mapping[str, str], ending: Callable[[str], str]) -> None:
        """`found` is all of this kind that is so now. `ending` words the end of another subject."""
        before = self.open.pop(kind, {})
        self._post(False, [text for subject, text in found.items() if subject not in before])
        self._post(True, [ending(subject) for subject in before if subject not in found])
        if found:
            self.open[kind] = {
                subject: before.get(subject, text) for subject, text in found.items()
            }

    def _post(self, cleared: bool, texts: list[str]) -> None:
        named, more = texts[:MOST_NAMED], len(texts[MOST_NAMED:])
        for mailbox in self.waiting.values() if texts else ():
            if len(mailbox.notices) < _MOST_WAITING:
                notice = Notification(at=int(time.time()), cleared=cleared, texts=named, more=more)
                mailbox.notices.append(notice)
            else:
                mailbox.skipped += len(texts)

    def save(self, folder: Path) -> None:
        write_atomically(folder / FOLDER / "state.json", self.model_dump_json(indent=2) + "\n")


@cache
def address_id(address: str) -> str:
    """A slow one, since the address may hold a password."""
    return hashlib.pbkdf2_hmac("sha256", address.encode(), b"fieldbit alerts", 100_000).hex()[:12]


def read_alert_state(folder: Path) -> AlertState:
    """A lost one costs only a repeat of the alerts that are open."""
    try:
        return AlertState.model_validate_json((folder / FOLDER / "state.json").read_bytes())
    except (OSError, ValidationError):
        return AlertState()
