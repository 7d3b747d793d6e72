import time
from typing import TYPE_CHECKING, Annotated

import typer

from fieldbit.cli import options as o
from fieldbit.cli.terminal import out, show_table
from fieldbit_codegen.common.errors import UserError

if TYPE_CHECKING:
    from fieldbit.deployment.folder import Deployment
    from fieldbit.store.decisions import Store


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
    reason: Annotated[str, typer.Option(help="Why, for whoever wonders later.")] = "none given",
    future: Annotated[
        bool, typer.Option("--future", help="Set aside what came while the clock ran fast.")
    ] = False,
    undo: Annotated[bool, typer.Option("--undo", help="Use those bits again.")] = False,
    db: o.Db = None,
) -> None:
    """Leave a sensor's or a period's bits out of all maps. With no option, list them."""
    from fieldbit.deployment.folder import load
    from fieldbit.deployment.time_range import windows_between
    from fieldbit.maps.store_identity import check_owner
    from fieldbit.store.decisions import open_existing
    from fieldbit.store.exclusions import NO_END

    chosen = bool(sensors) or since is not None or until is not None
    if future and chosen:
        raise UserError("--future chooses its own bits; leave out --sensor, --from and --to.")
    if not future and not chosen and (undo or reason != "none given"):
        raise UserError("Say which bits, with --sensor, --from or --to.")
    deployment = load(folder)
    first, before = windows_between(deployment.config.window, since, until, NO_END)
    with open_existing(folder, db) as store:
        check_owner(store, deployment)
        if future:
            _future(store, deployment, undo)
            return
        known = deployment.sites.index.keys() | store.contacts().keys()
        for sensor in sensors or ():
            if sensor not in known:
                raise UserError(f"Neither sensors.csv nor the store has a sensor {sensor!r}.")
        whom: list[str | None] = [*(sensors or ())] or [None]
        for one in whom if chosen else ():
            _change(store, one, first, before, None if undo else reason.strip() or "none given")
        _show(store, deployment)


def _change(store: "Store", sensor: str | None, first: int, before: int, why: str | None) -> None:
    from fieldbit.store.exclusions import Exclusion

    whose = "all sensors" if sensor is None else f"sensor {sensor}"
    if why is not None:
        store.exclusions.add(Exclusion(sensor, first, before, why, int(time.time())))
        count = store.exclusions.bits_under(sensor, first, before)
        out.print(f"Left out {count:,} stored bits of {whose}, and any more from those windows.")
    elif store.exclusions.undo(sensor, first, before):
        out.print(f"Undid that for {whose}.")
    else:
        raise UserError(
            f"No exclusion of {whose} touches those windows; `fieldbit exclude DIR` lists them."
        )


def _future(store: "Store", deployment: "Deployment", undo: bool) -> None:
    from fieldbit.store import set_aside

    schedule, now = deployment.config.window, int(time.time())
    if undo:
        restored, left = set_aside.restore_future(store.database, now)
        out.print(f"Put back {restored:,} rows. {left:,} stay aside, since their places are taken.")
    else:
        moved = set_aside.remove_future(store.database, schedule.window_at(now), now)
        out.print(
            f"Set aside {moved:,} decisions and references from after {schedule.time_text(now)}. "
            "If that is not the time, run this again with --undo."
        )


def _show(store: "Store", deployment: "Deployment") -> None:
    from fieldbit.store.exclusions import NO_END

    schedule, standing = deployment.config.window, store.exclusions.standing()

    def when(window: int) -> str:
        if window == NO_END:
            return "no end"
        is_near = schedule.begins(window) < 2**37  # within what a date can say
        return (
            f"{window} ({schedule.time_text(schedule.begins(window))})" if is_near else str(window)
        )

    if standing:
        rows = [(e.sensor or "(all)", when(e.first), when(e.before), e.reason) for e in standing]
        show_table(("sensor", "from", "to", "reason"), rows)
    else:
        out.print("No bits are left out.")
