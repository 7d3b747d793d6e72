"""Validates posted decisions, and stores those of both links: Wi-Fi and LoRaWAN."""

import time
from typing import Any

from fastapi import HTTPException

from fieldbit.intake.batch import BatchResult
from fieldbit.service import ota
from fieldbit.service.auth import Board
from fieldbit.service.board_health import COUNT_LIMIT, Health
from fieldbit.service.counters import count_decisions
from fieldbit.service.ingest.group_commit import Writer
from fieldbit.service.ingest.json_body import check_own_sensor, parse_batch
from fieldbit.service.ingest.readings import ask_for_readings
from fieldbit.service.ingest.rules import Rules
from fieldbit.service.reload.deployment import Snapshot
from fieldbit.store.decisions import Contact, Decision, Store
from fieldbit.store.schema import NO_WINDOW


class DecisionBatch(BatchResult[Decision]):
    """The decisions of one post or frame, with what the sender said about itself.

    `contacts` is empty if an operator sent the batch. Otherwise it has the one contact of the
    sending board.
    """

    def __init__(self) -> None:
        super().__init__()
        self.contacts: list[Contact] = []
        self.health: Health | None = None  # from a board's signed post
        self.held: Any = None  # what that post says of the readings that the board holds
        self.may_replace = False  # whether these decisions replace stored ones that differ


async def ingest_decisions(
    writer: Writer, store: Store, snapshot: Snapshot, body: bytes, board: Board | None
) -> dict[str, Any]:
    """Validate and store the decisions in a post's body, and return the receipt.

    `board` is the board that signed the body, or None for an operator. A board's receipt also tells
    the board of any new tables that are on offer, and of any readings that it should send.
    """
    batch = validate_decisions(body, snapshot, board, int(time.time()))
    await store_and_count(writer, batch)
    count_decisions(batch.counts)  # for /metrics
    receipt = batch.receipt()
    if board and batch.health:
        receipt |= ota.announcement(snapshot.offers.sensors.get(board.sensor), batch.health)
        if wanted := await ask_for_readings(store, snapshot, board, batch.held):
            receipt["wanted"] = wanted
    return receipt


def validate_decisions(
    body: bytes, snapshot: Snapshot, board: Board | None, now: int
) -> DecisionBatch:
    """Parse a post's body, and accept or reject each of its decisions.

    `board` is the board that signed the body, or None for an operator. `now` is the Unix time.
    Raise HTTPException if the body as a whole is malformed, or asks for what a board may not do.
    """
    content = parse_batch(body, key="decisions")
    items = content["decisions"]
    dropped = content.get("dropped", 0)  # how many decisions the board has had to drop, in all
    if type(dropped) is not int or not 0 <= dropped < COUNT_LIMIT:
        raise HTTPException(422, "`dropped` must be a count.")

    batch = DecisionBatch()
    batch.may_replace = content.get("replace") is True
    if board:
        check_own_sensor(items, board.sensor)
        if batch.may_replace:
            raise HTTPException(403, "Only the token may replace decisions.")
    batch.validate(items, Rules(snapshot, now).validate_decision)

    if board and board.sensor in snapshot.deployment.sites.index:
        batch.held = content.get("held")
        batch.health = Health.from_report(content.get("health"))
        batch.health.keeps_readings = batch.held is not None
        health_json = batch.health.model_dump_json(exclude_defaults=True)
        # Record that the board was heard from. The contact's window and tables id are left empty,
        # because the store fills them in from the board's newest decision.
        contact = Contact(
            board.sensor, NO_WINDOW, tables=None, seen=now, dropped=dropped, health=health_json
        )
        batch.contacts.append(contact)
    return batch


async def store_and_count(writer: Writer, batch: DecisionBatch) -> None:
    """Store the batch's accepted decisions durably, and add their outcomes to its counts.

    A decision is a duplicate if the same bit is already stored for its sensor and window. If the
    opposite bit is stored, the decision is rejected as a conflict.
    """
    decisions = list(batch.accepted.values())  # `accepted` is keyed by position in the post
    # For each decision, the earlier bit is None if the decision was stored now. Otherwise it is the
    # bit that the store already had.
    if batch.may_replace:
        earlier_bits = await writer.replace(decisions)
    else:
        earlier_bits = await writer.add(decisions, batch.contacts)

    for (index, decision), earlier_bit in zip(batch.accepted.items(), earlier_bits, strict=True):
        if earlier_bit is None:
            batch.counts["stored"] += 1
        elif earlier_bit == decision.bit:
            batch.counts["duplicate"] += 1
        else:
            reason = "another bit is stored for this sensor and window, and the first stands"
            batch.reject(index, "conflict", reason)
