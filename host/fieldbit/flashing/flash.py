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
from fieldbit.flashing.libraries import Driver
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

_WATCHDOG_SECONDS = 8


@dataclass(frozen=True)
class FlashRequest:
    """How to flash a sensor, and where.

    The files go into `folder` if that is given, and otherwise onto the board at `port`. If neither
    is given, they go onto the only board that is plugged in.
    """

    link: WifiSetup | LoRaWanSetup
    driver: Driver | None = None
    port: str | None = None
    folder: Path | None = None
    options: BoardOptions = field(default_factory=BoardOptions)  # with no SSID or password yet
    new_key: bool = False  # whether to replace the sensor's key
    replace_main: bool = False  # whether to replace another program's main.py without asking
    capacity_mah: int = battery.CAPACITY_MAH  # of the battery, for the estimate of its life
    is_one_of_several: bool = False  # if so, the user is asked before a board changes its sensor


@dataclass(frozen=True)
class Flashed:
    """What was written for one sensor, and what its board's trial showed."""

    profile: str
    tables: SimpleNamespace
    settings: dict[str, Any]
    platform: str | None = None  # None for a folder, whose board is unknown
    driver_ms: int = 0  # how long the driver takes for a reading, if that was timed
    failed_trial: bool = False  # whether the driver or the link failed

    @property
    def kind(self) -> tuple[str, str | None]:
        """The profile and the platform. Boards of one kind have the same battery life."""
        return self.profile, self.platform


@dataclass(frozen=True)
class _Sensor:
    """What the deployment knows of the sensor that is being flashed.

    With no model, the tables are for recording alone, and `sample_windows` is None.
    """

    deployment: Deployment
    id: str
    profile: str
    tables: SimpleNamespace
    sample_windows: SampleWindows | None


def flash(
    deployment: Deployment,
    manifest: Manifest | None,
    sensor_id: str,
    request: FlashRequest,
    user: Prompts,
) -> None:
    """Write one sensor's firmware to a board or a folder, and tell the user how that went.

    `manifest` is None if the deployment has no model. The board then records its readings.
    """
    flashed = flash_sensor(deployment, manifest, sensor_id, request, user)
    user.say(describe_battery_life(flashed, request))
    if manifest is None:
        user.say(describe_recording(request))


def flash_sensor(
    deployment: Deployment,
    manifest: Manifest | None,
    sensor_id: str,
    request: FlashRequest,
    user: Prompts,
) -> Flashed:
    """Do the work of `flash`, but leave out the closing advice, which a fleet needs only once."""
    sensor = _prepare_sensor(deployment, manifest, sensor_id)
    if request.folder:
        return _flash_folder(sensor, request, request.folder, user)
    return _flash_board(sensor, request, user)


def _prepare_sensor(deployment: Deployment, manifest: Manifest | None, sensor_id: str) -> _Sensor:
    """Return a sensor with its tables, and keep their sampling for when its readings come."""
    profile = profile_of(deployment, sensor_id)
    sampling = SamplingRecord.of_profile(deployment.config, profile)
    if manifest is None:
        register_sampling(deployment.folder, sampling.id, sampling)
        tables = sampling.recording_tables()
        return _Sensor(deployment, sensor_id, profile, tables, sample_windows=None)
    register_sampling(deployment.folder, manifest.profiles[profile].tables, sampling)
    sensor_tables = SensorTables(deployment, manifest)
    tables = sensor_tables.of_sensor(deployment.sites.index[sensor_id])
    sample_windows = SampleWindows(deployment.config, sensor_tables, profile)
    return _Sensor(deployment, sensor_id, profile, tables, sample_windows)


def _check_link(
    sensor: _Sensor, request: FlashRequest, facts: install.BoardFacts | None, user: Prompts
) -> FlashContext:
    """Raise UserError if the link cannot work. Return the context that its later steps take.

    `facts` is what the board told of itself, or None if the files go to a folder.
    """
    context = FlashContext(
        sensor.deployment, sensor.id, request.options, request.new_key, facts, user
    )
    request.link.check(context)
    return context


def _flash_folder(sensor: _Sensor, request: FlashRequest, folder: Path, user: Prompts) -> Flashed:
    """Write the files to a folder, from which the user copies them to a board."""
    context = _check_link(sensor, request, facts=None, user=user)
    if install.has_foreign_main(folder):
        _confirm_replacing(str(folder), request, user)
    driver = _choose_driver(sensor, request, user)
    settings = request.link.settings(context)

    # ulab is MicroPython's optional module for arrays. The board is unknown and may have ulab, so
    # the code that uses ulab is included.
    sources = bundle.module_sources(sensor.tables, settings, driver.source, ulab=True)
    files = bundle.make_files(sources, compiled=True, libraries=driver.libraries)
    install.write_folder(folder, files, state_folder=settings["STATE"])
    user.say(
        f"Wrote {len(files)} files for sensor {sensor.id} to {folder}. They hold "
        f"{request.link.secrets}."
    )
    request.link.report(context, trial=None)
    return Flashed(sensor.profile, sensor.tables, settings)


