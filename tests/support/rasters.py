"""Writes small GeoTIFFs."""

import rasterio


def write_raster(path, bands, transform, crs=None, **options):
    count, height, width = bands.shape
    with rasterio.open(
        path, "w", "GTiff", width, height, count, crs, transform, bands.dtype, **options
    ) as file:
        file.write(bands)
