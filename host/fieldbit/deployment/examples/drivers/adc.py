"""A Fieldbit driver for an analogue sensor. It reads volts."""

import sys

from machine import ADC, Pin

# The GPIO number: 26 to 28 on a Pico W. On the ESP32s only ADC1 works beside Wi-Fi: 32 to 39 on the
# classic one, 1 to 10 on the S2 and S3, and 0 to 4 on the C3.
PIN = None  # None takes the first of DEFAULT_PINS that the chip has

DEFAULT_PINS = (34, 1) if sys.platform == "esp32" else (26,)

pins = DEFAULT_PINS if PIN is None else (PIN,)
for pin in pins:
    try:
        adc = ADC(Pin(pin))
        break
    except ValueError:
        if pin == pins[-1]:
            raise
if hasattr(ADC, "ATTN_11DB"):  # gives an ESP32 its widest range, about 0.15 to 2.45 V
    adc.atten(ADC.ATTN_11DB)


def read() -> float:
    if hasattr(adc, "read_uv"):  # calibrated at the factory
        return adc.read_uv() / 1e6
    return adc.read_u16() * 3.3 / 65535
