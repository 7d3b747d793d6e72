"""What the commands share: results on standard output, progress and warnings on standard error."""

import json
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from rich.console import Console
from rich.progress import Progress
from rich.table import Table

from fieldbit_codegen.common.progress import ReportProgress

if TYPE_CHECKING:
    from fieldbit.deployment.folder import Deployment
    from fieldbit_codegen.output.manifest import Manifest

# Without markup, so that users' text such as a sensor named "[red]" stays text.
out = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
err = Console(markup=False, highlight=False, emoji=False, soft_wrap=True, stderr=True)


def warn(message: str) -> None:
    err.print(f"warning: {message}", style="yellow")


def show_json(content: object) -> None:
    print(json.dumps(content, indent=2, allow_nan=False))


def figure(value: float | None, digits: int = 3) -> str:
    """Return a number with that many decimals, or "n/a" for None."""
    return "n/a" if value is None else f"{value:.{digits}f}"


def show_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print rows in aligned columns."""
    table = Table(*header, box=None, pad_edge=False)
    for row in rows:
        table.add_row(*map(str, row))
    # The table is laid out for a very wide console, since Rich would cut numbers short to fit a
    # narrow one. The terminal then wraps any long line.
    wide = Console(markup=False, highlight=False, emoji=False, width=1000)
    with wide.capture() as captured:
        wide.print(table)
    print("\n".join(line.rstrip() for line in captured.get().splitlines()))


@contextmanager
def progress() -> Iterator[ReportProgress]:
    """Yield a function `report(label, done)` that shows progress while the block lasts.

    `done` runs from 0 to 1. On a terminal the function draws a bar. Elsewhere it prints each label
    once.
    """
    from rich.markup import escape

    printed_labels = set()
    with Progress(console=err, transient=True, disable=not err.is_terminal) as bar:
        task = bar.add_task("", total=1, visible=False)

        def report(label: str, done: float) -> None:
            bar.update(task, description=escape(label), completed=done, visible=True)
            if not err.is_terminal and label not in printed_labels:
                printed_labels.add(label)
                err.print(f"{label} ...")

        yield report


def open_built(folder: Path, rebuild: bool = False) -> "tuple[Deployment, Manifest]":
    """Read a deployment, build its missing or outdated tables, and return it with its manifest.

    The manifest lists what was built for each profile. With `rebuild`, all the tables are built
    again. The build's progress and warnings are shown.
    """
    from fieldbit.deployment.folder import load_built

    with progress() as report:
        deployment, manifest = load_built(folder, report, rebuild)
    show_build_warnings(manifest)
    return deployment, manifest


def open_built_if_fitted(folder: Path) -> "tuple[Deployment, Manifest | None]":
    """Do as `open_built` does, except that a deployment with no model gets a manifest of None."""
    from fieldbit.deployment.folder import load
    from fieldbit_codegen.config.load import read_config

    return open_built(folder) if read_config(folder).has_model else (load(folder), None)


def show_build_warnings(manifest: "Manifest") -> None:
    for profile in manifest.profiles.values():
        for warning in profile.warnings:
            warn(warning)
