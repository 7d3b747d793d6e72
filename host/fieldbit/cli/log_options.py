"""The options that say how to read a user's file, declared once for every command."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any, Literal

import typer

from fieldbit.tabular.options import ReadOptions

Command = Callable[..., None]


def _option(help: str, metavar: str | None = None) -> typer.models.OptionInfo:
    """Declare an option that `--help` lists among those for reading files."""
    return typer.Option(help=help, metavar=metavar, rich_help_panel="Reading files (rarely needed)")


# One for each option in ReadOptions.
_OPTIONS: dict[str, Any] = {
    "encoding": Annotated[str | None, _option("A text file's encoding, like cp1250.")],
    "decimal": Annotated[Literal[".", ","] | None, _option("The decimal mark.")],
    "date_order": Annotated[Literal["dmy", "mdy", "ymd"] | None, _option("How to read 01/02/03.")],
    "timezone": Annotated[
        str | None,
        _option(
            "For times that name no zone, like Europe/Berlin or +08:00. By default "
            "window.start's offset."
        ),
    ],
    "missing": Annotated[
        list[str] | None, _option("Another mark for a missing value. May be repeated.", "MARK")
    ],
    "time_column": Annotated[
        list[str] | None,
        _option(
            "The column with the time. Repeat it for a time in several, largest part first.",
            "COLUMN",
        ),
    ],
    "station_column": Annotated[str | None, _option("The column with the sensors' ids.", "COLUMN")],
    "station": Annotated[
        list[str] | None,
        _option(
            "The sensor that the files are from, or some of them. May be repeated.", "[FILE=]ID"
        ),
    ],
    "sheet": Annotated[
        list[str] | None, _option("Only this sheet, or GIS layer. May be repeated.", "NAME")
    ],
    "where": Annotated[
        list[str] | None, _option("Only the rows with this cell. May be repeated.", "COLUMN=VALUE")
    ],
    "average_repeats": Annotated[
        bool | None, _option("Take the mean of rows that disagree on one sensor and time.")
    ],
    "per_file": Annotated[
        list[str] | None,
        _option(
            "Options for some files alone, like 'barn*.csv --date-order mdy'. May be repeated.",
            "'FILE OPTIONS'",
        ),
    ],
    "x_column": Annotated[str | None, _option("The column with x, or the longitude.", "COLUMN")],
    "y_column": Annotated[str | None, _option("The column with y, or the latitude.", "COLUMN")],
    "crs": Annotated[str | None, _option("The file's coordinate system, like EPSG:32633.", "CODE")],
}
_COORDINATE_OPTIONS = ("x_column", "y_column", "crs")
# The options that apply to a list of sites, and those that apply to logs.
OF_SITES = ("encoding", "decimal", "sheet", "station_column", *_COORDINATE_OPTIONS)
OF_LOGS = tuple(name for name in _OPTIONS if name not in _COORDINATE_OPTIONS)


def reading_options(*names: str) -> Callable[[Command], Command]:
    """Return a decorator that adds the named options to a command.

    For example, `@reading_options("encoding", "sheet")` adds --encoding and --sheet. The command
    receives their values together, as its parameter `reading: ReadOptions`. Here "reading" means
    the reading of files, and not a sensor's reading.
    """

    def decorate(command: Command) -> Command:
        """Return the command with a parameter for each of `names`, in place of `reading`."""

        @functools.wraps(command)
        def wrapper(**arguments: Any) -> None:
            """Gather the options in `names` into one ReadOptions, and call the command with it."""
            values = {name: arguments.pop(name) for name in names}
            # An option that was not given is None, and keeps its default in ReadOptions.
            options: dict[str, Any] = {
                name: tuple(value) if isinstance(value, list) else value
                for name, value in values.items()
                if value is not None
            }
            command(**arguments, reading=ReadOptions(**options))

        # Typer has no groups of options: it makes one option of each parameter that it sees.
        # So the wrapper's signature has a parameter for each option, in place of `reading`.
        parameters = dict(inspect.signature(command).parameters)
        del parameters["reading"]
        for name in names:
            parameters[name] = inspect.Parameter(
                name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=_OPTIONS[name]
            )
        wrapper.__signature__ = inspect.Signature(list(parameters.values()))  # type: ignore[attr-defined]
        wrapper.__annotations__ = {name: parameters[name].annotation for name in parameters}
        return wrapper

    return decorate
