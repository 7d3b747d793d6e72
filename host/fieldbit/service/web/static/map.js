// Shows the map. Leaflet pans, zooms and fetches tiles, and all else is drawn on one canvas over it.
//
// There are three kinds of coordinates. A place is in the deployment's own coordinates, a point is
// in Leaflet's projected plane, and a pixel is counted from the map's top left corner.

import { INK } from "./colours.js";
import { element, resetCanvas } from "./dom.js";
import { ABSENT_MARK, drawLabels, drawReference, drawSelectionRing, drawSensors, PLAIN_MARK } from "./marks.js";
import { clamp, gridPosition } from "./numbers.js";
import { createProjection } from "./projection.js";
import { paintCells } from "./raster.js";

// The deployment's unit may be of any size, so Leaflet is given a very wide range of zoom levels.
const ZOOM_LIMIT = 60;
// The user may zoom this many levels out of the first view, and into it.
const MAX_ZOOM_OUT = 5;
const MAX_ZOOM_IN = 12;
const MAP_PADDING_PX = 8;
const AREA_PADDING_PX = 40;
const CLICK_RADIUS_PX = 10; // a click that is nearer than this to a sensor chooses it
const MARK_OVERHANG_PX = 9; // a mark that is this far outside the map is still drawn

// A site is easy to see if it is this far from its neighbours and from the map's edges.
const MIN_NEIGHBOUR_DISTANCE_PX = 15;
const MIN_EDGE_DISTANCE_PX = 20;
// Otherwise the map zooms in, by at most so many levels, until its neighbours are this far away.
const MAX_REVEAL_ZOOM = 5;
const REVEALED_DISTANCE_PX = 30;

// Sensors are labelled only if there are few in view, and if they have room.
const MAX_LABELLED_SENSORS = 300;
const MIN_PIXELS_PER_LABELLED_SENSOR = 1500;
const MIN_LABELLED_DISTANCE_PX = 10;
const MAX_LABELS = 600;

const LANDMARK_COLOUR = "#3d4650";
const OPACITY_OVER_TILES = 0.65;

const distance = ([x1, y1], [x2, y2]) => Math.hypot(x1 - x2, y1 - y2);

// This scale bar is in the deployment's own unit, whatever that is, so it names none.
const PlainScale = L.Control.Scale.extend({
  // Give the bar the longest length that fits and is 1, 2 or 5 times a power of ten.
  _updateMetric(maxLength) {
    const power = 10 ** Math.floor(Math.log10(maxLength));
    const length = power * [5, 2, 1].find((factor) => factor * power <= maxLength * 1.000001);
    this._updateScale(this._mScale, String(Number(length.toPrecision(1))), length / maxLength);
  },
});

// Return the four outer corners of the grid's cells, as places.
function gridCorners({ x, y, nx, ny }) {
  const halfWidth = (x[1] - x[0]) / (nx - 1) / 2;
  const halfHeight = (y[1] - y[0]) / (ny - 1) / 2;
  const [west, east] = [x[0] - halfWidth, x[1] + halfWidth];
  const [south, north] = [y[0] - halfHeight, y[1] + halfHeight];
  return [[west, south], [west, north], [east, south], [east, north]];
}

// Return lines of points as a path of pixels.
function pathOf(lines, viewport) {
  const path = new Path2D();
  for (const line of lines) {
    line.forEach((point, index) => {
      if (index === 0) path.moveTo(...viewport.toPixel(point));
      else path.lineTo(...viewport.toPixel(point));
    });
  }
  return path;
}

// Return the sensors that have room for a label. In a crowd, it could be taken for a neighbour's.
function sensorsWithRoom(sensors, { width, height }) {
  if (sensors.length * MIN_PIXELS_PER_LABELLED_SENSOR >= width * height) return [];
  const areClose = (a, b) => a !== b && distance(a.pixel, b.pixel) < MIN_LABELLED_DISTANCE_PX;
  return sensors.filter((sensor) => !sensors.some((other) => areClose(sensor, other)));
}

