"""`fieldbit flash`: check what was asked for, make the files, and put them in place.

`request.link` holds the steps that differ between Wi-Fi and LoRaWAN. `user` prints messages and
asks questions. A `main.py` is "foreign" if it is another program's.
"""

from dataclasses import dataclass, field
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from fieldbit.deployment.folder import Deployment
from fieldbit.deployment.sample_windows import SampleWindows
from fieldbit.deployment.sensor_tables import SensorTables
from fieldbit.flashing import battery, bundle, install
from fieldbit.flashing.board_check import run_trial
from fieldbit.flashing.known_answers import choose_known_windows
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
from fieldbit_codegen.output.samplings import SamplingRecord, register_sampling
from fieldbit_edge.virtual.board import READING_MS


@dataclass(frozen=True)
class FlashRequest:
    """What to flash, and where.

    The files go into `folder` if that is given, and otherwise onto the board at `port`. If neither
    is given, they go onto the only board that is plugged in.
    """

    sensor: str
    link: WifiSetup | LoRaWanSetup
    driver: str | None = None  # the source code of the user's driver
    port: str | None = None
    folder: Path | None = None
    options: BoardOptions = field(default_factory=BoardOptions)  # with no SSID or password yet
    new_key: bool = False  # whether to replace the sensor's key
    replace_main: bool = False  # whether to replace another program's main.py without asking


@dataclass(frozen=True)
class _Sensor:
    """What the deployment knows of the sensor that is being flashed.

    With no model, the tables are for recording alone, and `sample_windows` is None.
    """

    deployment: Deployment
    profile: str
    tables: SimpleNamespace
    sample_windows: SampleWindows | None


def flash(
    deployment: Deployment, manifest: Manifest | None, request: FlashRequest, user: Prompts
) -> None:
    """Write one sensor's firmware to a board or a folder, and tell the user how that went.

    `manifest` is None if the deployment has no model. The board then records its readings.
    """
    sensor = _prepare_sensor(deployment, manifest, request.sensor)
    if request.folder:
        _flash_folder(sensor, request, request.folder, user)
    else:
        _flash_board(sensor, request, user)


def _prepare_sensor(deployment: Deployment, manifest: Manifest | None, sensor_id: str) -> _Sensor:
    """Return a sensor with its tables, and keep their sampling for when its readings come."""
    profile = profile_of(deployment, sensor_id)
    sampling = SamplingRecord.of_profile(deployment.config, profile)
    if manifest is None:
        register_sampling(deployment.folder, sampling.id, sampling)
        return _Sensor(deployment, profile, sampling.recording_tables(), sample_windows=None)
    register_sampling(deployment.folder, manifest.profiles[profile].tables, sampling)
    sensor_tables = SensorTables(deployment, manifest)
    tables = sensor_tables.of_sensor(deployment.sites.index[sensor_id])
    sample_windows = SampleWindows(deployment.config, sensor_tables, profile)
    return _Sensor(deployment, profile, tables, sample_windows)


def _check_link(
    sensor: _Sensor, request: FlashRequest, facts: install.BoardFacts | None, user: Prompts
) -> FlashContext:
    """Raise UserError if the link cannot work. Return the context that its later steps take.

    `facts` is what the board told of itself, or None if the files go to a folder.
    """
    context = FlashContext(
        sensor.deployment, request.sensor, request.options, request.new_key, facts, user
    )
    request.link.check(context)
    return context


def _flash_folder(sensor: _Sensor, request: FlashRequest, folder: Path, user: Prompts) -> None:
    """Write the files to a folder, from which the user copies them to a board."""
    context = _check_link(sensor, request, facts=None, user=user)
    if install.has_foreign_main(folder):
        _confirm_replacing(str(folder), request, user)
    driver = _choose_driver(sensor, request, user)
    settings = request.link.settings(context)

    # ulab is MicroPython's optional module for arrays. The board is unknown and may have ulab, so
    # the code that uses ulab is included.
    sources = bundle.module_sources(sensor.tables, settings, driver, ulab=True)
    files = bundle.make_files(sources, compiled=True)
    install.write_folder(folder, files, state_folder=settings["STATE"])
    user.say(
        f"Wrote {len(files)} files for sensor {request.sensor} to {folder}. They hold "
        f"{request.link.secrets}."
    )
    request.link.report(context, trial=None)
    user.say(_describe_battery_life(sensor, request, settings, platform=None, driver_ms=None))


