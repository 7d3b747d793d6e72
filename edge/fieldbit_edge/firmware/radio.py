"""The Wi-Fi radio of a Pico W or an ESP32. Any call to it may fail, and none may stop the next."""

from fieldbit_edge.firmware import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

# What `status()` says of a join that fails: the CYW43's numbers, then the ESP32's.
CAUSES = (
    ("no such network", (-2, 201)),
    ("wrong password", (-3, 15, 202, 204)),
    ("the network has another kind of security", (210, 211)),
    ("the router gave no address", (2,)),
)


class Radio:
    def __init__(self, hardware: "Any") -> None:
        self._hardware, self._settings = hardware, hardware.settings

    def wake(self) -> "Any":
        network = self._hardware.network()
        if network:
            if self._settings.COUNTRY and hasattr(network, "country"):  # read as it powers up
                network.country(self._settings.COUNTRY)
            self._hardware.wlan = network.WLAN(network.STA_IF)
        return self._hardware.wlan

    def join(self, wait: "Callable[[], None]") -> None:
        """`wait` raises OSError once the time is up."""
        settings, cause = self._settings, None
        try:
            wlan = self.wake()
            if wlan is None or wlan.isconnected():
                return
            options = {}
            if settings.WPA3 and hasattr(wlan, "deinit"):  # an ESP32 chooses by itself
                options["security"] = wlan.SEC_WPA2_WPA3
            wlan.active(True)
            wlan.connect(settings.SSID, settings.PASSWORD or None, **options)
            while not wlan.isconnected():
                # A bad status may pass, or be left from the last try, so it ends nothing.
                for text, numbers in CAUSES:
                    if wlan.status() in numbers:
                        cause = text
                wait()
        except Exception as error:
            self.leave()  # or an ESP32 would go on trying, and refuse the next `connect`
            raise OSError("cannot join Wi-Fi: %s" % (cause or error))

    def strength(self) -> "int | None":
        """In dBm."""
        return self._try("status", "rssi")

    def leave(self) -> None:
        self._try("disconnect")

    def off(self) -> None:
        self.leave()
        self._try("active", False)
        self._try("deinit")  # only this cuts a CYW43's power, and any later call restores it
        self._hardware.wlan = None

    def _try(self, method: str, *args: object) -> "Any":
        try:
            return getattr(self._hardware.wlan, method)(*args)
        except Exception:
            return None
