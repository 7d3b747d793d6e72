"""What all pictures share. The colours are safe for colour-blind readers."""

import io
import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fieldbit.maps.fonts import find_fonts
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.common.files import write_atomically
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.field import Grid

BLUE, ORANGE = "#2166ac", "#d95f02"
LINES = [BLUE, ORANGE, "#009e73", "#cc79a7", "#56b4e9", "#000000"]
UNKNOWN = "#c8c8c8"
STATE = ListedColormap(["#92c5de", "#f4a460"]).with_extremes(bad=UNKNOWN)
_ramp = partial(LinearSegmentedColormap.from_list, "ramp")
PROBABILITY = _ramp([BLUE, "#f7f7f7", ORANGE]).with_extremes(bad=UNKNOWN)
FREQUENCY = _ramp(["#fff7ec", "#fc8d59", "#7f0000"]).with_extremes(bad=UNKNOWN)
RISK = "cividis"
_STATES = ("state 0", "state 1")
_FORMATS = ("png", "pdf", "svg", "jpg", "jpeg")


def panels(rows: int, columns: int, height: float = 4.2) -> tuple[Figure, Any]:
    figure = Figure(figsize=(5 * columns, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def map_panels(columns: int, grid: Grid, coordinates: str) -> tuple[Figure, Any]:
    """A row of panels that are as tall as the grid's shape asks."""
    shape = _aspect(grid, coordinates) * np.ptp(grid.y) / np.ptp(grid.x)
    figure, axes = panels(1, columns, height=1.7 + 3.7 * float(np.clip(shape, 0.3, 1.6)))
    return figure, axes[0]


def _aspect(grid: Grid, coordinates: str) -> float:
    return 1 / max(np.cos(np.radians(np.mean(grid.y))), 0.05) if coordinates == "lonlat" else 1


def draw_layer(
    axes: Axes,
    grid: Grid,
    coordinates: str,
    values: np.ndarray,
    title: str,
    colours: Any,
    top: float = 1,
    states: Sequence[str] = _STATES,
) -> None:
    dx, dy = np.ptp(grid.x) / (grid.nx - 1) / 2, np.ptp(grid.y) / (grid.ny - 1) / 2
    extent = grid.x[0] - dx, grid.x[1] + dx, grid.y[0] - dy, grid.y[1] + dy
    image = axes.imshow(
        np.reshape(values, (grid.ny, grid.nx)),
        colours,
        origin="lower",
        extent=extent,
        aspect=_aspect(grid, coordinates),
        vmin=0,
        vmax=top,
    )
    names = ("longitude", "latitude") if coordinates == "lonlat" else ("x", "y")
    axes.set_title(title, parse_math=False)
    axes.set(xlabel=names[0], ylabel=names[1], xlim=extent[:2], ylim=extent[2:])
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.xaxis.set_major_locator(MaxNLocator(5))
    bar = axes.figure.colorbar(image, cax=axes.inset_axes((1.03, 0, 0.04, 1)))
    if colours is STATE:
        bar.set_ticks([0.25, 0.75], labels=states, rotation=90, va="center", parse_math=False)


def draw_sensors(axes: Axes, xy: Array, bits: Array, states: Sequence[str] = _STATES) -> None:
    size = float(np.clip(3500 / max(len(xy), 1), 0.05, 36))
    for label, chosen, marker, face, edge in (
        (f"says {states[1]}", bits == 1, "^", "black", "white"),
        (f"says {states[0]}", bits == 0, "o", "white", "black"),
        ("silent", np.isnan(bits), "X", "#888888", "white"),
    ):
        if chosen.any():
            x, y = xy[chosen].T
            axes.scatter(
                x, y, size, face, marker=marker, edgecolors=edge, lw=size**0.5 / 8, label=label
            )


def draw_references(axes: Axes, xy: Array) -> None:
    if len(xy):
        x, y = xy.T
        axes.scatter(x, y, 130, "none", marker="D", edgecolors="black", lw=1.5, label="reference")


def add_heading(figure: Figure, title: str) -> None:
    """A title, and the first panel's legend below all panels."""
    figure.suptitle(title, parse_math=False)
    handles, labels = figure.axes[0].get_legend_handles_labels()
    if handles:
        legend = figure.legend(handles, labels, loc="outside lower center", ncols=4, frameon=False)
        for text in legend.get_texts():
            text.set_parse_math(False)
        for handle in legend.legend_handles:
            handle.set(sizes=[70], linewidth=0.6)  # type: ignore[union-attr]


def encode(figure: Figure, kind: str = "png") -> bytes:
    content = io.BytesIO()
    find_fonts(figure)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # `find_fonts` has said so
        figure.savefig(content, format=kind, dpi=110)
    return content.getvalue()


def picture_format(path: Path) -> str:
    kind = path.suffix.lower().lstrip(".")
    if kind not in _FORMATS:
        raise UserError(f"{path}: a picture's name must end in .png, .pdf, .svg or .jpg.")
    return kind


def save(figure: Figure, path: Path) -> None:
    write_atomically(path, encode(figure, picture_format(path)))
