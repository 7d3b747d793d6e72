// Paints a layer's cells. Each pixel is looked up in the grid, so this works for any projection.

import { LAYERS, palette, UNKNOWN_CODE } from "./colours.js";
import { clamp } from "./numbers.js";

// Only the nodes of a mesh with this spacing are projected. The pixels between are interpolated.
const MESH_PX = 8;

// Return a function that gives the layer's code at a position (column, row) in the grid.
// A continuous layer is interpolated between the four cells around, unless one of them is unknown.
function codeSampler({ layer, codes }, { nx, ny }) {
  const isContinuous = Boolean(LAYERS[layer].ramp);
  return (column, row) => {
    const nearest = codes[Math.round(row) * nx + Math.round(column)];
    if (!isContinuous || nearest === UNKNOWN_CODE) return nearest;
    const westColumn = clamp(Math.floor(column), 0, nx - 2);
    const southRow = clamp(Math.floor(row), 0, ny - 2);
    const cell = southRow * nx + westColumn;
    const southWest = codes[cell];
    const southEast = codes[cell + 1];
    const northWest = codes[cell + nx];
    const northEast = codes[cell + nx + 1];
    if (Math.max(southWest, southEast, northWest, northEast) === UNKNOWN_CODE) return nearest;
    const eastWeight = clamp(column - westColumn, 0, 1);
    const northWeight = clamp(row - southRow, 0, 1);
    const south = southWest + eastWeight * (southEast - southWest);
    const north = northWest + eastWeight * (northEast - northWest);
    return Math.round((1 - northWeight) * south + northWeight * north);
  };
}

// Return a canvas of the given size with the cells painted on it. It is clear outside the grid.
// `pixelToGrid(x, y)` returns a pixel's [column, row], where the cells' centres are whole numbers.
export function paintCells(cells, grid, width, height, pixelToGrid) {
  const { nx, ny } = grid;
  const image = new ImageData(width, height);
  const pixels = new Uint32Array(image.data.buffer);
  const colours = palette(cells.layer);
  const codeAt = codeSampler(cells, grid);
  const nodeCount = Math.ceil(width / MESH_PX) + 1;
  const meshRow = (y) => Array.from({ length: nodeCount }, (_, node) => pixelToGrid(node * MESH_PX + 0.5, y + 0.5));

  // Paint the line of pixels at `y`, which lies `fraction` of the way from one mesh row to the next.
  function paintLine(y, above, below, fraction) {
    const interpolate = (node, axis) => above[node][axis] + fraction * (below[node][axis] - above[node][axis]);
    for (let node = 0; node * MESH_PX < width; node++) {
      let column = interpolate(node, 0);
      let row = interpolate(node, 1);
      const columnStep = (interpolate(node + 1, 0) - column) / MESH_PX;
      const rowStep = (interpolate(node + 1, 1) - row) / MESH_PX;
      const end = Math.min((node + 1) * MESH_PX, width);
      for (let x = node * MESH_PX; x < end; x++) {
        const isOnGrid = column >= -0.5 && column < nx - 0.5 && row >= -0.5 && row < ny - 0.5;
        if (isOnGrid) pixels[y * width + x] = colours[codeAt(column, row)];
        column += columnStep;
        row += rowStep;
      }
    }
  }

  let above = meshRow(0);
  for (let top = 0; top < height; top += MESH_PX) {
    const below = meshRow(top + MESH_PX);
    const bottom = Math.min(top + MESH_PX, height);
    for (let y = top; y < bottom; y++) paintLine(y, above, below, (y - top) / MESH_PX);
    above = below;
  }
  const canvas = Object.assign(document.createElement("canvas"), { width, height });
  canvas.getContext("2d").putImageData(image, 0, 0);
  return canvas;
}
