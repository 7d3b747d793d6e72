"""What reading logs takes from a deployment, whether or not it has a model yet."""

import shlex
from pathlib import Path

from pydantic import ConfigDict

from fieldbit.deployment.sites.read import read_own_sites
from fieldbit.deployment.sites.table import SENSORS_FILE
from fieldbit.tabular.options import ReadOptions
from fieldbit.tabular.per_file import rule_in
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.common.files import write_atomically
from fieldbit_codegen.config.log_settings import LogSettings
from fieldbit_codegen.config.schedule import Schedule
from fieldbit_codegen.config.toml import FILE_NAME, read_source, read_toml, validate
from fieldbit_codegen.model.base import Frozen


class _File(Frozen):
    model_config = ConfigDict(extra="ignore")
    reading: LogSettings = LogSettings()
    window: Schedule


def for_inspection(
    folder: Path, given: ReadOptions
) -> tuple[tuple[str, ...], Schedule, ReadOptions]:
    """The sensors' ids, the schedule, and the options as `with_saved_options` gives them."""
    file = _read(folder)
    ids = read_own_sites(folder / SENSORS_FILE, ReadOptions())[0].ids
    return ids, file.window, given.over(file.reading.model_dump())


def with_saved_options(folder: Path, given: ReadOptions) -> ReadOptions:
    return given.over(_read(folder).reading.model_dump())


def _read(folder: Path) -> _File:
    path = folder / FILE_NAME
    file = validate(_File, read_toml(path), path)
    _check_stations(file.reading.station, f"{path}: reading.station")
    _check_rules(file.reading.per_file, f"{path}: reading.per_file")
    return file


def save_options(folder: Path, given: ReadOptions) -> None:
    import tomlkit

    _check_stations(given.station, "--keep")
    _check_rules(given.per_file, "--keep")
    whole = with_saved_options(folder, given).given()
    path = folder / FILE_NAME
    document = tomlkit.parse(read_source(path).rstrip("\n") + "\n")
    document.setdefault("reading", tomlkit.table()).update(
        {key: whole[key] for key in given.given()}
    )
    write_atomically(path, tomlkit.dumps(document))


def _check_stations(stations: tuple[str, ...], place: str) -> None:
    """Kept, a bare id would claim the files of every later day."""
    for text in stations:
        if "=" not in text:
            example = shlex.quote(f"FILE={text}")
            raise UserError(f"{place}: a kept station needs its files' names, like {example}.")


def _check_rules(rules: tuple[str, ...], place: str) -> None:
    """Kept, a file's own --value would stand in for whatever quantity is asked for later."""
    for text in rules:
        try:
            given = rule_in(text).given
        except UserError as error:
            raise UserError(f"{place}: {error}") from None
        if given.keys() & {"value", "truth"}:
            raise UserError(f"{place}: --value and --truth cannot be kept, as in {text!r}.")
