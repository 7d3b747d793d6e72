"""`fieldbit collect`: copy the readings in a plugged-in board's ring into the store."""

import base64
import hashlib
import json
import math
import re
import tempfile
import time
from array import array
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fieldbit.deployment.folder import Deployment
from fieldbit.deployment.sites.table import SENSORS_FILE
from fieldbit.deployment.state import credentials, lorawan_keys
from fieldbit.flashing.board_scripts import script
from fieldbit.flashing.install import is_physical
from fieldbit.flashing.link_setup import LoRaWanSetup, WifiSetup
from fieldbit.flashing.transport import NoBoardError, Remote, find_port
from fieldbit.intake.batch import BatchResult
from fieldbit.intake.host_decisions import HostDecider
from fieldbit.intake.readings import ReadingRules, store_readings
from fieldbit.intake.store import open_for_intake
from fieldbit.store.decisions import Store
from fieldbit.store.readings import WindowReadings
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.output.registry import find_record, read_registry
from fieldbit_codegen.output.samplings import read_samplings
from fieldbit_edge.firmware.files import Files
from fieldbit_edge.firmware.ring import OTHER_BYTES, Ring

_READ_SECONDS = 600
_RING_FILE = re.compile(r"ring\.v(\d+)[.\d]+")  # the group is the version of the ring's format
_RING_FORMAT = "1"
# A board prints its readings with 32-bit arithmetic, so its last digit may differ from the host's.
_PRINTING_ERROR = 1e-5


@dataclass(frozen=True)
class Identity:
    """What a board's settings say of it."""

    sensor: str
    link: str  # "wifi" or "lorawan"
    key_digest: str  # the SHA-256 of its key, or on LoRaWAN of its AppKey, in hexadecimal
    schedule: list[int] | None  # a Schedule.key, which the oldest settings lack
    keeps_readings: bool  # whether its firmware has a ring
    state_folder: str


@dataclass(frozen=True)
class Collected:
    """What became of a board's windows. Each list holds their numbers, in ascending order."""

    sensor: str
    new: list[int]
    repeated: list[int]  # which the store had already
    refused: dict[str, list[int]]  # by the reason
    has_damage: bool  # whether any record was damaged, and so was skipped
    new_bits: int  # which the host decided from the readings


def collect(
    deployment: Deployment, port: str | None, db: str | None, say: Callable[[str], None]
) -> Collected:
    """Store a plugged-in board's readings, and decide the windows among them that have no bit.

    `port` and `db` are the options' values. Raise UserError unless the board is this deployment's.
    """
    # The store is opened first, so that a fault in it does not stop the board for nothing.
    with open_for_intake(deployment, db) as store:
        remote = Remote(port or find_port(say), say)
        board, files = _read_board(deployment, remote, say)
        sensor = board.sensor
        items, has_damage = _decode_ring(sensor, files, deployment.config.window.key)
        if items and _key_of(deployment.folder, board) is None:
            _check_tables(deployment.folder, {item["tables"] for item in items})

        rules = ReadingRules(deployment, store.model_versions(), int(time.time()))
        batch = BatchResult[WindowReadings]()
        batch.validate(items, rules.validate)
        stored_before = _match_stored(store, sensor, batch)
        store_readings(store, batch)

        reason_by_index = {refusal["index"]: refusal["reason"] for refusal in batch.rejected}
        refused: dict[str, list[int]] = {}
        for index, reason in sorted(reason_by_index.items()):
            refused.setdefault(reason, []).append(items[index]["window"])
        rows = [row for index, row in batch.accepted.items() if index not in reason_by_index]
        return Collected(
            sensor,
            new=[row.window for row in rows if row.window not in stored_before],
            repeated=[row.window for row in rows if row.window in stored_before],
            refused=refused,
            has_damage=has_damage,
            new_bits=HostDecider(store, deployment).decide(rows),
        )


def _read_board(
    deployment: Deployment, remote: Remote, say: Callable[[str], None]
) -> tuple[Identity, dict[str, bytes]]:
    """Return who the board is, and its ring's files by name. Start it again, whatever happens."""
    may_reset = True
    identity = None
    try:
        answer = remote.run(script("readings", "identify"))
        may_reset = is_physical(answer["platform"])
        identity = Identity(**answer["firmware"]) if answer["firmware"] else None
        if identity is None:
            raise UserError(
                "This board has no Fieldbit firmware that it can load. If it once had, flash it as "
                "the same sensor, which keeps its readings, and then collect them."
            )
        _check_identity(deployment, identity)
        program = script("readings", "ring_pieces", state_folder=identity.state_folder)
        files: dict[str, bytes] = {}
        for name, piece in remote.stream(program, _READ_SECONDS, doing="send its readings"):
            files[name] = files.get(name, b"") + base64.b64decode(piece)
        return identity, files
    except NoBoardError:
        may_reset = False
        if identity:
            say("The board was lost while it was stopped. To start it, switch it off and on.")
        raise
    finally:
        if may_reset:
            remote.reset()
            if identity:
                link = LoRaWanSetup if identity.link == "lorawan" else WifiSetup
                say(f"The board was stopped, and has been started again. {link.time_source}")


