// Connects each button, field and key to what it does.

import { download, setToken } from "./api.js";
import { worstWindow } from "./chart.js";
import { byId, element, setChildren, setText } from "./dom.js";
import { FLEET_FILTERS } from "./fleet.js";
import { clamp, nearestIndex } from "./numbers.js";
import { page } from "./page.js";
import { permalinkFor, readPermalink } from "./permalink.js";
import { foldName, formatPercent } from "./text.js";

const PLAY_STEP_MS = 500;
const LINK_SHOWN_MS = 8000;
const MAX_SUGGESTIONS = 8;
const SHOW_MORE_FACTOR = 4;
const LONG_WINDOWS_PER_PAGE = 7; // Page Up and Page Down move a day, or this far if that is one window
const HISTORY_FILES = { history: "decisions.csv", references: "references.csv" }; // by button

const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

// Set all event handlers. `reportErrors` and `refresh` are the functions of those names in app.js.
export function wireControls({ reportErrors, refresh }) {
  byId("login").onsubmit = (event) => {
    event.preventDefault();
    setToken(byId("token").value.trim());
    reportErrors(refresh);
  };
  wireMapOptions();
  wireDownloads(reportErrors);
  wireTimeButtons(reportErrors);
  wireChart();
  wireSearch();
  wireFleetTable();
  wirePermalink();
  addEventListener("keydown", handleShortcut);
}

// Click the button whose shortcut was pressed, or go to the search field on "/".
function handleShortcut(event) {
  const isTyping = event.target.matches("select, input:not([type=radio], [type=checkbox])");
  const hasModifier = event.ctrlKey || event.metaKey || event.altKey;
  if (isTyping || hasModifier || byId("main").hidden) return;
  const buttons = [...document.querySelectorAll("[aria-keyshortcuts]")];
  const button = buttons.find(({ ariaKeyShortcuts }) => ariaKeyShortcuts === event.key);
  if (button) {
    event.preventDefault();
    button.click();
  } else if (event.key === "/") {
    event.preventDefault();
    byId("search").select();
  }
}

// Connect the controls that choose what the map shows.
function wireMapOptions() {
  byId("layers").onchange = ({ target }) => page.choose({ layer: target.value });
  byId("changed").onclick = () => page.choose({ layer: "change" });
  byId("show-sensors").onchange = () => page.choose();
  byId("area").onchange = () => page.goToArea(byId("area").value || null);
  byId("sensor-close").onclick = () => page.choose({ sensor: null });
  byId("period").onchange = () => page.choose({ from: enteredDay("period-from"), to: enteredDay("period-to") });
}

// Return the day in a date field, or null if the field is empty or its day is out of range.
function enteredDay(id) {
  const { value, validity } = byId(id);
  return value && validity.valid ? value : null;
}

// Connect the download buttons. A button's value is a key of HISTORY_FILES, or a map file's suffix.
function wireDownloads(reportErrors) {
  byId("downloads").onclick = ({ target }) => {
    const kind = target.value;
    if (!kind) return; // the click was between the buttons
    const historyFile = HISTORY_FILES[kind];
    if (historyFile) reportErrors(() => download(`v1/${historyFile}`, historyFile));
    else reportErrors(() => download(`v1/windows/${page.window}/field.${kind}`, `window-${page.window}.${kind}`));
  };
}

// Move by a number of stored windows, but no further than the first or the last.
function stepWindows(count) {
  const index = nearestIndex(page.windows, page.window) + count;
  return page.goToWindow(page.windows[clamp(index, 0, page.windows.length - 1)]);
}

// This identifies the playback that is running, so that an earlier one knows to end. It is null
// while none is.
let currentPlayback = null;

// Step through the windows until the last one, or an error. From the latest, start at the first.
async function play() {
  const playback = Symbol("playback");
  currentPlayback = playback;
  setText("play", "Pause");
  let step = page.window >= page.versions.opening ? -Infinity : 1;
  while (currentPlayback === playback) {
    await Promise.all([stepWindows(step), sleep(PLAY_STEP_MS)]);
    const mustStop = page.window >= page.windows.at(-1) || !byId("error").hidden;
    if (currentPlayback === playback && mustStop) stopPlaying();
    step = 1;
  }
}

function stopPlaying() {
  currentPlayback = null;
  setText("play", "Play");
}

// Connect the buttons and the date field that move through time.
function wireTimeButtons(reportErrors) {
  byId("play").onclick = () => (currentPlayback ? stopPlaying() : play());
  byId("previous").onclick = () => stepWindows(-1);
  byId("next").onclick = () => stepWindows(1);
  byId("follow").onclick = () => {
    stopPlaying();
    page.choose({ window: null });
  };
  byId("date").onchange = () => {
    const day = enteredDay("date");
    if (!day) return;
    const likeWindow = Math.min(page.window, page.windows.at(-1));
    page.goToWindow(page.calendar.windowOnDay(day, likeWindow));
  };
  byId("worst").onclick = () => reportErrors(goToWorstDay, { clearOnSuccess: false });
}