def _flash_board(sensor: _Sensor, request: FlashRequest, user: Prompts) -> Flashed:
    """Check the board on a serial port, install the files on it, try them, and start it."""
    port = request.port or find_port(user.say, " With no board, use --out FOLDER.")
    remote = Remote(port, user.say)
    facts = install.probe(remote, state_folder(sensor.id))
    if request.is_one_of_several:
        _confirm_other_sensor(sensor, remote, facts, user)
    context = _check_link(sensor, request, facts, user)
    _check_options(request.options, facts, user)
    if facts.foreign_main:
        _confirm_replacing("The board", request, user)
    driver = _choose_driver(sensor, request, user)
    settings = request.link.settings(context)

    # The files are compiled only if the board runs the bytecode version that mpy-cross writes.
    may_compile = facts.mpy == bundle.mpy_version()
    sources = bundle.module_sources(sensor.tables, settings, driver.source, facts.ulab)
    files = bundle.make_files(sources, compiled=may_compile, libraries=driver.libraries)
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
    trial = run_trial(remote, sensor.tables.ID, user.say, user.warn, driver.top_level_names)
    first_seconds = trial.get("first_ms", 0) / 1000
    if request.options.watchdog and first_seconds >= _WATCHDOG_SECONDS:
        user.warn(
            f"the driver took {first_seconds:.1f} s to start and read, and the watchdog resets the "
            f"board after {_WATCHDOG_SECONDS} s; flash again without --watchdog."
        )
    request.link.report(context, trial)
    message = f"The board is now sensor {sensor.id}."
    if facts.is_physical:
        remote.reset()
    else:  # MicroPython's Unix port
        message += " Start it with `micropython main.py`."
    user.say(message)
    return Flashed(
        sensor.profile,
        sensor.tables,
        settings,
        facts.platform,
        driver_ms=trial.get("reading_ms", 0),
        failed_trial="driver_error" in trial or "failure" in trial,
    )


def _confirm_other_sensor(
    sensor: _Sensor, remote: Remote, facts: install.BoardFacts, user: Prompts
) -> None:
    """Raise UserError if the board is another of the deployment's sensors, unless the user agrees.

    That is so if the last board was left plugged in, or was put back among those still to do.
    """
    if facts.sensor == sensor.id or facts.sensor not in sensor.deployment.sites.index:
        return
    if not user.confirm(
        f"This board is already sensor {facts.sensor}. Make it {sensor.id} instead?"
    ):
        if facts.is_physical:
            remote.reset()
        raise UserError(f"This board is still sensor {facts.sensor}; plug in another.")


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


def _choose_driver(sensor: _Sensor, request: FlashRequest, user: Prompts) -> Driver:
    """Return the user's driver, or else a driver that plays back readings."""
    if request.driver is not None:
        return request.driver
    user.warn("no --driver was given, so this board will play back made-up readings.")
    reads = reads_per_slot(sensor.deployment, sensor.profile)
    return Driver(bundle.playback_driver(sensor.sample_windows, reads))


def describe_recording(request: FlashRequest) -> str:
    """Return the text that tells what a board does while there is no model, and what comes next."""
    return (
        "There is no model yet, so a board records its readings, and sends no bits.\n"
        f"{request.link.time_source}\n{request.link.pilot_steps}"
    )


def describe_battery_life(
    flashed: Flashed, request: FlashRequest, names_profile: bool = False
) -> str:
    """Return an estimate of the battery's life, as text. It may name the profile that it is for.

    Currents are known only for the platforms in `battery.BOARD_NAMES`. For any other platform, or
    for a folder, the text has an estimate for each of those.
    """
    platform = flashed.platform
    platforms = [platform] if platform in battery.BOARD_NAMES else list(battery.BOARD_NAMES)
    reading_ms = READING_MS + flashed.driver_ms  # the firmware's own time, plus the driver's
    uncounted_parts = request.link.uncounted_parts  # such as "sensor's and the modem's"
    scope = f" for the profile {flashed.profile}" if names_profile else ""
    lines = [
        f"Battery life on {request.capacity_mah:,} mAh{scope}, as an estimate that leaves out the "
        f"{uncounted_parts} own current:"
    ]
    for name in platforms:
        duty_cycle = battery.measure(flashed.tables, flashed.settings, name, reading_ms)
        lines.append(f"  {duty_cycle.describe(request.capacity_mah)}")
    if not flashed.settings["BATTERY"]:
        lines.append("For a longer life, flash with --battery.")
    return "\n".join(lines)
