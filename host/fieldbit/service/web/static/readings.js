// Shows the boards' latest readings, which only the token may see.

import { getJson, hasToken, NeedsToken, setToken } from "./api.js";
import { byId, container, element, nameButton, setChildren, setText } from "./dom.js";
import { clamp } from "./numbers.js";
import { foldName, formatCount, formatSignificant } from "./text.js";

// These are the user's words for the warnings of web/readings.py.
const WARNINGS = {
  no_readings: "no readings: is the probe plugged in?",
  high: "far above the rest: check probe and unit",
  low: "far below the rest: check probe and unit",
  flat: "flat: is the probe stuck?",
};
const PLOT_SIZE = 100; // in the SVG's own unit, both ways; the style sheet stretches it
const VALUE_DIGITS = 4;
const MIN_WHOLE_VALUE = 1000; // from here on, a value keeps all its whole digits

function formatValue(value) {
  return Math.abs(value) >= MIN_WHOLE_VALUE ? String(Math.round(value)) : formatSignificant(value, VALUE_DIGITS);
}

// Return the answer of /page/readings, for one sensor or for null all. Without the token, return null.
export async function fetchReadings(sensor) {
  if (!hasToken()) return null;
  try {
    return await getJson("page/readings", { sensor });
  } catch (error) {
    if (error instanceof NeedsToken) return null;
    throw error;
  }
}

// Return a form that says how to see the readings. It calls `onToken` once a token is entered.
function tokenForm(onToken) {
  const field = element("input", "", { type: "password", autocomplete: "off", required: true });
  const refusal = hasToken() ? "That token was refused. " : "";
  const advice = "Readings need the token: FIELDBIT_TOKEN, or else secrets/token in the deployment's folder.";
  const controls = [container("label", "Token ", field), " ", element("button", "Show readings")];
  const form = container("form", element("p", refusal + advice), ...controls);
  form.onsubmit = (event) => {
    event.preventDefault();
    setToken(field.value.trim());
    onToken();
  };
  return form;
}

function svgElement(tag, attributes) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  return made;
}

// Return a line plot of the values, with a gap for each null. A value beyond the scale is drawn at its edge.
function linePlot(values, [low, high]) {
  const xOf = (slot) => (PLOT_SIZE * (slot + 0.5)) / values.length;
  const yOf = (value) => PLOT_SIZE * (high > low ? clamp((high - value) / (high - low), 0, 1) : 0.5);
  const steps = values.map((value, slot) => {
    if (value === null) return "";
    const point = `${xOf(slot).toFixed(1)} ${yOf(value).toFixed(1)}`;
    const startsLine = slot === 0 || values[slot - 1] === null;
    return startsLine ? `M${point}h0` : `L${point}`; // "h0" makes a lone value a dot
  });
  const viewBox = `0 0 ${PLOT_SIZE} ${PLOT_SIZE}`;
  const plot = svgElement("svg", { viewBox, preserveAspectRatio: "none", "aria-hidden": true });
  plot.append(svgElement("path", { d: steps.join(""), class: values.length === 1 ? "dot" : "" }));
  return plot;
}

// Return a few short lines on a stored window: when it was, its range and its gaps.
function describeWindow(stored, calendar) {
  if (!stored) return ["No whole window yet"];
  const lines = [`Plot of ${calendar.formatWindow(stored.window)}`];
  if (stored.low !== null) lines.push(`Range ${formatValue(stored.low)} to ${formatValue(stored.high)}`);
  if (stored.missing) lines.push(`${stored.missing} of ${stored.slots} missing`);
  return lines;
}

// Return the tile of one board: a heading, its last value, a plot, its window's range and any warning.
function boardTile({ stored, reported, warning }, heading, scale, calendar) {
  const [last] = [stored?.last, reported].filter(Boolean).sort((a, b) => b.time - a.time);
  const top = container("div", heading, element("strong", last ? formatValue(last.value) : "–"));
  const plotted = stored?.last ? stored.values : [reported?.value ?? null];
  const when = element("p", last ? `at ${calendar.formatTime(last.time)}` : "", { className: "when" });
  const tile = container("div", top, when, linePlot(plotted, scale ?? [0, 0]));
  if (warning) tile.append(element("p", WARNINGS[warning], { className: "odd" }));
  tile.append(...describeWindow(stored, calendar).map((line) => element("p", line)));
  tile.className = warning ? "tile suspect" : "tile";
  tile.classList.toggle("off-scale", warning === "high" || warning === "low");
  return tile;
}

// Return a few sentences on the tiles: how many need a look, and their scale.
function summariseReadings({ boards, scale }) {
  if (!boards.length) return "None has come yet. A board on Wi-Fi sends its readings as each window ends.";
  const suspects = boards.filter(({ warning }) => warning).length;
  const sentences = [];
  if (suspects) sentences.push(`Boards to check come first: ${formatCount(suspects)} of ${formatCount(boards.length)}.`);
  if (scale) sentences.push(`All plots run from ${formatValue(scale[0])} to ${formatValue(scale[1])}.`);
  return sentences.join(" ");
}

// Show a tile for each board whose id contains `search`. `readings` is from `fetchReadings`.
// A click on a board's name calls `onChoose` with its id.
export function showFleetReadings(readings, search, calendar, { onChoose, onToken }) {
  setText("readings-summary", readings ? summariseReadings(readings) : "");
  if (!readings) return setChildren("readings", [tokenForm(onToken)]);
  const tiles = readings.boards
    .filter(({ sensor }) => foldName(sensor).includes(foldName(search)))
    .sort((a, b) => Boolean(b.warning) - Boolean(a.warning))
    .map((board) => {
      const name = nameButton(board.sensor, () => onChoose(board.sensor));
      return boardTile(board, name, readings.scale, calendar);
    });
  setChildren("readings", tiles);
}

// Show one sensor's readings in its panel. `sensor` is its entry in /v1/sensors.
export function showSensorReadings(readings, sensor, calendar, onToken) {
  const [board] = readings?.boards ?? [];
  const mayHaveReadings = sensor.recording || sensor.last_recorded_window !== null;
  byId("sensor-readings").hidden = readings ? !board?.stored && !board?.reported : !mayHaveReadings;
  if (board) setChildren("sensor-readings", [boardTile(board, element("span", "Latest readings"), readings.scale, calendar)]);
  else setChildren("sensor-readings", !readings && mayHaveReadings ? [tokenForm(onToken)] : []);
}
