// Keeps the page in step with the service, and with what its user has chosen.

import { bytesOf, get, hasToken, NeedsToken, NotFound } from "./api.js";
import { Calendar, nearestIndex } from "./calendar.js";
import { Chart } from "./chart.js";
import { TOP, UNKNOWN } from "./colours.js";
import { wireControls } from "./controls.js";
import { $, count, element, missingFonts, say } from "./dom.js";
import { showFleet, showSensor } from "./fleet.js";
import { follower } from "./follower.js";
import { showLegend, showProblems, showSummary } from "./legend.js";
import { linkTo, readLink } from "./link.js";
import { MapView } from "./map.js";
import { showAreas, showFrequency, showPoint, showReferences } from "./places.js";

const REFRESH_MS = 4000;
const SLOW_ROUNDS = 5; // between two looks at the whole fleet, unless bits have come

// `choice` is what a link keeps. Its window is null while the page follows the latest.
const page = {
  choice: readLink(),
  list: { search: "", trouble: "", limit: 50 },
  place: null,
  windows: [],
  points: [],
  round: 0,
  chart: new Chart($("chart")),
  get window() {
    return this.choice.window ?? this.versions.opening;
  },
  choose(changes = {}) {
    Object.assign(this.choice, changes);
    return attempt(update);
  },
  goTo(window) {
    const layer = this.choice.layer === "frequency" ? "probability" : this.choice.layer;
    return this.windows.length && this.choose({ window: this.windows[nearestIndex(this.windows, window)], layer });
  },
  goToSensor(sensor) {
    const index = this.setting.sites.id.indexOf(sensor);
    if (index < 0) return;
    this.place = [this.setting.sites.x[index], this.setting.sites.y[index]];
    this.map.goTo(index);
    this.choose({ sensor });
    $("sensor-card").hidden = false;
    say("sensor-name", sensor);
    $("sensor-name").focus({ preventScroll: true });
    $("map").scrollIntoView({ block: "nearest" });
  },
  goToArea(area) {
    this.map.fitArea(area);
    this.choose({ area });
  },
  // The first window of the chosen period, and the first after it.
  get period() {
    const { from, to } = this.choice;
    const first = from ? Math.floor(this.calendar.position(from)) : (this.windows[0] ?? 0);
    const before = to ? Math.ceil(this.calendar.position(to, 1)) : (this.windows.at(-1) ?? 0) + 1;
    return [first, before].map((window) => Math.max(window, 0));
  },
  // What a view of windows before this one rests on.
  dataBefore(before) {
    const { setting, past, recent, recent_from } = this.versions;
    return [setting, past, before > recent_from && recent];
  },
};

const followSetting = follower(
  () => page.versions.setting,
  async () => {
    const setting = await get("page/setting");
    // The page's own policy names the tile server.
    if (page.setting && page.setting.tiles !== setting.tiles) location.reload();
    Object.assign(page, { setting, calendar: new Calendar(setting), fonts: missingFonts(setting.fonts) });
    say("name", setting.name);
    document.title = `${setting.name} – Fieldbit`;
    const areas = setting.areas.map(({ name }) => element("option", name, { value: name }));
    $("area").replaceChildren(element("option", "the whole map", { value: "" }), ...areas);
    say("chart-title", `Share ${setting.being[1]}${areas.length ? ", of" : ""}`);
    $("area").hidden = !areas.length;
    const isLong = setting.period > 86400;
    say("worst", isLong ? "Worst window" : "Worst day");
    say("changed", isLong ? "Since the last" : "Since the day before");
    $("worst").title = `When the most was ${setting.being[1]}`;
    page.map?.remove();
    page.map = new MapView($("map"), setting, { pick, moved });
    if (page.choice.view) page.map.box = page.choice.view;
  },
);

function pick({ sensor, place }) {
  page.place = place;
  page.choose({ sensor });
}

function moved() {
  page.choice.view = page.map.box;
  keepLink();
}

let linkTimer;
function keepLink() {
  clearTimeout(linkTimer); // browsers limit how often the address may change
  linkTimer = setTimeout(() => history.replaceState(null, "", linkTo(page.choice)), 200);
}

const followWindows = follower(
  () => page.dataBefore(Infinity),
  async () => {
    const { past, recent_from } = page.versions;
    const from = past === page.windowsOf ? recent_from : 0;
    const fresh = await get("page/windows", { from });
    page.windows = [...page.windows.filter((window) => window < from), ...fresh];
    page.windowsOf = past;
  },
);

