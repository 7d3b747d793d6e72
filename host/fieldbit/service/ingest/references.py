"""Validates and stores posted references."""

import time
from typing import Any

from fieldbit.intake.batch import BatchResult
from fieldbit.intake.references import AnyReference, ReferenceRules
from fieldbit.service.ingest.group_commit import Writer
from fieldbit.service.ingest.json_body import parse_batch
from fieldbit.service.reload.deployment import Snapshot
from fieldbit.store.decisions import Store


async def ingest_references(
    writer: Writer, store: Store, snapshot: Snapshot, body: bytes
) -> dict[str, Any]:
    """Validate and store the references in a post's body, and return the receipt.

    Raise HTTPException if the body as a whole is malformed.
    """
    items = parse_batch(body, key="references")["references"]
    rules = ReferenceRules(snapshot.deployment, int(time.time()))
    batch = BatchResult[AnyReference]()
    batch.validate(items, rules.validate)
    outcomes = await writer.run(rules.put, store, list(batch.accepted.values()))
    # A value that replaces an earlier one counts as stored.
    batch.counts.update("duplicate" if outcome == "duplicate" else "stored" for outcome in outcomes)
    return batch.receipt()
