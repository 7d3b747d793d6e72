// The panels on a place, the areas and the references.

import { TOP, UNKNOWN } from "./colours.js";
import { $, capital, element, facts, fill, nameButton, parent, percent, rounded, say } from "./dom.js";
import { inUnit } from "./legend.js";

const where = (place) => ["Place", place.map((value) => rounded(value, 8)).join(", ")];

export function showPoint(setting, place, values) {
  const error = Math.sqrt(values.risk);
  const decimals = Math.min(Math.max(1 - Math.floor(Math.log10(error)), 0), 8);
  facts("point", [
    where(place),
    ["State", values.unknown ? "unknown" : setting.states[values.state]],
    [`Probability of ${setting.states[1]}`, percent(values.probability)],
    ["Estimate", inUnit(`${values.latent.toFixed(decimals)} ± ${error.toFixed(decimals)}`, setting)],
  ]);
}

export function showFrequency({ grid: { x, y, nx, ny }, being }, place, codes) {
  const i = Math.round(((place[0] - x[0]) / (x[1] - x[0])) * (nx - 1));
  const j = Math.round(((place[1] - y[0]) / (y[1] - y[0])) * (ny - 1));
  const code = i >= 0 && i < nx && j >= 0 && j < ny ? codes[j * nx + i] : UNKNOWN;
  facts("point", [where(place), [`Windows ${being[1]}`, code === UNKNOWN ? "unknown" : percent(code / TOP)]]);
}

export function showAreas(setting, shares, choose) {
  $("areas-card").hidden = !setting.areas.length || !shares;
  say("areas-state", capital(setting.states[1]));
  const rows = Object.entries(shares ?? {}).map(([name, own]) =>
    parent(
      "tr",
      parent("td", nameButton(name, () => choose(name))),
      element("td", percent(own.informed_share)),
      element("td", percent(own.unknown_share)),
    ),
  );
  fill("areas", rows);
}

export function showReferences(setting, references, { advice, refit, overall }) {
  $("references-card").hidden = !references.length && !overall;
  say("advice", advice);
  $("advice").classList.toggle("warning", refit);
  facts("references", references.map((one) => [one.sensor ?? one.name, inUnit(rounded(one.value, 5), setting)]));
}
