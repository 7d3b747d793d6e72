// Shows the side panels for the clicked place, the areas and the references.

import { MAX_CODE, UNKNOWN_CODE } from "./colours.js";
import { byId, container, element, nameButton, setChildren, setFacts, setText } from "./dom.js";
import { clamp, gridPosition } from "./numbers.js";
import { capitalise, formatPercent, formatSignificant, withUnit } from "./text.js";

const MAX_DECIMALS = 8;

const placeFact = (place) => ["Place", place.map((value) => formatSignificant(value, 8)).join(", ")];

export function showNoPoint() {
  byId("point").replaceChildren(element("dt", "Click the map to see its values."));
}

// Show a window's estimate at a place, with enough decimals for two digits of its standard error.
export function showPoint(config, place, estimate) {
  const error = Math.sqrt(estimate.risk);
  const decimals = clamp(1 - Math.floor(Math.log10(error)), 0, MAX_DECIMALS);
  setFacts("point", [
    placeFact(place),
    ["State", estimate.unknown ? "unknown" : config.states[estimate.state]],
    [`Probability of ${config.states[1]}`, formatPercent(estimate.probability)],
    ["Estimate", withUnit(`${estimate.latent.toFixed(decimals)} ± ${error.toFixed(decimals)}`, config)],
  ]);
}

// Show how often the cell at a place was in state 1. `codes` are those of the frequency layer.
export function showPointFrequency({ grid, being }, place, codes) {
  const [column, row] = gridPosition(grid, place).map(Math.round);
  const isOnGrid = column >= 0 && column < grid.nx && row >= 0 && row < grid.ny;
  const code = isOnGrid ? codes[row * grid.nx + column] : UNKNOWN_CODE;
  const frequency = code === UNKNOWN_CODE ? "unknown" : formatPercent(code / MAX_CODE);
  setFacts("point", [placeFact(place), [`Windows ${being[1]}`, frequency]]);
}

// Show a table of the areas' shares, or hide it if there are none.
// A click on an area's name calls `onChoose` with that name.
export function showAreas(config, sharesByArea, onChoose) {
  byId("areas-card").hidden = !config.areas.length || !sharesByArea;
  setText("areas-state", capitalise(config.states[1]));
  const rows = Object.entries(sharesByArea ?? {}).map(([name, shares]) =>
    container(
      "tr",
      container("td", nameButton(name, () => onChoose(name))),
      element("td", formatPercent(shares.informed_share)),
      element("td", formatPercent(shares.unknown_share)),
    ),
  );
  setChildren("areas", rows);
}

// Show a window's references, and the advice of /v1/agreement on whether to fit the model again.
export function showReferences(config, references, agreement) {
  byId("references-card").hidden = !references.length && !agreement.overall;
  setText("advice", agreement.advice);
  byId("advice").classList.toggle("warning", agreement.refit);
  const facts = references.map(({ sensor, name, value }) => [
    sensor ?? name,
    withUnit(formatSignificant(value, 5), config),
  ]);
  setFacts("references", facts);
}
