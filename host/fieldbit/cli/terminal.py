"""What the commands share: results on standard output, progress and warnings on standard error."""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from rich.console import Console
from rich.progress import Progress
from rich.table import Table

if TYPE_CHECKING:
    from fieldbit.deployment.folder import Deployment
    from fieldbit_codegen.output.manifest import BuiltProfile, Manifest

# Without markup, so that users' text such as a sensor named "[red]" stays text.
out = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
err = Console(markup=False, highlight=False, emoji=False, soft_wrap=True, stderr=True)


def warn(message: str) -> None:
    err.print(f"warning: {message}", style="yellow")


def show_json(content: object) -> None:
    print(json.dumps(content, indent=2, allow_nan=False))


def figure(value: float | None, digits: int = 3) -> str:
    return "n/a" if value is None else f"{value:.{digits}f}"


def show_build(manifest: "Manifest") -> None:
    """Each profile's test, and the comparison behind it where there was a choice."""
    rows = []
    for name, built in manifest.profiles.items():
        p01, p11 = figure(built.p01, 5), figure(built.p11, 5)
        rows.append(
            (name, built.test, built.form, p01, p11, built.rates, built.table_bytes, built.tables)
        )
    show_table(("profile", "test", "form", "p01", "p11", "rates", "bytes", "tables"), rows)
    for name, built in manifest.profiles.items():
        if len(built.candidates) > 1:
            out.print(f"\nThe choice for {name}:")
            _show_choice(built)


def _show_choice(built: "BuiltProfile") -> None:
    rows = []
    for candidate in built.candidates:
        mark = "*" if candidate.test == built.test else ""
        error, size = figure(candidate.error, 5), candidate.table_bytes or ""
        rows.append((mark, candidate.test, error, size, candidate.note))
    show_table(("", "test", "wrong bits", "bytes", "form"), rows)


def show_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    table = Table(*header, box=None, pad_edge=False)
    for row in rows:
        table.add_row(*map(str, row))
    # As wide as it needs: a narrow terminal should wrap a figure, never cut it.
    wide = Console(markup=False, highlight=False, emoji=False, width=1000)
    with wide.capture() as captured:
        wide.print(table)
    print("\n".join(line.rstrip() for line in captured.get().splitlines()))


@contextmanager
def progress() -> Iterator[Callable[[str, float], None]]:
    """Yields `report(label, share done)`: a bar on a terminal, and otherwise a line per label."""
    from rich.markup import escape

    seen = set()
    with Progress(console=err, transient=True, disable=not err.is_terminal) as bar:
        task = bar.add_task("", total=1, visible=False)

        def report(label: str, done: float) -> None:
            bar.update(task, description=escape(label), completed=done, visible=True)
            if not err.is_terminal and label not in seen:
                seen.add(label)
                err.print(f"{label} ...")

        yield report


def open_built(folder: Path, afresh: bool = False) -> "tuple[Deployment, Manifest]":
    """The deployment with its tables, which are built first if they are missing or outdated."""
    from fieldbit.deployment.folder import load
    from fieldbit_codegen.build import build, ensure_built

    deployment = load(folder)
    make = build if afresh else ensure_built
    with progress() as report:
        manifest = make(folder, deployment.config, report)
    for profile in manifest.profiles.values():
        for warning in profile.warnings:
            warn(warning)
    return deployment, manifest
