// Between the deployment's own coordinates and those of Leaflet's plane.

function polynomial({ centre, scale, degree, terms }) {
  return (a, b) => {
    const [u, v] = [(a - centre[0]) / scale, (b - centre[1]) / scale];
    let [x, y] = [0, 0];
    for (let i = degree; i >= 0; i--) {
      let [p, q] = [0, 0];
      for (let j = degree; j >= 0; j--) {
        const term = terms[i * (degree + 1) + j];
        p = p * v + term[0];
        q = q * v + term[1];
      }
      x = x * u + p;
      y = y * u + q;
    }
    return [x, y];
  };
}

export function frameOf({ kind, forward, back }) {
  const same = (x, y) => [x, y];
  if (kind === "plain") return { crs: L.CRS.Simple, toPlane: same, toOwn: same, reaches: () => true };
  const crs = L.CRS.EPSG3857;
  if (kind === "projected") {
    // A polynomial says nothing far from where it was fitted.
    const reaches = (u, v) => Math.max(Math.abs(u - back.centre[0]), Math.abs(v - back.centre[1])) < 1.5 * back.scale;
    return { crs, toPlane: polynomial(forward), toOwn: polynomial(back), reaches };
  }
  return {
    crs,
    toPlane(x, y) {
      const point = crs.project(L.latLng(y, x));
      return [point.x, point.y];
    },
    toOwn(u, v) {
      const { lng, lat } = crs.unproject(L.point(u, v));
      return [lng, lat];
    },
    reaches: () => true,
  };
}