export class MapView {
  // Create the map in the element `host`. A click or Enter calls `onPick({ sensor, place })`, and
  // the end of a pan or a zoom calls `onMove()`.
  constructor(host, config, { onPick, onMove }) {
    this.config = config;
    this.projection = createProjection(config.projection);
    this.content = {}; // see `show`
    this.visibleSensors = []; // as they were last drawn
    this.pendingRedraw = null;
    this.projectGeography();

    this.leaflet = L.map(host, {
      crs: this.projection.crs,
      attributionControl: false,
      zoomAnimation: false,
      fadeAnimation: false,
      zoomSnap: 0,
      minZoom: -ZOOM_LIMIT,
      maxZoom: ZOOM_LIMIT,
    });
    this.fitPoints(this.homePoints, MAP_PADDING_PX);
    const lowestZoom = config.projection.kind === "plain" ? -ZOOM_LIMIT : 0;
    this.leaflet.setMinZoom(Math.max(this.leaflet.getZoom() - MAX_ZOOM_OUT, lowestZoom));
    this.leaflet.setMaxZoom(this.leaflet.getZoom() + MAX_ZOOM_IN);
    this.addScaleAndTiles();
    this.canvas = element("canvas", "", { className: "drawing" });
    this.leaflet.getPane("overlayPane").append(this.canvas);

    this.leaflet.on("move zoom resize viewreset", () => this.scheduleRedraw());
    this.leaflet.on("moveend", onMove);
    this.leaflet.on("click", ({ originalEvent }) => {
      onPick(this.findAt(this.leaflet.mouseEventToContainerPoint(originalEvent)));
    });
    this.leaflet.on("keypress", ({ originalEvent: { key, target } }) => {
      if (key === "Enter" && target === host) onPick(this.findAt(this.leaflet.getSize().divideBy(2)));
    });
  }

  // Project the sites and the geography to points once, since every drawing needs them.
  projectGeography() {
    const { sites, outline, areas, landmarks, grid } = this.config;
    const toPoint = ([x, y]) => this.projection.toPlane(x, y);
    const projectLines = (lines) => lines.map((line) => line.map(toPoint));
    const projectShape = ({ name, lines, at }) => ({ name, lines: projectLines(lines), labelPoint: toPoint(at) });
    this.sites = sites.x.map((x, index) => toPoint([x, sites.y[index]]));
    this.outline = outline && projectLines(outline);
    this.areas = areas.map(projectShape);
    this.landmarks = landmarks.map(projectShape);
    this.homePoints = this.outline?.flat() ?? gridCorners(grid).map(toPoint); // the first view fits these
  }

  // Add a scale bar, and the base map's tiles if there are any and the projection allows them.
  addScaleAndTiles() {
    const { projection, tiles, attribution } = this.config;
    const isPlain = projection.kind === "plain";
    const Scale = isPlain ? PlainScale : L.Control.Scale;
    new Scale({ imperial: false }).addTo(this.leaflet);
    this.hasTiles = Boolean(tiles) && !isPlain;
    if (!this.hasTiles) return;
    L.tileLayer(tiles, { maxZoom: ZOOM_LIMIT, maxNativeZoom: 19, referrerPolicy: "origin" }).addTo(this.leaflet);
    const escapedAttribution = element("span", attribution).innerHTML; // Leaflet takes markup here
    L.control.attribution({ prefix: false }).addAttribution(escapedAttribution).addTo(this.leaflet);
  }

  // Take the map off the page, with no further call of `onMove`.
  remove() {
    cancelAnimationFrame(this.pendingRedraw);
    this.leaflet.off("moveend").remove();
  }

  // Adapt to a new size of the host element.
  resize() {
    this.leaflet.invalidateSize();
  }

  toLatLng([u, v]) {
    return this.projection.crs.unproject(L.point(u, v));
  }

  // Pan and zoom so that the points just fit, with `padding` pixels around them.
  fitPoints(points, padding) {
    const { min, max } = L.bounds(points);
    const corners = [this.toLatLng([min.x, min.y]), this.toLatLng([max.x, max.y])];
    this.leaflet.fitBounds(corners, { padding: [padding, padding], animate: false });
  }

  // Pan and zoom to the area with this name, or for null to the whole map.
  fitArea(name) {
    const area = this.areas.find((candidate) => candidate.name === name);
    this.fitPoints(area?.lines.flat() ?? this.homePoints, name === null ? MAP_PADDING_PX : AREA_PADDING_PX);
  }

