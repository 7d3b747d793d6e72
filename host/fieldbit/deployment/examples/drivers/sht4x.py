"""A Fieldbit driver for Sensirion's SHT40, SHT41 and SHT45, on I2C."""

import sys
from time import sleep_ms  # type: ignore[attr-defined]

from machine import Pin, SoftI2C
from micropython import const

QUANTITY = "temperature"  # "temperature" in degrees Celsius, or relative "humidity" in percent
SDA_PIN = 4 if sys.platform == "esp32" else 8  # any two GPIO numbers will do
SCL_PIN = 5 if sys.platform == "esp32" else 9
ADDRESS = 0x44  # 0x45 for a part like the SHT40-BD1B, and 0x46 for the SHT40-CD1B

_MEASURE = b"\xfd"  # once, at high precision, with no heater; the sensor then goes idle
_MEASURE_MS = const(10)  # it takes at most 8.3 ms
_FULL_SCALE = const(65535)
_CRC_POLYNOMIAL = const(0x131)  # x^8 + x^5 + x^4 + 1

if QUANTITY not in ("temperature", "humidity"):
    raise ValueError('QUANTITY must be "temperature" or "humidity"')

# SoftI2C works on any pins, which a Pico W's hardware I2C does not.
bus = SoftI2C(
    sda=Pin(SDA_PIN, Pin.IN, Pin.PULL_UP), scl=Pin(SCL_PIN, Pin.IN, Pin.PULL_UP), freq=100_000
)


def read() -> float:
    """Measure QUANTITY. Raise OSError if the sensor gives no good answer."""
    answer = _measure()
    temperature = _checked_word(answer[:3])
    humidity = _checked_word(answer[3:])
    if QUANTITY == "temperature":
        return -45 + 175 * temperature / _FULL_SCALE
    percent = -6 + 125 * humidity / _FULL_SCALE
    return min(max(percent, 0.0), 100.0)  # the formula runs a little past both ends


def _measure() -> bytes:
    """Return a new measurement's six bytes: temperature and humidity, each with its CRC."""
    try:
        bus.writeto(ADDRESS, _MEASURE)
    except OSError:
        raise OSError("no SHT4x answers; check its wires, SDA_PIN, SCL_PIN and ADDRESS") from None
    sleep_ms(_MEASURE_MS)
    try:
        return bus.readfrom(ADDRESS, 6)
    except OSError:
        raise OSError("the sensor did not measure; it lost power, or is not an SHT4x") from None


def _checked_word(group: bytes) -> int:
    """Return the number in two bytes. Raise OSError unless the third byte is their CRC-8."""
    high, low, checksum = group
    crc = 0xFF
    for byte in (high, low):
        crc ^= byte
        for _ in range(8):
            crc <<= 1
            if crc & 0x100:
                crc ^= _CRC_POLYNOMIAL
    if crc != checksum:
        raise OSError("the SHT4x's checksum is wrong; check for loose or long wires")
    return high << 8 | low
