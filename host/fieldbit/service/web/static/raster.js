// A layer's cells on the screen. Each pixel is looked up in the grid, so any projection fits.

import { LAYERS, palette, UNKNOWN } from "./colours.js";

const STEP = 8; // pixels between those whose place is worked out exactly

// `toCell(x, y)` is a pixel's place among the cells, whose centres are the whole numbers.
export function raster({ layer, codes, nx, ny }, width, height, toCell) {
  const image = new ImageData(width, height);
  const pixels = new Uint32Array(image.data.buffer);
  const colours = palette(layer);
  const smooth = Boolean(LAYERS[layer].ramp);
  const line = (y) => Array.from({ length: Math.ceil(width / STEP) + 1 }, (_, k) => toCell(k * STEP + 0.5, y + 0.5));

  function codeAt(i, j) {
    const nearest = codes[Math.round(j) * nx + Math.round(i)];
    if (!smooth || nearest === UNKNOWN) return nearest;
    const i0 = Math.min(Math.max(Math.floor(i), 0), nx - 2);
    const j0 = Math.min(Math.max(Math.floor(j), 0), ny - 2);
    const s = Math.min(Math.max(i - i0, 0), 1);
    const t = Math.min(Math.max(j - j0, 0), 1);
    const at = j0 * nx + i0;
    const a = codes[at], b = codes[at + 1], c = codes[at + nx], d = codes[at + nx + 1];
    if (Math.max(a, b, c, d) === UNKNOWN) return nearest;
    return Math.round((1 - t) * (a + s * (b - a)) + t * (c + s * (d - c)));
  }

  for (let top = 0, above = line(0); top < height; top += STEP) {
    const below = line(top + STEP);
    for (let y = top; y < Math.min(top + STEP, height); y++) {
      const t = (y - top) / STEP;
      const along = (k, axis) => above[k][axis] + t * (below[k][axis] - above[k][axis]);
      for (let k = 0; k * STEP < width; k++) {
        let i = along(k, 0), j = along(k, 1);
        const di = (along(k + 1, 0) - i) / STEP, dj = (along(k + 1, 1) - j) / STEP;
        for (let x = k * STEP; x < Math.min((k + 1) * STEP, width); x++, i += di, j += dj) {
          if (i >= -0.5 && i < nx - 0.5 && j >= -0.5 && j < ny - 0.5) pixels[y * width + x] = colours[codeAt(i, j)];
        }
      }
    }
    above = below;
  }
  const canvas = Object.assign(document.createElement("canvas"), { width, height });
  canvas.getContext("2d").putImageData(image, 0, 0);
  return canvas;
}
