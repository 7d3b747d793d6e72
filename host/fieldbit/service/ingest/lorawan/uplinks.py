"""Stores an uplink's bits, and what it says about its board.

An uplink is a frame as the network server passes it on. A frame is accepted or refused as a whole.
The exception is a conflict with a stored bit, after which the frame's other bits are still stored.

All else that a frame says is stored as "records" (UplinkRecord). A record has a kind, such as
"health" or "refusal", and its content is some fields of the board's health. It also has a `rank`,
which is a time or a window. For each sensor and kind, the store keeps only the record with the
highest rank.
"""

import time
from dataclasses import dataclass, field
from itertools import takewhile
from typing import Any

from fieldbit.intake.batch import Refused
from fieldbit.service import schemas
from fieldbit.service.board_health import LORAWAN, Health
from fieldbit.service.counters import count_decisions, count_frame
from fieldbit.service.ingest.decisions import DecisionBatch, store_and_count
from fieldbit.service.ingest.group_commit import Writer
from fieldbit.service.ingest.lorawan.frames import (
    DecisionFrame,
    decode_decision_frame,
    decode_health_frame,
)
from fieldbit.service.ingest.lorawan.webhooks import Uplink
from fieldbit.service.ingest.rules import Rules
from fieldbit.service.reload.deployment import DeploymentReloader, Snapshot
from fieldbit.store.decisions import Contact, Store
from fieldbit.store.schema import NO_WINDOW
from fieldbit.store.uplinks import UNKNOWN_DEVICES, UplinkRecord
from fieldbit_edge.firmware.lorawan_frames import DECISIONS_PORT, HEALTH_PORT

# The kind of uplink record that a frame from a board with no detector leaves. Its rank is the
# frame's newest window, and its content has the Unix time at which it came, as "received".
RECORDED_KIND = "recorded"
# A contact's health says only which link the board uses. The rest is in its uplink records.
_CONTACT_HEALTH_JSON = Health(link=LORAWAN).model_dump_json(exclude_defaults=True)
_MAX_QUOTED_NAME_LENGTH = 60


@dataclass
class DecodedUplink:
    """All that is to be stored for one uplink, and why it was refused, if it was."""

    sensor: str  # or UNKNOWN_DEVICES
    received_ms: int  # the Unix time at which the network server received the frame
    batch: DecisionBatch = field(default_factory=DecisionBatch)
    records: list[UplinkRecord] = field(default_factory=list)
    refusal: Refused | None = None

    def add_record(self, kind: str, content: dict[str, Any], rank: int | None = None) -> None:
        """Add a record to be stored.

        By default its rank is the frame's time, so that an older frame cannot overwrite a newer
        one.
        """
        if rank is None:
            rank = self.received_ms
        self.records.append(UplinkRecord(self.sensor, kind, rank, content))

    def refuse(self, refusal: Refused) -> None:
        """Mark the frame as refused, and record the reason for the sensor's health."""
        self.refusal = refusal
        self.add_record(kind="refusal", content={"frame_refusal": refusal.reason})


async def ingest_uplink(
    writer: Writer, store: Store, reloader: DeploymentReloader, uplink: Uplink | None
) -> schemas.FrameReceipt:
    """Decode and store an uplink, and return the receipt.

    `uplink` is None if the network server posted another kind of event, such as a join. Such an
    event is ignored, and so is an uplink on a port that Fieldbit does not use.
    """
    if uplink is None or uplink.port not in (DECISIONS_PORT, HEALTH_PORT):
        count_frame("ignored")
        return schemas.FrameReceipt(ignored=True)

    decoded = decode_uplink(uplink, await reloader.current(), time.time())
    batch = decoded.batch
    if decoded.refusal is None:
        await store_and_count(writer, batch)
    # `store_and_count` rejects a decision if the store has the opposite bit. The decision also
    # stays in `batch.accepted`, under the same index.
    if batch.rejected:
        first_conflict_index = batch.rejected[0]["index"]
        window = batch.accepted[first_conflict_index].window
        reason = f"another bit is stored for window {window}, and the first stands"
        decoded.refuse(Refused("conflict", reason))
    await writer.run(store.uplinks.put, decoded.records)

    # These two counters are for /metrics.
    count_decisions({name: batch.counts[name] for name in ("stored", "duplicate", "conflict")})
    count_frame(decoded.refusal.code if decoded.refusal else "taken")
    return _receipt(decoded)


def _receipt(decoded: DecodedUplink) -> schemas.FrameReceipt:
    """Return the answer to the network server, for an uplink that has been stored or refused."""
    counts = decoded.batch.counts
    rejected = []
    if refusal := decoded.refusal:
        # The whole frame counts as one posted item, whose index is 0.
        rejected.append(
            schemas.Rejection(index=0, code=refusal.code, reason=refusal.reason, retry=False)
        )
    return schemas.FrameReceipt(
        stored=counts["stored"], duplicate=counts["duplicate"], rejected=rejected
    )


