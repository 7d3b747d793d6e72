"""Runs on a board: tries the new firmware's detector, driver and link.

The firmware is imported inside the functions, once any older one has been forgotten.
"""

import gc
import os
import sys
from array import array

time = __import__("time")  # so that mypy does not check it against CPython's `time`

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence
    from typing import Any

    from fieldbit_edge.firmware.loop import Firmware


def _forget_firmware(libraries: "Sequence[str]" = ()) -> None:
    """Drop the firmware that has run since the last reset, so that imports find the new files.

    Its libraries go too, and any other module that has the name of one of the new `libraries`.
    """
    for name, module in list(sys.modules.items()):
        path = getattr(module, "__file__", "") or getattr(module, "__path__", "")
        is_ours = name.startswith("fieldbit") or "fieldbit_lib/" in str(path)
        if is_ours or name.split(".")[0] in libraries:
            del sys.modules[name]
    for name in ("fieldbit_settings", "fieldbit_tables", "run"):  # which `main.py` imported
        globals().pop(name, None)
    gc.collect()


def self_test(path: str, count: int) -> "dict[str, Any]":
    """Decide the `count` windows of float32 readings in a file, and remove the file.

    Return the "bits", the "ms" of the slowest decision, and an "error" or None.
    """
    _forget_firmware()
    result: dict[str, Any] = {"bits": [], "ms": 0, "error": None}
    try:
        # The firmware is loaded too, since the detector must fit the heap beside it.
        __import__("fieldbit_settings")
        __import__("fieldbit_edge.firmware.board")
        detector = __import__("fieldbit_edge").load(__import__("fieldbit_tables"))
        with open(path, "rb") as file:
            for _ in range(count):
                readings = array("f", file.read(4 * detector.samples))  # 4 bytes a reading
                began = time.ticks_ms()
                result["bits"].append(detector.decide(readings))
                result["ms"] = max(result["ms"], time.ticks_diff(time.ticks_ms(), began))
    except Exception as error:
        result["error"] = repr(error)
    os.remove(path)
    return result


def trial(tables_id: str, libraries: "Sequence[str]") -> "dict[str, Any]":
    """Try the driver and the link. Return the results of both, with "volts" and "rssi".

    `libraries` has the names of the driver's libraries that are in no package.
    """
    _forget_firmware(libraries)
    import fieldbit_settings as settings

    from fieldbit_edge.firmware.board import Board, Clock, Firmware

    settings.WATCHDOG = False  # a watchdog cannot be stopped once it runs
    board = Board(settings)
    board.reset_cause = "prompt"  # started from MicroPython's prompt
    period = settings.SCHEDULE[1]
    firmware = Firmware(board, Clock(board, period))
    # The saved health report is of the old tables and driver, so reset those parts.
    report = board.state.report
    report.tables = tables_id
    report.fetched = None  # no tables from a rollout
    report.failed_readings = report.abstaining = report.unchanged_seconds = 0

    result = _try_driver(firmware)
    is_lorawan = hasattr(settings, "LINK")
    result.update(_try_modem(firmware) if is_lorawan else _try_wifi(firmware))
    result.update(volts=report.battery_volts, rssi=report.rssi)
    # The next start's (cause, saved time). Health does not count a "prompt" start as a reset.
    board.state.restart = ["prompt", None]
    board.state.save()
    return result


def _try_driver(firmware: "Firmware") -> "dict[str, Any]":
    """Return a "reading", with its "first_ms" and the usual "reading_ms"; or a "driver_error".

    The first reading includes the driver's import, and any setting up. A board that sleeps deeply
    does all that for every reading. On any other, a second reading shows the usual time.
    """
    try:
        reading, first_ms = _timed_reading(firmware)
    except Exception as error:
        return {"driver_error": repr(error)}
    reading_ms = first_ms
    if not firmware.hardware.sleeps_deeply:
        try:  # noqa: SIM105 (MicroPython has no contextlib)
            _, reading_ms = _timed_reading(firmware)
        except Exception:  # the sensor may need a rest between readings
            pass
    return {"reading": repr(reading), "first_ms": first_ms, "reading_ms": reading_ms}


def _timed_reading(firmware: "Firmware") -> "tuple[float, int]":
    """Return a reading and the ms that it took. Raise an error if the firmware would drop it."""
    began = time.ticks_ms()
    reading = firmware.hardware.driver().read()
    if reading is None or float(reading) - float(reading) != 0:  # as for NaN and infinity
        raise ValueError("it gave " + str(reading))
    return float(reading), time.ticks_diff(time.ticks_ms(), began)


def _try_wifi(firmware: "Firmware") -> "dict[str, Any]":
    """Post an empty batch, and return {} if that works.

    Otherwise return the "failure", and "seen": whether a scan finds the Wi-Fi's name.
    """
    from fieldbit_edge.firmware.health import describe

    board = firmware.hardware
    link: Any = firmware.link()
    outbox: Any = firmware.outbox
    result: dict[str, Any] = {}
    try:
        link.radio.wake()
        link.radio.off()  # drop any earlier connection, so that the new settings are tested
        # With these two stubs, any queued decisions stay in the outbox.
        outbox.next_batch = lambda: None
        outbox.ack = lambda retry: None
        link.deliver()
    except Exception as error:
        result["failure"] = describe(error)
        try:
            names = [network[0] for network in board.wlan.scan()]
            result["seen"] = board.settings.SSID.encode() in names
        except Exception:  # the scan failed too, so "seen" is left out
            pass
    link.radio.off()
    return result


def _try_modem(firmware: "Firmware") -> "dict[str, Any]":
    """Set the modem up, and return its "version" and "dev_eui", or a "failure".

    The modem does not join, since the network does not know the device yet.
    """
    from fieldbit_edge.firmware.health import describe
    from fieldbit_edge.firmware.lorawan_modem import Modem

    modem = Modem(firmware.hardware, firmware.clock, firmware.idle)
    result = {}
    try:
        modem.reset()
        modem.ask("")  # a bare AT, which wakes the modem
        result["version"] = modem.ask("VER")
        modem.set_up()
        result["dev_eui"] = modem.ask("DEVEUI")
    except Exception as error:
        result["failure"] = describe(error)
    return result
