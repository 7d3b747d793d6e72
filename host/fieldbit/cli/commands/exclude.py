"""`fieldbit exclude`."""

from typing import Annotated

import typer

from fieldbit.cli import options as o
from fieldbit.cli.terminal import out, show_table
from fieldbit_codegen.common.errors import UserError

_NO_REASON = "none given"


def exclude(
    folder: o.Folder,
    sensors: Annotated[
        list[str] | None,
        typer.Option("--sensor", metavar="ID", help="Only this sensor's. May be repeated."),
    ] = None,
    since: o.FirstWindow = None,
    until: Annotated[
        str | None, typer.Option("--to", metavar="WHEN", help="The first not to leave out.")
    ] = None,
    reason: Annotated[str, typer.Option(help="Why, for whoever wonders later.")] = _NO_REASON,
    future: Annotated[
        bool, typer.Option("--future", help="Set aside what came while the clock ran fast.")
    ] = False,
    undo: Annotated[bool, typer.Option("--undo", help="Use those bits again.")] = False,
    db: o.Db = None,
) -> None:
    """Leave a sensor's or a period's bits out of all maps. With no option, list them."""
    from fieldbit.deployment.folder import load
    from fieldbit.deployment.time_range import windows_between
    from fieldbit.maps import exclude as exclusions
    from fieldbit.maps.export import open_own_store
    from fieldbit.store.exclusions import NO_END

    has_selection = bool(sensors) or since is not None or until is not None
    if future and has_selection:
        raise UserError("--future chooses its own bits; leave out --sensor, --from and --to.")
    # --undo and --reason ask for a change. With no option, the command only lists the exclusions.
    is_change_asked = undo or reason != _NO_REASON
    if is_change_asked and not future and not has_selection:
        raise UserError("Say which bits, with --sensor, --from or --to.")
    reason = reason.strip() or _NO_REASON
    deployment = load(folder)
    schedule = deployment.config.window
    # `stop_window` is the first window that is not selected.
    first_window, stop_window = windows_between(schedule, since, until, default_stop=NO_END)
    selection = exclusions.Selection(sensors or (), first_window, stop_window)

    with open_own_store(deployment, db) as store:
        # "Future" bits are those that were stored while the clock ran fast.
        if future and undo:
            out.print(exclusions.restore_future(store, schedule))
            return
        if future:
            out.print(exclusions.set_future_aside(store, schedule))
            return
        if undo:
            for sentence in exclusions.restore_bits(store, deployment, selection):
                out.print(sentence)
        elif has_selection:
            for sentence in exclusions.exclude_bits(store, deployment, selection, reason):
                out.print(sentence)
        rows = exclusions.list_exclusions(store, schedule)
    if rows:
        show_table(("sensor", "from", "to", "reason"), rows)
    else:
        out.print("No bits are left out.")
