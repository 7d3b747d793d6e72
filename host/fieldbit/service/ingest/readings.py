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
from fieldbit_codegen.config.schedule import DAY_SECONDS, Schedule

_RETRY_SECONDS = 7 * DAY_SECONDS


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
    in_store = {row.key: row for index, row in batch.accepted.items() if index not in refused}
    await asyncio.to_thread(snapshot.host_decider.decide, in_store.values())

    receipt = batch.receipt()
    if board and board.sensor in snapshot.deployment.sites.index:
        schedule = snapshot.deployment.config.window
        given_up = _windows_not_to_ask_for(content, batch, schedule, rules.now)
        await writer.run(store.readings.mark_lacking, board.sensor, given_up, rules.now)
        receipt["wanted"] = await ask_for_readings(store, snapshot, board, content.get("held"))
    return receipt


def _windows_not_to_ask_for(
    content: dict[str, Any], batch: BatchResult[WindowReadings], schedule: Schedule, now: int
) -> list[int]:
    """Return the windows that a board says it lacks, and those that are to be given up.

    A window is given up if it was refused for good. If the refusal's cause may pass, it is given up
    once it is a week old. The window in progress is never returned, since it may yet be recorded.
    """

    def past_windows(windows: list[Any], moment: int) -> list[int]:
        current = schedule.window_at(moment)
        return [window for window in windows if type(window) is int and 0 <= window < current]

    lacking = content.get("lacking")
    windows = past_windows(lacking, now) if isinstance(lacking, list) else []
    for rejection in batch.rejected:
        item = content["readings"][rejection["index"]]
        if isinstance(item, dict):
            patience = _RETRY_SECONDS if rejection["retry"] else 0
            windows += past_windows([item.get("window")], now - patience)
    return windows


async def ask_for_readings(store: Store, snapshot: Snapshot, board: Board, held: Any) -> list[int]:
    """Return the "wanted" of an answer to a board, given the "held" of its post."""
    deployment = snapshot.deployment
    runs = parse_held(held, deployment.config.window.window_at())
    if not runs or board.sensor not in deployment.sites.index:
        return []
    return await asyncio.to_thread(wanted_windows, store, deployment, board.sensor, runs)
