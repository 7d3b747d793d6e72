"""A Fieldbit driver for one DS18B20 thermometer. It reads degrees Celsius."""

import sys
import time

from ds18x20 import DS18X20
from machine import Pin
from onewire import OneWire

# The data line, with 4.7 kOhm to 3.3 V. Every ESP32 has pin 4.
PIN = 4 if sys.platform == "esp32" else 22

bus = DS18X20(OneWire(Pin(PIN)))


def read() -> "float | None":
    sensor = bus.scan()[0]  # raises while it is unplugged, which counts as a missing reading
    bus.convert_temp()
    time.sleep(0.75)
    celsius = bus.read_temp(sensor)
    return None if celsius == 85 else celsius  # 85 is what it holds after losing power
