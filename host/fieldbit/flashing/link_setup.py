"""What `flash` does differently for Wi-Fi and for LoRaWAN.

Each link has a class with three steps, which `flash` calls in turn: `check`, `settings` and
`report`. The "trial" is the board's first try of its driver and its link, once it has its files.
Its result is the dictionary from `board_check.run_trial`, or None if the files went to a folder.

`context.facts` is what the board told of itself, or None if the files go to a folder. A board that
is not "physical" is MicroPython's Unix port.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal

from fieldbit.client.destination import Destination
from fieldbit.deployment.folder import Deployment
from fieldbit.deployment.sites.table import SENSORS_FILE
from fieldbit.deployment.state import credentials
from fieldbit.deployment.state.lorawan_keys import normalise_hex, update_device
from fieldbit.deployment.state.ota_offers import read_offers
from fieldbit.flashing import board_check
from fieldbit.flashing.install import BoardFacts
from fieldbit.flashing.lorawan import airtime_plan, provisioning
from fieldbit.flashing.settings import BoardOptions, board_settings, common_settings
from fieldbit_codegen.common.errors import UserError
from fieldbit_edge.firmware.clock import ASLEEP_PPM


@dataclass(frozen=True)
class Prompts:
    """How flashing talks to its user, since some questions arise only once the board is known."""

    say: Callable[[str], None]
    warn: Callable[[str], None]
    # Asks whether to replace another program's main.py, on the board or in the folder it is given.
    may_replace_main: Callable[[str], bool]
    # Returns the Wi-Fi's name and password. The argument is whether it may ask the user for them.
    wifi: Callable[[bool], tuple[str, str]]
    # The last two are for a fleet. This one asks a question, to which the default answer is no.
    confirm: Callable[[str], bool]
    # Shows a request, such as to plug in a board, and returns what to do about that sensor.
    next_step: Callable[[str], Literal["go", "skip", "stop"]]


@dataclass(frozen=True)
class FlashContext:
    """What a link's setup needs to know. `facts` is None for a folder, whose board is unknown."""

    deployment: Deployment
    sensor: str
    options: BoardOptions
    new_key: bool
    facts: BoardFacts | None
    user: Prompts


@dataclass(frozen=True)
class WifiSetup:
    """The steps of `flash` for a board that posts to `destination` over Wi-Fi."""

    destination: Destination

    # Words for messages: the secrets in the board's files, and what the battery estimate omits.
    secrets: ClassVar[str] = "its key and the Wi-Fi password"
    uncounted_parts: ClassVar[str] = "sensor's"
    # What a board needs in order to know the time, and the steps from a pilot to the first bits.
    time_source: ClassVar[str] = board_check.WIFI_TIME_SOURCE
    pilot_steps: ClassVar[str] = (
        "Keep `fieldbit serve` running, whose page shows each board's readings. After the pilot, "
        "load the true values with `fieldbit references`, and run `fieldbit fit --rollout`. The "
        "boards then begin to send bits, with no new flash."
    )

    def check(self, context: FlashContext) -> None:
        """Raise UserError if the board could never reach the service. Warn of likely trouble."""
        host = self.destination.host
        facts = context.facts
        is_physical = facts is not None and facts.is_physical
        if facts and is_physical and not facts.network:
            raise UserError(
                f"The board ({facts}) has no Wi-Fi: a Pico W needs the firmware made for the W."
            )
        if self.destination.is_loopback:
            problem = f"a physical board could never reach {host}, which is its own address"
            if is_physical:
                raise UserError(f"Give --url this computer's address on the network: {problem}.")
            context.user.warn(f"{problem}.")
        if context.options.watchdog and host.endswith(".local"):
            context.user.warn(
                "looking up a .local name can outlast the watchdog; an IP address is safer."
            )

    def settings(self, context: FlashContext) -> dict[str, Any]:
        """Return the board's settings. With `context.new_key`, the sensor's old key is replaced."""
        facts = context.facts
        folder = context.deployment.folder
        may_ask = facts is None or facts.is_physical  # the Unix port needs no Wi-Fi
        ssid, password = context.user.wifi(may_ask)
        if not ssid and facts is None:
            context.user.warn("FIELDBIT_WIFI_SSID is not set, so these files will join no Wi-Fi.")
        if not ssid and facts and facts.is_physical:
            raise UserError(
                "The board needs Wi-Fi: set FIELDBIT_WIFI_SSID and FIELDBIT_WIFI_PASSWORD."
            )
        rollout_serial = read_offers(folder).serial
        if context.new_key:
            keys = credentials.replace_key(folder, context.sensor)
        else:
            keys = credentials.read_or_create_keys(folder)
        options = replace(context.options, ssid=ssid, password=password)
        return board_settings(
            context.deployment, context.sensor, keys, self.destination, options, rollout_serial
        )

    def report(self, context: FlashContext, trial: dict[str, Any] | None) -> None:
        """Tell the user how the board's trial went, if there was one."""
        if trial is not None:
            board_check.report_wifi(trial, context.user.say, context.user.warn)


