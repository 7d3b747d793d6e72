"""A board's duty cycle with daily windows of 24 samples."""

from types import SimpleNamespace

from fieldbit.client.destination import Destination
from fieldbit.deployment.folder import load
from fieldbit.deployment.state import credentials
from fieldbit.flashing import battery
from fieldbit.flashing.settings import BoardOptions, board_settings
from fieldbit_codegen.build import load_tables


def with_schedule(folder, period, samples, reads, **options):
    """Return the small deployment's tables and settings, with another period and samples.

    They need no new build, since the copula detector takes any number of samples.
    """
    deployment, keys = load(folder), credentials.read_or_create_keys(folder)
    destination = Destination.parse("http://127.0.0.1:1", None)
    settings = board_settings(deployment, "a", keys, destination, BoardOptions(**options), 0)
    schedule = (settings["SCHEDULE"][0], period, 0, 86400)
    tables = vars(load_tables(folder, "point")) | {"SCHEDULE": schedule, "SAMPLES": samples}
    return SimpleNamespace(**tables), settings | {"SCHEDULE": schedule, "READS": reads}


def daily_duty(folder, platform, reads, has_detector=True, **options):
    """Return the duty cycle, which is with --battery unless the options say otherwise."""
    tables, settings = with_schedule(folder, 86400, 24, reads, **{"battery": True} | options)
    tables.TEST = tables.TEST if has_detector else ""
    return battery.measure(tables, settings, platform)
