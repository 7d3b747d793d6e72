"""The options that say how to read a user's file, declared once for every command."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any, Literal

import typer

from fieldbit.tabular.options import ReadOptions

Command = Callable[..., None]


def _option(help: str, metavar: str | None = None) -> typer.models.OptionInfo:
    return typer.Option(help=help, metavar=metavar, rich_help_panel="Reading files (rarely needed)")


# One for each field of ReadOptions.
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
    "time_column": Annotated[str | None, _option("The column with the date and time.", "COLUMN")],
    "station_column": Annotated[str | None, _option("The column with the sensors' ids.", "COLUMN")],
}


def reading_options(*only: str) -> Callable[[Command], Command]:
    """Give a command all the options, or those named, as its parameter `reading: ReadOptions`."""
    names = only or tuple(_OPTIONS)

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def gathering(**arguments: Any) -> None:
            given = {name: arguments.pop(name) for name in names}
            given["missing"] = tuple(given.get("missing") or ())
            command(**arguments, reading=ReadOptions(**given))

        # Typer has no groups of options: it makes one option of each parameter that it sees.
        parameters = dict(inspect.signature(command).parameters)
        del parameters["reading"]
        for name in names:
            parameters[name] = inspect.Parameter(
                name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=_OPTIONS[name]
            )
        gathering.__signature__ = inspect.Signature(list(parameters.values()))  # type: ignore[attr-defined]
        gathering.__annotations__ = {name: p.annotation for name, p in parameters.items()}
        return gathering

    return decorate
