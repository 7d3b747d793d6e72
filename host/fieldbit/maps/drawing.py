"""The Matplotlib parts that all pictures share. The colours are safe for colour-blind readers."""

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

from fieldbit.maps.fonts import assign_fonts
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.common.files import write_atomically
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.field import Grid

BLUE = "#2166ac"
ORANGE = "#d95f02"
LINE_COLOURS = [BLUE, ORANGE, "#009e73", "#cc79a7", "#56b4e9", "#000000"]
_UNKNOWN_GREY = "#c8c8c8"

# These are the layers' colour maps. A cell that is NaN is unknown.
_ramp = partial(LinearSegmentedColormap.from_list, "ramp")
STATE_COLOURS = ListedColormap(["#92c5de", "#f4a460"]).with_extremes(bad=_UNKNOWN_GREY)
PROBABILITY_COLOURS = _ramp([BLUE, "#f7f7f7", ORANGE]).with_extremes(bad=_UNKNOWN_GREY)
FREQUENCY_COLOURS = _ramp(["#fff7ec", "#fc8d59", "#7f0000"]).with_extremes(bad=_UNKNOWN_GREY)
RISK_COLOURS = "cividis"

_DEFAULT_STATE_NAMES = ("state 0", "state 1")
_PICTURE_FORMATS = ("png", "pdf", "svg", "jpg", "jpeg")
_DOTS_PER_INCH = 110
_PANEL_WIDTH_INCHES = 5
_MAP_WIDTH_INCHES = 3.7  # what a panel's labels and colour bar leave for the map
_MAP_TEXT_HEIGHT_INCHES = 1.7  # for the heading, the labels and the legend
_HEIGHT_PER_WIDTH_LIMITS = 0.3, 1.6  # so that a long, thin map still gets a usable panel
_MIN_LATITUDE_COSINE = 0.05  # so that a map near a pole is not stretched without limit
# The sensors' markers share this area, in square points, so they shrink as the fleet grows.
_TOTAL_MARKER_AREA = 3500
_MIN_MARKER_AREA = 0.05
_MAX_MARKER_AREA = 36


