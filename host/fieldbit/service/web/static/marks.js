// Sensors, references and names, in black and white, which show on every colour.

const TRIANGLE = [[0, -1.3], [1.2, 0.9], [-1.2, 0.9]];
const SQUARE = [[-0.8, -0.8], [0.8, -0.8], [0.8, 0.8], [-0.8, 0.8]];
const DIAMOND = [[0, -1], [1, 0], [0, 1], [-1, 0]];
const CROSS = [
  [0, -0.5], [0.8, -1.3], [1.3, -0.8], [0.5, 0], [1.3, 0.8], [0.8, 1.3],
  [0, 0.5], [-0.8, 1.3], [-1.3, 0.8], [-0.5, 0], [-1.3, -0.8], [-0.8, -1.3],
];
const CIRCLE = Array.from({ length: 16 }, (_, k) => [Math.cos(k * 0.3927), Math.sin(k * 0.3927)].map((c) => 0.9 * c));
// By a sensor's character: its shape, its fill and its edge.
const MARKS = {
  "-": [CROSS, "#555", "white"],
  x: [SQUARE, "#999", "white"],
  ".": [CIRCLE, "#555", "white"],
  0: [CIRCLE, "white", "black"],
  1: [TRIANGLE, "black", "white"],
};

function trace(pen, shape, [x, y], size) {
  pen.beginPath();
  for (const [dx, dy] of shape) pen.lineTo(x + size * dx, y + size * dy);
  pen.closePath();
}

export function drawSensors(pen, sensors, room) {
  const size = Math.min(5.5, Math.max(0.8, 0.13 * Math.sqrt(room / sensors.length)));
  pen.lineWidth = size / 4;
  for (const { at, mark } of sensors) {
    const [shape, inner, edge] = MARKS[mark];
    pen.fillStyle = inner;
    if (size < 1.5) {
      pen.fillRect(at[0] - 0.75, at[1] - 0.75, 1.5, 1.5);
      continue;
    }
    pen.strokeStyle = edge;
    trace(pen, shape, at, size);
    pen.fill();
    pen.stroke();
  }
}

function outline(pen, shape, at, size) {
  trace(pen, shape, at, size);
  for (const [style, thickness] of [["white", 5], ["black", 2]]) {
    pen.strokeStyle = style;
    pen.lineWidth = thickness;
    pen.stroke();
  }
}

export const drawReference = (pen, at) => outline(pen, DIAMOND, at, 12);
export const drawRing = (pen, at) => outline(pen, CIRCLE, at, 13);

// Each in turn, where it covers neither an earlier one nor any of the `taken` boxes.
export function drawNames(pen, names, taken, width) {
  Object.assign(pen, { textBaseline: "middle", lineJoin: "round", lineWidth: 3, strokeStyle: "white", fillStyle: "#111" });
  const isFree = (a) => !taken.some((b) => a[0] < b[2] && b[0] < a[2] && a[1] < b[3] && b[1] < a[3]);
  for (const { name, at, centred, chosen } of names) {
    pen.font = `${centred || chosen ? "600 " : ""}12px system-ui, sans-serif`;
    const text = name.length > 40 ? `${name.slice(0, 39)}…` : name;
    const length = pen.measureText(text).width;
    const gap = chosen ? 16 : 8;
    const starts = centred ? [0, -16, 16].map((dy) => [-length / 2, dy]) : [[gap, 0], [-gap - length, 0]];
    const boxes = starts.map(([dx, dy]) => [at[0] + dx, at[1] + dy - 7, at[0] + dx + length, at[1] + dy + 7]);
    const box = boxes.find((one) => one[0] >= 0 && one[2] <= width && (chosen || isFree(one)));
    if (!box) continue;
    taken.push(box);
    pen.strokeText(text, box[0], box[1] + 7);
    pen.fillText(text, box[0], box[1] + 7);
  }
}
