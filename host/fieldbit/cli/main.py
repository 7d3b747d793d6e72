"""The `fieldbit` command."""

import atexit
import gc
import io
import pkgutil
import sys
import warnings
from importlib import import_module, metadata
from typing import Annotated, Any

import typer

from fieldbit.cli import commands
from fieldbit.cli.terminal import warn
from fieldbit_codegen.common.errors import Notice, UserError

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode="markdown",
)

# Each module in `commands` holds one command, which is the function with the module's name.
for module in pkgutil.iter_modules(commands.__path__):
    command = getattr(import_module(f"{commands.__name__}.{module.name}"), module.name)
    app.command()(command)


def _show_version(is_asked: bool) -> None:
    """Print the version and exit, if --version was given."""
    if is_asked:
        print(f"fieldbit {metadata.version('fieldbit')}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Map where something is happening, from sensor boards that each send one bit."""


def main(args: list[str] | None = None) -> None:
    """Run a command. A user's mistake or a system error ends it with no traceback."""
    # Skip Python's garbage collection at exit. It takes up to half a second, and gains nothing.
    atexit.register(gc.freeze)
    show_other_warning = warnings.showwarning

    def show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
        """Print a Notice, which is a warning for users, as one line. Leave others to Python."""
        if isinstance(message, Notice):
            warn(str(message))
        else:
            show_other_warning(message, *details, **more)

    warnings.showwarning = show_warning
    # A character that the terminal cannot show is printed as an escape, and raises no error.
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        app(args, prog_name="fieldbit")
    except UserError as error:
        sys.exit(f"error: {error}")
    except OSError as error:
        file_prefix = f"{error.filename}: " if error.filename else ""
        sys.exit(f"error: {file_prefix}{error.strerror or error}")
