// Loads the list of windows and the chart's series, and shows where in time the page is.

import { getJson } from "./api.js";
import { byId, setText } from "./dom.js";
import { createLoader } from "./loader.js";
import { nearestIndex } from "./numbers.js";
import { page } from "./page.js";
import { formatCount } from "./text.js";

// With no more windows than this left to compute, the old chart stays until the new one is
// complete, so that a few late bits do not make it flicker.
const MAX_QUIET_WINDOWS = 20;

// These say which version of the past windows is loaded. While that stays the same, only the
// recent windows are fetched again.
let windowsVersion = null;
let seriesVersion = null;

// Bring `page.windows` up to date.
export const loadWindows = createLoader(
  () => page.dataVersion(),
  async () => {
    const { past, recent_from } = page.versions;
    const from = past === windowsVersion ? recent_from : 0;
    const fetched = await getJson("page/windows", { from });
    page.windows = [...page.windows.filter((window) => window < from), ...fetched];
    windowsVersion = past;
  },
);

// Bring `page.series` up to date for the chosen area, and draw the chart as it grows.
export const loadSeries = createLoader(
  () => [page.dataVersion(), page.choice.area, page.config.has_model],
  async (abandonIfStale) => {
    if (!page.config.has_model) return;
    const { area } = page.choice;
    const pastVersion = JSON.stringify([page.dataVersion(0), area]);
    let from = pastVersion === seriesVersion ? page.versions.recent_from : 0;
    const series = page.series.filter(({ window }) => window < from);
    if (from === 0) seriesVersion = null;
    let waitSeconds = 0; // the first answer has only what is cached, so it comes at once
    while (from !== null) {
      const part = await getJson("v1/series", { from, area, wait: waitSeconds });
      if (area !== page.choice.area && abandonIfStale()) return;
      series.push(...part.windows.filter(({ share }) => share !== null));
      from = part.next;
      waitSeconds = 1;
      if (from === null || part.remaining > MAX_QUIET_WINDOWS || !page.series.length) {
        page.series = [...series];
        showProgress(from);
        drawChart();
      }
    }
    seriesVersion = pastVersion;
  },
);

// Show how many windows the chart still lacks. `nextWindow` is the first of them, or null for none.
function showProgress(nextWindow) {
  const { windows } = page;
  const remaining = nextWindow === null ? 0 : Math.max(windows.length - nearestIndex(windows, nextWindow), 1);
  const total = windows.length || 1;
  Object.assign(byId("progress"), { hidden: !remaining, max: total, value: total - remaining });
  byId("chart").ariaBusy = remaining > 0;
  setText("chart-words", remaining ? `Working out the chart: ${formatCount(remaining)} windows to go.` : "");
}

// Draw the chart, with a box around the window or the period that the map shows.
export function drawChart() {
  const { windows, series, calendar, window } = page;
  let selection = null;
  if (page.choice.layer === "frequency") selection = page.period;
  else if (window !== null) selection = [window, window + 1];
  page.chart.draw({ windows, series, selection, calendar });
}

// Set the date fields, and the values that a screen reader gives for the chart.
export function showTimeControls() {
  const { choice, calendar, windows, window } = page;
  if (!windows.length || window === null) return;
  const firstDay = calendar.dayOf(windows[0]);
  const lastDay = calendar.dayOf(windows.at(-1));
  // A link may name a window so far ahead that it has no date.
  const isAfterLast = window > windows.at(-1);

  const setDate = (id, value) => {
    const isBeingEdited = byId(id) === document.activeElement;
    if (!isBeingEdited) Object.assign(byId(id), { min: firstDay, max: lastDay, value });
  };
  setDate("date", isAfterLast ? lastDay : calendar.dayOf(window));
  setDate("period-from", choice.from ?? firstDay);
  setDate("period-to", choice.to ?? lastDay);

  const chart = byId("chart");
  chart.setAttribute("aria-valuemin", windows[0]);
  chart.setAttribute("aria-valuemax", windows.at(-1));
  chart.setAttribute("aria-valuenow", window);
  chart.setAttribute("aria-valuetext", isAfterLast ? window : calendar.formatWindow(window));
}
