"""A stand-in for a LoRaWAN network server: it posts what virtual gateways heard, as webhooks."""

import base64
import datetime as dt
from collections.abc import Sequence
from typing import Any

import numpy as np

from fieldbit.client.operator import OperatorClient
from fieldbit_codegen.config.schedule import DAY_SECONDS

_RSSI_DBM = -104
_SNR_DB = 3.5


def _format_time(unix_ms: int) -> str:
    """Return a time as The Things Stack writes it, with nanoseconds."""
    return dt.datetime.fromtimestamp(unix_ms / 1000, dt.UTC).strftime("%Y-%m-%dT%H:%M:%S.%f000Z")


def _things_stack_message(
    device_id: str, unix_ms: int, port: int, payload: bytes, spreading_factor: int
) -> dict[str, Any]:
    """Return the message that The Things Stack would post to its webhook for one frame.

    That server leaves out fields that are empty or zero, and so does this function.
    """
    gateway = {"gateway_ids": {"gateway_id": "virtual"}, "rssi": _RSSI_DBM, "snr": _SNR_DB}
    data_rate = {"lora": {"bandwidth": 125000, "spreading_factor": spreading_factor}}
    uplink = {
        "f_port": port,
        "frm_payload": base64.b64encode(payload).decode(),
        "rx_metadata": [gateway],
        "settings": {"data_rate": data_rate},
        "received_at": _format_time(unix_ms),
    }
    return {
        "end_device_ids": {"device_id": device_id},
        "received_at": _format_time(unix_ms),
        "uplink_message": {key: value for key, value in uplink.items() if value},
    }


def forward_uplinks(client: OperatorClient, sensor: str, uplinks: Sequence[Any]) -> str | None:
    """Post a sensor's uplinks to the service. Return the reason for the last refusal, if any.

    Each uplink is (Unix ms, LoRaWAN port, payload in hexadecimal, spreading factor).
    """
    refusal = None
    for unix_ms, port, payload_hex, spreading_factor in uplinks:
        payload = bytes.fromhex(payload_hex)
        message = _things_stack_message(sensor, unix_ms, port, payload, spreading_factor)
        receipt = client.request("POST", "/v1/lorawan/things-stack", json=message).json()
        if receipt["rejected"]:
            refusal = receipt["rejected"][0]["reason"]
    return refusal


def busiest_day(times: Sequence[int], amounts: Sequence[float]) -> float:
    """Return the largest sum of the amounts within any 24 hours.

    `times` has the time of each amount, in ms and in ascending order.
    """
    totals = np.r_[0, np.cumsum(amounts)]  # totals[i] is the sum of the amounts before index i
    # For the day that starts at each time, the index of the first time that is no longer in it.
    day_ends = np.searchsorted(times, np.add(times, 1000 * DAY_SECONDS))
    day_sums = totals[day_ends] - totals[:-1]
    return float(day_sums.max(initial=0))
