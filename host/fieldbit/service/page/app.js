// Keeps the page in step with the service.

import { download, get, hasToken, NeedsToken, setToken } from "./api.js";
import { drawRamp, LAYERS, MapView, topOf } from "./map.js";
import { showFleet } from "./fleet.js";
import { $, rounded, showPoint, showProblems, showReferences } from "./panels.js";

const REFRESH_MS = 4000;
const MOST_CELLS = 400; // along each side
const view = new MapView($("map"));
// `windows` is oldest first. `chosen` is null while the page follows the latest.
const page = { about: null, agreement: null, windows: [], older: null, chosen: null, shown: null, place: null };

const current = () => page.windows.find((w) => w.window === page.chosen) ?? page.windows.at(-1);

async function refresh() {
  showProblems((await get("status")).problems);
  const [about, list, fleet, agreement, { exclusions }] = await Promise.all(
    ["deployment", "windows?limit=200", "sensors?limit=500&trouble_first=true", "agreement", "exclusions"].map(get),
  );
  page.about = about;
  page.exclusions = exclusions;
  page.agreement = agreement;
  const kept = page.windows.filter((w) => list.next !== null && w.window < list.next);
  if (!kept.length) page.older = list.next;
  page.windows = [...kept, ...list.windows.reverse()];
  $("name").textContent = about.name;
  document.title = `${about.name} – Fieldbit`;
  showLogin(false);
  const empty = !page.windows.length;
  $("empty").hidden = !empty;
  $("map-card").hidden = empty;
  $("point-card").hidden = empty;
  showFleet(fleet);
  if (!empty) await showWindow();
  $("status").textContent = `Updated ${new Date().toLocaleTimeString()}`;
}

function showLogin(needed) {
  $("login").hidden = !needed;
  $("main").hidden = needed;
}

function showSlider() {
  const { window, begins, reporting, expected, filling } = current();
  Object.assign($("window"), { max: page.windows.length - 1, value: page.windows.indexOf(current()) });
  $("window-label").textContent =
    `Window ${window}, from ${begins.replace("T", " ").replace(/([+-]\d\d:\d\d)$/, " $1")}, ` +
    `${reporting.toLocaleString("en")} reporting` +
    (filling ? `; still filling, to about ${expected.toLocaleString("en")}` : "");
  $("follow").hidden = page.chosen === null;
  $("older").hidden = page.older === null;
}

// One map is fetched at a time, so dragging the slider asks only for where it has got to.
let fetching = false;
async function showWindow() {
  showSlider();
  if (fetching) return;
  fetching = true;
  try {
    const wanted = () => JSON.stringify([current(), page.about, page.exclusions]);
    await forgetIfCorrected();
    while (page.shown?.key !== wanted()) {
      const key = wanted();
      const { window } = current();
      const { nx, ny } = page.about.grid;
      const size = `nx=${Math.min(nx, MOST_CELLS)}&ny=${Math.min(ny, MOST_CELLS)}`;
      const paths = [`windows/${window}/field?${size}`, `windows/${window}/sites`, `windows/${window}/references`];
      const [field, sites, { references }] = await Promise.all(paths.map(get));
      page.shown = { key, field, sites, references };
      draw();
      await probe();
    }
    showReferences(page.shown.references, page.agreement);
  } finally {
    fetching = false;
  }
}

// A reference may be replaced by a later value, which changes no count.
async function forgetIfCorrected() {
  const { shown } = page;
  if (!shown?.references.length || shown.field.window !== current().window) return;
  const { references } = await get(`windows/${shown.field.window}/references`);
  if (JSON.stringify(references) !== JSON.stringify(shown.references)) shown.key = null;
}

function draw() {
  if (!page.shown || $("main").hidden) return;
  const { field, sites, references } = page.shown;
  const layer = document.querySelector("[name=layer]:checked").value;
  const lonlat = page.about.coordinates === "lonlat";
  view.draw({ field, layer, lonlat, references, place: page.place, sites: $("show-sensors").checked && sites });
  drawRamp($("ramp"), layer);
  $("low").textContent = "0";
  $("meaning").textContent = `${LAYERS[layer].meaning}, by ${field.method} S-BLUE`;
  $("definition").textContent =
    `State 1: ${page.about.quantity ?? "the field"} ≥ ${field.threshold}. ` +
    `${Math.round(100 * field.unknown_share)}% of the map is unknown${layer === "state" ? ", in grey" : ""}.`;
  $("high").textContent = rounded(topOf(field, layer));
}

async function probe() {
  const { place, shown } = page;
  if (!place) return;
  const query = new URLSearchParams(place);
  const values = await get(`windows/${shown.field.window}/point?${query}`);
  if (place === page.place && shown === page.shown) showPoint(place, values, shown.sites);
}

async function attempt(work) {
  try {
    await work();
    $("error").hidden = true;
  } catch (error) {
    const needsToken = error instanceof NeedsToken;
    if (needsToken) showLogin(true);
    $("error").textContent = needsToken ? "That token was refused." : error.message;
    $("error").hidden = needsToken && !hasToken();
    $("status").textContent = needsToken ? "" : "Not up to date; trying again";
  }
}

function moveTo(place) {
  if (!place) return;
  page.place = place;
  draw();
  attempt(probe);
}

function choose(window) {
  page.chosen = window === page.windows.at(-1).window ? null : window;
  attempt(showWindow);
}

$("login").onsubmit = (event) => {
  event.preventDefault();
  setToken($("token").value.trim());
  attempt(refresh);
};
$("layers").onchange = $("show-sensors").onchange = onresize = draw;
$("window").oninput = () => choose(page.windows[$("window").value].window);
$("follow").onclick = () => choose(null);
$("older").onclick = () =>
  attempt(async () => {
    const list = await get(`windows?limit=1000&before=${page.older}`);
    const fresh = list.windows.filter((w) => w.window < page.windows[0].window);
    page.windows = [...fresh.reverse(), ...page.windows];
    page.older = list.next;
    showSlider();
  });
$("map").onclick = (event) => page.shown && moveTo(view.toPlace(event));
$("map").onkeydown = (event) => {
  const step = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowDown: [0, -1], ArrowUp: [0, 1] }[event.key];
  if (!step || !page.shown) return;
  event.preventDefault();
  const { x0, x1, y0, y1 } = view.frame;
  const { x, y } = page.place ?? { x: (x0 + x1) / 2, y: (y0 + y1) / 2 };
  moveTo({ x: x + (step[0] * (x1 - x0)) / 50, y: y + (step[1] * (y1 - y0)) / 50 });
};
$("downloads").onclick = ({ target: { value } }) => {
  const { window } = current();
  if (value === "history") attempt(() => download("decisions.csv", "decisions.csv"));
  else if (value === "references") attempt(() => download("references.csv", "references.csv"));
  else if (value) attempt(() => download(`windows/${window}/field.${value}`, `window-${window}.${value}`));
};

for (;;) {
  if ($("login").hidden && !document.hidden) await attempt(refresh);
  await new Promise((resolve) => setTimeout(resolve, REFRESH_MS));
}
