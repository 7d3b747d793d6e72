"""`fieldbit serve`."""

from typing import Annotated

import typer

from fieldbit.cli import options as o
from fieldbit.cli.terminal import open_built_if_fitted, out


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
    from fieldbit.deployment.state.credentials import token_source
    from fieldbit.service import server
    from fieldbit.service.settings import REQUESTS_PER_SECOND, Settings

    def announce(url: str) -> None:
        out.print(f"Serving {folder} at {url} (the token is in {token_source(folder)})")

    # Build the tables now, so that the user sees the progress and warnings.
    open_built_if_fitted(folder)
    settings = Settings(
        folder=folder.absolute(),
        db=db,
        open_reads=open_reads,
        rate_limit=REQUESTS_PER_SECOND if rate_limit is None else rate_limit,
        adopt_store=adopt_store,
        alerts=alerts,
    )
    server.serve(settings, host, port, workers, announce)
