// What each button, field and key does.

import { download, setToken } from "./api.js";
import { nearestIndex } from "./calendar.js";
import { worstWindow } from "./chart.js";
import { $, element, fill, percent, say } from "./dom.js";
import { FILTERS } from "./fleet.js";
import { linkTo, readLink } from "./link.js";

const PLAY_MS = 500;
const SUGGESTED = 8;
const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

export function wireControls(page, { attempt, refresh }) {
  $("login").onsubmit = (event) => {
    event.preventDefault();
    setToken($("token").value.trim());
    attempt(refresh);
  };
  $("layers").onchange = ({ target }) => page.choose({ layer: target.value });
  $("changed").onclick = () => page.choose({ layer: "change" });
  $("show-sensors").onchange = () => page.choose();
  $("area").onchange = () => page.goToArea($("area").value || null);
  $("sensor-close").onclick = () => page.choose({ sensor: null });
  $("period").onchange = () => {
    const [from, to] = ["period-from", "period-to"].map((id) => ($(id).validity.valid && $(id).value) || null);
    page.choose({ from, to });
  };
  $("downloads").onclick = ({ target: { value } }) => {
    const all = { history: "decisions.csv", references: "references.csv" }[value];
    const path = all ?? `windows/${page.window}/field.${value}`;
    if (value) attempt(() => download(`v1/${path}`, all ?? `window-${page.window}.${value}`));
  };
  wireTime(page, attempt);
  wireSearch(page);
  wireLink(page);
  onkeydown = (event) => {
    const isTyping = event.target.matches("select, input:not([type=radio], [type=checkbox])");
    if (isTyping || event.ctrlKey || event.metaKey || event.altKey || $("main").hidden) return;
    const button = [...document.querySelectorAll("[aria-keyshortcuts]")].find((one) => one.ariaKeyShortcuts === event.key);
    if (button || event.key === "/") event.preventDefault();
    if (event.key === "/") $("search").select();
    button?.click();
  };
}

function wireTime(page, attempt) {
  const step = (by) => {
    const index = nearestIndex(page.windows, page.window) + by;
    return page.goTo(page.windows[Math.min(Math.max(index, 0), page.windows.length - 1)]);
  };
  let playing = null;
  const stop = () => {
    playing = null;
    say("play", "Play");
  };
  $("play").onclick = async () => {
    if (playing) return stop();
    const own = (playing = {});
    say("play", "Pause");
    for (let by = page.window >= page.versions.opening ? -Infinity : 1; playing === own; by = 1) {
      await Promise.all([step(by), pause(PLAY_MS)]);
      if (playing === own && (page.window >= page.windows.at(-1) || !$("error").hidden)) stop();
    }
  };
  $("previous").onclick = () => step(-1);
  $("next").onclick = () => step(1);
  $("follow").onclick = () => (stop(), page.choose({ window: null }));
  $("date").onchange = ({ target }) => {
    if (target.value && target.validity.valid) page.goTo(page.calendar.onDay(target.value, Math.min(page.window, page.windows.at(-1))));
  };
  $("worst").onclick = () =>
    attempt(async () => {
      stop();
      await page.charted;
      if (page.points.length) await page.goTo(worstWindow(page.points, page.calendar));
    }, false);

  const chart = $("chart");
  chart.onclick = ({ offsetX }) => page.goTo(page.chart.windowAt(offsetX));
  chart.onmousemove = ({ offsetX, buttons }) => {
    const window = page.chart.windowAt(offsetX);
    const point = page.points[nearestIndex(page.points, window, (one) => one.window)];
    chart.title = page.calendar.text(window) + (point?.window === window ? `: ${percent(point.informed_share)}` : "");
    if (buttons === 1) page.goTo(window);
  };
  chart.onkeydown = (event) => {
    const far = page.calendar.aDay > 1 ? page.calendar.aDay : 7;
    const by = { ArrowLeft: -1, ArrowRight: 1, PageUp: -far, PageDown: far, Home: -Infinity, End: Infinity }[event.key];
    if (!by) return;
    event.preventDefault();
    step(by);
  };
}

// As the service compares names: without case and accents.
const plain = (text) => text.trim().normalize("NFKD").toLowerCase().replace(/[\u0300-\u036f]/g, "");

function wireSearch(page) {
  const matches = () => {
    const wanted = plain($("search").value);
    const ranked = page.setting.sites.id.map((id) => [id, plain(id)]).filter(([, own]) => wanted && own.includes(wanted));
    const rank = ([, own]) => (own === wanted ? 0 : own.startsWith(wanted) ? 1 : 2);
    return ranked.sort((a, b) => rank(a) - rank(b)).slice(0, SUGGESTED).map(([id]) => id);
  };
  const take = (sensor) => {
    $("suggestions").hidden = true;
    $("search").value = page.list.search = "";
    page.goToSensor(sensor);
  };
  $("search").oninput = () => {
    const found = matches().map((id) => element("button", id, { type: "button", onclick: () => take(id) }));
    $("suggestions").hidden = !$("search").value.trim();
    fill("suggestions", found.length ? found : ["No sensor has that name."]);
    page.list.search = $("search").value;
    page.choose();
  };
  $("finder").onsubmit = (event) => {
    event.preventDefault();
    const [first] = matches();
    if (first !== undefined) take(first);
  };
  $("finder").onkeydown = (event) => {
    const stops = [$("search"), ...$("suggestions").querySelectorAll("button")];
    const by = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (by) event.preventDefault();
    if (by) stops[stops.indexOf(event.target) + by]?.focus();
    if (event.key === "Escape") $("suggestions").hidden = true;
  };
  for (const kind of ["click", "focusin"]) {
    addEventListener(kind, ({ target }) => $("finder").contains(target) || ($("suggestions").hidden = true));
  }
  $("trouble").append(...Object.entries(FILTERS).map(([value, text]) => element("option", text, { value })));
  $("trouble").onchange = () => ((page.list.trouble = $("trouble").value), page.choose());
  $("more").onclick = () => ((page.list.limit *= 4), page.choose());
}

function wireLink(page) {
  $("share").onclick = async () => {
    $("link").value = linkTo({ ...page.choice, window: page.window, view: page.map.box });
    $("link-box").hidden = false;
    $("link").select();
    // Browsers keep their clipboard from pages on plain http, where only the older way works.
    const copying = navigator.clipboard?.writeText($("link").value) ?? Promise.reject();
    const copied = await copying.then(() => true, () => document.execCommand("copy"));
    say("link-note", copied ? "Copied. It holds no token." : "Copy this. It holds no token.");
    if (copied) $("share").focus();
    setTimeout(() => ($("link-box").hidden = copied || $("link") !== document.activeElement), 8000);
  };
  onhashchange = () => {
    const { view } = Object.assign(page.choice, readLink());
    if (!page.map) return;
    if (view) page.map.box = view;
    page.choose();
  };
}
