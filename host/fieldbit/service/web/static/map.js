// The map. Leaflet pans, zooms and fetches tiles; one canvas over it holds all that is ours.

import { element, penOf } from "./dom.js";
import { frameOf } from "./frame.js";
import { drawNames, drawReference, drawRing, drawSensors } from "./marks.js";
import { raster } from "./raster.js";

const MOST_NAMED = 300; // sensors in view
const REACH = 10; // pixels from a sensor, within which a click chooses it

// In the deployment's own unit, whatever that is.
const PlainScale = L.Control.Scale.extend({
  _updateMetric(most) {
    const power = 10 ** Math.floor(Math.log10(most));
    const length = power * [5, 2, 1].find((factor) => factor * power <= most * 1.000001);
    this._updateScale(this._mScale, String(Number(length.toPrecision(1))), length / most);
  },
});

export class MapView {
  // `on` has `pick({ sensor, place })` and `moved()`.
  constructor(box, setting, on) {
    this.setting = setting;
    this.frame = frameOf(setting.frame);
    this.shown = {};
    const plane = (points) => points.map(([x, y]) => this.frame.toPlane(x, y));
    const shapes = (all) => all.map(({ name, lines, at }) => ({ name, lines: lines.map(plane), at: plane([at])[0] }));
    this.sites = plane(setting.sites.x.map((x, i) => [x, setting.sites.y[i]]));
    this.outline = setting.outline?.map(plane);
    this.areas = shapes(setting.areas);
    this.landmarks = shapes(setting.landmarks);
    this.home = (this.outline ?? [plane(this.gridEdge())]).flat();

    const still = { zoomAnimation: false, fadeAnimation: false, zoomSnap: 0, minZoom: -60, maxZoom: 60 };
    this.map = L.map(box, { crs: this.frame.crs, attributionControl: false, ...still });
    this.fit(this.home);
    this.map.setMinZoom(Math.max(this.map.getZoom() - 5, setting.frame.kind === "plain" ? -60 : 0));
    this.map.setMaxZoom(this.map.getZoom() + 12);
    this.addControls();
    this.canvas = element("canvas", "", { className: "drawing" });
    this.map.getPane("overlayPane").append(this.canvas);
    this.map.on("move zoom resize viewreset", () => this.redraw());
    this.map.on("moveend", on.moved);
    this.map.on("click", ({ originalEvent }) => on.pick(this.picked(this.map.mouseEventToContainerPoint(originalEvent))));
    this.map.on("keypress", ({ originalEvent: { key, target } }) => {
      if (key === "Enter" && target === box) on.pick(this.picked(this.map.getSize().divideBy(2)));
    });
  }

  addControls() {
    const { frame, tiles, attribution } = this.setting;
    new (frame.kind === "plain" ? PlainScale : L.Control.Scale)({ imperial: false }).addTo(this.map);
    this.hasTiles = Boolean(tiles) && frame.kind !== "plain";
    if (!this.hasTiles) return;
    L.tileLayer(tiles, { maxZoom: 60, maxNativeZoom: 19, referrerPolicy: "origin" }).addTo(this.map);
    // Leaflet takes markup here.
    L.control.attribution({ prefix: false }).addAttribution(element("span", attribution).innerHTML).addTo(this.map);
  }

  remove() {
    cancelAnimationFrame(this.pending);
    this.map.off("moveend").remove();
  }

  gridEdge() {
    const { x, y, nx, ny } = this.setting.grid;
    const [dx, dy] = [(x[1] - x[0]) / (nx - 1) / 2, (y[1] - y[0]) / (ny - 1) / 2];
    return [x[0] - dx, x[1] + dx].flatMap((across) => [[across, y[0] - dy], [across, y[1] + dy]]);
  }

  latLng([u, v]) {
    return this.frame.crs.unproject(L.point(u, v));
  }

  fit(points, padding = 8) {
    const { min, max } = L.bounds(points);
    const corners = [this.latLng([min.x, min.y]), this.latLng([max.x, max.y])];
    this.map.fitBounds(corners, { padding: [padding, padding], animate: false });
  }

  fitArea(name) {
    this.fit(this.areas.find((area) => area.name === name)?.lines.flat() ?? this.home, name === null ? 8 : 40);
  }

  // What is in view, as two corners in Leaflet's plane, so that a smaller screen shows it all too.
  get box() {
    const { x, y } = this.map.getSize();
    const { fromPixel } = this.scaling();
    const corners = [...fromPixel(0, y), ...fromPixel(x, 0)];
    const digits = Math.min(Math.max(Math.ceil(4 - Math.log10(corners[2] - corners[0])), 0), 20);
    return corners.map((value) => Number(value.toFixed(digits)));
  }

  set box([west, south, east, north]) {
    this.fit([[west, south], [east, north]], 0);
  }

  // Brings a sensor into view, near enough to tell it from its neighbours.
  goTo(index) {
    const { toPixel } = this.scaling();
    const [x, y] = toPixel(...this.sites[index]);
    const distances = this.sites.map((site) => toPixel(...site)).map(([u, v]) => Math.hypot(u - x, v - y));
    const nearest = distances.reduce((least, own) => (own > 0 && own < least ? own : least), 30);
    const size = this.map.getSize();
    if (nearest > 15 && x > 20 && y > 20 && x < size.x - 20 && y < size.y - 20) return;
    const zoom = this.map.getZoom() + Math.min(Math.log2(30 / nearest), 5);
    this.map.setView(this.latLng(this.sites[index]), zoom, { animate: false });
  }

