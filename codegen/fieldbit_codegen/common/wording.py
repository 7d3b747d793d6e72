"""Phrases that several messages share."""

from collections.abc import Sequence


def some_of(names: Sequence[str], limit: int = 5) -> str:
    """Return the first few names and a count of the rest, like "A, B and 12 more"."""
    text = ", ".join(names[:limit])
    return text if len(names) <= limit else f"{text} and {len(names) - limit:,} more"