  // Return what is in view as [west, south, east, north] in Leaflet's plane, to 1/10,000 of its width.
  // A link keeps these and not a zoom level, so that a smaller screen shows the same region.
  get bounds() {
    const { width, height, toPoint } = this.viewport();
    const [west, south] = toPoint([0, height]);
    const [east, north] = toPoint([width, 0]);
    const decimals = clamp(Math.ceil(4 - Math.log10(east - west)), 0, 20);
    return [west, south, east, north].map((value) => Number(value.toFixed(decimals)));
  }

  set bounds([west, south, east, north]) {
    this.fitPoints([[west, south], [east, north]], 0);
  }

  // Bring the site with this index into view, near enough to tell it from its neighbours.
  // If it is easy to see already, the map stays as it is.
  revealSite(index) {
    const { width, height, toPixel } = this.viewport();
    const [x, y] = toPixel(this.sites[index]);
    let neighbourDistance = REVEALED_DISTANCE_PX;
    for (const site of this.sites) {
      const siteDistance = distance(toPixel(site), [x, y]);
      if (siteDistance > 0 && siteDistance < neighbourDistance) neighbourDistance = siteDistance;
    }
    const edgeDistance = Math.min(x, y, width - x, height - y);
    if (neighbourDistance > MIN_NEIGHBOUR_DISTANCE_PX && edgeDistance > MIN_EDGE_DISTANCE_PX) return;
    const zoomIn = Math.min(Math.log2(REVEALED_DISTANCE_PX / neighbourDistance), MAX_REVEAL_ZOOM);
    this.leaflet.setView(this.toLatLng(this.sites[index]), this.leaflet.getZoom() + zoomIn, { animate: false });
  }

  // Return the map's size in pixels, and functions between points and pixels at the present view.
  // Unlike Leaflet's own conversions, they do not round.
  viewport() {
    const { x: width, y: height } = this.leaflet.getSize();
    const { crs } = this.projection;
    const scale = crs.scale(this.leaflet.getZoom());
    const topLeft = this.leaflet.getPixelOrigin().add(this.leaflet.containerPointToLayerPoint([0, 0]));
    const pixelOf = (u, v) => crs.transformation.transform(L.point(u, v), scale).subtract(topLeft);
    const origin = pixelOf(0, 0);
    const pixelsPerUnit = (pixelOf(1e6, 0).x - origin.x) / 1e6; // a long baseline keeps the precision
    return {
      width,
      height,
      toPixel: ([u, v]) => [origin.x + pixelsPerUnit * u, origin.y - pixelsPerUnit * v],
      toPoint: ([x, y]) => [(x - origin.x) / pixelsPerUnit, (origin.y - y) / pixelsPerUnit],
    };
  }

  // Return the place at a point, or null if the projection does not cover that point.
  toPlace([u, v]) {
    return this.projection.covers(u, v) ? this.projection.fromPlane(u, v) : null;
  }

  // Return the `place` at a pixel, and the id of the nearest `sensor` within reach. Either may be
  // null. A sensor that is not at its site in sensors.csv cannot be chosen.
  findAt({ x, y }) {
    const distanceTo = (sensor) => distance(sensor.pixel, [x, y]);
    const inReach = this.visibleSensors.filter((sensor) => distanceTo(sensor) < CLICK_RADIUS_PX);
    const [nearest] = inReach.sort((a, b) => distanceTo(a) - distanceTo(b));
    return { sensor: nearest?.isListed ? nearest.name : null, place: this.toPlace(this.viewport().toPoint([x, y])) };
  }

  // Change what the map shows, and draw it. `changes` may have any of these:
  //   cells                 the layer, as { layer, codes }
  //   windowData            the window's bits and references
  //   showSensors           whether the sensors are drawn
  //   sensor, area, place   what the user has chosen
  show(changes) {
    Object.assign(this.content, changes);
    this.draw();
  }

  // Draw before the screen's next refresh, and only once however often this is called until then.
  scheduleRedraw() {
    this.pendingRedraw ??= requestAnimationFrame(() => {
      this.pendingRedraw = null;
      this.draw();
    });
  }

  // Lay the canvas over the present view, and draw the cells, the geography and the marks on it.
  draw() {
    const viewport = this.viewport();
    const { width, height } = viewport;
    if (!width || !height) return;
    const context = resetCanvas(this.canvas, width, height);
    Object.assign(this.canvas.style, { width: `${width}px`, height: `${height}px` });
    L.DomUtil.setPosition(this.canvas, this.leaflet.containerPointToLayerPoint([0, 0]));
    if (this.content.cells) this.drawCells(context, viewport);
    this.drawGeography(context, viewport);
    this.drawMarks(context, viewport);
  }