def _flash_board(sensor: _Sensor, request: FlashRequest, user: Prompts) -> None:
    """Check the board on a serial port, install the files on it, try them, and start it."""
    remote = Remote(request.port or find_port(user.say), user.say)
    facts = install.probe(remote, state_folder(request.sensor))
    context = _check_link(sensor, request, facts, user)
    _check_options(request.options, facts, user)
    if facts.foreign_main:
        _confirm_replacing("The board", request, user)
    driver = _choose_driver(sensor, request, user)
    settings = request.link.settings(context)

    # The files are compiled only if the board runs the bytecode version that mpy-cross writes.
    may_compile = facts.mpy == bundle.mpy_version()
    sources = bundle.module_sources(sensor.tables, settings, driver, facts.ulab)
    files = bundle.make_files(sources, compiled=may_compile)
    install.check_room(facts, files)
    message = f"Found {facts}."
    if not may_compile:
        message += " It runs other bytecode than mpy-cross makes, so it gets source."
    user.say(message)

    # The board tests its detector on the known windows. The trial then tests its driver and link.
    known = None
    if sensor.sample_windows:
        known = choose_known_windows(sensor.tables, sensor.sample_windows)
    install.install(remote, facts, files, settings, known, user.say)
    trial = run_trial(remote, sensor.tables.ID, user.say, user.warn)
    request.link.report(context, trial)
    message = f"The board is now sensor {request.sensor}."
    if facts.is_physical:
        remote.reset()
    else:  # MicroPython's Unix port
        message += " Start it with `micropython main.py`."
    user.say(message)
    driver_ms = trial.get("reading_ms")
    user.say(_describe_battery_life(sensor, request, settings, facts.platform, driver_ms))


def _check_options(options: BoardOptions, facts: install.BoardFacts, user: Prompts) -> None:
    """Raise UserError for an option that this board cannot follow, and warn of known faults."""
    version = tuple(facts.version[:2])  # MicroPython's (major, minor)
    if facts.platform == "esp32" and options.country:
        user.warn("an ESP32's radio takes its channels from the router, not from --wifi-country.")
    if facts.platform != "rp2":  # the remaining checks are for a Pico, whose platform is "rp2"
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


def _confirm_replacing(place: str, request: FlashRequest, user: Prompts) -> None:
    """Raise UserError unless the user agrees to replace another program's `main.py`.

    `place` names the board or the folder that has that file, for the question.
    """
    if not request.replace_main and not user.may_replace_main(place):
        raise UserError("Nothing was changed: answer y, or pass --yes, to replace that main.py.")


def _choose_driver(sensor: _Sensor, request: FlashRequest, user: Prompts) -> str:
    """Return the source of the user's driver, or else of a driver that plays back readings."""
    if request.driver is not None:
        return request.driver
    user.warn("no --driver was given, so this board will play back made-up readings.")
    reads = reads_per_slot(sensor.deployment, sensor.profile)
    return bundle.playback_driver(sensor.sample_windows, reads)


def _describe_battery_life(
    sensor: _Sensor,
    request: FlashRequest,
    settings: dict[str, Any],
    platform: str | None,
    driver_ms: int | None,
) -> str:
    """Return an estimate of the battery's life, as text.

    Currents are known only for the platforms in `battery.BOARD_NAMES`. For any other `platform`, or
    None, the text has an estimate for each of those. `driver_ms` is how long the driver took for a
    reading, or None if that was not timed.
    """
    platforms = [platform] if platform in battery.BOARD_NAMES else list(battery.BOARD_NAMES)
    reading_ms = READING_MS + (driver_ms or 0)  # the firmware's own time, plus the driver's
    uncounted_parts = request.link.uncounted_parts  # such as "sensor's and the modem's"
    lines = [
        f"Battery life on {battery.CAPACITY_MAH:,} mAh, as an estimate that leaves out the "
        f"{uncounted_parts} own current:"
    ]
    for name in platforms:
        lines.append(f"  {battery.measure(sensor.tables, settings, name, reading_ms)}")
    if not settings["BATTERY"]:
        lines.append("For a longer life, flash with --battery.")
    return "\n".join(lines)
