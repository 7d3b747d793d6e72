"""`fieldbit flash`: check what was asked for, make the files, and put them in place."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace

from fieldbit.client.destination import Destination
from fieldbit.deployment import credentials
from fieldbit.deployment.folder import Deployment
from fieldbit.deployment.readings import Readings
from fieldbit.deployment.tables import SensorTables
from fieldbit.flashing import bundle, install
from fieldbit.flashing.remote import Remote, find_port
from fieldbit.flashing.settings import (
    BoardOptions,
    board_settings,
    profile_of,
    reads_per_slot,
    state_folder,
)
from fieldbit_codegen.errors import UserError
from fieldbit_codegen.output.manifest import Manifest


@dataclass(frozen=True)
class Order:
    """What to flash, and where: into `folder`, or else onto the board at `port` or the only one."""

    sensor: str
    destination: Destination
    driver: str | None = None  # its source
    port: str | None = None
    folder: Path | None = None
    watchdog: bool = False
    deep_sleep: bool = False
    new_key: bool = False
    replace_main: bool = False  # another program's, without asking


@dataclass(frozen=True)
class Dialogue:
    """How flashing talks to its user, since some questions arise only once the board is known."""

    say: Callable[[str], None]
    warn: Callable[[str], None]
    may_replace_main: Callable[[str], bool]  # given the place that has it
    wifi: Callable[[bool], tuple[str, str]]  # name and password, given whether to ask for them


@dataclass(frozen=True)
class _Sensor:
    deployment: Deployment
    profile: str
    tables: SimpleNamespace
    readings: Readings


def flash(deployment: Deployment, manifest: Manifest, order: Order, user: Dialogue) -> None:
    profile, tables = profile_of(deployment, order.sensor), SensorTables(deployment, manifest)
    own = tables.of_sensor(deployment.sites.index[order.sensor])
    sensor = _Sensor(deployment, profile, own, Readings(deployment.config, tables, profile))
    if order.folder:
        _flash_folder(sensor, order, order.folder, user)
    else:
        _flash_board(sensor, order, user)


def _flash_folder(sensor: _Sensor, order: Order, folder: Path, user: Dialogue) -> None:
    _check_order(order, user, physical=False)
    if install.has_foreign_main(folder):
        _confirm_replacing(str(folder), order, user)
    ssid, password = user.wifi(True)
    if not ssid:
        user.warn("FIELDBIT_WIFI_SSID is not set, so these files will join no Wi-Fi.")
    options = BoardOptions(ssid, password, order.watchdog, order.deep_sleep)

    # The board is unknown, so it gets the ulab forms in case it can use them.
    modules = _modules(sensor, order, options, user, ulab=True)
    files = bundle.bundle(modules, compiled=True)
    install.write_folder(folder, files)
    user.say(
        f"Wrote {len(files)} files for sensor {order.sensor} to {folder}. They hold its key and "
        "the Wi-Fi password."
    )


def _flash_board(sensor: _Sensor, order: Order, user: Dialogue) -> None:
    remote = Remote(order.port or find_port())
    facts = install.probe(remote, state_folder(order.sensor))
    _check_order(order, user, facts.is_physical, facts.platform)
    if facts.foreign_main:
        _confirm_replacing("The board", order, user)
    ssid, password = user.wifi(facts.is_physical)
    if facts.is_physical and not ssid:
        raise UserError("The board needs Wi-Fi: set FIELDBIT_WIFI_SSID and FIELDBIT_WIFI_PASSWORD.")
    options = BoardOptions(ssid, password, order.watchdog, order.deep_sleep)

    modules = _modules(sensor, order, options, user, facts.ulab)
    compiled = facts.mpy == bundle.mpy_version()
    files = bundle.bundle(modules, compiled)
    install.check_room(facts, files)
    found = f"Found {facts}."
    if not compiled:
        found += " It runs other bytecode than mpy-cross makes, so it gets source."
    user.say(found)

    self_test = install.known_windows(sensor.tables, sensor.readings)
    install.install(remote, facts, files, self_test, user.say, user.warn)
    done = f"The board is now sensor {order.sensor}."
    if not facts.is_physical:
        done += " Start it with `micropython main.py`."
    user.say(done)


def _check_order(order: Order, user: Dialogue, physical: bool, platform: str | None = None) -> None:
    host = order.destination.host
    if order.destination.is_loopback:
        problem = f"a physical board could never reach {host}, which is its own address"
        if physical:
            raise UserError(f"Give --url this computer's address on the network: {problem}.")
        user.warn(f"{problem}.")
    if platform == "rp2" and order.deep_sleep:
        raise UserError("Leave out --deep-sleep on a Pico, whose clock does not last through it.")
    if order.watchdog and host.endswith(".local"):
        user.warn("looking up a .local name can outlast the watchdog; an IP address is safer.")


def _confirm_replacing(place: str, order: Order, user: Dialogue) -> None:
    if not order.replace_main and not user.may_replace_main(place):
        raise UserError("Nothing was changed: answer y, or pass --yes, to replace that main.py.")


def _modules(
    sensor: _Sensor,
    order: Order,
    options: BoardOptions,
    user: Dialogue,
    ulab: bool,
) -> dict[str, str]:
    """The sources for this sensor. If a new key was ordered, the old one stops working here."""
    deployment, driver = sensor.deployment, order.driver
    if driver is None:
        user.warn("no --driver was given, so this board will play back made-up readings.")
        driver = bundle.playback_driver(sensor.readings, reads_per_slot(deployment, sensor.profile))
    if order.new_key:
        keys = credentials.replace_key(deployment.folder, order.sensor)
    else:
        keys = credentials.read_keys(deployment.folder)
    settings = board_settings(deployment, order.sensor, keys, order.destination, options)
    return bundle.sources(sensor.tables, settings, driver, ulab)
