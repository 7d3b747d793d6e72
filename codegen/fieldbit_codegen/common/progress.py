"""The callback by which a long task reports its progress."""

from collections.abc import Callable

# It is called with a label for the current step, and the share of the work that is done.
ReportProgress = Callable[[str, float], None]


def ignore_progress(label: str, done: float) -> None:
    """Do nothing. This is the `ReportProgress` for a caller that shows no progress."""
