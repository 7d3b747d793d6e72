from pathlib import Path
from typing import Annotated

import typer

from fieldbit.cli.reports import show_simulation
from fieldbit.cli.terminal import open_built, out, progress, show_build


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
    import tempfile
    from contextlib import ExitStack, suppress

    from fieldbit.simulation import demo as demonstration
    from fieldbit.simulation.boards import Faults
    from fieldbit.simulation.fleet import Simulation, latest_finished, scratch_service
    from fieldbit_codegen.common.files import write_atomically

    faults = Faults(dead=0.02) if serve else Faults()
    with ExitStack() as stack:
        home = Path(stack.enter_context(tempfile.TemporaryDirectory())) if serve else folder
        demonstration.prepare(home, live=serve)
        deployment, manifest = open_built(home)
        show_build(manifest)
        url = stack.enter_context(scratch_service(home, port if serve else 0, open_reads=serve))
        simulation = Simulation(deployment, manifest, url, faults)
        windows = latest_finished(deployment.config.window, 3)
        with progress() as report:
            result = simulation.run(windows, report)
        out.print()
        show_simulation(result, serve)
        write_atomically(folder / "map.png", simulation.map_file("latest", "png"))
        out.print(f"Wrote {folder / 'map.png'}")
        if serve:
            out.print(f"The live map is at {url} until you press Ctrl-C.")
            with suppress(KeyboardInterrupt):
                demonstration.keep_running(simulation, windows[-1])