const followSeries = follower(
  () => [page.dataBefore(Infinity), page.choice.area],
  async (isStale) => {
    const { area } = page.choice;
    const past = JSON.stringify([page.dataBefore(0), area]);
    let from = past === page.pointsOf ? page.versions.recent_from : 0;
    const points = page.points.filter(({ window }) => window < from);
    if (!from) page.pointsOf = null;
    for (let wait = 0; from !== null; wait = 1) {
      const part = await get("v1/series", { from, area, wait });
      if (area !== page.choice.area && isStale()) return;
      points.push(...part.windows.filter(({ share }) => share !== null));
      from = part.next;
      // A few late bits need not make the chart flicker.
      if (from === null || part.remaining > 20 || !page.points.length) {
        page.points = [...points];
        showProgress(from === null ? 0 : Math.max(page.windows.length - nearestIndex(page.windows, from), 1));
        drawChart();
      }
    }
    page.pointsOf = past;
  },
);

function showProgress(remaining) {
  const max = page.windows.length || 1;
  Object.assign($("progress"), { hidden: !remaining, max, value: max - remaining });
  $("chart").ariaBusy = remaining > 0;
  say("chart-words", remaining ? `Working out the chart: ${count(remaining)} windows to go.` : "");
}

function drawChart() {
  const { windows, points, calendar, window } = page;
  const marked = page.choice.layer === "frequency" ? page.period : window !== null && [window, window + 1];
  page.chart.draw({ windows, points, marked, calendar });
}

const followLayer = follower(
  () => {
    const { layer } = page.choice;
    const span = layer === "frequency" ? page.period : [page.window, page.window + 1];
    return [layer, span, page.dataBefore(span[1])];
  },
  async (isStale) => {
    const { window, choice } = page;
    if (window === null) return showNothing("No decisions yet. The map appears when the first bit arrives.");
    if (choice.layer === "frequency") return loadFrequency(isStale);
    try {
      const { setting } = page.versions;
      const view = await get("page/layer", { window, layer: choice.layer });
      if (setting !== page.versions.setting && isStale()) return;
      show(view, { layer: view.layer, codes: bytesOf(view.cells) });
      showSummary(page.setting, page.calendar, view);
    } catch (error) {
      if (!(error instanceof NotFound)) throw error;
      showNothing(error.message);
    }
  },
);

async function loadFrequency(isStale) {
  const { nx, ny } = page.setting.grid;
  const sums = { known: new Uint32Array(nx * ny), in_state: new Uint32Array(nx * ny) };
  const asked = () => JSON.stringify([page.choice.layer, page.choice.from, page.choice.to, page.versions.setting]);
  const [[first, to], choice] = [page.period, asked()];
  let windows = 0;
  for (let from = first; from !== null; ) {
    const part = await get("page/counts", { from, to });
    if (choice !== asked() && isStale()) return; // new bits alone do not stop a long sum
    for (const [name, sum] of Object.entries(sums)) {
      new Uint16Array(bytesOf(part[name]).buffer).forEach((n, cell) => (sum[cell] += n));
    }
    windows += part.windows;
    from = part.next;
    if (!windows && from === null) return showNothing("No window of that period has decisions.");
    const code = (known, cell) => (known && 2 * known >= windows ? Math.round((TOP * sums.in_state[cell]) / known) : UNKNOWN);
    show(null, { layer: "frequency", codes: Uint8Array.from(sums.known, code) });
    const span = `${count(windows)} windows from ${page.calendar.text(first)}`;
    const end = from === null ? `through ${page.calendar.text(to - 1)}` : `so far; ${count(part.remaining)} to go`;
    say("summary", `How often each place was ${page.setting.being[1]}, in ${span} ${end}.`);
  }
}

function show(view, cells) {
  Object.assign(page, { view, cells });
  page.map.show({ view, cells });
  showLegend(page.setting, view ?? page.choice);
  showAreas(page.setting, view?.areas, (area) => page.goToArea(area));
  $("downloads").hidden = !view;
  if (!view) $("references-card").hidden = true;
}

function showNothing(why) {
  show(null, null);
  say("summary", why);
}

const followPoint = follower(
  () => [page.place, page.view?.window, page.cells?.layer === "frequency" && $("summary").textContent, page.dataBefore(page.window + 1)],
  async () => {
    const { place, view, cells } = page;
    if (place && cells?.layer === "frequency") return showFrequency(page.setting, place, cells.codes);
    if (!place || !view) return $("point").replaceChildren(element("dt", "Click the map to see its values."));
    showPoint(page.setting, place, await get(`v1/windows/${view.window}/point`, { x: place[0], y: place[1] }));
  },
);

