"""A Fieldbit driver for one DS18B20 thermometer. It reads degrees Celsius."""

import sys
import time

from ds18x20 import DS18X20
from machine import Pin
from onewire import OneWire

# The data line's GPIO number, with 4.7 kOhm to 3.3 V. Every ESP32 has pin 4.
PIN = 4 if sys.platform == "esp32" else 22

bus = DS18X20(OneWire(Pin(PIN)))


def read() -> "float | None":
    sensors = bus.scan()
    if not sensors:
        raise OSError("no DS18B20 answers; check its wires, its pull-up resistor and PIN")
    bus.convert_temp()
    time.sleep(0.75)
    celsius = bus.read_temp(sensors[0])
    return None if celsius == 85 else celsius  # 85 is what it holds after losing power
