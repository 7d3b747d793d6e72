"""The rules that every item must meet, and the record of what became of a batch of items."""

from collections import Counter
from collections.abc import Callable, Iterable
from operator import itemgetter
from typing import Any, Generic, TypeVar

from fieldbit.deployment.folder import Deployment

Item = TypeVar("Item")
# The refusals whose cause may pass, so that the item is worth sending again.
_RETRY_CODES = {"future_window", "unknown_sensor", "unknown_tables"}


class Refused(Exception):
    """One item or frame cannot be stored. `code` is for programs, and `reason` is for people."""

    def __init__(self, code: str, reason: str) -> None:
        self.code = code
        self.reason = reason


class BatchResult(Generic[Item]):
    """What becomes of each item of one post. An index is an item's position in the posted list.

    `accepted` has the items that passed validation, by index, and `rejected` has an entry for each
    refusal. `counts` counts the items by outcome: "stored", "duplicate" or a refusal's code.
    """

    def __init__(self) -> None:
        self.accepted: dict[int, Item] = {}  # the items that passed validation, by index
        self.rejected: list[dict[str, Any]] = []  # each in the shape of schemas.Rejection
        self.counts: Counter[str] = Counter()  # by "stored", "duplicate" or a refusal's code

    def validate(self, items: Iterable[Any], validate_item: Callable[[Any], Item]) -> None:
        """Accept or reject each item. `validate_item` returns what to store, or raises Refused."""
        for index, item in enumerate(items):
            try:
                self.accepted[index] = validate_item(item)
            except Refused as refusal:
                self.reject(index, refusal.code, refusal.reason)

    def reject(self, index: int, code: str, reason: str) -> None:
        """Record and count the refusal of one item.

        The entry's "retry" tells the sender whether the same item may be accepted later.
        """
        self.counts[code] += 1
        self.rejected.append(
            {"index": index, "code": code, "reason": reason, "retry": code in _RETRY_CODES}
        )

    def receipt(self) -> dict[str, Any]:
        """Return the content of the answer to the post."""
        return {
            "stored": self.counts["stored"],
            "duplicate": self.counts["duplicate"],
            "rejected": sorted(self.rejected, key=itemgetter("index")),
        }


class SiteRules:
    """Checks the sensors and windows of one batch's items, at the Unix time `now`."""

    def __init__(self, deployment: Deployment, now: int) -> None:
        self.sites = deployment.sites
        self.now = now
        self.current_window = deployment.config.window.window_at(now)

    def site_of(self, sensor: Any) -> list[float]:
        """Return the x and y of a sensor. Raise Refused unless it is in sensors.csv."""
        if type(sensor) is not str:
            raise Refused("malformed", "a sensor's id must be text")
        index = self.sites.index.get(sensor)
        if index is None:
            raise Refused("unknown_sensor", "the sensor is not in sensors.csv")
        return self.sites.xy[index].tolist()

    def check_begun(self, window: int) -> None:
        """Raise Refused if the window is still in the future."""
        if window > self.current_window:
            reason = f"the window has not begun; it is now window {self.current_window}"
            raise Refused("future_window", reason)


def validate_window_number(window: Any) -> int:
    """Return the window. Raise Refused unless it is an integer, 0 or more."""
    if type(window) is not int or window < 0:
        raise Refused("bad_window", "the window must be a whole number, 0 or more")
    return window
