"""The answers that take a fusion to make. They run in the worker's process."""

from pydantic_core import to_json

from fieldbit.deployment.folder import Deployment
from fieldbit.maps.formats import FORMATS, LAYERS
from fieldbit.maps.fuse import fuse_window
from fieldbit.store.decisions import Store
from fieldbit_codegen.model.field import Grid


def field(store: Store, deployment: Deployment, window: int | None, grid: Grid, kind: str) -> bytes:
    return FORMATS[kind].render(fuse_window(store, deployment, window).on_grid(grid))


def point(store: Store, deployment: Deployment, window: int | None, x: float, y: float) -> bytes:
    fused = fuse_window(store, deployment, window)
    estimate = fused.at((x, y))
    values = {layer: getattr(estimate, layer).item() for layer in (*LAYERS, "unknown")}
    return to_json(
        fused.facts() | {"reporting": estimate.reporting, "method": estimate.method} | values
    )


def sites(store: Store, deployment: Deployment, window: int | None) -> bytes:
    sensors = fuse_window(store, deployment, window).sensors()
    names = ("sensor", "x", "y", "bit")
    return to_json({name: [row[i] for row in sensors] for i, name in enumerate(names)})
