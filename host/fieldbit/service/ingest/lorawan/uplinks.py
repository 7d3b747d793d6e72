"""An uplink's bits, and what it says of its board. A frame is taken or refused whole."""

from dataclasses import dataclass, field
from itertools import takewhile
from typing import Any

from fieldbit.service.board_health import LORAWAN, Health
from fieldbit.service.ingest.decisions import Refused, Rules
from fieldbit.service.ingest.lorawan.frames import read_health, read_windows
from fieldbit.service.ingest.lorawan.webhooks import Uplink
from fieldbit.service.reload.deployment import Snapshot
from fieldbit.store.decisions import Contact, Decision
from fieldbit.store.uplinks import UNKNOWN_DEVICES, UplinkRecord
from fieldbit_edge.firmware.lorawan_frames import DECISIONS_PORT

_ON_LORAWAN = Health(link=LORAWAN).model_dump_json(exclude_defaults=True)


@dataclass
class Outcome:
    sensor: str
    rank: int  # the ms at which the network had it, so that an older message overwrites nothing
    decisions: list[Decision] = field(default_factory=list)
    contacts: list[Contact] = field(default_factory=list)
    notes: list[UplinkRecord] = field(default_factory=list)
    refusal: Refused | None = None

    def note(self, kind: str, content: dict[str, Any], rank: int | None = None) -> None:
        self.notes.append(
            UplinkRecord(self.sensor, kind, self.rank if rank is None else rank, content)
        )

    def refuse(self, refusal: Refused) -> None:
        self.refusal = refusal
        self.note("refusal", {"frame_refusal": refusal.reason})


def judge(uplink: Uplink, snapshot: Snapshot, now: float) -> Outcome:
    sensor = snapshot.deployment.sites.of_device(uplink.dev_eui, uplink.name)
    outcome = Outcome(sensor or UNKNOWN_DEVICES, round(1000 * min(max(uplink.time or now, 0), now)))
    if sensor is None:
        reason = (
            f"no sensor has the DevEUI {uplink.dev_eui or '(none)'} or the id {uplink.name[:60]!a}"
        )
        outcome.refuse(Refused("unknown_sensor", reason))
        return outcome
    try:
        dropped = 0
        if uplink.port == DECISIONS_PORT:
            _take_windows(outcome, uplink, snapshot, int(now))
        else:
            report, dropped = read_health(uplink.payload)
            outcome.note("health", report)
    except Refused as refusal:
        outcome.refuse(refusal)
        return outcome
    outcome.contacts.append(Contact(sensor, -1, None, int(now), dropped, _ON_LORAWAN))
    if uplink.rssi is not None and uplink.snr is not None:
        # The least that LoRa can demodulate is −7.5 dB at SF7, and 2.5 dB less at each step up.
        factor = uplink.spreading_factor
        margin = round(uplink.snr - 10 + 2.5 * factor, 1) if factor else None
        outcome.note("signal", {"rssi": round(uplink.rssi), "snr": uplink.snr, "margin": margin})
    return outcome


def _take_windows(outcome: Outcome, uplink: Uplink, snapshot: Snapshot, now: int) -> None:
    rules, current = Rules(snapshot, now), snapshot.deployment.config.window.window_at(now)
    tables, bits = read_windows(uplink.payload, current)
    # An abstention is held to the same rules as a bit.
    items = [
        {"sensor": outcome.sensor, "window": window, "bit": bit or 0, "tables": tables}
        for window, bit in bits.items()
    ]
    checked = list(map(rules.decision, items))
    outcome.decisions = [one for one in checked if bits[one.window] is not None]
    outcome.note("taken", {})
    if bits:
        own = list(bits.values())
        run = len(list(takewhile(lambda bit: bit is None, own)))
        told = {"tables": tables, "abstaining": run, "abstentions": own.count(None)}
        outcome.note("windows", told, max(bits))
