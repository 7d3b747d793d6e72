"""`fieldbit build`."""

from fieldbit.cli import options as o
from fieldbit.cli.reports import show_build
from fieldbit.cli.terminal import open_built


def build(folder: o.Folder) -> None:
    """Make each profile's tables, threshold and error rates."""
    _, manifest = open_built(folder, rebuild=True)
    show_build(manifest)
