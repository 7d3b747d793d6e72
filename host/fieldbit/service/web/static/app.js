// Starts the page, and keeps it up to date with the service and with what its user has chosen.

import { getJson, hasToken, NeedsToken } from "./api.js";
import { Calendar, DAY_SECONDS } from "./calendar.js";
import { wireControls } from "./controls.js";
import { byId, element, findMissingFonts, setChildren, setText } from "./dom.js";
import { showFleet, showPilot, showSensor } from "./fleet.js";
import { loadLayer } from "./layers.js";
import { createLoader } from "./loader.js";
import { MapView } from "./map.js";
import { page } from "./page.js";
import { showNoPoint, showPoint, showPointFrequency, showReferences } from "./panels.js";
import { updateAddressSoon } from "./permalink.js";
import { fetchReadings, showFleetReadings, showSensorReadings } from "./readings.js";
import { drawChart, loadSeries, loadWindows, showTimeControls } from "./timeline.js";

const REFRESH_MS = 4000;
// The sensors' health is fetched once in this many refreshes, and whenever bits have arrived.
const REFRESHES_PER_HEALTH_CHECK = 5;
// A sensor's panel shows its bits until this many windows after the start of the one on the map.
const SENSOR_WINDOWS_AHEAD = 30;

const healthCheckCount = () => Math.floor(page.refreshCount / REFRESHES_PER_HEALTH_CHECK);

// Bring the config up to date, and with it the page's labels and the map's geography.
const loadConfig = createLoader(
  () => page.versions.config,
  async () => {
    const config = await getJson("page/setting");
    // The page's security policy names the tile server, so a new server needs a new page.
    if (page.config && page.config.tiles !== config.tiles) location.reload();
    page.config = config;
    page.calendar = new Calendar(config);
    page.missingFonts = findMissingFonts(config.fonts);
    byId("main").classList.toggle("pilot", !config.has_model);
    showLabels(config);
    page.map?.remove();
    page.map = new MapView(byId("map"), config, { onPick, onMove });
    if (page.choice.view) page.map.bounds = page.choice.view;
  },
);

// Put the deployment's name, areas and words into the headings and the controls.
function showLabels(config) {
  setText("name", config.name);
  document.title = `${config.name} – Fieldbit`;
  const areaOptions = config.areas.map(({ name }) => element("option", name, { value: name }));
  byId("area").replaceChildren(element("option", "the whole map", { value: "" }), ...areaOptions);
  setText("chart-title", `Share ${config.being[1]}${areaOptions.length ? ", of" : ""}`);
  byId("area").hidden = !areaOptions.length;
  const isLongerThanADay = config.period > DAY_SECONDS;
  setText("worst", isLongerThanADay ? "Worst window" : "Worst day");
  setText("changed", isLongerThanADay ? "Since the last" : "Since the day before");
  byId("worst").title = `When the most was ${config.being[1]}`;
}

// Choose the place that the user clicked on the map, and the sensor there, if any.
function onPick({ sensor, place }) {
  page.place = place;
  page.choose({ sensor });
}

// Keep the map's new bounds in the address, after a pan or a zoom.
function onMove() {
  page.choice.view = page.map.bounds;
  updateAddressSoon(page.choice);
}

// Bring the panel of the clicked place up to date.
const loadPoint = createLoader(
  () => {
    // The frequency layer's summary changes whenever more windows have been counted.
    const frequencySummary = page.cells?.layer === "frequency" ? byId("summary").textContent : null;
    return [page.place, page.windowData?.window, frequencySummary, page.dataVersion(page.window + 1)];
  },
  async () => {
    const { place, windowData, cells } = page;
    if (place && cells?.layer === "frequency") return showPointFrequency(page.config, place, cells.codes);
    if (!place || !windowData) return showNoPoint();
    const [x, y] = place;
    showPoint(page.config, place, await getJson(`v1/windows/${windowData.window}/point`, { x, y }));
  },
);

// Bring the panel of the chosen sensor up to date.
const loadSensor = createLoader(
  () => [page.choice.sensor, page.window, page.dataVersion(), healthCheckCount(), page.tokenCount],
  async () => {
    const { window, choice } = page;
    if (choice.sensor === null) return;
    const lastWindow = Math.max(page.windows.at(-1) ?? 0, window ?? 0);
    const before = Math.min((window ?? 0) + SENSOR_WINDOWS_AHEAD, lastWindow + 1);
    const [details, readings] = await Promise.all([
      getJson("page/sensor", { sensor: choice.sensor, to: before }),
      fetchReadings(choice.sensor),
    ]);
    showSensorReadings(readings, details.sensor, page.calendar, onToken);
    showSensor(page.config, page.calendar, details, window, (clicked) => page.goToWindow(clicked));
  },
);

