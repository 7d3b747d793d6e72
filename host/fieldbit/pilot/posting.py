"""`fieldbit replay --url`: posts a replay's decisions, references and readings to a service."""

from collections import Counter
from collections.abc import Callable
from typing import Any

from fieldbit.client.operator import OperatorClient
from fieldbit.pilot.replay import Replay

Counts = dict[str, int]  # how many were "stored", "duplicate" and "rejected"
_MAX_READINGS_PER_BATCH = 100_000  # which keeps a body within the service's limit


def post_replay(
    client: OperatorClient, replay: Replay, replace: bool, warn: Callable[[str], None]
) -> dict[str, Counts]:
    """Post the decisions and any references, and count the stored, duplicate and rejected items.

    The result has the counts under the keys of `replay --json`: "posted" for the decisions,
    "posted_references" if there are references or visits, and "posted_readings" if there are visits
    and their boards' readings. With `replace`, a posted bit overwrites a stored bit that differs.
    `warn` is called once for each reason why the service refused items.
    """
    receipt = client.post("decisions", replay.decisions_to_post(), replace=replace)
    counts = {"posted": _count_and_warn(receipt, "decisions", warn)}
    if references := replay.fused.to_post():
        receipt = client.post("references", references)
        counts["posted_references"] = _count_and_warn(receipt, "references", warn)
    if readings := replay.readings_to_post():
        batch_size = _MAX_READINGS_PER_BATCH // max(len(item["values"]) for item in readings)
        receipt = client.post("readings", readings, batch_size)
        counts["posted_readings"] = _count_and_warn(receipt, "windows of readings", warn)
    return counts


def _count_and_warn(receipt: dict[str, Any], kind: str, warn: Callable[[str], None]) -> Counts:
    """Warn once of each reason for a refusal, and return the receipt's counts.

    `receipt` is the service's answer to a post. Its "stored" and "duplicate" are counts already,
    but its "rejected" is a list of refusals. `kind` says what was posted, in the plural.
    """
    refusals = receipt["rejected"]
    for reason, count in Counter(refusal["reason"] for refusal in refusals).items():
        warn(f"the service refused {count:,} {kind}: {reason}.")
    if kind == "decisions" and any(refusal["code"] == "conflict" for refusal in refusals):
        warn("to put these bits in place of the stored ones, give --replace.")
    return receipt | {"rejected": len(refusals)}