def decode_uplink(uplink: Uplink, snapshot: Snapshot, now: float) -> DecodedUplink:
    """Find the uplink's sensor, decode and validate its frame, and return what is to be stored."""
    # Use the network server's time if it gave one, but never a time in the future.
    received = min(max(uplink.time or now, 0), now)
    sensor = snapshot.deployment.sites.sensor_of_device(uplink.dev_eui, uplink.name)
    decoded = DecodedUplink(sensor or UNKNOWN_DEVICES, received_ms=round(1000 * received))
    if sensor is None:
        name = uplink.name[:_MAX_QUOTED_NAME_LENGTH]
        reason = f"no sensor has the DevEUI {uplink.dev_eui or '(none)'} or the id {name!a}"
        decoded.refuse(Refused("unknown_sensor", reason))
        return decoded

    dropped = 0  # how many decisions the board has had to drop; only a health frame says
    try:
        if uplink.port == DECISIONS_PORT:
            _add_windows(decoded, uplink.payload, snapshot, int(now))
        else:  # the health port
            health, dropped = decode_health_frame(uplink.payload)
            decoded.add_record(kind="health", content=health)
    except Refused as refusal:
        decoded.refuse(refusal)
        return decoded

    # Record that the board was heard from. The contact's window and tables id are left empty,
    # because the store fills them in from the board's newest decision.
    contact = Contact(
        sensor, NO_WINDOW, tables=None, seen=int(now), dropped=dropped, health=_CONTACT_HEALTH_JSON
    )
    decoded.batch.contacts.append(contact)
    if uplink.rssi is not None and uplink.snr is not None:
        margin = _link_margin_db(uplink.snr, uplink.spreading_factor)
        radio_strength = {"rssi": round(uplink.rssi), "snr": uplink.snr, "margin": margin}
        decoded.add_record(kind="signal", content=radio_strength)
    return decoded


def _add_windows(
    decoded: DecodedUplink, payload: bytes | None, snapshot: Snapshot, now: int
) -> None:
    """Add all that a decision frame says to `decoded`, or raise Refused and add nothing."""
    rules = Rules(snapshot, now)
    frame = decode_decision_frame(payload, rules.current_window)
    sampling = snapshot.recording_sampling(frame.tables_id)
    if sampling is None:
        _add_decisions(decoded, frame, rules)
    elif sampling.schedule != snapshot.deployment.config.window.key:
        raise Refused("other_schedule", "those tables count windows by another schedule")
    else:
        _add_recorded_windows(decoded, frame, rules)
    decoded.add_record(kind="taken", content={})  # marks the time of the last accepted frame


def _add_recorded_windows(decoded: DecodedUplink, frame: DecisionFrame, rules: Rules) -> None:
    """Add the records for a frame from a board that has no detector, or raise Refused.

    Such a board sends the code of an abstention for each window that it has recorded.
    """
    if any(bit is not None for bit in frame.bits.values()):
        raise Refused("bad_bit", "those tables only record, so they cannot have made a bit")
    if frame.bits:
        newest_window = max(frame.bits)
        rules.check_begun(newest_window)
        decoded.add_record(kind="windows", content={"tables": frame.tables_id}, rank=newest_window)
        decoded.add_record(RECORDED_KIND, content={"received": rules.now}, rank=newest_window)


def _add_decisions(decoded: DecodedUplink, frame: DecisionFrame, rules: Rules) -> None:
    """Add the bits and records of a frame from a board that has a detector.

    If any bit is invalid, raise Refused and add nothing.
    """
    # The newest window comes first, and a bit of None is an abstention.
    tables_id, bit_by_window = frame
    decisions = []
    for window, bit in bit_by_window.items():
        # An abstention is not stored. But it is validated as if it were a 0, to check its window
        # and tables id.
        item = {"sensor": decoded.sensor, "window": window, "bit": bit or 0, "tables": tables_id}
        decision = rules.validate_decision(item)
        if bit is not None:
            decisions.append(decision)
    decoded.batch.accepted = dict(enumerate(decisions))

    if bit_by_window:
        newest_first = list(bit_by_window.values())
        latest_abstentions = list(takewhile(lambda bit: bit is None, newest_first))
        health = {
            "tables": tables_id,
            "abstaining": len(latest_abstentions),  # in a row, up to the newest window
            "abstentions": newest_first.count(None),
        }
        # Rank by window and not by time, so that an old frame that is resent overwrites nothing.
        newest_window = max(bit_by_window)
        decoded.add_record(kind="windows", content=health, rank=newest_window)


def _link_margin_db(snr: float, spreading_factor: int | None) -> float | None:
    """Return how many dB the SNR is above the lowest SNR that LoRa can demodulate.

    For the spreading factor SF, the lowest SNR is 10 − 2.5 × SF dB, such as −7.5 dB at SF7. Return
    None if the spreading factor is not known.
    """
    if not spreading_factor:
        return None
    return round(snr - 10 + 2.5 * spreading_factor, 1)
