"""What reading logs takes from a deployment, whether or not it has a model yet."""

import shlex
from pathlib import Path

from pydantic import ConfigDict

from fieldbit.deployment.site_lists import read_own_sites
from fieldbit.deployment.sites import SENSORS_FILE
from fieldbit.tabular.options import ReadOptions
from fieldbit_codegen.config.documents import FILE_NAME, read_source, read_toml, validate
from fieldbit_codegen.config.log_settings import LogSettings
from fieldbit_codegen.config.schedule import Schedule
from fieldbit_codegen.errors import UserError
from fieldbit_codegen.files import write_atomically
from fieldbit_codegen.model.base import Frozen


class _File(Frozen):
    model_config = ConfigDict(extra="ignore")
    reading: LogSettings = LogSettings()
    window: Schedule


def sensors_and_schedule(folder: Path) -> tuple[tuple[str, ...], Schedule]:
    path, sites = folder / FILE_NAME, folder / SENSORS_FILE
    schedule = validate(_File, read_toml(path), path).window
    return read_own_sites(sites, ReadOptions())[0].ids, schedule


def with_kept(folder: Path, given: ReadOptions) -> ReadOptions:
    path = folder / FILE_NAME
    kept = validate(_File, read_toml(path), path).reading
    _check_stations(kept.station, f"{path}: reading.station")
    return given.over(kept.model_dump())


def keep(folder: Path, given: ReadOptions) -> None:
    import tomlkit

    _check_stations(given.station, "--keep")
    path = folder / FILE_NAME
    document = tomlkit.parse(read_source(path).rstrip("\n") + "\n")
    document.setdefault("reading", tomlkit.table()).update(given.given())
    write_atomically(path, tomlkit.dumps(document))


def _check_stations(stations: tuple[str, ...], place: str) -> None:
    """Kept, a bare id would claim the files of every later day."""
    for text in stations:
        if "=" not in text:
            example = shlex.quote(f"FILE={text}")
            raise UserError(f"{place}: a kept station needs its files' names, like {example}.")
