"""`fieldbit collect`."""

from typing import TYPE_CHECKING, Annotated

import typer

from fieldbit.cli import options as o
from fieldbit.cli.terminal import open_built_if_fitted, out, warn

if TYPE_CHECKING:
    from fieldbit_codegen.config.schedule import Schedule


def _describe_windows(windows: list[int], schedule: "Schedule") -> str:
    """Return the count of some windows, in ascending order, and the time that they span."""
    count = "1 window" if len(windows) == 1 else f"{len(windows):,} windows"
    if not windows:
        return count
    try:
        start, end = (
            schedule.time_text(schedule.window_start(window))
            for window in (windows[0], windows[-1] + 1)
        )
    except OverflowError:  # a board's clock gave a year beyond 9999
        return count
    return f"{count}, from {start} to {end}"


def collect(
    folder: o.Folder,
    port: Annotated[
        str | None, typer.Option(help="The board's serial port; by default the only one.")
    ] = None,
    db: o.Db = None,
) -> None:
    """Copy a plugged-in board's readings into the store, by cable."""
    from fieldbit.flashing import collect as collecting

    deployment, manifest = open_built_if_fitted(folder)
    schedule = deployment.config.window
    result = collecting.collect(deployment, port, db, out.print)
    if result.has_damage:
        warn("some records on the board are damaged, as by a power cut, and were skipped.")
    if not (result.new or result.repeated or result.refused):
        out.print(
            f"The board of sensor {result.sensor} holds no readings yet. It keeps a window's "
            "readings once that window ends, if it knew the time and its driver gave any."
        )
        return
    out.print(f"Readings of sensor {result.sensor}:")
    out.print(f"  New: {_describe_windows(result.new, schedule)}")
    if result.repeated:
        out.print(f"  Stored already: {_describe_windows(result.repeated, schedule)}")
    for reason, windows in result.refused.items():
        out.print(f"  Refused: {_describe_windows(windows, schedule)} ({reason})")
    if result.new_bits:
        out.print(f"Decided {result.new_bits:,} of these windows, which had no bit.")
    if manifest is None:
        out.print(
            "Once every board is collected, load the true values with `fieldbit references`, and "
            "run `fieldbit fit`."
        )
