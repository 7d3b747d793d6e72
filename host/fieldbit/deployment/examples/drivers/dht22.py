"""A Fieldbit driver for Aosong's DHT22, also sold as the AM2302.

The sensor answers a request with what it measured after the request before, however long ago that
was. So a reading usually takes two requests, and 2.5 s.
"""

import sys
from time import sleep_ms, ticks_diff, ticks_ms  # type: ignore[attr-defined]

from machine import Pin, dht_readinto
from micropython import const

QUANTITY = "temperature"  # "temperature" in degrees Celsius, or relative "humidity" in percent
PIN = 4 if sys.platform == "esp32" else 22  # the data line's GPIO number, with 4.7 kOhm to 3.3 V

_INTERVAL_MS = const(2000)  # the least time between two requests
_FRESH_MS = const(5000)  # a measurement that is older than this is not used
# Three requests of 0.27 s, each after a whole interval, take 6.8 s. The watchdog allows 8 s.
_MAX_REQUESTS = const(3)

if QUANTITY not in ("temperature", "humidity"):
    raise ValueError('QUANTITY must be "temperature" or "humidity"')

pin = Pin(PIN, Pin.IN, Pin.PULL_UP)
requested_at = None  # the ticks at the end of the last request
was_answered = False  # whether the sensor answered that request, and so began to measure


def read() -> float:
    """Measure QUANTITY. Raise OSError if the sensor gives no good answer."""
    frame = _fresh_frame()
    humidity = (frame[0] << 8 | frame[1]) / 10
    temperature = _signed(frame[2] << 8 | frame[3]) / 10
    if humidity > 100 or not -40 <= temperature <= 125:
        raise OSError("the sensor's values are out of range; it is faulty, or is a DHT11")
    return temperature if QUANTITY == "temperature" else humidity


def _fresh_frame() -> bytearray:
    """Return the five bytes of a recent measurement: humidity, temperature and their checksum."""
    global requested_at, was_answered
    frame = bytearray(5)
    for _ in range(_MAX_REQUESTS):
        age_ms = _ms_since_request()
        is_fresh = was_answered and age_ms <= _FRESH_MS
        sleep_ms(max(0, _INTERVAL_MS - age_ms))
        was_answered = _request(frame)
        requested_at = ticks_ms()
        if not was_answered:  # as for a second or two after it gets power
            fault = "no DHT22 answers; check its wires, its pull-up resistor and PIN"
        elif sum(frame[:4]) & 0xFF != frame[4]:
            fault = "the DHT22's checksum is wrong; check for loose or long wires"
        elif not is_fresh or not any(frame):  # zeros pass the checksum, but are no measurement
            fault = "the DHT22 did not measure; it may have lost power"
        else:
            return frame
    raise OSError(fault)


def _ms_since_request() -> int:
    """Return the time since the last request, or more than _FRESH_MS if that is not known."""
    if requested_at is not None:
        age_ms = ticks_diff(ticks_ms(), requested_at)
        if age_ms >= 0:  # after six days the ticks wrap, and the difference is negative
            return age_ms
    return _FRESH_MS + 1


def _request(frame: bytearray) -> bool:
    """Ask the sensor to fill `frame`, and return whether it did."""
    try:
        dht_readinto(pin, frame)
    except OSError:
        return False
    return True


def _signed(word: int) -> int:
    """Return the tenths of a degree that a temperature's 16 bits stand for.

    The data sheet has a sign bit and a magnitude, but some sensors send two's complement. No real
    magnitude reaches the second highest bit, so that bit tells the two apart.
    """
    if word & 0xC000 == 0xC000:
        return word - 0x10000
    if word & 0x8000:
        return -(word & 0x7FFF)
    return word
