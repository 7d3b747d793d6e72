"""Judges a posted body: what is to be stored, and what is refused and why."""

import re
from collections import Counter
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np
from fastapi import HTTPException
from pydantic_core import from_json

from fieldbit.service.auth import Board
from fieldbit.service.board_health import Health
from fieldbit.service.reload.deployment import Snapshot
from fieldbit.service.settings import MAX_BATCH, MAX_NESTING
from fieldbit.store.decisions import Contact, Decision
from fieldbit_codegen.output.registry import find_record

Item = TypeVar("Item")
# The causes that may pass, so that the decision is worth sending again.
RETRY = {"future_window", "unknown_sensor", "unknown_tables"}
_STRING = re.compile(rb'"[^"\\]*+(?:\\.[^"\\]*+)*+"?', re.DOTALL)
_DEPTH = np.zeros(256, np.int8)
_DEPTH[list(b"[{")], _DEPTH[list(b"]}")] = 1, -1


class Refused(Exception):
    def __init__(self, code: str, reason: str) -> None:
        self.code, self.reason = code, reason


class Verdict(Generic[Item]):
    """What becomes of each item in one post. Indices are positions in the posted list."""

    def __init__(self, items: list[Any], accept: Callable[[Any], Item]) -> None:
        """`accept` gives what to store, or else raises Refused."""
        self.accepted: dict[int, Item] = {}
        self.contacts: list[Contact] = []
        self.health: Health | None = None
        self.replace = False
        self.counts: Counter[str] = Counter()  # by "stored", "duplicate" or a refusal's code
        self._rejected: list[dict[str, Any]] = []
        for index, item in enumerate(items):
            try:
                self.accepted[index] = accept(item)
            except Refused as refusal:
                self.refuse(index, refusal.code, refusal.reason)

    def refuse(self, index: int, code: str, reason: str) -> None:
        self.counts[code] += 1
        self._rejected.append(
            {"index": index, "code": code, "reason": reason, "retry": code in RETRY}
        )

    def receipt(self) -> dict[str, Any]:
        return {
            "stored": self.counts["stored"],
            "duplicate": self.counts["duplicate"],
            "rejected": sorted(self._rejected, key=lambda refusal: refusal["index"]),
        }


def judge(body: bytes, snapshot: Snapshot, board: Board | None, now: int) -> Verdict[Decision]:
    """`board` signed the body, or is None for the operator."""
    content = parse_body(body, "decisions")
    items, dropped = content["decisions"], content.get("dropped", 0)
    if type(dropped) is not int or not 0 <= dropped < 2**53:
        raise HTTPException(422, "`dropped` must be a count.")
    if board and any(isinstance(i, dict) and i.get("sensor") != board.sensor for i in items):
        raise HTTPException(403, "A board may post only for its own sensor.")
    verdict = Verdict(items, Rules(snapshot, now).decision)
    verdict.replace = content.get("replace") is True
    if board and verdict.replace:
        raise HTTPException(403, "Only the token may replace decisions.")
    if board and board.sensor in snapshot.deployment.sites.index:
        verdict.health = Health.of(content.get("health"))
        report = verdict.health.model_dump_json(exclude_defaults=True)
        verdict.contacts.append(Contact(board.sensor, -1, None, now, dropped, report))
    return verdict


def settle(verdict: Verdict[Decision], standing: list[int | None]) -> None:
    """Take in what `Store.add` made of the accepted decisions."""
    for (index, decision), bit in zip(verdict.accepted.items(), standing, strict=True):
        if bit is None:
            verdict.counts["stored"] += 1
        elif bit == decision.bit:
            verdict.counts["duplicate"] += 1
        else:
            reason = "another bit is stored for this sensor and window, and the first stands"
            verdict.refuse(index, "conflict", reason)


def _check_nesting(body: bytes) -> None:
    if body.count(b"[") + body.count(b"{") > MAX_NESTING:
        structure = np.frombuffer(_STRING.sub(b"", body), np.uint8)
        if _DEPTH[structure].cumsum(dtype=np.int32).max(initial=0) > MAX_NESTING:
            raise HTTPException(422, f"The JSON is nested more than {MAX_NESTING} deep.")


def parse_json(body: bytes) -> Any:
    _check_nesting(body)
    try:
        return from_json(body.removeprefix(b"\xef\xbb\xbf"), allow_inf_nan=False)
    except ValueError as error:
        raise HTTPException(400, f"The body is not JSON: {error}.") from None


def parse_body(body: bytes, key: str) -> dict[str, Any]:
    """A JSON object with a list under `key`, whose items are still unchecked."""
    content = parse_json(body)
    if not isinstance(content, dict) or not isinstance(content.get(key), list):
        raise HTTPException(422, f'The body must be like {{"{key}": [...]}}.')
    if len(content[key]) > MAX_BATCH:
        raise HTTPException(413, f"A batch may hold {MAX_BATCH} {key}; split it.")
    return content


def check_window_number(window: Any) -> int:
    if type(window) is not int or window < 0:
        raise Refused("bad_window", "the window must be a whole number, 0 or more")
    return window


def _check_shape(item: Any) -> None:
    if not isinstance(item, dict) or type(item.get("sensor")) is not str:
        raise Refused("malformed", "a decision needs a sensor's id, as text")
    window, bit, tables = item.get("window"), item.get("bit"), item.get("tables")
    if type(bit) is not int or bit not in (0, 1):
        raise Refused("bad_bit", "the bit must be 0 or 1")
    check_window_number(window)
    if tables is not None and type(tables) is not str:
        raise Refused("malformed", "the tables id must be text")


class Rules:
    """What the deployment accepts at one moment, worked out once for a whole batch."""

    def __init__(self, snapshot: Snapshot, now: int) -> None:
        schedule = snapshot.deployment.config.window
        self._snapshot, self._sites, self._now = snapshot, snapshot.deployment.sites, now
        self._schedule_key, self._newest = schedule.key, schedule.window_at(now)

    def decision(self, item: Any) -> Decision:
        """Or else raises Refused."""
        _check_shape(item)
        sensor, window = item["sensor"], item["window"]
        x, y = self.site_of(sensor)
        tables, threshold = self._tables(item.get("tables"), sensor)
        self.check_begun(window)
        model = self._snapshot.model
        return Decision(window, sensor, item["bit"], tables, x, y, model, self._now, threshold)

    def site_of(self, sensor: Any) -> list[float]:
        if type(sensor) is not str:
            raise Refused("malformed", "a sensor's id must be text")
        position = self._sites.index.get(sensor)
        if position is None:
            raise Refused("unknown_sensor", "the sensor is not in sensors.csv")
        return self._sites.xy[position].tolist()

    def check_begun(self, window: int) -> None:
        if window > self._newest:
            reason = f"the window has not begun; it is now window {self._newest}"
            raise Refused("future_window", reason)

    def _tables(self, given: str | None, sensor: str) -> tuple[str, float | None]:
        """Their id, and the threshold that they were built for."""
        snapshot = self._snapshot
        if given is None and sensor not in snapshot.only_tables:
            raise Refused("unknown_tables", "the profile has no tables yet; run `fieldbit build`")
        tables = snapshot.only_tables[sensor] if given is None else given
        if tables is None:
            raise Refused(
                "tables_required",
                "the profile has had several tables; give the id of those that made the bit",
            )
        record = find_record(snapshot.tables, tables)
        if record is None:
            raise Refused("unknown_tables", "no build of this deployment has that tables id")
        if record.schedule != self._schedule_key:
            raise Refused("other_schedule", "those tables count windows by another schedule")
        return tables, snapshot.built_for[record.tables]
