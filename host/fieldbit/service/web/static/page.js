// Holds the page's state: what the user has chosen, and what has been loaded from the service.

import { Chart } from "./chart.js";
import { byId, setText } from "./dom.js";
import { nearestIndex } from "./numbers.js";
import { readPermalink } from "./permalink.js";

export const page = {
  // The user chooses these.
  choice: readPermalink(), // the part that a link keeps
  fleetQuery: { search: "", trouble: "", limit: 50 }, // the parameters of /v1/sensors
  place: null, // the clicked point, as [x, y]

  // These are loaded from the service.
  versions: null, // from /page/versions
  config: null, // see web/page_config.py
  windows: [], // the stored windows, oldest first
  series: [], // the chart's points, from /v1/series
  seriesLoading: null, // a promise that resolves when the series is complete
  windowData: null, // the shown window, from /page/layer; null for the frequency layer
  cells: null, // the shown layer's name and its codes, as { layer, codes }
  agreement: null, // how well the references agree with the maps, from /v1/agreement
  readings: null, // in a pilot, from /page/readings; null without the token
  refreshCount: 0,
  tokenCount: 0, // how many tokens have been entered to see the readings

  // These are made from the config.
  calendar: null,
  map: null,
  missingFonts: [],

  chart: new Chart(byId("chart")),
  onChoice: null, // app.js sets this to the function that updates the page

  // Return the window to show: the chosen one, or else the latest. It is null if none is stored.
  get window() {
    return this.choice.window ?? this.versions.opening;
  },

  // Return the frequency layer's period as [first, before]: its first window, and the first after it.
  get period() {
    const { from, to } = this.choice;
    const first = from ? Math.floor(this.calendar.windowsUntil(from)) : (this.windows[0] ?? 0);
    const before = to ? Math.ceil(this.calendar.windowsUntil(to, 1)) : (this.windows.at(-1) ?? 0) + 1;
    return [Math.max(first, 0), Math.max(before, 0)];
  },

  // Return a value that changes whenever the data of any window before `before` does.
  dataVersion(before = Infinity) {
    const { config, past, recent, recent_from } = this.versions;
    return before > recent_from ? [config, past, recent] : [config, past];
  },

  // Apply changes to the choice, and update the page. The promise resolves when the map is drawn.
  choose(changes = {}) {
    Object.assign(this.choice, changes);
    return this.onChoice();
  },

  // Show the stored window that is nearest to this one. The frequency layer has no single window,
  // so it gives way to the probability layer.
  goToWindow(window) {
    if (!this.windows.length) return;
    const layer = this.choice.layer === "frequency" ? "probability" : this.choice.layer;
    return this.choose({ window: this.windows[nearestIndex(this.windows, window)], layer });
  },

  // Bring a sensor into view, and open its panel at once, before its details have loaded.
  goToSensor(sensor) {
    const { sites } = this.config;
    const index = sites.id.indexOf(sensor);
    if (index < 0) return;
    this.place = [sites.x[index], sites.y[index]];
    this.map.revealSite(index);
    this.choose({ sensor });
    byId("sensor-card").hidden = false;
    setText("sensor-name", sensor);
    byId("sensor-name").focus({ preventScroll: true });
    byId("map").scrollIntoView({ block: "nearest" });
  },

  // Zoom to an area and chart its shares. For null, do so for the whole map.
  goToArea(area) {
    this.map.fitArea(area);
    this.choose({ area });
  },
};