// Bring the fleet's table up to date.
const loadFleet = createLoader(
  () => [page.fleetQuery, page.dataVersion(), healthCheckCount()],
  async () => {
    const fleet = await getJson("v1/sensors", { ...page.fleetQuery, trouble_first: true });
    showFleet(fleet, page.calendar, (sensor) => page.goToSensor(sensor));
    if (!page.config.has_model) showPilot(fleet);
  },
);

// Bring `page.readings` up to date, while there is no model.
const loadReadings = createLoader(
  () => [page.versions.config, healthCheckCount(), page.tokenCount],
  async () => {
    page.readings = page.config.has_model ? null : await fetchReadings(null);
  },
);

// Show the readings of the boards that match the search, while there is no model.
function showReadings() {
  if (page.config.has_model) return setChildren("readings", []);
  const onChoose = (sensor) => page.goToSensor(sensor);
  showFleetReadings(page.readings, page.fleetQuery.search, page.calendar, { onChoose, onToken });
}

// Ask for the readings again, with the token that the user has just entered.
function onToken() {
  page.tokenCount++;
  page.choose();
}

const loadAgreement = createLoader(
  () => page.dataVersion(),
  async () => {
    page.agreement = await getJson("v1/agreement");
  },
);

// Unselect a sensor or an area that the deployment does not have, as an old link may name one.
function dropUnknownChoices() {
  const { choice, config } = page;
  if (!config.sites.id.includes(choice.sensor)) choice.sensor = null;
  if (!config.areas.some(({ name }) => name === choice.area)) choice.area = null;
}

// Show the choice in the controls, on the map and in the address. This needs no request.
function showChoice() {
  const { choice, windows, place } = page;
  document.querySelector(`[name=layer][value=${choice.layer}]`).checked = true;
  byId("area").value = choice.area ?? "";
  byId("sensor-card").hidden = choice.sensor === null;
  byId("follow").hidden = choice.window === null;
  byId("period").hidden = choice.layer !== "frequency" || !windows.length;
  byId("time").hidden = !windows.length;
  page.map.show({ sensor: choice.sensor, area: choice.area, place, showSensors: byId("show-sensors").checked });
  showTimeControls();
  drawChart();
  updateAddressSoon(choice);
}

// Load and show every part of the page whose inputs have changed.
// This waits for a window's map, but not for the chart or a frequency map, which may take minutes.
async function update() {
  await loadConfig();
  await loadWindows();
  dropUnknownChoices();
  showChoice();
  page.seriesLoading = loadSeries();
  reportErrors(() => page.seriesLoading, { clearOnSuccess: false });
  const layerLoading = loadLayer().then(loadPoint);
  const awaited = [];
  if (page.choice.layer === "frequency") reportErrors(() => layerLoading, { clearOnSuccess: false });
  else awaited.push(layerLoading);
  await Promise.all([...awaited, loadSensor(), loadFleet(), loadReadings().then(showReadings), loadAgreement()]);
  if (page.windowData) showReferences(page.config, page.windowData.references, page.agreement);
}

// Ask the service what has changed, and update the page.
async function refresh() {
  const { problems } = await getJson("v1/status");
  showProblems(problems); // now, in case they make the requests below fail
  page.versions = await getJson("page/versions");
  page.refreshCount++;
  showLogin(false);
  await update();
  showProblems(problems); // again, since a new config may need other fonts
  setText("status", `Updated ${new Date().toLocaleTimeString()}`);
}

// List the service's problems, and the fonts that this device lacks.
function showProblems(serviceProblems) {
  const fontProblems = page.missingFonts.map(
    (font) => `Some names cannot be drawn until this device has the font ${font}.`,
  );
  const texts = [...Object.values(serviceProblems), ...fontProblems];
  byId("problems").hidden = !texts.length;
  setChildren("problems", texts.map((text) => element("li", text)));
}

// Show either the form that asks for the token, or the rest of the page.
function showLogin(isNeeded) {
  byId("login").hidden = !isNeeded;
  byId("finder").hidden = isNeeded;
  byId("main").hidden = isNeeded;
}

// Run a task, and show its error if it fails. If the service wants a token, ask the user for it.
async function reportErrors(task, { clearOnSuccess = true } = {}) {
  try {
    await task();
    if (clearOnSuccess) byId("error").hidden = true;
  } catch (error) {
    const needsToken = error instanceof NeedsToken;
    if (needsToken) showLogin(true);
    setText("error", needsToken ? "That token was refused." : error.message);
    byId("error").hidden = needsToken && !hasToken(); // no token has been tried yet
    setText("status", needsToken ? "" : "Not up to date; trying again");
  }
}

function onResize() {
  if (!page.map) return;
  page.map.resize();
  drawChart();
}

page.onChoice = () => reportErrors(update);
wireControls({ reportErrors, refresh });
new ResizeObserver(onResize).observe(byId("map-card"));
while (true) {
  if (byId("login").hidden && !document.hidden) await reportErrors(refresh);
  await new Promise((resolve) => setTimeout(resolve, REFRESH_MS));
}
