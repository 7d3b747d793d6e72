"""A stand-in for a LoRaWAN network server: it posts what virtual gateways heard, as webhooks."""

import base64
import datetime as dt
from collections.abc import Sequence
from typing import Any

import numpy as np

from fieldbit.client.operator import Client
from fieldbit_codegen.config.schedule import DAY

_RSSI, _SNR = -104, 3.5


def _time(ms: int) -> str:
    return dt.datetime.fromtimestamp(ms / 1000, dt.UTC).strftime("%Y-%m-%dT%H:%M:%S.%f000Z")


def things_stack(name: str, ms: int, port: int, payload: bytes, factor: int) -> dict[str, Any]:
    uplink = {
        "f_port": port,
        "frm_payload": base64.b64encode(payload).decode(),
        "rx_metadata": [{"gateway_ids": {"gateway_id": "virtual"}, "rssi": _RSSI, "snr": _SNR}],
        "settings": {"data_rate": {"lora": {"bandwidth": 125000, "spreading_factor": factor}}},
        "received_at": _time(ms),
    }
    filled = {key: value for key, value in uplink.items() if value}
    return {
        "end_device_ids": {"device_id": name},
        "received_at": _time(ms),
        "uplink_message": filled,
    }


def forward(client: Client, sensor: str, uplinks: Sequence[Any]) -> str | None:
    """Returns why the service refused a frame, if it did."""
    refusal = None
    for ms, port, payload, factor in uplinks:
        message = things_stack(sensor, ms, port, bytes.fromhex(payload), factor)
        receipt = client.request("POST", "/v1/lorawan/things-stack", json=message).json()
        refusal = next((one["reason"] for one in receipt["rejected"]), refusal)
    return refusal


def busiest_day(times: Sequence[int], amounts: Sequence[float]) -> float:
    """The most in any 24 hours. `times` are in ms, and in order."""
    totals = np.r_[0, np.cumsum(amounts)]
    ends = np.searchsorted(times, np.add(times, 1000 * DAY))
    return float((totals[ends] - totals[:-1]).max(initial=0))
