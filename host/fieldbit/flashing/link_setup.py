"""What `flash` does differently for Wi-Fi and for LoRaWAN."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from fieldbit.client.destination import Destination
from fieldbit.deployment.folder import Deployment
from fieldbit.deployment.sites.table import SENSORS_FILE
from fieldbit.deployment.state import credentials
from fieldbit.deployment.state.lorawan_keys import hexadecimal, keep_device
from fieldbit.deployment.state.ota_offers import read_offers
from fieldbit.flashing import board_check, board_scripts
from fieldbit.flashing.install import BoardFacts
from fieldbit.flashing.lorawan import airtime_plan, provisioning
from fieldbit.flashing.settings import BoardOptions, board_settings, common_settings
from fieldbit_codegen.common.errors import UserError
from fieldbit_edge.firmware.clock import ASLEEP


@dataclass(frozen=True)
class Prompts:
    """How flashing talks to its user, since some questions arise only once the board is known."""

    say: Callable[[str], None]
    warn: Callable[[str], None]
    may_replace_main: Callable[[str], bool]  # given the place that has it
    wifi: Callable[[bool], tuple[str, str]]  # name and password, given whether to ask for them


@dataclass(frozen=True)
class FlashContext:
    """The sensor that a board is to be. `facts` are None for a folder, whose board is unknown."""

    deployment: Deployment
    sensor: str
    options: BoardOptions
    new_key: bool
    facts: BoardFacts | None
    user: Prompts


@dataclass(frozen=True)
class WifiSetup:
    destination: Destination
    secrets, trial, left_out = (
        "its key and the Wi-Fi password",
        board_scripts.WIFI_TRIAL,
        "sensor's",
    )

    def check(self, fitting: FlashContext) -> None:
        host, facts, user = self.destination.host, fitting.facts, fitting.user
        physical = facts is not None and facts.is_physical
        if facts and physical and not facts.network:
            raise UserError(
                f"The board ({facts}) has no Wi-Fi: a Pico W needs the firmware made for the W."
            )
        if self.destination.is_loopback:
            problem = f"a physical board could never reach {host}, which is its own address"
            if physical:
                raise UserError(f"Give --url this computer's address on the network: {problem}.")
            user.warn(f"{problem}.")
        if fitting.options.watchdog and host.endswith(".local"):
            user.warn("looking up a .local name can outlast the watchdog; an IP address is safer.")

    def settings(self, fitting: FlashContext) -> dict[str, Any]:
        """If a new key was ordered, the old one stops working here."""
        facts, folder, sensor = fitting.facts, fitting.deployment.folder, fitting.sensor
        ssid, password = fitting.user.wifi(facts is None or facts.is_physical)
        if not ssid and facts is None:
            fitting.user.warn("FIELDBIT_WIFI_SSID is not set, so these files will join no Wi-Fi.")
        if not ssid and facts and facts.is_physical:
            raise UserError(
                "The board needs Wi-Fi: set FIELDBIT_WIFI_SSID and FIELDBIT_WIFI_PASSWORD."
            )
        serial = read_offers(folder).serial
        keys = (
            credentials.replace_key(folder, sensor)
            if fitting.new_key
            else credentials.read_keys(folder)
        )
        options = replace(fitting.options, ssid=ssid, password=password)
        return board_settings(fitting.deployment, sensor, keys, self.destination, options, serial)

    def report(self, fitting: FlashContext, tried: dict[str, Any] | None) -> None:
        if tried is not None:
            board_check.report_wifi(tried, fitting.user.say, fitting.user.warn)


@dataclass(frozen=True)
class LoRaWanSetup:
    """`keys` are those of a `Device` that the user gave. `url` is only printed."""

    radio: airtime_plan.RadioSettings
    keys: dict[str, str] = field(default_factory=dict, repr=False)
    url: str | None = None
    shows_secrets: bool = False
    secrets, trial, left_out = "its AppKey", board_scripts.MODEM_TRIAL, "sensor's and the modem's"

    def check(self, fitting: FlashContext) -> None:
        plan = airtime_plan.plan_airtime(fitting.deployment.config.window, self.radio)
        facts, options, warn = fitting.facts, fitting.options, fitting.user.warn
        if facts and facts.is_physical == bool(self.radio.device):
            raise UserError(
                f"The board has {facts}. --modem-device is for the Unix port, which has no pins, "
                "and --tx-pin and --rx-pin are for all others."
            )
        if self.radio.pins[2] is None and not self.radio.device:
            warn("without --reset-pin, a modem that stops answering needs a visit.")
        sleeps = (options.battery or options.deep_sleep) and (
            not facts or facts.platform == "esp32"
        )
        if sleeps and 500_000_000 // ASLEEP * plan.period < 2 * plan.check_every:
            warn(
                "a sleeping ESP32's clock may be half a window out between two checks of the link, "
                "and it then stops reading; use longer windows, or a Pico."
            )
        owner = fitting.deployment.sites.dev_euis.get(self.keys.get("dev_eui", ""), fitting.sensor)
        if owner != fitting.sensor:
            raise UserError(f"{SENSORS_FILE} gives that --dev-eui to the sensor {owner!r}.")

    def settings(self, fitting: FlashContext) -> dict[str, Any]:
        deployment, sensor = fitting.deployment, fitting.sensor
        euis = [eui for eui, own in deployment.sites.dev_euis.items() if own == sensor]
        listed = {"dev_eui": euis[0]} if euis else {}
        if euis and self.keys.get("dev_eui", euis[0]) != euis[0]:
            fitting.user.warn(f"{SENSORS_FILE} has the DevEUI {euis[0]} for this sensor; mend it.")
        device = keep_device(deployment.folder, sensor, listed | self.keys, fitting.new_key)
        plan = airtime_plan.plan_airtime(deployment.config.window, self.radio)
        own = airtime_plan.link_settings(plan, device, fitting.options.battery)
        return common_settings(deployment, sensor, fitting.options) | own

    def report(self, fitting: FlashContext, tried: dict[str, Any] | None) -> None:
        deployment, sensor, user = fitting.deployment, fitting.sensor, fitting.user
        device, found = keep_device(deployment.folder, sensor, {}), tried or {}
        if tried is not None:
            provisioning.report_modem(tried, user.say, user.warn)
        if eui := hexadecimal(found.get("dev_eui", ""), 16):
            device = device.model_copy(update={"dev_eui": eui})
        if eui == "0" * 16:
            user.warn("the modem has no DevEUI of its own; flash again with --dev-eui.")
        if (owner := deployment.sites.dev_euis.get(device.dev_eui, sensor)) != sensor:
            user.warn(f"{SENSORS_FILE} gives this DevEUI to {owner!r}, which would get its bits.")
        user.say(str(airtime_plan.plan_airtime(deployment.config.window, self.radio)))
        facts = self.radio, device, found.get("version", ""), self.url, self.shows_secrets
        user.say(provisioning.what_to_enter(deployment, sensor, *facts))
