// Draws the share in state 1 over time. Where many windows share a pixel, the highest shows.

import { cssColour, GREY, INK, ORANGE } from "./colours.js";
import { resetCanvas } from "./dom.js";
import { clamp, nearestIndex } from "./numbers.js";

const MARGIN_PX = { left: 38, right: 6, top: 7, bottom: 18 };
const MIN_LABEL_GAP_PX = 70;
const MIN_SEPARATE_BAR_PX = 6; // bars that are wider than this get a gap between them
const MAX_DAYS_WITH_TIMES = 6; // a longer chart is labelled with days alone
const BACKGROUND_COLOUR = "#eaf2f8";
const AXIS_COLOUR = "#4d5a69";
const TIE_BREAK_WEIGHT = 1e-6;

// The chart has a bar for each point of the series, as /v1/series gives them.
export class Chart {
  constructor(canvas) {
    this.canvas = canvas;
    // These hold what was last drawn, and the size of the plot within the margins.
    this.windows = [];
    this.series = [];
    this.width = NaN;
    this.height = NaN;
    this.pixelsPerWindow = NaN;
  }

  get firstWindow() {
    return this.windows[0];
  }

  // Return how many windows the time axis spans, including those that are not stored.
  get span() {
    return this.windows.at(-1) + 1 - this.firstWindow;
  }

  xOf(window) {
    return MARGIN_PX.left + (window - this.firstWindow) * this.pixelsPerWindow;
  }

  yOf(share) {
    return MARGIN_PX.top + this.height * (1 - share);
  }

  // Return the stored window under a pointer. Where several share a pixel, return the highest.
  windowAt(pointerX) {
    const nearestWindow = (x) => {
      const position = this.firstWindow + (x - MARGIN_PX.left) / this.pixelsPerWindow - 0.5;
      return this.windows[nearestIndex(this.windows, position)];
    };
    const first = nearestWindow(pointerX - 1);
    const last = nearestWindow(pointerX + 1);
    const isCrowded = this.pixelsPerWindow < 1;
    const points = isCrowded ? this.series.filter(({ window }) => window >= first && window <= last) : [];
    if (!points.length) return nearestWindow(pointerX);
    return points.reduce((best, point) => (point.informed_share > best.informed_share ? point : best)).window;
  }

  // Draw the whole chart. `selection` is null, or [first, before]: the windows to put a box around.
  draw({ windows, series, selection, calendar }) {
    const context = resetCanvas(this.canvas);
    this.windows = windows;
    this.series = series;
    this.width = this.canvas.clientWidth - MARGIN_PX.left - MARGIN_PX.right;
    this.height = this.canvas.clientHeight - MARGIN_PX.top - MARGIN_PX.bottom;
    if (!windows.length || this.width <= 0) return;
    this.pixelsPerWindow = this.width / this.span;
    this.drawBars(context);
    context.fillStyle = AXIS_COLOUR;
    context.textBaseline = "middle";
    this.drawShareAxis(context);
    this.drawTimeAxis(context, calendar);
    if (selection) this.drawSelection(context, selection);
  }

  // Draw each window's bar: the share in state 1 from the bottom, and the unknown share from the top.
  drawBars(context) {
    const gap = this.pixelsPerWindow > MIN_SEPARATE_BAR_PX ? 1 : 0;
    const drawBar = (window, low, high) => {
      const left = Math.round(this.xOf(window));
      const right = Math.round(this.xOf(window + 1));
      context.fillRect(left, this.yOf(high), Math.max(right - left - gap, 1), this.height * (high - low));
    };
    context.fillStyle = BACKGROUND_COLOUR;
    for (const point of this.series) drawBar(point.window, 0, 1);
    context.fillStyle = cssColour(GREY);
    for (const point of this.series) drawBar(point.window, 1 - point.unknown_share, 1);
    context.fillStyle = ORANGE;
    for (const point of this.series) drawBar(point.window, 0, point.informed_share);
  }

  // Draw a labelled line at 0%, 50% and 100%.
  drawShareAxis(context) {
    context.textAlign = "right";
    for (const share of [0, 0.5, 1]) {
      const thickness = share === 0 ? 1 : 0.3;
      context.fillText(`${100 * share}%`, MARGIN_PX.left - 4, this.yOf(share));
      context.fillRect(MARGIN_PX.left, Math.round(this.yOf(share)), this.width, thickness);
    }
  }

  // Write as many evenly spaced dates as fit. The first and the last line up with the plot's edges.
  drawTimeAxis(context, calendar) {
    const isLong = this.span > MAX_DAYS_WITH_TIMES * calendar.windowsPerDay;
    const labelOf = (window) => (isLong ? calendar.dayOf(window) : calendar.formatWindow(window));
    const labelWidth = context.measureText(labelOf(this.firstWindow)).width + MIN_LABEL_GAP_PX;
    const lastTick = clamp(Math.floor(this.width / labelWidth), 1, this.span - 1);
    for (let tick = 0; tick <= lastTick; tick++) {
      const window = this.firstWindow + Math.round((tick * (this.span - 1)) / (lastTick || 1));
      let alignment = "center";
      if (tick === 0) alignment = "left";
      else if (tick === lastTick) alignment = "right";
      const offsetInBar = { left: 0, center: 0.5, right: 1 }[alignment];
      context.textAlign = alignment;
      context.fillText(labelOf(window), this.xOf(window + offsetInBar), this.yOf(0) + 11);
    }
  }

  // Draw a box around the windows from `first` up to `before`, as far as they are on the chart.
  drawSelection(context, [first, before]) {
    const end = this.firstWindow + this.span;
    const left = this.xOf(clamp(first, this.firstWindow, end));
    const right = this.xOf(clamp(before, this.firstWindow, end));
    context.strokeStyle = INK;
    context.lineWidth = 2;
    context.strokeRect(left, MARGIN_PX.top - 4, Math.max(right - left, 0.5), this.height + 6);
  }
}

// Return the item with the highest score. Of those that tie, return the last.
function highest(items, scoreOf) {
  return items.reduce((best, item) => (scoreOf(item) >= scoreOf(best) ? item : best));
}

// Find the day with the highest mean share in state 1, and return its highest window.
// A day does not count if it has under half as many windows as the fullest day.
export function worstWindow(series, calendar) {
  const pointsByDay = new Map();
  for (const point of series) {
    const day = calendar.dayOf(point.window);
    if (!pointsByDay.has(day)) pointsByDay.set(day, []);
    pointsByDay.get(day).push(point);
  }
  const days = [...pointsByDay.values()];
  const maxWindows = days.reduce((most, points) => Math.max(most, points.length), 0);
  const coveredDays = days.filter((points) => 2 * points.length >= maxWindows);

  const severity = (point) => point.informed_share + TIE_BREAK_WEIGHT * point.expected_share;
  const meanSeverity = (points) => points.reduce((sum, point) => sum + severity(point), 0) / points.length;
  const worstDay = highest(coveredDays, meanSeverity);
  return highest(worstDay, severity).window;
}