  // Draw the layer, clipped to the outline.
  drawCells(context, viewport) {
    const { grid } = this.config;
    const pixelToGrid = (x, y) => {
      const place = this.toPlace(viewport.toPoint([x, y]));
      return place ? gridPosition(grid, place) : [NaN, NaN];
    };
    context.save();
    if (this.outline) context.clip(pathOf(this.outline, viewport), "evenodd");
    context.globalAlpha = this.hasTiles ? OPACITY_OVER_TILES : 1;
    context.drawImage(paintCells(this.content.cells, grid, viewport.width, viewport.height, pixelToGrid), 0, 0);
    context.restore();
  }

  // Draw the landmarks, the areas' borders and the outline. The chosen area has a thick border.
  drawGeography(context, viewport) {
    const stroke = (lines, width, colour) => {
      context.lineWidth = width;
      context.strokeStyle = colour;
      context.stroke(pathOf(lines, viewport));
    };
    for (const { lines } of this.landmarks) stroke(lines, 1, LANDMARK_COLOUR);
    for (const { name, lines } of this.areas) stroke(lines, name === this.content.area ? 3 : 1, INK);
    if (this.outline) stroke(this.outline, 1.5, INK);

    context.fillStyle = LANDMARK_COLOUR;
    for (const { lines, labelPoint } of this.landmarks) {
      const isSinglePoint = lines[0].length === 1;
      const [x, y] = viewport.toPixel(labelPoint);
      if (isSinglePoint) context.fillRect(x - 2, y - 2, 4, 4);
    }
  }

  // Draw the sensors, the references, a ring around the chosen sensor or place, and the labels.
  drawMarks(context, viewport) {
    const { windowData, showSensors, sensor: chosenId, place } = this.content;
    const pixelOfPlace = (x, y) => viewport.toPixel(this.projection.toPlane(x, y));
    const listed = this.sites.map((site, index) => ({
      name: this.config.sites.id[index],
      pixel: viewport.toPixel(site),
      mark: windowData?.bits[index] ?? PLAIN_MARK,
      isListed: true,
    }));
    const unlisted = (windowData?.others ?? []).map(([name, x, y, mark]) => ({ name, pixel: pixelOfPlace(x, y), mark }));
    const references = (windowData?.references ?? []).map(({ name, x, y }) => ({ name, pixel: pixelOfPlace(x, y) }));
    const chosen = listed.find(({ name }) => name === chosenId);
    const sensors = showSensors ? [...listed, ...unlisted] : [];
    this.visibleSensors = sensors.filter(({ mark, pixel }) => mark !== ABSENT_MARK && isInView(pixel, viewport));

    drawSensors(context, this.visibleSensors, viewport.width * viewport.height);
    for (const { pixel } of references) drawReference(context, pixel);
    if (chosen) drawSelectionRing(context, chosen.pixel);
    else if (place) drawSelectionRing(context, pixelOfPlace(...place));
    this.drawNames(context, viewport, chosen, references);
  }

  // Label whatever has a name and is in view. The most important come first, and get the room.
  drawNames(context, viewport, chosenSensor, references) {
    const sensors = this.visibleSensors.length <= MAX_LABELLED_SENSORS ? this.visibleSensors : [];
    const labelOf = ({ name, labelPoint }) => ({ name, pixel: viewport.toPixel(labelPoint) });
    const labels = [
      ...(chosenSensor ? [{ ...chosenSensor, isChosen: true }] : []),
      ...this.areas.map((area) => ({ ...labelOf(area), isCentred: true })),
      ...references,
      ...sensorsWithRoom(sensors, viewport).filter(({ name }) => name !== this.content.sensor),
      ...this.landmarks.map(labelOf),
    ];
    const visibleLabels = labels.filter(({ name, pixel }) => name && isInView(pixel, viewport));
    drawLabels(context, visibleLabels.slice(0, MAX_LABELS), sensors, viewport.width);
  }
}

// Return whether a mark at this pixel would show on the map, at least in part.
function isInView([x, y], { width, height }) {
  const margin = MARK_OVERHANG_PX;
  return x > -margin && y > -margin && x < width + margin && y < height + margin;
}
