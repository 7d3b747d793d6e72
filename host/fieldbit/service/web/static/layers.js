// Loads the chosen layer, and shows it on the map with its legend and its summary.

import { decodeBase64, getJson, NotFound } from "./api.js";
import { MAX_CODE, UNKNOWN_CODE } from "./colours.js";
import { byId, setText } from "./dom.js";
import { showLegend, showSummary } from "./legend.js";
import { createLoader } from "./loader.js";
import { page } from "./page.js";
import { showAreas } from "./panels.js";
import { formatCount } from "./text.js";

// Bring the map's layer up to date.
export const loadLayer = createLoader(
  () => {
    const { layer } = page.choice;
    const [first, before] = layer === "frequency" ? page.period : [page.window, page.window + 1];
    return [layer, first, before, page.dataVersion(before), page.config.has_model];
  },
  async (abandonIfStale) => {
    if (!page.config.has_model) return showLayer(null, null); // the summary then tells of the pilot
    if (page.window === null) return showNoLayer("No decisions yet. The map appears when the first bit arrives.");
    if (page.choice.layer === "frequency") return loadFrequency(abandonIfStale);
    try {
      const configVersion = page.versions.config;
      const windowData = await getJson("page/layer", { window: page.window, layer: page.choice.layer });
      // With a new config, the codes may no longer fit the grid.
      if (configVersion !== page.versions.config && abandonIfStale()) return;
      showLayer(windowData, { layer: windowData.layer, codes: decodeBase64(windowData.cells) });
      showSummary(page.config, page.calendar, windowData);
    } catch (error) {
      if (!(error instanceof NotFound)) throw error;
      showNoLayer(error.message);
    }
  },
);

// Fetch the period's counts part by part, and show the frequency so far after each part.
async function loadFrequency(abandonIfStale) {
  const { nx, ny } = page.config.grid;
  const knownCounts = new Uint32Array(nx * ny);
  const state1Counts = new Uint32Array(nx * ny);
  let windowCount = 0;

  // A long sum is abandoned only if one of these changes, and not just for new bits.
  const currentChoice = () => JSON.stringify([page.choice.layer, page.choice.from, page.choice.to, page.versions.config]);
  const choiceAtStart = currentChoice();

  const [first, before] = page.period;
  let from = first;
  while (from !== null) {
    const part = await getJson("page/counts", { from, to: before });
    if (choiceAtStart !== currentChoice() && abandonIfStale()) return;
    addCounts(knownCounts, part.known);
    addCounts(state1Counts, part.in_state);
    windowCount += part.windows;
    from = part.next;
    const isComplete = from === null;
    if (isComplete && !windowCount) return showNoLayer("No window of that period has decisions.");

    showLayer(null, { layer: "frequency", codes: frequencyCodes(knownCounts, state1Counts, windowCount) });
    const start = `${formatCount(windowCount)} windows from ${page.calendar.formatWindow(first)}`;
    const end = isComplete
      ? `through ${page.calendar.formatWindow(before - 1)}`
      : `so far; ${formatCount(part.remaining)} to go`;
    setText("summary", `How often each place was ${page.config.being[1]}, in ${start} ${end}.`);
  }
}

// Add each cell's 16-bit count, from base64, to its total.
function addCounts(totals, base64) {
  new Uint16Array(decodeBase64(base64).buffer).forEach((count, cell) => {
    totals[cell] += count;
  });
}

// Return each cell's code for its frequency. A cell that was unknown in most windows is unknown.
function frequencyCodes(knownCounts, state1Counts, windowCount) {
  return Uint8Array.from(knownCounts, (known, cell) => {
    const isMostlyKnown = known > 0 && 2 * known >= windowCount;
    return isMostlyKnown ? Math.round((MAX_CODE * state1Counts[cell]) / known) : UNKNOWN_CODE;
  });
}

// Put the cells on the map, and update the legend and the areas. `windowData` is null for a period.
function showLayer(windowData, cells) {
  page.windowData = windowData;
  page.cells = cells;
  page.map.show({ windowData, cells });
  showLegend(page.config, windowData ?? { layer: page.choice.layer });
  showAreas(page.config, windowData?.areas, (area) => page.goToArea(area));
  byId("downloads").hidden = !windowData;
  if (!windowData) byId("references-card").hidden = true;
}

// Clear the map's layer, and give the reason in place of the summary.
function showNoLayer(reason) {
  showLayer(null, null);
  setText("summary", reason);
}
