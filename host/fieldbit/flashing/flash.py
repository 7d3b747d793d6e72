"""`fieldbit flash`: check what was asked for, make the files, and put them in place."""

from dataclasses import dataclass, field
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from fieldbit.deployment.folder import Deployment
from fieldbit.deployment.sample_windows import SampleWindows
from fieldbit.deployment.sensor_tables import SensorTables
from fieldbit.flashing import battery, bundle, install
from fieldbit.flashing.board_check import run_trial
from fieldbit.flashing.known_answers import known_windows
from fieldbit.flashing.link_setup import FlashContext, LoRaWanSetup, Prompts, WifiSetup
from fieldbit.flashing.settings import (
    BoardOptions,
    profile_of,
    reads_per_slot,
    state_folder,
)
from fieldbit.flashing.transport import Remote, find_port
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.output.manifest import Manifest
from fieldbit_edge.virtual.board import READING


@dataclass(frozen=True)
class FlashRequest:
    """What to flash, and where: into `folder`, or else onto the board at `port` or the only one."""

    sensor: str
    link: WifiSetup | LoRaWanSetup
    driver: str | None = None  # its source
    port: str | None = None
    folder: Path | None = None
    options: BoardOptions = field(default_factory=BoardOptions)  # but for the Wi-Fi's secrets
    new_key: bool = False
    replace_main: bool = False  # another program's, without asking


@dataclass(frozen=True)
class _Sensor:
    deployment: Deployment
    profile: str
    tables: SimpleNamespace
    readings: SampleWindows


def flash(deployment: Deployment, manifest: Manifest, order: FlashRequest, user: Prompts) -> None:
    profile, tables = profile_of(deployment, order.sensor), SensorTables(deployment, manifest)
    own = tables.of_sensor(deployment.sites.index[order.sensor])
    sensor = _Sensor(deployment, profile, own, SampleWindows(deployment.config, tables, profile))
    if order.folder:
        _flash_folder(sensor, order, order.folder, user)
    else:
        _flash_board(sensor, order, user)


def _fitting(
    sensor: _Sensor, order: FlashRequest, facts: install.BoardFacts | None, user: Prompts
) -> FlashContext:
    fitting = FlashContext(
        sensor.deployment, order.sensor, order.options, order.new_key, facts, user
    )
    order.link.check(fitting)
    return fitting


def _flash_folder(sensor: _Sensor, order: FlashRequest, folder: Path, user: Prompts) -> None:
    fitting = _fitting(sensor, order, None, user)
    if install.has_foreign_main(folder):
        _confirm_replacing(str(folder), order, user)
    driver, settings = _driver(sensor, order, user), order.link.settings(fitting)

    # The board is unknown, so it gets the ulab forms in case it can use them.
    files = bundle.bundle(bundle.sources(sensor.tables, settings, driver, True), compiled=True)
    install.write_folder(folder, files, settings["STATE"])
    user.say(
        f"Wrote {len(files)} files for sensor {order.sensor} to {folder}. They hold "
        f"{order.link.secrets}."
    )
    order.link.report(fitting, None)
    user.say(_battery_life(sensor, order, settings, None, None))


def _flash_board(sensor: _Sensor, order: FlashRequest, user: Prompts) -> None:
    remote = Remote(order.port or find_port(user.say), user.say)
    facts = install.probe(remote, state_folder(order.sensor))
    fitting = _fitting(sensor, order, facts, user)
    _check_options(order.options, facts, user)
    if facts.foreign_main:
        _confirm_replacing("The board", order, user)
    driver, settings = _driver(sensor, order, user), order.link.settings(fitting)

    compiled = facts.mpy == bundle.mpy_version()
    files = bundle.bundle(bundle.sources(sensor.tables, settings, driver, facts.ulab), compiled)
    install.check_room(facts, files)
    found = f"Found {facts}."
    if not compiled:
        found += " It runs other bytecode than mpy-cross makes, so it gets source."
    user.say(found)

    known = known_windows(sensor.tables, sensor.readings)
    install.install(remote, facts, files, settings, known, user.say)
    tried = run_trial(remote, order.link.trial, sensor.tables.ID, user.say, user.warn)
    order.link.report(fitting, tried)
    done = f"The board is now sensor {order.sensor}."
    if facts.is_physical:
        remote.reset()
    else:
        done += " Start it with `micropython main.py`."
    user.say(done)
    user.say(_battery_life(sensor, order, settings, facts.platform, tried.get("reading_ms")))


def _check_options(options: BoardOptions, facts: install.BoardFacts, user: Prompts) -> None:
    version = tuple(facts.version[:2])
    if facts.platform == "esp32" and options.country:
        user.warn("an ESP32's radio takes its channels from the router, not from --wifi-country.")
    if facts.platform != "rp2":
        return
    if options.deep_sleep:
        raise UserError(
            "Leave out --deep-sleep on a Pico, whose clock does not last through it; use --battery."
        )
    if options.wpa3 and version < (1, 25):
        raise UserError(f"The board has {facts}: for --wpa3, install 1.26 or later.")
    if options.battery and version in ((1, 24), (1, 25)):
        user.warn(
            "this MicroPython wakes a Pico W every 64 ms, so its battery will last less than the "
            "estimate; install 1.26 or later."
        )
    if version == (1, 25) and not options.watchdog:
        user.warn(
            "MicroPython 1.25 can hang a Pico W whose radio is often switched off; install 1.26 "
            "or later, or give --watchdog."
        )


def _confirm_replacing(place: str, order: FlashRequest, user: Prompts) -> None:
    if not order.replace_main and not user.may_replace_main(place):
        raise UserError("Nothing was changed: answer y, or pass --yes, to replace that main.py.")


def _driver(sensor: _Sensor, order: FlashRequest, user: Prompts) -> str:
    if order.driver is not None:
        return order.driver
    user.warn("no --driver was given, so this board will play back made-up readings.")
    return bundle.playback_driver(
        sensor.readings, reads_per_slot(sensor.deployment, sensor.profile)
    )


def _battery_life(
    sensor: _Sensor,
    order: FlashRequest,
    settings: dict[str, Any],
    platform: str | None,
    reading_ms: int | None,
) -> str:
    platforms = [name for name in battery.BOARDS if name == platform] or list(battery.BOARDS)
    taken = READING + (reading_ms or 0)
    lines = [f"  {battery.measure(sensor.tables, settings, name, taken)}" for name in platforms]
    hint = "" if settings["BATTERY"] else "\nFor a longer life, flash with --battery."
    return (
        f"Battery life on {battery.CAPACITY:,} mAh, as an estimate that leaves out the "
        f"{order.link.left_out} own current:\n" + "\n".join(lines) + hint
    )
