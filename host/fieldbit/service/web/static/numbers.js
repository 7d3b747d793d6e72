// Small helpers for numbers.

export const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

// Return the index of the item whose key is nearest to a value, or -1 if there are no items.
// The items must be sorted by their keys. Of two that are equally near, the first is chosen.
export function nearestIndex(items, value, keyOf = (item) => item) {
  if (!items.length) return -1;
  let low = 0;
  let high = items.length - 1;
  while (high - low > 1) {
    const middle = (low + high) >> 1;
    if (keyOf(items[middle]) < value) low = middle;
    else high = middle;
  }
  return value - keyOf(items[low]) <= keyOf(items[high]) - value ? low : high;
}

// Return a point's position in the grid as [column, row]. The cells' centres are whole numbers.
export function gridPosition({ x: [west, east], y: [south, north], nx, ny }, [x, y]) {
  const column = ((x - west) / (east - west)) * (nx - 1);
  const row = ((y - south) / (north - south)) * (ny - 1);
  return [column, row];
}
