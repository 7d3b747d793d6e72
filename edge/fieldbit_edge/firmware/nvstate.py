"""All the state that the firmware's modules share, and that lasts through a reset or deep sleep.

The fields are changed freely in RAM, and reach the flash only in `BoardState.save`. They are
stored as JSON. A field's default is its class attribute, and is not stored.
"""

import json

from . import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any

    from .files import Files

_FILE = "notes.v1"
_DRAFT = "notes.new"


class _Fields:
    """A group of fields that is stored as one JSON object.

    A field's key in the JSON is its name, unless STORED_KEYS maps that name to another key.
    """

    STORED_KEYS: "dict[str, str]" = {}  # for each field whose key on flash is not its name

    def load(self, stored: "dict[str, Any]") -> None:
        """Set the fields from a JSON object that `as_dict` made."""
        name_by_key = {key: name for name, key in self.STORED_KEYS.items()}
        for key, value in stored.items():
            setattr(self, name_by_key.get(key, key), value)

    def as_dict(self) -> "dict[str, Any]":
        """Return the fields that have been set and are not None, under their stored keys."""
        stored = {}
        for name, value in self.__dict__.items():
            if isinstance(value, _Fields):
                value = value.as_dict() or None  # a group with no fields set is left out
            if value is not None and name[0] != "_":
                stored[self.STORED_KEYS.get(name, name)] = value
        return stored


class HealthReport(_Fields):
    """What a board reports of itself at each contact. docs/protocol.md has the same names."""

    firmware: str = ""  # its version
    tables: str = ""  # the id of the tables in use
    serial: int = 0  # of the offer of those tables, or of the last offer before flashing
    fetched: "int | None" = None  # the serial of downloaded tables that wait to be activated
    refused: "int | None" = None  # the serial of the last tables that failed their checks
    refusal: "str | None" = None  # why they failed
    abstentions: int = 0  # in all
    abstaining: int = 0  # the latest abstentions in a row
    abstained_for: "str | None" = None  # "sensor", "wild", "interrupted" or "test"
    failed_readings: int = 0  # the latest in a row
    unchanged_seconds: int = 0  # for how long all readings have been equal
    error: "str | None" = None  # the last error, after what the board was doing
    error_at: "int | None" = None  # its time, in Unix seconds
    resets: int = 0  # in all
    resets_today: int = 0  # those that were not planned
    reset_cause: "str | None" = None  # that of the last one
    rssi: "int | None" = None  # the Wi-Fi's received power, in dBm
    battery_volts: "float | None" = None  # from the driver
    battery_low: bool = False  # whether that is below the driver's LOW_BATTERY

    def as_dict(self) -> "dict[str, Any]":
        """Return the report as it is posted: each field that has been set, even to None."""
        return dict(self.__dict__)


class LoraState(_Fields):
    """The state of the LoRaWAN link. Its times are in the ms of `lived_ms`.

    A position is that of a record in the outbox, as `lorawan_resend.py` numbers them.
    """

    # The airtime budget.
    hourly_usage: "list[int]"  # what was sent in each of the last 25 hours
    lived_ms: int = 0  # for how long the board has run, over all its starts
    stamp_ms: "int | None" = None  # the uptime or real-time clock when `lived_ms` last grew
    hold: int = 0  # nothing is sent before this time

    # The modem, and the session with the network.
    is_configured: bool = False  # whether the modem is known to have our settings
    faults: int = 0  # the modem's failures in a row
    joined: bool = False  # whether the modem had a session when it was last asked
    rejoin_timer_start: int = 0  # when the board last joined, or gave up a silent session
    failed_joins: int = 0  # in a row
    join_at: int = 0  # when to try to join
    failed_checks: int = 0  # link checks in a row that had no answer
    check_at: int = 0  # when to check the link
    unanswered_since: "int | None" = None  # when joins or checks began to go unanswered

    # The frame of the newest windows.
    newest_due: "int | None" = None  # when to send it; None until it has PACK new windows
    newest_at: int = 0  # when it was last sent with new windows
    newest_start: int = 0  # the position of its first record
    newest_end: int = -1  # the position after its last record; -1 before the link has run
    newest_window: int = 0  # its latest window
    repeats_left: int = 0  # how often it must still go out, unless newer frames repeat it
    last_sent_at: int = 0  # when any frame of decisions was last sent

    # Older windows that must go out again.
    resend_ranges: "list[list[int]]"  # each is [passes left, next position, start, end]
    confirmed: "list[Any]"  # [newest_start, resend_ranges] at the network's last answer

    STORED_KEYS = {
        "hourly_usage": "hours",
        "lived_ms": "lived",
        "stamp_ms": "stamp",
        "is_configured": "set_up",
        "rejoin_timer_start": "joined_at",
        "failed_joins": "joins",
        "failed_checks": "checks",
        "unanswered_since": "unanswered",
        "newest_due": "due",
        "newest_start": "first",
        "newest_end": "sent",
        "newest_window": "window",
        "repeats_left": "again",
        "last_sent_at": "last",
        "resend_ranges": "debts",
        "confirmed": "sure",
    }


