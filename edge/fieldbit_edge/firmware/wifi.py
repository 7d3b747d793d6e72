"""The Wi-Fi radio of a Pico W or an ESP32."""

from . import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from .hal import Hardware

# What `WLAN.status()` returns when a join fails: the CYW43's numbers, and then the ESP32's.
_JOIN_FAILURES = (
    ("no such network", (-2, 201)),
    ("wrong password", (-3, 15, 202, 204)),
    ("the network has another kind of security", (210, 211)),
    ("the router gave no address", (2,)),
)


class Radio:
    """Joins and leaves the Wi-Fi. Any call to the radio may fail, and the next must still run."""

    def __init__(self, hardware: "Hardware") -> None:
        self._hardware = hardware

    def wake(self) -> "Any":
        """Return the WLAN interface, or None where the operating system does the joining."""
        hardware = self._hardware
        network = hardware.network()
        if network:
            # The radio reads its country as it powers up.
            if hardware.settings.COUNTRY and hasattr(network, "country"):
                network.country(hardware.settings.COUNTRY)
            hardware.wlan = network.WLAN(network.STA_IF)
        return hardware.wlan

    def join(self, wait: "Callable[[], None]") -> None:
        """Join the network, or raise OSError with the cause. `wait` raises once the time is up."""
        settings = self._hardware.settings
        cause = None
        try:
            wlan = self.wake()
            if wlan is None or wlan.isconnected():
                return
            options = {}
            # A Pico W must be told to use WPA3, while an ESP32 detects it. Of the two, only the
            # Pico W has the method `deinit`.
            if settings.WPA3 and hasattr(wlan, "deinit"):
                options["security"] = wlan.SEC_WPA2_WPA3
            wlan.active(True)
            wlan.connect(settings.SSID, settings.PASSWORD or None, **options)
            while not wlan.isconnected():
                # A bad status may be temporary, or left from the last try. So keep waiting, and
                # only remember it as the cause to report at a time-out.
                for text, statuses in _JOIN_FAILURES:
                    if wlan.status() in statuses:
                        cause = text
                wait()
        except Exception as error:
            self.leave()  # or an ESP32 would go on trying, and refuse the next `connect`
            raise OSError("cannot join Wi-Fi: %s" % (cause or error))

    def rssi(self) -> "int | None":
        """Return the received power in dBm, or None if the radio cannot tell."""
        return self._try("status", "rssi")

    def leave(self) -> None:
        """Leave the network."""
        self._try("disconnect")

    def off(self) -> None:
        """Leave the network, and cut the radio's power."""
        self.leave()
        self._try("active", False)
        # On a Pico W only `deinit` cuts the power. It comes last, since any later call restores it.
        self._try("deinit")
        self._hardware.wlan = None

    def _try(self, method: str, *args: object) -> "Any":
        """Return the result of a method of the WLAN interface, or None if it fails."""
        try:
            return getattr(self._hardware.wlan, method)(*args)
        except Exception:
            return None
