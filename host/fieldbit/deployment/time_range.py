"""`--from` and `--to`, as dates or as windows' numbers."""

import math
import re
from datetime import datetime

from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.config.schedule import Schedule


def windows_between(
    schedule: Schedule,
    since: str | None,
    until: str | None,
    endless: int,
    may_be_empty: bool = False,
) -> tuple[int, int]:
    """The first window that the period touches, and the first after it."""
    first = 0 if since is None else max(math.floor(_position(schedule, since, "--from")), 0)
    before = endless if until is None else math.ceil(_position(schedule, until, "--to"))
    if first >= before and not may_be_empty:
        start = f"--from {since}" if since else "the start of window 0"
        raise UserError(f"--to {until} ends the period, so must be after {start}.")
    return first, before


def _position(schedule: Schedule, text: str, option: str) -> float:
    """In windows. A date with no UTC offset has that of the schedule's start."""
    if re.fullmatch("[0-9]{1,18}", text):
        return int(text)
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise UserError(
            f"{option} {text} is neither a date, like 2026-06-03, nor a window's number."
        ) from None
    seconds = moment.replace(tzinfo=moment.tzinfo or schedule.start.tzinfo).timestamp()
    return (seconds - schedule.start_seconds) / schedule.period_seconds