class BoardState(_Fields):
    """The whole state of a board. It starts from what is on flash, unless that is damaged."""

    report: HealthReport  # posted at each contact
    lorawan: LoraState  # empty on a Wi-Fi board

    # Resets and the clock.
    restart: "list[Any] | None" = None  # [cause, saved time], for the start after our own reset
    crashes: int = 0  # unforeseen errors. Each window that is decided takes one off
    day_began_ms: "int | None" = None  # the Unix time from which `resets_today` counts
    drift: "list[int] | None" = None  # [a Unix time, the sum of the corrections since], in ms
    drift_ppm: "int | None" = None  # the clock's drift, as measured over the last whole day

    # Contacts.
    contact_due_ms: int = 0  # the Unix time of the next contact, for after a deep sleep
    backoff_ms: int = 0  # the longest pause after the last failed contact; 0 after a good one
    silence: "list[int] | None" = None  # [contacts in a row that heard nothing, ms until a reset]

    # Readings and tables.
    unread_window: "int | None" = None  # the last window in which a reading failed
    same_reading: "list[Any] | None" = None  # [the repr of a repeated reading, its first window]
    tables_lost: "bool | None" = None  # True if the tables that are being sampled for are gone
    has_shown_reading: "bool | None" = None  # True once a first reading has called for a contact
    ota_checks: int = 0  # how often the board has begun to check the downloaded tables

    STORED_KEYS = {
        "report": "health",
        "lorawan": "lorawan.v1",
        "day_began_ms": "day",
        "drift_ppm": "ppm",
        "contact_due_ms": "due",
        "backoff_ms": "backoff",
        "unread_window": "unread",
        "same_reading": "same",
        "tables_lost": "lost",
        "ota_checks": "checks",
    }

    def __init__(self, files: "Files") -> None:
        self._files = files
        self.report = HealthReport()
        self.lorawan = LoraState()
        try:
            stored = dict(self._read())
            # The two inner groups are under their stored keys. The rest are this object's fields.
            self.report.load(stored.pop("health", {}))
            self.lorawan.load(stored.pop("lorawan.v1", {}))
            self.load(stored)
        # A damaged file raises one of these. The fields that were not loaded keep their defaults.
        except (OSError, ValueError, TypeError, AttributeError):
            pass

    def _read(self) -> "Any":
        """Return the JSON that is on flash, or an empty object if there is none."""
        size = self._files.size(_FILE)
        return json.loads(self._files.read(_FILE, 0, size)) if size else {}

    def save(self) -> bool:
        """Write the state to flash, unless it is there already. Return False if that fails."""
        fields = self.as_dict()
        text = json.dumps(fields).encode()
        try:
            # Compare the sizes first: if they differ, the file need not be read into the heap.
            if self._files.size(_FILE) == len(text) and self._read() == fields:
                return True
        except (OSError, ValueError):
            pass  # the file is damaged, so write it again
        # Write a draft and rename it, so that a power cut leaves either the old state or the new.
        try:
            self._files.remove(_DRAFT)
            self._files.append(_DRAFT, [text])
            self._files.rename(_DRAFT, _FILE)
        except OSError:
            return False
        return True
