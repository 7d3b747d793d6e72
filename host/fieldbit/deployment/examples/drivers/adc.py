"""A Fieldbit driver for an analogue sensor. It reads volts."""

import sys

from machine import ADC, Pin

# 26 to 28 on a Pico W; 32 to 39 on a classic ESP32, whose other ADC is taken by Wi-Fi.
PIN = 34 if sys.platform == "esp32" else 26

adc = ADC(Pin(PIN))
if hasattr(ADC, "ATTN_11DB"):  # gives an ESP32 its widest range, about 0.15 to 2.45 V
    adc.atten(ADC.ATTN_11DB)


def read() -> float:
    if hasattr(adc, "read_uv"):  # calibrated at the factory
        return adc.read_uv() / 1e6
    return adc.read_u16() * 3.3 / 65535
