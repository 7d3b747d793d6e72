"""Words a message, and hands it to Apprise as plain text."""

import logging
import re
from collections.abc import Sequence
from typing import Any

from fieldbit.deployment.state.alert_state import NotificationQueue
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.config.schema import Config

_SECONDS = 120  # for a receiver that answers, but never finishes
# These show text as it is. In a chat, "@everyone" or "<!channel>" in a name would call people.
_VERBATIM = ("json", "xml", "form", "mailto")


def label(addresses: Sequence[str], address: str) -> str:
    """Which one it is, with nothing of its secrets."""
    scheme = re.match(r"[A-Za-z][A-Za-z0-9+]{1,19}(?=://)", address)
    return f"address {addresses.index(address) + 1}" + (f" ({scheme[0]})" if scheme else "")


def _receiver(address: str) -> Any:
    import apprise

    # Its own log lines can quote an address.
    logging.getLogger("apprise").propagate = False
    receiver = apprise.Apprise.instantiate(address, apprise.AppriseAsset(app_id="Fieldbit"))
    if receiver is not None and receiver.overflow_mode == apprise.OverflowMode.UPSTREAM:
        receiver.overflow_mode = apprise.OverflowMode.SPLIT  # or it would be refused for ever
    return receiver


def check(addresses: Sequence[str]) -> None:
    for address in addresses:
        if _receiver(address) is None:
            raise UserError(
                f"Among the alerts' addresses, {label(addresses, address)} is no URL that Apprise "
                "knows. Write it like mailtos://USER:PASSWORD@example.org or json://HOST/PATH."
            )


def send(address: str, title: str, body: str, bad_news: bool) -> list[str] | None:
    """None if it was delivered, or else what Apprise said of the failure, which may be secret."""
    import apprise

    receiver, said = _receiver(address), []
    if receiver is None:
        return ["it is no URL that Apprise knows"]
    if not address.lower().startswith(_VERBATIM):
        title, body = (re.sub("[@<]", "\\g<0>\u200b", text) for text in (title, body))
    sender = apprise.Apprise()
    sender.add(receiver)
    delivered = sender.notify(
        body,
        title,
        apprise.NotifyType.WARNING if bad_news else apprise.NotifyType.SUCCESS,
        apprise.NotifyFormat.TEXT,
        timeout=_SECONDS,
        log_callback=lambda entry, _: said.append(entry.message),
        log_level=logging.WARNING,
    )
    return None if delivered else said


def compose(config: Config, mailbox: NotificationQueue) -> tuple[str, str, bool]:
    """The title and body of one message for all that waits, and whether any of it is bad news."""
    lines, counts = [], {False: 0, True: 0}
    for notice in mailbox.notices:
        counts[notice.cleared] += len(notice.texts) + notice.more
        when = config.window.time_text(notice.at)
        lines.append(f"{'Cleared' if notice.cleared else 'Alert'}, {when}")
        lines += [*map(one_line, notice.texts), *[f"And {notice.more:,} more."] * bool(notice.more)]
        lines.append("")
    if mailbox.skipped:
        lines.append(f"{mailbox.skipped:,} later events did not fit. Run `fieldbit alerts`.")
    parts = [f"{n:,} {'cleared' if cleared else 'new'}" for cleared, n in counts.items() if n]
    title = f"Fieldbit alerts for {one_line(config.name)}: {', '.join(parts)}"
    return title, "\n".join(lines).strip(), counts[False] > 0


def one_line(text: str) -> str:
    """So that no name can pass for a header, or for another alert."""
    return " ".join(re.sub(r"[\0-\x1f\x7f]", " ", text).split())[:600]