  scaling() {
    const { transformation } = this.frame.crs;
    const scale = this.frame.crs.scale(this.map.getZoom());
    const corner = this.map.getPixelOrigin().add(this.map.containerPointToLayerPoint([0, 0]));
    const zero = transformation.transform(L.point(0, 0), scale).subtract(corner);
    const factor = transformation.transform(L.point(1e6, 0), scale).subtract(corner).subtract(zero).x / 1e6;
    return {
      toPixel: (u, v) => [zero.x + factor * u, zero.y - factor * v],
      fromPixel: (x, y) => [(x - zero.x) / factor, (zero.y - y) / factor],
    };
  }

  picked({ x, y }) {
    const distance = ({ at }) => Math.hypot(at[0] - x, at[1] - y);
    const [sensor] = (this.inView ?? []).filter((one) => distance(one) < REACH).sort((a, b) => distance(a) - distance(b));
    const at = this.scaling().fromPixel(x, y);
    return { sensor: sensor?.listed ? sensor.name : null, place: this.frame.reaches(...at) ? this.frame.toOwn(...at) : null };
  }

  // Any of `cells`, `view` (the window's bits and references), `sensors`, `sensor`, `area` and `place`.
  show(changes) {
    Object.assign(this.shown, changes);
    this.draw();
  }

  redraw() {
    this.pending ||= requestAnimationFrame(() => {
      this.pending = null;
      this.draw();
    });
  }

  draw() {
    const { x: width, y: height } = this.map.getSize();
    if (!width || !height) return;
    const pen = penOf(this.canvas, width, height);
    Object.assign(this.canvas.style, { width: `${width}px`, height: `${height}px` });
    L.DomUtil.setPosition(this.canvas, this.map.containerPointToLayerPoint([0, 0]));
    const scaling = this.scaling();
    const path = (lines) => {
      const made = new Path2D();
      for (const line of lines) line.forEach((point, k) => made[k ? "lineTo" : "moveTo"](...scaling.toPixel(...point)));
      return made;
    };
    if (this.shown.cells) this.drawCells(pen, width, height, scaling, this.outline && path(this.outline));
    const stroke = (lines, lineWidth, strokeStyle) => Object.assign(pen, { lineWidth, strokeStyle }).stroke(path(lines));
    for (const { lines } of this.landmarks) stroke(lines, 1, "#3d4650");
    for (const { name, lines } of this.areas) stroke(lines, name === this.shown.area ? 3 : 1, "#1c2530");
    if (this.outline) stroke(this.outline, 1.5, "#1c2530");
    this.drawMarks(pen, width, height, scaling);
  }

  drawCells(pen, width, height, { fromPixel }, outline) {
    const { x, y, nx, ny } = this.setting.grid;
    const toCell = (across, down) => {
      const at = fromPixel(across, down);
      if (!this.frame.reaches(...at)) return [NaN, NaN];
      const [u, v] = this.frame.toOwn(...at);
      return [((u - x[0]) / (x[1] - x[0])) * (nx - 1), ((v - y[0]) / (y[1] - y[0])) * (ny - 1)];
    };
    pen.save();
    if (outline) pen.clip(outline, "evenodd");
    pen.globalAlpha = this.hasTiles ? 0.65 : 1;
    pen.drawImage(raster({ ...this.shown.cells, nx, ny }, width, height, toCell), 0, 0);
    pen.restore();
  }

  drawMarks(pen, width, height, { toPixel }) {
    const { view, sensors, sensor, place } = this.shown;
    const ids = this.setting.sites.id;
    const pixel = (x, y) => toPixel(...this.frame.toPlane(x, y));
    const isSeen = ({ at: [x, y] }) => x > -9 && y > -9 && x < width + 9 && y < height + 9;
    const listed = this.sites.map((site, i) => ({ name: ids[i], at: toPixel(...site), mark: view?.bits[i] ?? ".", listed: true }));
    const others = (view?.others ?? []).map(([name, x, y, mark]) => ({ name, at: pixel(x, y), mark }));
    const references = (view?.references ?? []).map(({ name, x, y }) => ({ name, at: pixel(x, y) }));
    this.inView = sensors ? [...listed, ...others].filter((one) => one.mark !== " " && isSeen(one)) : [];
    const chosen = listed.filter(({ name }) => name === sensor).map((one) => ({ ...one, chosen: true }));
    const landmarks = this.landmarks.map(({ name, at, lines }) => ({ name, at: toPixel(...at), isPoint: lines[0].length === 1 }));

    pen.fillStyle = "#3d4650";
    for (const { at, isPoint } of landmarks) if (isPoint) pen.fillRect(at[0] - 2, at[1] - 2, 4, 4);
    drawSensors(pen, this.inView, width * height);
    for (const { at } of references) drawReference(pen, at);
    for (const { at } of chosen) drawRing(pen, at);
    if (place && !chosen.length) drawRing(pen, pixel(...place));

    const named = this.inView.length <= MOST_NAMED ? this.inView : [];
    const areas = this.areas.map(({ name, at }) => ({ name, at: toPixel(...at), centred: true }));
    // Where sensors crowd, a name could be taken for a neighbour's.
    const isApart = (one) => !named.some((other) => other !== one && isNear(one.at, other.at));
    const roomy = named.length * 1500 < width * height ? named.filter((one) => one.name !== sensor && isApart(one)) : [];
    const names = [...chosen, ...areas, ...references, ...roomy, ...landmarks].filter((one) => one.name && isSeen(one));
    drawNames(pen, names.slice(0, 2 * MOST_NAMED), named.map(({ at: [x, y] }) => [x - 5, y - 5, x + 5, y + 5]), width);
  }
}

const isNear = ([x, y], [u, v]) => Math.hypot(x - u, y - v) < 10;
