// The share in state 1 over time. Where many windows share a pixel, it shows the highest.

import { nearestIndex } from "./calendar.js";
import { css, GREY } from "./colours.js";
import { penOf } from "./dom.js";

const MARGIN = { left: 38, right: 6, top: 7, bottom: 18 };

export class Chart {
  constructor(canvas) {
    this.canvas = canvas;
    this.windows = [];
  }

  // The window under a pointer, among those that exist.
  windowAt(x) {
    const nearest = (at) => nearestIndex(this.windows, this.first + (at - MARGIN.left) / this.step - 0.5);
    const [low, high] = [nearest(x - 1), nearest(x + 1)].map((index) => this.windows[index]);
    const under = this.step < 1 ? this.points.filter(({ window }) => window >= low && window <= high) : [];
    if (!under.length) return this.windows[nearest(x)];
    return under.reduce((best, one) => (one.informed_share > best.informed_share ? one : best)).window;
  }

  // `marked` is the first window to mark and the first after them.
  draw({ windows, points, marked, calendar }) {
    const pen = penOf(this.canvas);
    const width = this.canvas.clientWidth - MARGIN.left - MARGIN.right;
    const height = this.canvas.clientHeight - MARGIN.top - MARGIN.bottom;
    Object.assign(this, { windows, points, first: windows[0] });
    if (!windows.length || width <= 0) return;
    const span = windows.at(-1) + 1 - this.first;
    this.step = width / span;
    const across = (window) => MARGIN.left + (window - this.first) * this.step;
    const up = (share) => MARGIN.top + height * (1 - share);

    const bar = (window, low, high) => {
      const [left, right] = [window, window + 1].map((one) => Math.round(across(one)));
      pen.fillRect(left, up(high), Math.max(right - left - (this.step > 6), 1), height * (high - low));
    };
    pen.fillStyle = "#eaf2f8";
    for (const { window } of points) bar(window, 0, 1);
    pen.fillStyle = css(GREY);
    for (const { window, unknown_share } of points) bar(window, 1 - unknown_share, 1);
    pen.fillStyle = "#d95f02";
    for (const { window, informed_share } of points) bar(window, 0, informed_share);

    Object.assign(pen, { fillStyle: "#4d5a69", textAlign: "right", textBaseline: "middle" });
    for (const share of [0, 0.5, 1]) {
      pen.fillText(`${100 * share}%`, MARGIN.left - 4, up(share));
      pen.fillRect(MARGIN.left, Math.round(up(share)), width, share ? 0.3 : 1);
    }
    const label = (window) => (span > 6 * calendar.aDay ? calendar.day(window) : calendar.text(window));
    const ticks = Math.min(Math.max(Math.floor(width / (pen.measureText(label(this.first)).width + 70)), 1), span - 1);
    for (let k = 0; k <= ticks; k++) {
      const window = this.first + Math.round((k * (span - 1)) / (ticks || 1));
      pen.textAlign = k === 0 ? "left" : k === ticks ? "right" : "center";
      pen.fillText(label(window), across(window + (k === 0 ? 0 : k === ticks ? 1 : 0.5)), up(0) + 11);
    }
    if (!marked) return;
    const [left, right] = marked.map((window) => across(Math.min(Math.max(window, this.first), this.first + span)));
    Object.assign(pen, { strokeStyle: "#1c2530", lineWidth: 2 });
    pen.strokeRect(left, MARGIN.top - 4, Math.max(right - left, 0.5), height + 6);
  }
}

// The day with the most in state 1, and within it the window. Days that are hardly covered do not count.
export function worstWindow(points, calendar) {
  const badness = (one) => one.informed_share + 1e-6 * one.expected_share;
  const days = new Map();
  for (const one of points) {
    const day = calendar.day(one.window);
    if (!days.has(day)) days.set(day, []);
    days.get(day).push(one);
  }
  const fullest = [...days.values()].reduce((most, day) => Math.max(most, day.length), 0);
  const mean = (day) => day.reduce((sum, one) => sum + badness(one), 0) / day.length;
  const highest = (all, value) => all.reduce((best, one) => (value(one) >= value(best) ? one : best));
  return highest(highest([...days.values()].filter((day) => 2 * day.length >= fullest), mean), badness).window;
}
