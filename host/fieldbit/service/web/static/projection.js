// Converts between the deployment's coordinates (x, y) and Leaflet's projected plane (u, v).

// A polynomial is trusted only up to this many times the reach of the points it was fitted to.
const MAX_EXTRAPOLATION = 1.5;

// Return a function that evaluates a polynomial from web/projection.py, by Horner's method.
// It takes the two coordinates of a point, and returns the transformed point.
function polynomialTransform({ centre, scale, degree, terms }) {
  return (first, second) => {
    const s = (first - centre[0]) / scale;
    const t = (second - centre[1]) / scale;
    let resultX = 0;
    let resultY = 0;
    for (let i = degree; i >= 0; i--) {
      let rowX = 0;
      let rowY = 0;
      for (let j = degree; j >= 0; j--) {
        const coefficients = terms[i * (degree + 1) + j]; // of s^i t^j
        rowX = rowX * t + coefficients[0];
        rowY = rowY * t + coefficients[1];
      }
      resultX = resultX * s + rowX;
      resultY = resultY * s + rowY;
    }
    return [resultX, resultY];
  };
}

// Return the projection that the page's config describes. It has Leaflet's `crs`, the functions
// `toPlane(x, y)` and `fromPlane(u, v)`, and `covers(u, v)`, which says where `fromPlane` is valid.
export function createProjection({ kind, forward, back }) {
  const everywhere = () => true;
  if (kind === "plain") {
    const identity = (x, y) => [x, y];
    return { crs: L.CRS.Simple, toPlane: identity, fromPlane: identity, covers: everywhere };
  }
  const crs = L.CRS.EPSG3857;
  if (kind === "projected") {
    const covers = (u, v) => {
      const distance = Math.max(Math.abs(u - back.centre[0]), Math.abs(v - back.centre[1]));
      return distance < MAX_EXTRAPOLATION * back.scale;
    };
    return { crs, toPlane: polynomialTransform(forward), fromPlane: polynomialTransform(back), covers };
  }
  return {
    crs,
    toPlane(longitude, latitude) {
      const point = crs.project(L.latLng(latitude, longitude));
      return [point.x, point.y];
    },
    fromPlane(u, v) {
      const { lng, lat } = crs.unproject(L.point(u, v));
      return [lng, lat];
    },
    covers: everywhere,
  };
}
