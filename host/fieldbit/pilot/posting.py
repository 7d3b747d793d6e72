"""`fieldbit replay --url`: posts a replay's decisions and references to a service."""

from collections import Counter
from collections.abc import Callable
from typing import Any

from fieldbit.client.operator import OperatorClient
from fieldbit.pilot.replay import Replay

Counts = dict[str, int]  # how many were "stored", "duplicate" and "rejected"


def post_replay(
    client: OperatorClient, replay: Replay, replace: bool, warn: Callable[[str], None]
) -> dict[str, Counts]:
    """Post the decisions and any references, and count the stored, duplicate and rejected items.

    The result has the counts under the keys of `replay --json`: "posted" for the decisions, and
    "posted_references" if there are references. With `replace`, a posted bit overwrites a stored
    bit that differs. `warn` is called once for each reason why the service refused items.
    """
    receipt = client.post("decisions", replay.decisions_to_post(), replace=replace)
    counts = {"posted": _count_and_warn(receipt, "decisions", warn)}
    if references := replay.references_to_post():
        receipt = client.post("references", references)
        counts["posted_references"] = _count_and_warn(receipt, "references", warn)
    return counts


def _count_and_warn(receipt: dict[str, Any], kind: str, warn: Callable[[str], None]) -> Counts:
    """Warn once of each reason for a refusal, and return the receipt's counts.

    `receipt` is the service's answer to a post. Its "stored" and "duplicate" are counts already,
    but its "rejected" is a list of refusals. `kind` is "decisions" or "references".
    """
    refusals = receipt["rejected"]
    for reason, count in Counter(refusal["reason"] for refusal in refusals).items():
        warn(f"the service refused {count:,} {kind}: {reason}.")
    if any(refusal["code"] == "conflict" for refusal in refusals):
        warn("to put these bits in place of the stored ones, give --replace.")
    return receipt | {"rejected": len(refusals)}
