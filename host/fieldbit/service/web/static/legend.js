// Explains the map with a legend and a summary, in the deployment's own words.

import { cssColour, GREY, LAYERS } from "./colours.js";
import { container, element, setChildren, setText } from "./dom.js";
import { capitalise, formatCount, formatPercent, formatSignificant, withUnit } from "./text.js";

// Return a patch of colour with its label.
function swatch(colour, label) {
  const patch = element("span", "", { className: "swatch" });
  patch.style.background = cssColour(colour);
  return container("span", patch, label);
}

// Return the elements of a continuous layer's colour bar. `top` is the largest uncertainty on it.
function rampLegend(config, layer, top) {
  const bar = element("span", "", { className: "ramp" });
  bar.style.background = `linear-gradient(to right, ${LAYERS[layer].ramp.map(cssColour)})`;
  const labels = {
    probability: { title: `Probability of ${config.states[1]}:`, low: "0", high: "100%" },
    uncertainty: { title: "Typical error:", low: "0", high: withUnit(`± ${formatSignificant(top ?? 0, 2)}`, config) },
    frequency: { title: `Windows ${config.being[1]}:`, low: "none", high: "all" },
  };
  const { title, low, high } = labels[layer];
  return [element("span", `${title} ${low}`), bar, element("span", high)];
}

// Return a swatch for each code of the state layer or the change layer.
function categoryLegend({ states, being }, layer) {
  const changes = [`still ${being[0]}`, `now ${being[1]}`, `now ${being[0]}`, `still ${being[1]}`];
  const labels = layer === "state" ? states : changes;
  return LAYERS[layer].categories.map((colour, code) => swatch(colour, labels[code]));
}

// Show what a layer's colours and the sensors' marks mean.
// `top` and `threshold` come with a window's data, and are undefined without it.
export function showLegend(config, { layer, top, threshold }) {
  const { states } = config;
  const parts = LAYERS[layer].ramp ? rampLegend(config, layer, top) : categoryLegend(config, layer);
  if (layer !== "uncertainty") parts.push(swatch(GREY, "unknown"));
  if (threshold !== undefined) {
    const definition = withUnit(`${config.quantity ?? "the field"} ≥ ${formatSignificant(threshold, 6)}`, config);
    parts.push(element("span", `· ${capitalise(states[1])} is ${definition}`));
  }
  setChildren("key", parts);
  const marks = `▲\xa0says ${states[1]}, ○\xa0says ${states[0]}, ✕\xa0silent, ■\xa0excluded, ◇\xa0reference`;
  setText("marks", layer === "frequency" || !config.has_model ? "●" : marks);
}

// Return a sentence on how much of the map has entered and left state 1.
function describeChange({ being }, calendar, { since, entered, left }) {
  if (since === null) return "There is no earlier window to compare with.";
  return (
    `Since ${calendar.formatWindow(since)}, ${formatPercent(entered)} is newly ${being[1]}, ` +
    `and ${formatPercent(left)} newly ${being[0]}.`
  );
}

// Show the line above the map: the window, how many sensors reported, and the share in state 1.
export function showSummary(config, calendar, windowData) {
  const { window, reporting, filling, expected, informed_share, unknown_share } = windowData;
  let completeness = `${formatCount(reporting)} reporting`;
  if (filling) completeness += `; still filling, to about ${formatCount(expected)}`;
  const unknown = unknown_share ? `, ${formatPercent(unknown_share)} unknown` : "";
  let shares = `${formatPercent(informed_share)} is ${config.being[1]}${unknown}.`;
  if (windowData.layer === "change") shares += ` ${describeChange(config, calendar, windowData)}`;
  const start = element("strong", calendar.formatWindow(window));
  setChildren("summary", [start, ` (window ${window}, ${completeness}): ${shares}`]);
}
