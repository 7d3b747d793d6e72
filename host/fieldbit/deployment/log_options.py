"""The options for reading logs that a deployment keeps, in `[reading]`."""

import shlex
from pathlib import Path

from fieldbit.tabular.options import ReadOptions
from fieldbit.tabular.per_file import parse_rule
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.common.files import write_atomically
from fieldbit_codegen.config.schema import Config
from fieldbit_codegen.config.toml import FILE_NAME, read_source


def with_saved_options(folder: Path, config: Config, options: ReadOptions) -> ReadOptions:
    """Return the user's options, with the deployment's saved ones for any that were not given."""
    path, saved = folder / FILE_NAME, config.reading
    _check_station_options(saved.station, f"{path}: reading.station")
    _check_per_file_options(saved.per_file, f"{path}: reading.per_file")
    return options.with_saved(saved.model_dump())


def save_options(folder: Path, config: Config, options: ReadOptions) -> Path:
    """Add these options to the saved ones in `deployment.toml`, and return that file's path."""
    import tomlkit

    _check_station_options(options.station, source="--keep")
    _check_per_file_options(options.per_file, source="--keep")
    merged = with_saved_options(folder, config, options).options_with_values()
    path = folder / FILE_NAME
    document = tomlkit.parse(read_source(path).rstrip("\n") + "\n")
    section = document.setdefault("reading", tomlkit.table())
    # Write only the options given now. A merged `station` or `per_file` includes the saved entries.
    section.update({name: merged[name] for name in options.options_with_values()})
    write_atomically(path, tomlkit.dumps(document))
    return path


def _check_station_options(options: tuple[str, ...], source: str) -> None:
    """Raise UserError for a --station that cannot be saved, because it is ID and not FILE=ID.

    A saved "S1" would assign the logs of every later command to S1, whereas "barn.csv=S1" is safe.
    `source` starts the message, and says where the option was written.
    """
    for text in options:
        if "=" not in text:
            example = shlex.quote(f"FILE={text}")
            raise UserError(f"{source}: a kept station needs its files' names, like {example}.")


def _check_per_file_options(options: tuple[str, ...], source: str) -> None:
    """Raise UserError for a --per-file that cannot be saved. `source` says where it was written.

    A rule must not hold --value or --truth. Once saved, that option would override the quantity
    that any later command asks for.
    """
    for text in options:
        try:
            file_options = parse_rule(text).options
        except UserError as error:
            raise UserError(f"{source}: {error}") from None
        if file_options.keys() & {"value", "truth"}:
            raise UserError(f"{source}: --value and --truth cannot be kept, as in {text!r}.")
