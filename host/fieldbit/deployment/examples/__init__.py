"""What `fieldbit init` writes: an example, or a user's own sites and schedule."""

import warnings
from dataclasses import replace
from importlib import resources
from pathlib import Path
from string import Template

import numpy as np
from pydantic import ValidationError

from fieldbit.deployment.sites.columns import further_columns, is_numeric
from fieldbit.deployment.sites.point_files import read_point_file
from fieldbit.deployment.sites.points import PointRows
from fieldbit.deployment.sites.read import site_list_of
from fieldbit.deployment.sites.table import SENSORS_FILE, Sites, sites_csv
from fieldbit.deployment.time_range import warn_if_not_begun
from fieldbit.tabular.options import ReadOptions
from fieldbit_codegen.common.errors import Notice, UserError
from fieldbit_codegen.common.files import write_atomically
from fieldbit_codegen.config.schedule import Schedule
from fieldbit_codegen.config.toml import FILE_NAME
from fieldbit_codegen.model.field import Grid

_ALPHA = "alpha = 0.1  # the false-positive rate"
_AUTO = '# test = "auto" is the default, and without alpha the threshold gives the fewest errors.'
_EXPERIMENTS = {
    "paper": {
        "summary": "Experiment 1 of Sheng, Xiang, Nevat and Neufeld (arXiv:2204.03343).",
        "point": f'test = "wgplrt"\n{_ALPHA}\n# form = "full"  # the paper\'s uncompressed tables',
        "integral": f'test = "nlrt"\n{_ALPHA}\n'
        "# nlrt = "
        '{ summaries = ["acf"], lags = [1, 2, 3, 4], delta = 0.1, epsilon = 0.1, J = 10000 }',
    },
    "synthetic": {
        "summary": "The field and signals of the `paper` example, with the test left to the build.",
        "point": _AUTO,
        "integral": "# max_table_bytes = 2000  # for a board with little memory",
    },
}
DRIVERS = resources.files(__name__) / "drivers"
NAMES = (*_EXPERIMENTS, "singapore")


def _read_packaged_file(name: str) -> str:
    """Return the text of a file that lies beside this module."""
    return resources.files(__name__).joinpath(name).read_text(encoding="utf-8")


def write_example(folder: Path, name: str) -> None:
    """Make a deployment's folder from the example of that name."""
    if name not in NAMES:
        raise UserError(f"There is no example {name!r}; use one of {', '.join(NAMES)}.")
    if name == "singapore":
        _write(folder, _read_packaged_file("singapore.toml"), _read_packaged_file("singapore.csv"))
        return
    # The other examples share one template, and have sensors at random cells of the grid.
    cells = Grid(x=(-5, 5), y=(-5, 5), nx=50, ny=50).points()
    sensor_count = 250
    # This seed gives a typical layout: among the first 40 seeds, its risk is nearest the median.
    xy = np.random.default_rng(seed=20).choice(cells, sensor_count, replace=False)
    ids = tuple(f"n{i:03}" for i in range(sensor_count))
    sites = Sites(ids, xy, profiles=("point", "integral") * (sensor_count // 2))
    toml = Template(_read_packaged_file("experiment.toml")).substitute(
        _EXPERIMENTS[name], name=name
    )
    _write(folder, toml, sites_csv(sites))


def write_unfitted(
    folder: Path,
    site_list: Path,
    read_options: ReadOptions,
    window: dict[str, object],
    samples: int | None = None,
) -> tuple[Sites, str]:
    """Make a deployment's folder with no model, from a user's list of sites and a schedule.

    `window` is the schedule, with the keys of the `[window]` section of `deployment.toml`. Any
    `samples` is set for every profile. Return the sensors, and their kind of coordinates: "lonlat"
    or "planar".
    """
    import tomlkit

    points = read_point_file(site_list, read_options)
    sites, coordinates, crs = site_list_of(points, site_list)
    try:
        schedule = Schedule.model_validate(window)
    except ValidationError as error:
        mistake = error.errors()[0]
        option = str(mistake["loc"][0])  # the key `active_hours` came from --active-hours
        cause = mistake["msg"].removeprefix("Value error, ")
        raise UserError(f"--{option.replace('_', '-')}: {cause}.") from None
    warn_if_not_begun(schedule)
    # A whole hour is written as 5, and not as 5.0.
    hours = [int(hour) if hour % 1 == 0 else hour for hour in schedule.active_hours or ()]
    toml = Template(_read_packaged_file("unfitted.toml")).substitute(
        name=tomlkit.string(folder.resolve().name or "deployment").as_string(),
        coordinates=coordinates,
        crs=f"\ncrs = {tomlkit.string(crs).as_string()}" if crs else "",
        start=schedule.start.isoformat(),
        period=tomlkit.string(schedule.period).as_string(),
        hours=f"active_hours = {hours}" if hours else "# active_hours = [5, 24]",
    )
    # A sensor with no profile in the list gets the profile named "point".
    profiles = tuple(profile or "point" for profile in sites.profiles)
    if samples:
        # Of names that differ only in letter case, the first stands for all.
        names = {profile.casefold(): profile for profile in reversed(profiles)}.values()
        sections = {name: {"samples": samples} for name in sorted(names)}
        toml += "\n" + tomlkit.dumps({"profiles": sections})
    _write(folder, toml, sites_csv(replace(sites, profiles=profiles)))
    _point_to_covariates(points, folder, site_list)
    return sites, coordinates


def _point_to_covariates(points: PointRows, folder: Path, site_list: Path) -> None:
    """Tell the user how to use any further columns of numbers in the site list."""
    header = points.table.header
    names = [repr(header[c]) for c in further_columns(points) if is_numeric(points, c)]
    if names:
        message = (
            f"init does not use these columns of {site_list}: {', '.join(names)}. They can help to "
            f"map places with no board: add `--covariates {site_list}` to `fieldbit fit {folder}`."
        )
        warnings.warn(message, Notice, stacklevel=1)


def _write(folder: Path, toml: str, sensors_csv: str) -> None:
    """Write a new deployment's two files and the example drivers. Nothing is overwritten."""
    for name in (FILE_NAME, SENSORS_FILE):
        if (folder / name).exists():
            raise UserError(f"{folder / name} exists, and init never overwrites; use a new folder.")
    for driver in DRIVERS.iterdir():
        if driver.name.endswith(".py") and not (folder / "drivers" / driver.name).exists():
            write_atomically(folder / "drivers" / driver.name, driver.read_bytes())
    write_atomically(folder / SENSORS_FILE, sensors_csv)
    write_atomically(folder / FILE_NAME, toml)
