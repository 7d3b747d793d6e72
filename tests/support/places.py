"""The small deployment in other parts of the world, and geography for it."""

import json
from typing import NamedTuple

import numpy as np
from pyproj import Transformer

from tests.support.deployments import SENSORS, SMALL, write_deployment


class Region(NamedTuple):
    """A part of the world to which the small deployment can be moved.

    The small deployment's (x, y) goes to `corner + size * (x, y)`.
    """

    crs: str | None
    corner: tuple[float, float]
    size: tuple[float, float]
    kernel_length: float

    def at(self, points):
        """Return the small deployment's points in this region's coordinates."""
        return np.add(self.corner, np.multiply(self.size, points))

    def in_degrees(self, points):
        """Return the small deployment's points as a GeoJSON file of this region has them."""
        if self.crs is None:
            return self.at(points)
        to_degrees = Transformer.from_crs(self.crs, 4326, always_xy=True)
        return np.stack(to_degrees.transform(*self.at(points).T), -1)

    def write(self, folder, shown="", cells=(21, 16)):
        """Write the small deployment in this region, and return its folder.

        `shown` is the text of its [map] section, and `cells` is its grid's nx and ny.
        """
        if self.crs is None:
            system_setting = ""
        elif self.crs == "EPSG:4326":
            system_setting = 'coordinates = "lonlat"'
        else:
            system_setting = f'crs = "{self.crs}"'
        (west, south), (east, north) = self.at([(0, 0), (4, 3)])
        grid = f"x = [{west}, {east}], y = [{south}, {north}], nx = {cells[0]}, ny = {cells[1]}"
        toml = SMALL.replace("[field]", f"[map]\n{shown}\n\n[field]\n{system_setting}")
        toml = toml.replace("x = [0, 4], y = [0, 3], nx = 9, ny = 7", grid)
        lines = ["id,x,y,profile"]
        for sensor, *xy, profile in (line.split(",") for line in SENSORS.splitlines()[1:]):
            x, y = self.at(np.array(xy, float))
            lines.append(f"{sensor},{x},{y},{profile}")
        toml = toml.replace("length = 1.5", f"length = {self.kernel_length}")
        return write_deployment(folder, toml, "\n".join(lines))


REGIONS = {
    # So tall that Mercator stretches its north a tenth more than its south.
    "lonlat": Region("EPSG:4326", (24, 67), (2, 0.8), 130),
    # So far from its central meridian that its grid leans by ten degrees.
    "projected": Region("EPSG:32633", (900_000, 7_500_000), (40_000, 40_000), 60_000),
    "planar": Region(None, (-3, 100), (0.01, 0.01), 0.015),
}


def box(west, south, east, north):
    """Return the closed ring of a rectangle."""
    return [(west, south), (east, south), (east, north), (west, north), (west, south)]


def feature(name, *rings, kind="Polygon", **properties):
    """Return a GeoJSON feature. For any `kind` but a polygon, give its coordinates as one ring."""
    coordinates = np.array(rings if kind == "Polygon" else rings[0]).tolist()
    return {
        "type": "Feature",
        "properties": {"name": name, **properties},
        "geometry": {"type": kind, "coordinates": coordinates},
    }


def write_geography(folder, *features, **members):
    """Write the features to `land.geojson`, and make that the deployment's geography."""
    content = {"type": "FeatureCollection", "features": features, **members}
    (folder / "land.geojson").write_text(json.dumps(content, ensure_ascii=False), "utf-8")
    toml = folder / "deployment.toml"
    text = toml.read_text("utf-8")
    if "land.geojson" not in text:
        text = text if "[map]" in text else f"{text}\n[map]\n"
        toml.write_text(text.replace("[map]", '[map]\ngeography = "land.geojson"'), "utf-8")
