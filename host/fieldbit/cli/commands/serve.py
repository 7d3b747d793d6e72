"""`fieldbit serve`."""

from typing import Annotated

import typer

from fieldbit.cli import options as o
from fieldbit.cli.terminal import open_built, out


def serve(
    folder: o.Folder,
    host: Annotated[
        str, typer.Option(help="Use 0.0.0.0 so that boards can reach it.")
    ] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535)] = 8000,
    db: o.Db = None,
    workers: Annotated[int, typer.Option(min=1, help="Processes.")] = 1,
    open_reads: Annotated[
        bool, typer.Option("--open-reads", help="Let anyone read, without the token.")
    ] = False,
    rate_limit: Annotated[
        float | None,
        typer.Option(
            min=0, help="Requests a second for each board; 20 by default, 0 for no limit."
        ),
    ] = None,
    alerts: Annotated[
        bool, typer.Option(help="Of several instances, let only one send the alerts.")
    ] = True,
    adopt_store: Annotated[
        bool,
        typer.Option(
            "--adopt-store", help="Take the store as this deployment's, even with new secrets."
        ),
    ] = False,
) -> None:
    """Collect the boards' bits, and serve the map and its web page."""
    import os

    from fieldbit.deployment.alert_rules import read_addresses
    from fieldbit.deployment.state import credentials
    from fieldbit.service import server
    from fieldbit.service.alerts import delivery
    from fieldbit.service.settings import REQUESTS_PER_SECOND, Settings

    open_built(folder)
    limit = REQUESTS_PER_SECOND if rate_limit is None else rate_limit
    settings = Settings(
        folder=folder.absolute(),
        db=db,
        open_reads=open_reads,
        rate_limit=limit,
        adopt_store=adopt_store,
        alerts=alerts,
    )
    if alerts:
        delivery.check(read_addresses(folder))
    where = "FIELDBIT_TOKEN" if os.environ.get("FIELDBIT_TOKEN") else credentials.token_path(folder)
    server.serve(
        settings,
        host,
        port,
        workers,
        lambda url: out.print(f"Serving {folder} at {url} (the token is in {where})"),
    )
