"""Finds the uplink in the JSON of The Things Stack or ChirpStack.

Both servers leave out whatever is empty or zero, so any field may be missing.
"""

import base64
import datetime as dt
from typing import Any, NamedTuple

from fieldbit.deployment.state.lorawan_keys import normalise_hex

_DEV_EUI_DIGITS = 16
_SPREADING_FACTORS = range(5, 13)
# The range of signals that a real radio can report. An uplink that is simulated in a network
# server's console has an RSSI of 42, which is outside it.
_SNR_LIMIT_DB = 100
_MIN_RSSI_DBM, _MAX_RSSI_DBM = -200, -1


class Uplink(NamedTuple):
    """One frame from a device. `rssi` and `snr` are those at the gateway that heard it best."""

    dev_eui: str  # empty if the message has no valid one
    name: str  # the device's name at the network server
    port: int
    payload: bytes | None  # None if it was not base 64
    time: float | None  # the Unix time at which the network server received the frame
    rssi: float | None
    snr: float | None
    spreading_factor: int | None


def from_things_stack(message: Any) -> Uplink | None:
    """Return the uplink in a message from The Things Stack, or None for any other event."""
    uplink = _lookup(message, dict, "uplink_message")
    if uplink is None:
        return None
    return _make_uplink(
        dev_eui=_lookup(message, str, "end_device_ids", "dev_eui"),
        name=_lookup(message, str, "end_device_ids", "device_id"),
        port=_lookup(uplink, int, "f_port"),
        base64_payload=uplink.get("frm_payload"),
        iso_time=_lookup(uplink, str, "received_at") or _lookup(message, str, "received_at"),
        gateways=_lookup(uplink, list, "rx_metadata"),
        spreading_factor=_lookup(uplink, int, "settings", "data_rate", "lora", "spreading_factor"),
    )


def from_chirpstack(message: Any) -> Uplink:
    """Return the uplink in an "up" event from ChirpStack v4."""
    return _make_uplink(
        dev_eui=_lookup(message, str, "deviceInfo", "devEui"),
        name=_lookup(message, str, "deviceInfo", "deviceName"),
        port=_lookup(message, int, "fPort"),
        base64_payload=message.get("data"),
        iso_time=_lookup(message, str, "time"),
        gateways=_lookup(message, list, "rxInfo"),
        spreading_factor=_lookup(message, int, "txInfo", "modulation", "lora", "spreadingFactor"),
    )


def _lookup(value: Any, expected_type: Any, *keys: str) -> Any:
    """Return `value[keys[0]][keys[1]]...`, or None if that is missing or of another type."""
    for key in keys:
        value = value.get(key) if isinstance(value, dict) else None
    # Python counts a bool as an int, but JSON's `true` must not pass for a number.
    return value if isinstance(value, expected_type) and not isinstance(value, bool) else None


def _make_uplink(
    *,
    dev_eui: str | None,
    name: str | None,
    port: int | None,
    base64_payload: Any,
    iso_time: str | None,
    gateways: list[Any] | None,
    spreading_factor: int | None,
) -> Uplink:
    """Return an Uplink from a message's raw fields, of which any may be missing or impossible."""
    snr, rssi = _best_reception(gateways or [])
    return Uplink(
        dev_eui=normalise_hex(dev_eui or "", _DEV_EUI_DIGITS) or "",
        name=name or "",
        port=port or 0,
        payload=_decode_payload(base64_payload),
        time=_parse_time(iso_time),
        rssi=rssi,
        snr=snr,
        spreading_factor=spreading_factor if spreading_factor in _SPREADING_FACTORS else None,
    )


def _decode_payload(base64_payload: Any) -> bytes | None:
    """Return the payload's bytes, or None if it is not base 64. A missing payload is empty."""
    try:
        return base64.b64decode(base64_payload or "", validate=True)
    except (ValueError, TypeError):
        return None


def _parse_time(iso_time: str | None) -> float | None:
    """Return an ISO 8601 time as Unix seconds, or None if it is missing or invalid."""
    try:
        return dt.datetime.fromisoformat(iso_time or "").timestamp()
    except (ValueError, OverflowError, OSError):
        return None


def _best_reception(gateways: list[Any]) -> tuple[float | None, float | None]:
    """Return the (SNR, RSSI) at the gateway with the best SNR.

    `gateways` has a JSON object for each gateway that heard the frame. Return (None, None) if no
    gateway reports plausible values.
    """
    number = int | float
    receptions = []
    for gateway in gateways:
        snr = _lookup(gateway, number, "snr") or 0  # the servers leave out a value of 0
        rssi = _lookup(gateway, number, "rssi") or _lookup(gateway, number, "channel_rssi") or 0
        if abs(snr) < _SNR_LIMIT_DB and _MIN_RSSI_DBM <= rssi <= _MAX_RSSI_DBM:
            receptions.append((snr, rssi))
    return max(receptions, default=(None, None))