// Wait for the whole series, and then show the worst window of the worst day.
async function goToWorstDay() {
  stopPlaying();
  await page.seriesLoading;
  if (page.series.length) await page.goToWindow(worstWindow(page.series, page.calendar));
}

// Make the chart a slider for the mouse and the keyboard, with a tooltip.
function wireChart() {
  const canvas = byId("chart");
  canvas.onclick = ({ offsetX }) => page.goToWindow(page.chart.windowAt(offsetX));
  canvas.onmousemove = ({ offsetX, buttons }) => {
    const window = page.chart.windowAt(offsetX);
    const point = page.series[nearestIndex(page.series, window, (other) => other.window)];
    const share = point?.window === window ? `: ${formatPercent(point.informed_share)}` : "";
    canvas.title = page.calendar.formatWindow(window) + share;
    const isDragging = buttons === 1;
    if (isDragging) page.goToWindow(window);
  };
  canvas.onkeydown = (event) => {
    const { windowsPerDay } = page.calendar;
    const jump = windowsPerDay > 1 ? windowsPerDay : LONG_WINDOWS_PER_PAGE;
    const steps = { ArrowLeft: -1, ArrowRight: 1, PageUp: -jump, PageDown: jump, Home: -Infinity, End: Infinity };
    if (!steps[event.key]) return;
    event.preventDefault();
    stepWindows(steps[event.key]);
  };
}

// Return the best few sensors for the search field's text: first those whose id is that text, then
// those whose id begins with it, and then those whose id contains it.
function suggestSensors() {
  const query = foldName(byId("search").value);
  if (!query) return [];
  const rankOf = (name) => {
    if (name === query) return 0;
    return name.startsWith(query) ? 1 : 2;
  };
  return page.config.sites.id
    .map((id) => ({ id, name: foldName(id) }))
    .filter(({ name }) => name.includes(query))
    .sort((a, b) => rankOf(a.name) - rankOf(b.name))
    .slice(0, MAX_SUGGESTIONS)
    .map(({ id }) => id);
}

// Clear the search, and go to the sensor.
function acceptSuggestion(sensor) {
  byId("suggestions").hidden = true;
  byId("search").value = "";
  page.fleetQuery.search = "";
  page.goToSensor(sensor);
}

// Connect the search field, which both suggests sensors and filters the fleet's table.
function wireSearch() {
  const form = byId("finder");
  const field = byId("search");
  const suggestions = byId("suggestions");
  field.oninput = () => {
    const buttons = suggestSensors().map((sensor) =>
      element("button", sensor, { type: "button", onclick: () => acceptSuggestion(sensor) }),
    );
    suggestions.hidden = !field.value.trim();
    setChildren("suggestions", buttons.length ? buttons : ["No sensor has that name."]);
    page.fleetQuery.search = field.value;
    page.choose();
  };
  form.onsubmit = (event) => {
    event.preventDefault();
    const [best] = suggestSensors();
    if (best !== undefined) acceptSuggestion(best);
  };
  form.onkeydown = (event) => {
    const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (step) {
      event.preventDefault();
      const focusable = [field, ...suggestions.querySelectorAll("button")];
      focusable[focusable.indexOf(event.target) + step]?.focus();
    }
    if (event.key === "Escape") suggestions.hidden = true;
  };
  const closeIfOutside = ({ target }) => {
    if (!form.contains(target)) suggestions.hidden = true;
  };
  addEventListener("click", closeIfOutside);
  addEventListener("focusin", closeIfOutside);
}

// Connect the filter of the fleet's table, and its "Show more" button.
function wireFleetTable() {
  const filter = byId("trouble");
  filter.append(...Object.entries(FLEET_FILTERS).map(([value, label]) => element("option", label, { value })));
  filter.onchange = () => {
    page.fleetQuery.trouble = filter.value;
    page.choose();
  };
  byId("more").onclick = () => {
    page.fleetQuery.limit *= SHOW_MORE_FACTOR;
    page.choose();
  };
}

// Connect the "Copy link" button, and follow a link that is pasted into the address bar.
function wirePermalink() {
  byId("share").onclick = copyLink;
  addEventListener("hashchange", () => {
    Object.assign(page.choice, readPermalink());
    if (!page.map) return;
    if (page.choice.view) page.map.bounds = page.choice.view;
    page.choose();
  });
}

// Show a link to this window, layer and view for a while, and try to copy it to the clipboard.
async function copyLink() {
  const field = byId("link");
  field.value = permalinkFor({ ...page.choice, window: page.window, view: page.map.bounds });
  byId("link-box").hidden = false;
  field.select();
  // Browsers keep their clipboard from pages on plain http, where only execCommand works.
  const copying = navigator.clipboard?.writeText(field.value) ?? Promise.reject();
  const isCopied = await copying.then(() => true, () => document.execCommand("copy"));
  setText("link-note", isCopied ? "Copied. It holds no token." : "Copy this. It holds no token.");
  if (isCopied) byId("share").focus();
  setTimeout(() => {
    const isStillNeeded = !isCopied && field === document.activeElement;
    byId("link-box").hidden = !isStillNeeded;
  }, LINK_SHOWN_MS);
}
