"""`fieldbit alerts`."""

from typing import Annotated

import typer

from fieldbit.cli import options as o
from fieldbit.cli.terminal import out


def alerts(
    folder: o.Folder,
    test: Annotated[bool, typer.Option("--test", help="Send a message to each address.")] = False,
) -> None:
    """Show what is watched and which alerts are open, or send a test message."""
    from fieldbit.service.alerts.overview import AlertSetup

    setup = AlertSetup.read(folder)
    if test:
        for label in setup.send_test():
            out.print(f"Sent to {label}.")
        return
    out.print(f"Alerts go to {', '.join(setup.labels)}.")
    out.print(f"Watched: {', '.join(setup.watched)}.")
    if setup.awaiting_model:
        out.print(f"Watched once there is a model: {', '.join(setup.awaiting_model)}.")
    open_alerts = setup.open_alerts()
    out.print("\n".join(["Open:", *open_alerts]) if open_alerts else "None is open.")
