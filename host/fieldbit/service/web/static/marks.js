// Draws sensors, references and labels in black and white, which show up on every colour.

import { clamp } from "./numbers.js";

// A shape is a list of corners around [0, 0], with a radius of about 1.
const TRIANGLE = [[0, -1.3], [1.2, 0.9], [-1.2, 0.9]];
const SQUARE = [[-0.8, -0.8], [0.8, -0.8], [0.8, 0.8], [-0.8, 0.8]];
const DIAMOND = [[0, -1], [1, 0], [0, 1], [-1, 0]];
const CROSS = [
  [0, -0.5], [0.8, -1.3], [1.3, -0.8], [0.5, 0], [1.3, 0.8], [0.8, 1.3],
  [0, 0.5], [-0.8, 1.3], [-1.3, 0.8], [-0.5, 0], [-1.3, -0.8], [-0.8, -1.3],
];
const SIXTEENTH_TURN_RADIANS = 0.3927;
const CIRCLE = Array.from({ length: 16 }, (_, corner) => {
  const angle = corner * SIXTEENTH_TURN_RADIANS;
  return [0.9 * Math.cos(angle), 0.9 * Math.sin(angle)];
});

// A sensor's mark is one character. web/layers.py sends all of these except PLAIN_MARK.
export const ABSENT_MARK = " "; // the sensor was not at its present site in this window
export const PLAIN_MARK = "."; // no single window is shown, so there is no bit
const MARK_STYLES = {
  "-": { shape: CROSS, fill: "#555", edge: "white" }, // silent
  x: { shape: SQUARE, fill: "#999", edge: "white" }, // excluded
  [PLAIN_MARK]: { shape: CIRCLE, fill: "#555", edge: "white" },
  0: { shape: CIRCLE, fill: "white", edge: "black" },
  1: { shape: TRIANGLE, fill: "black", edge: "white" },
};

const RADIUS_PER_SPACING = 0.13;
const MIN_RADIUS_PX = 0.8;
const MAX_RADIUS_PX = 5.5;
const DOT_PX = 1.5; // a mark with a smaller radius than this is drawn as a dot of this width
const MAX_LABEL_LENGTH = 40;
const HALF_LABEL_HEIGHT_PX = 7;

// Make a shape the context's current path, centred on a pixel.
function traceShape(context, shape, [x, y], radius) {
  context.beginPath();
  for (const [dx, dy] of shape) context.lineTo(x + radius * dx, y + radius * dy);
  context.closePath();
}

// Draw each sensor's mark at its pixel. The marks shrink as more of them share the map's area.
export function drawSensors(context, sensors, mapArea) {
  const meanSpacing = Math.sqrt(mapArea / sensors.length);
  const radius = clamp(RADIUS_PER_SPACING * meanSpacing, MIN_RADIUS_PX, MAX_RADIUS_PX);
  context.lineWidth = radius / 4;
  for (const { pixel, mark } of sensors) {
    const { shape, fill, edge } = MARK_STYLES[mark];
    context.fillStyle = fill;
    if (radius < DOT_PX) {
      context.fillRect(pixel[0] - DOT_PX / 2, pixel[1] - DOT_PX / 2, DOT_PX, DOT_PX);
      continue;
    }
    context.strokeStyle = edge;
    traceShape(context, shape, pixel, radius);
    context.fill();
    context.stroke();
  }
}

// Draw a hollow shape as a black line on a wider white one.
function drawHollow(context, shape, pixel, radius) {
  traceShape(context, shape, pixel, radius);
  Object.assign(context, { strokeStyle: "white", lineWidth: 5 });
  context.stroke();
  Object.assign(context, { strokeStyle: "black", lineWidth: 2 });
  context.stroke();
}

export const drawReference = (context, pixel) => drawHollow(context, DIAMOND, pixel, 12);
export const drawSelectionRing = (context, pixel) => drawHollow(context, CIRCLE, pixel, 13);

const overlaps = (a, b) => a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom;

// Return the boxes in which a label could go, the best first.
// A centred label goes on its pixel, above it or below it. Any other goes to its right or left.
function candidateBoxes({ pixel: [x, y], isCentred, isChosen }, textWidth) {
  const gap = isChosen ? 16 : 8;
  const offsets = isCentred ? [0, -16, 16].map((dy) => [-textWidth / 2, dy]) : [[gap, 0], [-gap - textWidth, 0]];
  return offsets.map(([dx, dy]) => ({
    left: x + dx,
    top: y + dy - HALF_LABEL_HEIGHT_PX,
    right: x + dx + textWidth,
    bottom: y + dy + HALF_LABEL_HEIGHT_PX,
  }));
}

// Draw each label in turn, where it covers neither an earlier label nor one of the sensors' marks.
// A label with no room is left out, but that of the chosen sensor may cover anything.
export function drawLabels(context, labels, sensors, mapWidth) {
  Object.assign(context, {
    textBaseline: "middle",
    lineJoin: "round",
    lineWidth: 3,
    strokeStyle: "white",
    fillStyle: "#111",
  });
  const occupied = sensors.map(({ pixel: [x, y] }) => ({ left: x - 5, top: y - 5, right: x + 5, bottom: y + 5 }));
  const isOnMap = (box) => box.left >= 0 && box.right <= mapWidth;
  const isFree = (box) => !occupied.some((other) => overlaps(box, other));
  for (const label of labels) {
    const { name, isCentred, isChosen } = label;
    context.font = `${isCentred || isChosen ? "600 " : ""}12px system-ui, sans-serif`;
    const text = name.length > MAX_LABEL_LENGTH ? `${name.slice(0, MAX_LABEL_LENGTH - 1)}…` : name;
    const boxes = candidateBoxes(label, context.measureText(text).width);
    const box = boxes.find((candidate) => isOnMap(candidate) && (isChosen || isFree(candidate)));
    if (!box) continue;
    occupied.push(box);
    context.strokeText(text, box.left, box.top + HALF_LABEL_HEIGHT_PX);
    context.fillText(text, box.left, box.top + HALF_LABEL_HEIGHT_PX);
  }
}
