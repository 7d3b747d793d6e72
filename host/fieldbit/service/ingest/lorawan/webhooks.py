"""The uplink in a network server's JSON. Both servers leave out whatever is empty or zero."""

import base64
import datetime as dt
from typing import Any, NamedTuple

from fieldbit.deployment.state.lorawan_keys import hexadecimal


class Uplink(NamedTuple):
    """`payload` is None if it is not base 64. The signal is that at the gateway that heard best."""

    dev_eui: str
    name: str
    port: int
    payload: bytes | None
    time: float | None  # Unix seconds, when the network had it
    rssi: float | None
    snr: float | None
    spreading_factor: int | None


def _at(message: Any, kind: Any, *keys: str) -> Any:
    """What is under those keys, or None unless it is of that kind."""
    for key in keys:
        message = message.get(key) if isinstance(message, dict) else None
    return message if isinstance(message, kind) and not isinstance(message, bool) else None


def from_things_stack(message: Any) -> Uplink | None:
    """None for any other event."""
    up = _at(message, dict, "uplink_message")
    if up is None:
        return None
    return _uplink(
        _at(message, str, "end_device_ids", "dev_eui"),
        _at(message, str, "end_device_ids", "device_id"),
        _at(up, int, "f_port"),
        up.get("frm_payload"),
        _at(up, str, "received_at") or _at(message, str, "received_at"),
        _at(up, list, "rx_metadata"),
        _at(up, int, "settings", "data_rate", "lora", "spreading_factor"),
    )


def from_chirpstack(message: Any) -> Uplink:
    return _uplink(
        _at(message, str, "deviceInfo", "devEui"),
        _at(message, str, "deviceInfo", "deviceName"),
        _at(message, int, "fPort"),
        message.get("data"),
        _at(message, str, "time"),
        _at(message, list, "rxInfo"),
        _at(message, int, "txInfo", "modulation", "lora", "spreadingFactor"),
    )


def _uplink(
    dev_eui: str | None,
    name: str | None,
    port: int | None,
    data: Any,
    time: str | None,
    gateways: list[Any] | None,
    factor: int | None,
) -> Uplink:
    try:
        payload = base64.b64decode(data or "", validate=True)
    except (ValueError, TypeError):
        payload = None
    try:
        seconds = dt.datetime.fromisoformat(time or "").timestamp()
    except (ValueError, OverflowError, OSError):
        seconds = None
    signals = [
        (
            _at(one, int | float, "snr") or 0,
            _at(one, int | float, "rssi") or _at(one, int | float, "channel_rssi") or 0,
        )
        for one in gateways or ()
    ]
    # A console's simulated uplink has an RSSI of 42.
    possible = [(snr, rssi) for snr, rssi in signals if abs(snr) < 100 and -200 <= rssi <= -1]
    snr, rssi = max(possible, default=(None, None))
    factor = factor if factor and 5 <= factor <= 12 else None
    eui = hexadecimal(dev_eui or "", 16) or ""
    return Uplink(eui, name or "", port or 0, payload, seconds, rssi, snr, factor)