def panels(rows: int, columns: int, height: float = 4.2) -> tuple[Figure, Any]:
    """Return a new figure and its (rows, columns) array of axes. A row is `height` inches tall."""
    figure = Figure(figsize=(_PANEL_WIDTH_INCHES * columns, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def map_panels(columns: int, grid: Grid, coordinates: str) -> tuple[Figure, Any]:
    """Return a new figure and its one row of axes, whose height suits the grid's shape."""
    height_per_width = _aspect_ratio(grid, coordinates) * np.ptp(grid.y) / np.ptp(grid.x)
    map_height = _MAP_WIDTH_INCHES * float(np.clip(height_per_width, *_HEIGHT_PER_WIDTH_LIMITS))
    figure, axes = panels(rows=1, columns=columns, height=_MAP_TEXT_HEIGHT_INCHES + map_height)
    return figure, axes[0]


def _aspect_ratio(grid: Grid, coordinates: str) -> float:
    """Return how many times longer a unit of y is on the ground than a unit of x."""
    if coordinates != "lonlat":
        return 1
    middle_latitude = np.radians(np.mean(grid.y))
    return 1 / max(np.cos(middle_latitude), _MIN_LATITUDE_COSINE)


def draw_layer(
    axes: Axes,
    grid: Grid,
    coordinates: str,
    values: np.ndarray,
    title: str,
    colours: Any,
    top: float = 1,
    states: Sequence[str] = _DEFAULT_STATE_NAMES,
) -> None:
    """Draw a value for each cell as an image, with a title, labelled axes and a colour bar.

    `values` is (ny, nx), or the same flattened. `coordinates` is "planar" or "lonlat". The colour
    map `colours` spans the values from 0 to `top`. STATE_COLOURS is the colour map with one colour
    for each state. Its colour bar is labelled with the two names in `states`.
    """
    # `grid.x` and `grid.y` each hold the first and the last of the cells' centres. The image
    # extends half a cell beyond those.
    half_width = np.ptp(grid.x) / (grid.nx - 1) / 2
    half_height = np.ptp(grid.y) / (grid.ny - 1) / 2
    x_limits = grid.x[0] - half_width, grid.x[1] + half_width
    y_limits = grid.y[0] - half_height, grid.y[1] + half_height
    image = axes.imshow(
        np.reshape(values, (grid.ny, grid.nx)),
        colours,
        origin="lower",
        extent=(*x_limits, *y_limits),
        aspect=_aspect_ratio(grid, coordinates),
        vmin=0,
        vmax=top,
    )
    x_label, y_label = ("longitude", "latitude") if coordinates == "lonlat" else ("x", "y")
    axes.set_title(title, parse_math=False)
    axes.set(xlabel=x_label, ylabel=y_label, xlim=x_limits, ylim=y_limits)
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.xaxis.set_major_locator(MaxNLocator(nbins=5))
    bar_bounds = (1.03, 0, 0.04, 1)  # left, bottom, width and height, as shares of the panel
    bar = axes.figure.colorbar(image, cax=axes.inset_axes(bar_bounds))
    if colours is STATE_COLOURS:
        # Each state's colour fills half of the bar, and its name goes in the middle of that half.
        bar.set_ticks([0.25, 0.75], labels=states, rotation=90, va="center", parse_math=False)


def draw_sensors(
    axes: Axes, xy: Array, bits: Array, states: Sequence[str] = _DEFAULT_STATE_NAMES
) -> None:
    """Mark each site in `xy`, of shape (n, 2), with its sensor's bit.

    A bit is NaN if the sensor was silent. `states` names states 0 and 1, for the legend.
    """
    # The more sensors there are, the smaller each marker is.
    area = float(np.clip(_TOTAL_MARKER_AREA / max(len(xy), 1), _MIN_MARKER_AREA, _MAX_MARKER_AREA))
    edge_width = area**0.5 / 8  # an eighth of the marker's width

    def mark(selected: np.ndarray, label: str, marker: str, face: str, edge: str) -> None:
        if selected.any():
            x, y = xy[selected].T
            axes.scatter(
                x, y, s=area, c=face, marker=marker, edgecolors=edge, lw=edge_width, label=label
            )

    mark(bits == 1, f"says {states[1]}", marker="^", face="black", edge="white")
    mark(bits == 0, f"says {states[0]}", marker="o", face="white", edge="black")
    mark(np.isnan(bits), "silent", marker="X", face="#888888", edge="white")


def draw_references(axes: Axes, xy: Array) -> None:
    """Mark each point in `xy`, of shape (n, 2), with a hollow diamond."""
    if len(xy):
        x, y = xy.T
        axes.scatter(
            x, y, s=130, c="none", marker="D", edgecolors="black", lw=1.5, label="reference"
        )


def add_heading(figure: Figure, title: str) -> None:
    """Put a title above all panels, and the first panel's legend below them."""
    figure.suptitle(title, parse_math=False)
    handles, labels = figure.axes[0].get_legend_handles_labels()
    if handles:
        legend = figure.legend(handles, labels, loc="outside lower center", ncols=4, frameon=False)
        for text in legend.get_texts():
            text.set_parse_math(False)
        for handle in legend.legend_handles:
            # The legend's markers have a fixed size, however small the map's markers are.
            handle.set(sizes=[70], linewidth=0.6)  # type: ignore[union-attr]


def encode(figure: Figure, kind: str = "png") -> bytes:
    """Return the figure as the content of a file in the format `kind`."""
    content = io.BytesIO()
    assign_fonts(figure)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # `assign_fonts` has warned of missing fonts
        figure.savefig(content, format=kind, dpi=_DOTS_PER_INCH)
    return content.getvalue()


def picture_format(path: Path) -> str:
    """Return the format that a file's suffix names. Raise UserError if it is not a picture's."""
    kind = path.suffix.lower().lstrip(".")
    if kind not in _PICTURE_FORMATS:
        raise UserError(f"{path}: a picture's name must end in .png, .pdf, .svg or .jpg.")
    return kind


def save(figure: Figure, path: Path) -> None:
    """Write the figure to a file, in the format that its suffix names."""
    write_atomically(path, encode(figure, picture_format(path)))