def _check_identity(deployment: Deployment, board: Identity) -> None:
    """Raise UserError unless the board is this deployment's, and keeps readings."""
    folder, schedule = deployment.folder, deployment.config.window
    if board.sensor not in deployment.sites.index:
        raise UserError(
            f"The board is sensor {board.sensor!r}, which {folder / SENSORS_FILE} does not have. "
            "Name the folder that it was flashed from."
        )
    key = _key_of(folder, board)
    if key is not None and hashlib.sha256(key).hexdigest() != board.key_digest:
        raise UserError(
            f"The board is a sensor {board.sensor!r}, but its key is not the one in {folder}: it "
            "is another deployment's, or --new-key has replaced it. Name the folder that it was "
            "flashed from. If that is this one, flash it again, which keeps its readings."
        )
    if not board.keeps_readings:
        raise UserError(
            f"The board of sensor {board.sensor} has firmware from an earlier release, which keeps "
            "no readings. Flash it again, and it will keep them from then on."
        )
    if tuple(board.schedule or ()) != schedule.key:
        raise UserError(
            f"The board counts windows by another schedule than [window] in {folder}. Name the "
            "folder that it was flashed from, or put that [window] back."
        )


def _key_of(folder: Path, board: Identity) -> bytes | None:
    """Return the key that `flash` would give this board, or None if that cannot be known.

    The service needs no LoRaWAN keys, so its copy of the folder may have none. The schedule and the
    tables ids are then all that tell whose board it is.
    """
    if board.link != "lorawan":
        has_keys = credentials.keys_path(folder).exists()
        return credentials.read_existing_keys(folder).key(board.sensor) if has_keys else b""
    if not lorawan_keys.devices_path(folder).exists():
        return None
    # With no overrides, this gives the modem's stored keys.
    return lorawan_keys.update_device(folder, board.sensor, overrides={}).app_key.encode()


def _check_tables(folder: Path, tables_ids: set[str]) -> None:
    """Raise UserError unless some of these tables were built in this folder, or flashed from it."""
    samplings, records = read_samplings(folder), read_registry(folder)
    if not any(tables in samplings or find_record(records, tables) for tables in tables_ids):
        raise UserError(
            f"The board's readings were taken with tables that {folder} has never had, so they are "
            "another deployment's. Name the folder that it was flashed from."
        )


def _decode_ring(
    sensor: str, files: dict[str, bytes], schedule: Sequence[int]
) -> tuple[list[dict[str, Any]], bool]:
    """Return the ring's windows as a board would post them, and whether any record is damaged."""
    with tempfile.TemporaryDirectory() as scratch:
        for name, content in files.items():
            if match := _RING_FILE.fullmatch(name):
                if match[1] != _RING_FORMAT:
                    raise UserError("The board's readings are from a later Fieldbit; upgrade.")
                Path(scratch, name).write_bytes(content)
        ring = Ring(Files(scratch), schedule)
        rows = [(*record[:2], b"".join(ring.readings(record))) for record in ring.records()]
        # The last number in a file's name is the tag of its schedule.
        ring_bytes = sum(path.stat().st_size for path in Path(scratch).glob(f"*.{ring.tag}"))
    sound_bytes = sum(len(packed) + OTHER_BYTES for _, _, packed in rows)

    # The rows come with the last written first. As in a post, that one stands for its window.
    row_by_window = {row[0]: row for row in reversed(rows)}
    items = [
        {
            "sensor": sensor,
            "window": window,
            "tables": tables_id.hex(),
            "values": [_as_posted(reading) for reading in array("f", packed)],
        }
        for window, tables_id, packed in sorted(row_by_window.values())
    ]
    return items, sound_bytes < ring_bytes


def _as_posted(reading: float) -> float | None:
    """Return a reading as the service gets it from a board: JSON with seven digits, or null."""
    return json.loads(f"{reading:.7g}") if math.isfinite(reading) else None


def _match_stored(store: Store, sensor: str, batch: BatchResult[WindowReadings]) -> set[int]:
    """Return the batch's windows that have stored readings already.

    Where those differ from the batch's only by how they were printed, they replace them in the
    batch. The window then counts as a repeat, and not as a conflict.
    """
    index_by_window = {row.window: index for index, row in batch.accepted.items()}
    stored_windows = set()
    for stored in store.readings.history(sensor=sensor, first=min(index_by_window, default=0)):
        index = index_by_window.get(stored.window)
        if index is None:
            continue
        stored_windows.add(stored.window)
        values = batch.accepted[index].values
        if len(values) == len(stored.values) and np.allclose(
            values, stored.values, rtol=_PRINTING_ERROR, atol=0, equal_nan=True
        ):
            batch.accepted[index] = stored
    return stored_windows
