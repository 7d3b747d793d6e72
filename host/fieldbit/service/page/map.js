// Draws a field and its sensors. Blue to orange, and cividis, are safe for colour-blind readers.

export const LAYERS = {
  probability: { meaning: "probability of state 1", stops: [[33, 102, 172], [247, 247, 247], [217, 95, 2]] },
  state: { meaning: "state", stops: [[146, 197, 222], [244, 164, 96]], stepped: true },
  risk: {
    meaning: "expected squared error",
    stops: [[0, 34, 78], [67, 78, 108], [125, 124, 120], [188, 174, 108], [254, 232, 56]],
  },
};
const UNKNOWN = [224, 224, 224, 255];
const MARGIN = { left: 52, right: 4, top: 4, bottom: 20 };

function colour({ stops, stepped }, share) {
  const at = Math.min(Math.max(stepped ? Math.round(share) : share, 0), 1) * (stops.length - 1);
  const below = Math.min(Math.floor(at), stops.length - 2);
  return [...stops[below].map((c, i) => c + (stops[below + 1][i] - c) * (at - below)), 255];
}

function paint(canvas, layer, rows, top, unknown) {
  canvas.width = rows[0].length;
  canvas.height = rows.length;
  const image = new ImageData(canvas.width, canvas.height);
  rows.forEach((row, j) =>
    row.forEach((value, i) =>
      image.data.set(unknown?.[j][i] ? UNKNOWN : colour(layer, value / top), 4 * ((rows.length - 1 - j) * row.length + i)),
    ),
  );
  canvas.getContext("2d").putImageData(image, 0, 0);
  return canvas;
}

export const drawRamp = (canvas, name) => paint(canvas, LAYERS[name], [[...Array(256).keys()]], 255);

export const topOf = (field, name) =>
  name === "risk" ? Math.max(...field.risk.map((row) => Math.max(...row))) : 1;

// The outer edges of an axis's first and last cells.
const edges = (axis) => [1.5 * axis[0] - axis[1] / 2, 1.5 * axis.at(-1) - axis.at(-2) / 2];

// Black on white, which shows on every colour.
function outline(pen) {
  for (const [style, thickness] of [["white", 5], ["black", 2]]) {
    pen.strokeStyle = style;
    pen.lineWidth = thickness;
    pen.stroke();
  }
}

export class MapView {
  constructor(canvas) {
    this.canvas = canvas;
  }

  toPixel(x, y) {
    const { x0, x1, y0, y1, left, width, height } = this.frame;
    return [left + (width * (x - x0)) / (x1 - x0), MARGIN.top + (height * (y1 - y)) / (y1 - y0)];
  }

  // The place under a click, or null outside the map.
  toPlace({ offsetX, offsetY }) {
    const { x0, x1, y0, y1, left, width, height } = this.frame;
    const u = (offsetX - left) / width;
    const v = (offsetY - MARGIN.top) / height;
    if (u < 0 || u > 1 || v < 0 || v > 1) return null;
    return { x: x0 + u * (x1 - x0), y: y1 - v * (y1 - y0) };
  }

  // Fits the map's frame into the page, and the canvas around that frame.
  layOut(field, lonlat) {
    const { canvas } = this;
    const [x0, x1] = edges(field.x);
    const [y0, y1] = edges(field.y);
    const squeeze = lonlat ? Math.cos((Math.PI * (y0 + y1)) / 360) : 1;
    const shape = Math.min(Math.max((y1 - y0) / (x1 - x0) / squeeze, 0.1), 4);
    const room = canvas.clientWidth - MARGIN.left - MARGIN.right;
    const width = Math.min(room, Math.max(320, innerHeight - 300) / shape);
    const height = width * shape;
    const left = MARGIN.left + (room - width) / 2;
    this.frame = { x0, x1, y0, y1, left, width, height };

    const total = Math.round(height + MARGIN.top + MARGIN.bottom);
    canvas.style.height = `${total}px`;
    canvas.width = canvas.clientWidth * devicePixelRatio;
    canvas.height = total * devicePixelRatio;
  }

  draw({ field, sites, references, layer, place, lonlat }) {
    this.layOut(field, lonlat);
    const { left, width, height } = this.frame;
    const pen = this.canvas.getContext("2d");
    pen.scale(devicePixelRatio, devicePixelRatio);
    pen.imageSmoothingEnabled = layer !== "state";
    const unknown = layer === "state" ? field.unknown : null;
    const cells = paint(document.createElement("canvas"), LAYERS[layer], field[layer], topOf(field, layer), unknown);
    pen.drawImage(cells, left, MARGIN.top, width, height);
    this.drawAxes(pen, field);
    pen.beginPath();
    pen.rect(left, MARGIN.top, width, height);
    pen.clip();
    if (sites) this.drawSensors(pen, sites);
    for (const reference of references) this.drawDiamond(pen, reference);
    if (place) this.drawRing(pen, place);
  }

  drawDiamond(pen, reference) {
    const [x, y] = this.toPixel(reference.x, reference.y);
    pen.beginPath();
    for (const [dx, dy] of DIAMOND) pen.lineTo(x + dx, y + dy);
    pen.closePath();
    outline(pen);
  }

  drawRing(pen, { x, y }) {
    pen.beginPath();
    pen.arc(...this.toPixel(x, y), 9, 0, 2 * Math.PI);
    outline(pen);
  }

  drawAxes(pen, { x, y }) {
    const { left, height } = this.frame;
    const label = (value) => String(Number(value.toPrecision(7)));
    pen.font = "11px system-ui, sans-serif";
    pen.fillStyle = "#4d5a69";
    for (const [value, align] of [[x[0], "left"], [x.at(-1), "right"]]) {
      pen.textAlign = align;
      pen.fillText(label(value), this.toPixel(value, 0)[0], MARGIN.top + height + 14);
    }
    for (const [value, baseline] of [[y[0], "bottom"], [y.at(-1), "top"]]) {
      pen.textBaseline = baseline;
      pen.fillText(label(value), left - 5, this.toPixel(0, value)[1]);
    }
  }

  drawSensors(pen, sites) {
    const { width, height } = this.frame;
    const r = Math.min(5.5, Math.max(0.6, 0.13 * Math.sqrt((width * height) / sites.bit.length)));
    pen.lineWidth = r / 4;
    sites.bit.forEach((bit, i) => {
      const [x, y] = this.toPixel(sites.x[i], sites.y[i]);
      pen.beginPath();
      if (bit === 0) pen.arc(x, y, 0.85 * r, 0, 2 * Math.PI);
      else for (const [dx, dy] of bit ? TRIANGLE : CROSS) pen.lineTo(x + r * dx, y + r * dy);
      pen.closePath();
      pen.fillStyle = bit === 0 ? "white" : "black";
      pen.strokeStyle = bit === 0 ? "black" : "white";
      pen.fill();
      pen.stroke();
    });
  }
}

const DIAMOND = [[0, -12], [12, 0], [0, 12], [-12, 0]];
const TRIANGLE = [[0, -1.3], [1.2, 0.9], [-1.2, 0.9]];
const CROSS = [
  [0, -0.5], [0.8, -1.3], [1.3, -0.8], [0.5, 0], [1.3, 0.8], [0.8, 1.3],
  [0, 0.5], [-0.8, 1.3], [-1.3, 0.8], [-0.5, 0], [-1.3, -0.8], [-0.8, -1.3],
];