@dataclass(frozen=True)
class LoRaWanSetup:
    """The steps of `flash` for a board with a LoRaWAN modem.

    `radio` holds the user's choices for the modem. `keys` holds whichever of "dev_eui", "join_eui"
    and "app_key" the user gave. `url` is the service's address, which is used only in the printed
    instructions. The instructions include the AppKey only if `may_show_secrets` is set.

    `deployment.sites.dev_euis` maps each DevEUI in sensors.csv to the id of its sensor, or "owner".
    """

    radio: airtime_plan.RadioSettings
    keys: dict[str, str] = field(default_factory=dict, repr=False)
    url: str | None = None
    may_show_secrets: bool = False

    # Words for messages: the secrets in the board's files, and what the battery estimate omits.
    secrets: ClassVar[str] = "its AppKey"
    uncounted_parts: ClassVar[str] = "sensor's and the modem's"
    # What a board needs in order to know the time, and the steps from a pilot to the first bits.
    time_source: ClassVar[str] = provisioning.TIME_SOURCE
    pilot_steps: ClassVar[str] = (
        "Readings do not go over LoRaWAN, so read each board by cable with `fieldbit collect`. "
        "After the pilot, load the true values with `fieldbit references`, run `fieldbit fit`, and "
        "flash each board again."
    )

    def _airtime_plan(self, context: FlashContext) -> airtime_plan.AirtimePlan:
        return airtime_plan.plan_airtime(context.deployment.config.window, self.radio)

    def check(self, context: FlashContext) -> None:
        """Raise UserError if the airtime, the wiring or the DevEUI cannot work.

        Warn of choices that may cause trouble in the field.
        """
        plan = self._airtime_plan(context)
        facts = context.facts
        # A real board reaches its modem through pins, and the Unix port through a serial device.
        uses_serial_device = bool(self.radio.device)
        is_wrongly_wired = facts is not None and facts.is_physical == uses_serial_device
        if is_wrongly_wired:
            raise UserError(
                f"The board has {facts}. --modem-device is for the Unix port, which has no pins, "
                "and --tx-pin and --rx-pin are for all others."
            )
        _, _, reset_pin = self.radio.pins
        if reset_pin is None and not self.radio.device:
            context.user.warn("without --reset-pin, a modem that stops answering needs a visit.")

        may_sleep = context.options.battery or context.options.deep_sleep
        may_be_esp32 = not facts or facts.platform == "esp32"
        # A sleeping ESP32's clock drifts by up to ASLEEP_PPM, so it may be half a window out after
        # `clock_trust_ms`. The board sets its clock whenever it checks the link. The factor of 2
        # allows for one check that gets no answer.
        half_window_ms = 1000 * plan.period // 2
        clock_trust_ms = half_window_ms * 1_000_000 // ASLEEP_PPM
        if may_sleep and may_be_esp32 and clock_trust_ms < 2 * plan.check_every_ms:
            context.user.warn(
                "a sleeping ESP32's clock may be half a window out between two checks of the link, "
                "and it then stops reading; use longer windows, or a Pico."
            )

        given_eui = self.keys.get("dev_eui", "")
        # A DevEUI that sensors.csv does not list is free for this sensor.
        owner = context.deployment.sites.dev_euis.get(given_eui, context.sensor)
        if owner != context.sensor:
            raise UserError(f"{SENSORS_FILE} gives that --dev-eui to the sensor {owner!r}.")

    def settings(self, context: FlashContext) -> dict[str, Any]:
        """Store the modem's keys among the deployment's secrets. Return the board's settings.

        If the user gave no DevEUI, the one in sensors.csv is used, if there is one.
        """
        deployment, sensor = context.deployment, context.sensor
        keys = dict(self.keys)
        listed_euis = [eui for eui, owner in deployment.sites.dev_euis.items() if owner == sensor]
        if listed_euis:
            listed_eui = listed_euis[0]
            keys.setdefault("dev_eui", listed_eui)
            if keys["dev_eui"] != listed_eui:
                context.user.warn(
                    f"{SENSORS_FILE} has the DevEUI {listed_eui} for this sensor; mend it."
                )
        device = update_device(deployment.folder, sensor, keys, context.new_key)
        link = airtime_plan.link_settings(
            self._airtime_plan(context), device, context.options.battery
        )
        return common_settings(deployment, sensor, context.options) | link

    def report(self, context: FlashContext, trial: dict[str, Any] | None) -> None:
        """Print the trial's result, the airtime plan, and what to enter in the network server."""
        deployment, sensor, user = context.deployment, context.sensor, context.user
        # With no overrides, this only reads the modem's stored keys.
        device = update_device(deployment.folder, sensor, overrides={})
        modem_version = ""
        if trial is not None:
            provisioning.report_modem(trial, user.say, user.warn)
            modem_version = trial.get("version", "")
            modem_eui = normalise_hex(trial.get("dev_eui", ""), digits=16)
            if modem_eui:  # the instructions must show the DevEUI that the modem really uses
                device = device.model_copy(update={"dev_eui": modem_eui})
            if modem_eui == "0" * 16:
                user.warn("the modem has no DevEUI of its own; flash again with --dev-eui.")
        owner = deployment.sites.dev_euis.get(device.dev_eui, sensor)
        if owner != sensor:
            user.warn(f"{SENSORS_FILE} gives this DevEUI to {owner!r}, which would get its bits.")
        user.say(str(self._airtime_plan(context)))
        user.say(
            provisioning.describe_registration(
                deployment,
                sensor,
                self.radio,
                device,
                modem_version,
                self.url,
                self.may_show_secrets,
            )
        )
