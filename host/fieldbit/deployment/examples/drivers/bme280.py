"""A Fieldbit driver for Bosch's BME280, or for a BMP280, which has no humidity, on I2C.

The names t1 to t3, p1 to p9 and h1 to h6 are the data sheet's dig_T1 to dig_H6: each sensor's own
calibration. The formulas are the data sheet's, rearranged as polynomials.
"""

import struct
import sys
from time import sleep_ms  # type: ignore[attr-defined]

from machine import Pin, SoftI2C
from micropython import const

# "temperature" in degrees Celsius, relative "humidity" in percent, or "pressure" in hPa
QUANTITY = "temperature"
SDA_PIN = 4 if sys.platform == "esp32" else 8  # any two GPIO numbers will do
SCL_PIN = 5 if sys.platform == "esp32" else 9
ADDRESS = 0x76  # 0x77 if the sensor's SDO pin is high

# Registers
_DIG_T1 = const(0x88)
_DIG_P1 = const(0x8E)
_DIG_H1 = const(0xA1)
_ID = const(0xD0)
_RESET = const(0xE0)
_DIG_H2 = const(0xE1)
_CTRL_HUM = const(0xF2)
_CTRL_MEAS = const(0xF4)
_PRESS = const(0xF7)

_BME280_ID = const(0x60)
_BMP280_ID = const(0x58)
_RESET_WORD = const(0xB6)
_OSRS_H = const(0b001)  # the oversampling of humidity: one sample
_OSRS_T_AND_P = const(0b001_001_00)  # and of temperature and pressure: one sample each
_FORCED_MODE = const(0b01)  # measure once, and then sleep
_SKIPPED = const(0x80000)  # what temperature and pressure hold until they are measured
_START_MS = const(5)  # it takes at most 2 ms
_MEASURE_MS = const(12)  # it takes at most 9.3 ms

_NO_ANSWER = "no BME280 answers; check its wires, SDA_PIN, SCL_PIN and ADDRESS (0x76 or 0x77)"
_NOT_MEASURED = "the BME280 did not measure; it may have lost power"

if QUANTITY not in ("temperature", "humidity", "pressure"):
    raise ValueError('QUANTITY must be "temperature", "humidity" or "pressure"')

# SoftI2C works on any pins, which a Pico W's hardware I2C does not.
bus = SoftI2C(
    sda=Pin(SDA_PIN, Pin.IN, Pin.PULL_UP), scl=Pin(SCL_PIN, Pin.IN, Pin.PULL_UP), freq=100_000
)


def read() -> float:
    """Measure QUANTITY. Raise OSError if the sensor gives no good answer."""
    # Nothing is kept between readings, so the sensor may lose power or be replaced.
    _check_chip()
    raw_temperature, raw_pressure, raw_humidity = _measure()
    t_fine = _fine_temperature(raw_temperature)
    if QUANTITY == "temperature":
        return t_fine / 5120
    if QUANTITY == "pressure":
        return _pascals(raw_pressure, t_fine) / 100
    return _percent(raw_humidity, t_fine)


def _check_chip() -> None:
    """Raise OSError unless the chip at ADDRESS can measure QUANTITY."""
    [chip] = _get(_ID, "B")
    if chip not in (_BME280_ID, _BMP280_ID):
        raise OSError("the chip at ADDRESS is not a BME280; its id is " + hex(chip))
    if chip == _BMP280_ID and QUANTITY == "humidity":
        raise OSError("this sensor is a BMP280, which has no humidity; use a BME280")


def _measure() -> "tuple[int, int, int]":
    """Measure once, and return the raw temperature, pressure and humidity."""
    _set(_RESET, _RESET_WORD)  # clears old results, and any filter that another program has set
    sleep_ms(_START_MS)
    if QUANTITY == "humidity":
        _set(_CTRL_HUM, _OSRS_H)  # takes effect when _CTRL_MEAS is written
    _set(_CTRL_MEAS, _OSRS_T_AND_P | _FORCED_MODE)
    sleep_ms(_MEASURE_MS)
    # Pressure and temperature have 20 bits, which fill two bytes and the top half of a third.
    pressure, pressure_end, temperature, temperature_end, humidity = _get(_PRESS, ">HBHBH")
    pressure = pressure << 4 | pressure_end >> 4
    temperature = temperature << 4 | temperature_end >> 4
    if temperature == pressure == _SKIPPED:  # one alone may be so by chance
        raise OSError(_NOT_MEASURED)
    _check_oversampling()
    return temperature, pressure, humidity


def _check_oversampling() -> None:
    """Raise OSError unless the sensor was set to measure QUANTITY.

    The raw value cannot show this: a skipped quantity's value also occurs in ordinary weather.
    """
    ctrl_hum, _, ctrl_meas = _get(_CTRL_HUM, "BBB")
    lacks_humidity = QUANTITY == "humidity" and ctrl_hum & 0b111 != _OSRS_H
    if lacks_humidity or ctrl_meas & 0b11111100 != _OSRS_T_AND_P:
        raise OSError(_NOT_MEASURED)


def _fine_temperature(raw: int) -> float:
    """Return the data sheet's t_fine: the temperature in 5120ths of a degree."""
    t1, t2, t3 = _get(_DIG_T1, "<Hhh")
    signal = (raw - 16 * t1) / 2**14
    return signal * (t2 + signal * t3 / 64)


def _pascals(raw: int, t_fine: float) -> float:
    """Return the pressure, corrected for the temperature."""
    p1, p2, p3, p4, p5, p6, p7, p8, p9 = _get(_DIG_P1, "<H8h")
    warmth = (t_fine - 128000) / 2**16  # 0 at 25 degrees
    offset = 16 * p4 + warmth * (4 * p5 + warmth * 2 * p6)
    sensitivity = p1 * (1 + warmth * (p2 + warmth * p3 / 16) / 2**19)
    linear = (2**20 - raw - offset) * 6250 / sensitivity
    return linear + p7 / 16 + linear * (p8 + linear * p9 / 2**16) / 2**19


def _percent(raw: int, t_fine: float) -> float:
    """Return the relative humidity, corrected for the temperature."""
    [h1] = _get(_DIG_H1, "B")
    h2, h3, h4_high, shared, h5_high, h6 = _get(_DIG_H2, "<hBbBbb")
    h4 = 16 * h4_high + (shared & 0x0F)  # h4 and h5 have 12 bits each, and share a byte
    h5 = 16 * h5_high + (shared >> 4)
    warmth = (t_fine - 76800) / 2**26  # 0 at 15 degrees
    offset = 64 * h4 + warmth * 4096 * h5
    gain = h2 / 2**16 * (1 + warmth * h6 * (1 + warmth * h3))
    linear = (raw - offset) * gain
    percent = linear * (1 - linear * h1 / 2**19)
    return min(max(percent, 0.0), 100.0)


def _get(register: int, layout: str) -> "tuple[int, ...]":
    """Return the numbers that start at a register. `layout` is a format of `struct`.

    The sensor sends no checksum, so they are read twice, and must be the same both times.
    """
    size = struct.calcsize(layout)
    try:
        first = bus.readfrom_mem(ADDRESS, register, size)
        second = bus.readfrom_mem(ADDRESS, register, size)
    except OSError:
        raise OSError(_NO_ANSWER) from None
    if first != second:
        raise OSError("the BME280's answers differ; check for loose or long wires")
    return struct.unpack(layout, first)


def _set(register: int, value: int) -> None:
    """Write one byte to a register."""
    try:
        bus.writeto_mem(ADDRESS, register, bytes([value]))
    except OSError:
        raise OSError(_NO_ANSWER) from None
