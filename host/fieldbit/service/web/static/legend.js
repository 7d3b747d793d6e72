// What the map shows, in the deployment's own words.

import { css, GREY, LAYERS } from "./colours.js";
import { $, capital, count, element, fill, parent, percent, rounded, say } from "./dom.js";

export const inUnit = (text, { unit }) => `${text} ${unit}`.trim();

function swatch(colour, text) {
  const patch = element("span", "", { className: "swatch" });
  patch.style.background = css(colour);
  return parent("span", patch, text);
}

export function showLegend(setting, { layer, top, threshold }) {
  const { states, being } = setting;
  const { ramp, steps } = LAYERS[layer];
  const parts = [];
  if (ramp) {
    const bar = element("span", "", { className: "ramp" });
    bar.style.background = `linear-gradient(to right, ${ramp.map(css)})`;
    const [title, low, high] = {
      probability: [`Probability of ${states[1]}:`, "0", "100%"],
      uncertainty: ["Typical error:", "0", inUnit(`± ${rounded(top ?? 0, 2)}`, setting)],
      frequency: [`Windows ${being[1]}:`, "none", "all"],
    }[layer];
    parts.push(element("span", `${title} ${low}`), bar, element("span", high));
  } else {
    const names = [`still ${being[0]}`, `now ${being[1]}`, `now ${being[0]}`, `still ${being[1]}`];
    parts.push(...steps.map((colour, code) => swatch(colour, (layer === "state" ? states : names)[code])));
  }
  if (layer !== "uncertainty") parts.push(swatch(GREY, "unknown"));
  if (threshold !== undefined) {
    const meaning = inUnit(`${setting.quantity ?? "the field"} ≥ ${rounded(threshold, 6)}`, setting);
    parts.push(element("span", `· ${capital(states[1])} is ${meaning}`));
  }
  fill("key", parts);
  const bits = `▲\xa0says ${states[1]}, ○\xa0says ${states[0]}, ✕\xa0silent, ■\xa0excluded, ◇\xa0reference`;
  say("marks", layer === "frequency" ? "●" : bits);
}

export function showSummary({ being }, calendar, view) {
  const bits = `${count(view.reporting)} reporting`;
  const turnout = view.filling ? `${bits}; still filling, to about ${count(view.expected)}` : bits;
  const unknown = view.unknown_share ? `, ${percent(view.unknown_share)} unknown` : "";
  let text = `${percent(view.informed_share)} is ${being[1]}${unknown}.`;
  if (view.layer === "change") {
    text +=
      view.since === null
        ? " There is no earlier window to compare with."
        : ` Since ${calendar.text(view.since)}, ${percent(view.entered)} is newly ${being[1]}, and ${percent(view.left)} newly ${being[0]}.`;
  }
  fill("summary", [element("strong", calendar.text(view.window)), ` (window ${view.window}, ${turnout}): ${text}`]);
}

export function showProblems(texts) {
  $("problems").hidden = !texts.length;
  fill("problems", texts.map((text) => element("li", text)));
}
