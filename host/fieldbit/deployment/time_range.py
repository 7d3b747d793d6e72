"""Turns `--from` and `--to` into a range of windows, and warns of a start that is still to come."""

import math
import re
import warnings
from datetime import datetime

from fieldbit_codegen.common.errors import Notice, UserError
from fieldbit_codegen.config.schedule import Schedule

_WINDOW_NUMBER = re.compile("[0-9]{1,18}")  # short enough for a 64-bit integer


def windows_between(
    schedule: Schedule,
    since: str | None,
    until: str | None,
    default_stop: int,
    may_be_empty: bool = False,
) -> tuple[int, int]:
    """Return the start and stop of the range of windows that overlap the time `since` to `until`.

    `since` and `until` are the texts of `--from` and `--to`: each is a date or a window's number.
    From the middle of window 2 to the middle of window 4, the result is (2, 5).

    As in `range`, the stop is the first window that is left out. Without `since` the start is 0,
    and without `until` the stop is `default_stop`. Raise UserError if the range is empty, unless
    `may_be_empty`.
    """
    start = 0
    if since is not None:
        start = max(math.floor(_parse_as_windows(schedule, since, "--from")), 0)
    stop = default_stop
    if until is not None:
        stop = math.ceil(_parse_as_windows(schedule, until, "--to"))
    if start >= stop and not may_be_empty:
        start_text = f"--from {since}" if since else "the start of window 0"
        raise UserError(f"--to {until} ends the period, so must be after {start_text}.")
    return start, stop


def _parse_as_windows(schedule: Schedule, text: str, option: str) -> float:
    """Return a date or a window's number as a count of windows since the schedule's start.

    For example, the middle of window 2 gives 2.5. A date without a UTC offset takes the offset of
    the schedule's start. `option` is the flag to name in an error.
    """
    if _WINDOW_NUMBER.fullmatch(text):
        return int(text)
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise UserError(
            f"{option} {text} is neither a date, like 2026-06-03, nor a window's number."
        ) from None
    if moment.tzinfo is None:
        moment = moment.replace(tzinfo=schedule.start.tzinfo)
    return (moment.timestamp() - schedule.start_seconds) / schedule.period_seconds


def warn_if_not_begun(schedule: Schedule) -> None:
    """Warn if window 0 is still to come, since a mistyped start would leave boards idle."""
    if schedule.window_at() < 0:
        message = (
            f"window 0 begins at {schedule.start.isoformat()}, and boards read nothing until then. "
            "If that is a mistake, correct window.start in deployment.toml before you flash."
        )
        warnings.warn(message, Notice, stacklevel=1)
