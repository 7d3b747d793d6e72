"""`fieldbit demo`."""

from pathlib import Path
from typing import Annotated

import typer

from fieldbit.cli.reports import show_build, show_simulation
from fieldbit.cli.terminal import open_built, out, progress


def demo(
    folder: Annotated[
        Path, typer.Option("--out", metavar="DIR", help="For the deployment and its map.")
    ] = Path("fieldbit-demo"),
    serve: Annotated[
        bool, typer.Option("--serve", help="Keep running, with the web page and a live fleet.")
    ] = False,
    port: Annotated[int, typer.Option(min=0, max=65535, help="With --serve.")] = 8000,
) -> None:
    """Run the whole chain on a simulated fleet, and draw its map."""
    from fieldbit.simulation.demo import WINDOWS, demo_fleet, demo_folder, keep_running
    from fieldbit.simulation.simulate import latest_finished, save_map

    with demo_folder(folder, is_live=serve) as deployment_folder:
        deployment, manifest = open_built(deployment_folder)
        show_build(manifest)
        with demo_fleet(deployment, manifest, is_live=serve, port=port) as simulation:
            windows = latest_finished(deployment.config.window, WINDOWS)
            with progress() as report:
                result = simulation.run(windows, report)
            out.print()
            show_simulation(result, had_faults=serve)  # a live demo has a few dead sensors
            save_map(simulation, "latest", folder / "map.png")
            out.print(f"Wrote {folder / 'map.png'}")
            if serve:
                out.print(f"The live map is at {simulation.url} until you press Ctrl-C.")
                keep_running(simulation, windows[-1])