const followSensor = follower(
  () => [page.choice.sensor, page.window, page.dataBefore(Infinity), Math.floor(page.round / SLOW_ROUNDS)],
  async () => {
    const { window, choice } = page;
    if (choice.sensor === null) return;
    const before = Math.min((window ?? 0) + 30, Math.max(page.windows.at(-1) ?? 0, window ?? 0) + 1);
    const story = await get("page/sensor", { sensor: choice.sensor, to: before });
    showSensor(page.setting, page.calendar, story, window, (chosen) => page.goTo(chosen));
  },
);

const followFleet = follower(
  () => [page.list, page.dataBefore(Infinity), Math.floor(page.round / SLOW_ROUNDS)],
  async () => {
    const list = { ...page.list };
    const fleet = await get("v1/sensors", { ...list, trouble_first: true });
    showFleet(fleet, page.calendar, (sensor) => page.goToSensor(sensor));
  },
);

const followAgreement = follower(
  () => page.dataBefore(Infinity),
  async () => (page.agreement = await get("v1/agreement")),
);

// What needs no request.
function showChoice() {
  const { choice, setting, calendar, windows, window } = page;
  if (!setting.sites.id.includes(choice.sensor)) choice.sensor = null;
  if (!setting.areas.some(({ name }) => name === choice.area)) choice.area = null;
  document.querySelector(`[name=layer][value=${choice.layer}]`).checked = true;
  $("area").value = choice.area ?? "";
  $("sensor-card").hidden = choice.sensor === null;
  $("follow").hidden = choice.window === null;
  $("period").hidden = choice.layer !== "frequency" || !windows.length;
  $("time").hidden = !windows.length;
  page.map.show({ sensor: choice.sensor, area: choice.area, place: page.place, sensors: $("show-sensors").checked });
  if (windows.length && window !== null) {
    const [min, max] = [windows[0], windows.at(-1)].map((one) => calendar.day(one));
    const isNear = window <= windows.at(-1);
    const days = { date: isNear ? calendar.day(window) : max, "period-from": choice.from ?? min, "period-to": choice.to ?? max };
    for (const [id, value] of Object.entries(days)) {
      if ($(id) !== document.activeElement) Object.assign($(id), { min, max, value });
    }
    const values = { min: windows[0], max: windows.at(-1), now: window, text: isNear ? calendar.text(window) : window };
    for (const [name, value] of Object.entries(values)) $("chart").setAttribute(`aria-value${name}`, value);
  }
  drawChart();
  keepLink();
}

// It waits for the map, but not for the chart, which may take minutes.
async function update() {
  await followSetting();
  await followWindows();
  showChoice();
  page.charted = followSeries();
  attempt(() => page.charted, false);
  const layer = followLayer().then(followPoint);
  if (page.choice.layer === "frequency") attempt(() => layer, false);
  await Promise.all([page.choice.layer !== "frequency" && layer, followSensor(), followFleet(), followAgreement()]);
  if (page.view) showReferences(page.setting, page.view.references, page.agreement);
}

async function refresh() {
  const { problems } = await get("v1/status");
  const fonts = () => (page.fonts ?? []).map((font) => `Some names cannot be drawn until this device has the font ${font}.`);
  showProblems([...Object.values(problems), ...fonts()]);
  page.versions = await get("page/versions");
  page.round++;
  showLogin(false);
  await update();
  showProblems([...Object.values(problems), ...fonts()]);
  say("status", `Updated ${new Date().toLocaleTimeString()}`);
}

function showLogin(needed) {
  $("login").hidden = !needed;
  $("main").hidden = $("finder").hidden = needed;
}

async function attempt(work, clears = true) {
  try {
    await work();
    if (clears) $("error").hidden = true;
  } catch (error) {
    const needsToken = error instanceof NeedsToken;
    if (needsToken) showLogin(true);
    say("error", needsToken ? "That token was refused." : error.message);
    $("error").hidden = needsToken && !hasToken();
    say("status", needsToken ? "" : "Not up to date; trying again");
  }
}

wireControls(page, { attempt, refresh });
new ResizeObserver(() => page.map && (page.map.map.invalidateSize(), drawChart())).observe($("map-card"));
for (;;) {
  if ($("login").hidden && !document.hidden) await attempt(refresh);
  await new Promise((resolve) => setTimeout(resolve, REFRESH_MS));
}
