"""Validates and stores posted readings, and tells a board which readings to send next."""

import asyncio
import time
from typing import Any

from fieldbit.intake.batch import BatchResult
from fieldbit.intake.readings import ReadingRules, store_readings
from fieldbit.intake.wanted import parse_held, wanted_windows
from fieldbit.service.auth import Board
from fieldbit.service.ingest.group_commit import Writer
from fieldbit.service.ingest.json_body import check_own_sensor, parse_batch
from fieldbit.service.reload.deployment import Snapshot
from fieldbit.store.decisions import Contact, Store
from fieldbit.store.readings import WindowReadings
from fieldbit.store.schema import NO_WINDOW


async def ingest_readings(
    writer: Writer, store: Store, snapshot: Snapshot, body: bytes, board: Board | None
) -> dict[str, Any]:
    """Validate and store the readings in a post's body, and return the receipt.

    `board` is the board that signed the body, or None for an operator. Once there is a model, the
    windows that have no bit get one.
    """
    content = parse_batch(body, key="readings")
    items = content["readings"]
    if board:
        check_own_sensor(items, board.sensor)
    rules = ReadingRules(snapshot.deployment, snapshot.versions, int(time.time()))
    batch = BatchResult[WindowReadings]()
    await asyncio.to_thread(batch.validate, items, rules.validate)
    await writer.run(store_readings, store, batch)

    sensors = {row.sensor for row in batch.accepted.values()}
    await writer.add([], [Contact(sensor, NO_WINDOW, None, rules.now, 0) for sensor in sensors])
    refused = {rejection["index"] for rejection in batch.rejected}
    stored = {row.key: row for index, row in batch.accepted.items() if index not in refused}
    await asyncio.to_thread(snapshot.host_decider.decide, stored.values())

    receipt = batch.receipt()
    if board and board.sensor in snapshot.deployment.sites.index:
        lacking = _windows_not_to_ask_for(content, batch, rules.current_window)
        await writer.run(store.readings.mark_lacking, board.sensor, lacking, rules.now)
        receipt["wanted"] = await ask_for_readings(store, snapshot, board, content.get("held"))
    return receipt


def _windows_not_to_ask_for(
    content: dict[str, Any], batch: BatchResult[WindowReadings], current_window: int
) -> list[int]:
    """Return the past windows that a board says it lacks, or that were refused for good."""
    lacking = content.get("lacking")
    windows = list(lacking) if isinstance(lacking, list) else []
    for rejection in batch.rejected:
        item = content["readings"][rejection["index"]]
        if not rejection["retry"] and isinstance(item, dict):
            windows.append(item.get("window"))
    return [window for window in windows if type(window) is int and 0 <= window < current_window]


async def ask_for_readings(store: Store, snapshot: Snapshot, board: Board, held: Any) -> list[int]:
    """Return the "wanted" of an answer to a board, given the "held" of its post."""
    deployment = snapshot.deployment
    runs = parse_held(held, deployment.config.window.window_at())
    if not runs or board.sensor not in deployment.sites.index:
        return []
    return await asyncio.to_thread(wanted_windows, store, deployment, board.sensor, runs)
