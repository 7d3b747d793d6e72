"""Composes a message from notifications, and sends it through Apprise as plain text.

Apprise is a library that sends to mail, chats and webhooks. An address is one of its URLs, and a
receiver is the service behind an address.
"""

import logging
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from fieldbit.deployment.state.alert_state import NotificationQueue
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.config.schema import Config

_SEND_TIMEOUT_SECONDS = 120  # for a receiver that answers, but never finishes
_MAX_LINE_LENGTH = 600
# These receivers show text as it is. Any other may be a chat, where "@everyone" or "<!channel>" in
# the name of a sensor or a place would notify many people.
_VERBATIM_SCHEMES = ("json", "xml", "form", "mailto")


class Message(NamedTuple):
    """What is sent to one address. `is_warning` is true if it tells of any new alert."""

    title: str
    body: str
    is_warning: bool


def address_label(addresses: Sequence[str], address: str) -> str:
    """Return a name for one of the addresses that reveals no secret, like "address 2 (slack)"."""
    name = f"address {addresses.index(address) + 1}"
    scheme = re.match(r"[A-Za-z][A-Za-z0-9+]{1,19}(?=://)", address)
    return f"{name} ({scheme[0]})" if scheme else name


def check_addresses(addresses: Sequence[str]) -> None:
    """Raise UserError if Apprise does not understand one of the addresses."""
    for address in addresses:
        if _make_receiver(address) is None:
            raise UserError(
                f"Among the alerts' addresses, {address_label(addresses, address)} is no URL that "
                "Apprise knows. Write it like mailtos://USER:PASSWORD@example.org or "
                "json://HOST/PATH."
            )


def send(address: str, title: str, body: str, is_warning: bool) -> list[str] | None:
    """Send a message. Return None if it was delivered, or else Apprise's lines about the failure.

    Those lines may quote secrets, so keep them out of the log.
    """
    import apprise

    receiver = _make_receiver(address)
    if receiver is None:
        return ["it is no URL that Apprise knows"]
    # In a chat, a sensor named "@everyone" would notify everyone. Mail and plain webhooks are safe.
    may_be_chat = not address.lower().startswith(_VERBATIM_SCHEMES)
    if may_be_chat:
        title = _break_mentions(title)
        body = _break_mentions(body)
    sender = apprise.Apprise()
    sender.add(receiver)
    log_lines: list[str] = []
    delivered = sender.notify(
        body,
        title,
        apprise.NotifyType.WARNING if is_warning else apprise.NotifyType.SUCCESS,
        apprise.NotifyFormat.TEXT,
        timeout=_SEND_TIMEOUT_SECONDS,
        log_callback=lambda entry, _: log_lines.append(entry.message),
        log_level=logging.WARNING,
    )
    return None if delivered else log_lines


def compose(config: Config, queue: NotificationQueue) -> Message:
    """Return one message for all the notifications in the queue.

    A notification says that some alerts were opened, or that some were cleared. It has `texts` for
    the first few of those alerts, and `more` counts the others. `queue.skipped` counts the alerts
    that were opened or cleared while the queue was full.
    """
    lines = []
    counts = {"new": 0, "cleared": 0}
    for notification in queue.notifications:
        alert_count = len(notification.texts) + notification.more
        counts["cleared" if notification.cleared else "new"] += alert_count
        heading = "Cleared" if notification.cleared else "Alert"
        lines.append(f"{heading}, {config.window.time_text(notification.at)}")
        lines.extend(map(one_line, notification.texts))
        if notification.more:
            lines.append(f"And {notification.more:,} more.")
        lines.append("")
    if queue.skipped:
        lines.append(f"{queue.skipped:,} later events did not fit. Run `fieldbit alerts`.")

    summary = ", ".join(f"{count:,} {kind}" for kind, count in counts.items() if count)
    return Message(
        title=f"Fieldbit alerts for {one_line(config.name)}: {summary}",
        body="\n".join(lines).strip(),
        is_warning=counts["new"] > 0,
    )


def one_line(text: str) -> str:
    """Return the text as one short line, without control characters.

    A name with a line break in it could otherwise look like a mail header or like another alert.
    """
    printable = re.sub(r"[\0-\x1f\x7f]", " ", text)
    return " ".join(printable.split())[:_MAX_LINE_LENGTH]


def _break_mentions(text: str) -> str:
    """Put a zero-width space after each `@` and `<`, so that a chat sees no mention."""
    return re.sub("[@<]", "\\g<0>\u200b", text)


def _make_receiver(address: str) -> Any:
    """Return Apprise's plugin for an address, or None if it does not understand the address."""
    import apprise

    logging.getLogger("apprise").propagate = False  # its log lines can quote an address
    receiver = apprise.Apprise.instantiate(address, apprise.AppriseAsset(app_id="Fieldbit"))
    if receiver is not None and receiver.overflow_mode == apprise.OverflowMode.UPSTREAM:
        # By default (UPSTREAM), Apprise sends a message whole, so a message that is too long for
        # the receiver would fail at every attempt. Let Apprise split long messages.
        receiver.overflow_mode = apprise.OverflowMode.SPLIT
    return receiver
