"""What either link brings up to date before it reports a board's health."""

from fieldbit_edge.firmware import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any

DAY = const(86400000)


def read_battery(firmware: "Any") -> None:
    """While the radio is still off: it would load the battery, and shares a Pico W's pin."""
    told, driver = firmware.health.told, None
    told.battery_volts, told.battery_low = None, False
    try:
        driver = firmware.hardware.driver()
        if hasattr(driver, "battery"):
            volts = told.battery_volts = round(1000 * driver.battery()) / 1000
            told.battery_low = volts < getattr(driver, "LOW_BATTERY", 0)
    except Exception as error:
        firmware.health.failed("no battery voltage" if driver else "no reading", error)


def reported(firmware: "Any") -> None:
    """The day's resets are counted afresh, once they have been told."""
    now = firmware.clock.now() or 0
    if firmware.state.day_began_ms is None:
        firmware.state.day_began_ms = now
    if not 0 <= now - firmware.state.day_began_ms < DAY:
        firmware.state.day_began_ms, firmware.health.told.resets_today = now, 0
