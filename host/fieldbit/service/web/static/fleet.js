// Shows the fleet's table, and the panel of one sensor.

import { DAY_SECONDS } from "./calendar.js";
import { cssColour, GREY, INK, ORANGE, STATE_COLOURS } from "./colours.js";
import { byId, container, element, nameButton, resetCanvas, setChildren, setFacts, setText } from "./dom.js";
import { formatCount, formatPercent } from "./text.js";

// These tables give the user's words for the service's keys.
const ABSTENTION_REASONS = {
  sensor: "the sensor failed",
  wild: "impossible readings",
  interrupted: "the board was off, or had no time",
  test: "the test failed",
};
const TROUBLES = {
  no_readings: "no readings",
  frozen: "frozen",
  abstaining: "abstains",
  resetting: "keeps resetting",
  low_battery: "low battery",
  weak_signal: "weak signal",
  refused_frames: "frames refused",
};
export const FLEET_FILTERS = {
  "": "All sensors",
  any: "any trouble",
  silent: "silent",
  ...TROUBLES,
  old_tables: "old tables",
  dropped: "dropped bits",
  needs_flash: "needs a flash",
  excluded: "excluded",
  recording: "recording",
};
const ROLLOUT_STAGES = {
  done: "done",
  fetched: "fetched",
  offered: "offered",
  refused: "refused",
  needs_flash: "in need of a flash",
};
const HOW_TO_GET_A_DETECTOR = {
  rollout: "after “fieldbit rollout”, a board gets its detector at its next contact",
  flash: "on LoRaWAN, run “fieldbit collect” and then “fieldbit flash”",
};

// A time beyond these limits is thousands of years away, so it is not shown as a date.
const MAX_ERROR_TIME_SECONDS = 2 ** 37;
const MAX_WINDOW_START_SECONDS = 2 ** 36;

const BIT_BAR_HEIGHTS = [0.35, 0.9]; // for a 0 and for a 1, as a share of the strip's height

// Return the newest window that a sensor has decided or recorded, or null if there is none.
function lastWindowOf({ last_window, last_recorded_window }) {
  const windows = [last_window, last_recorded_window].filter((window) => window !== null);
  return windows.length ? Math.max(...windows) : null;
}

// Return the words for a silent sensor, which depend on whether it was ever heard.
function describeSilence(sensor) {
  if (lastWindowOf(sensor) !== null) return "silent";
  if (sensor.last_seen === null) return "never heard";
  return sensor.recording ? "silent, no readings yet" : "no bit yet";
}

// Return a sensor's status as { text, hasTrouble }. The text has its troubles, and then other notes.
function describeStatus(sensor) {
  const troubles = sensor.troubles.map((trouble) => TROUBLES[trouble]).filter(Boolean);
  if (sensor.silent) troubles.push(describeSilence(sensor));
  if (sensor.awaits) troubles.push(`awaits a ${sensor.awaits}`);
  else if (sensor.old_tables) troubles.push("old tables");
  if (sensor.dropped) troubles.push(`dropped ${formatCount(sensor.dropped)}`);

  const notes = [];
  const isInFirstWindow = lastWindowOf(sensor) === null && sensor.last_seen !== null;
  if (!sensor.silent && isInFirstWindow) notes.push("connected");
  if (!sensor.silent && sensor.recording) notes.push("recording");
  if (sensor.excluded) notes.push("excluded");
  if (sensor.needs_flash) notes.push("needs a flash");
  if (["offered", "fetched", "refused"].includes(sensor.rollout)) notes.push(`new tables ${sensor.rollout}`);

  const allWell = lastWindowOf(sensor) === null ? "new" : "ok";
  return { text: [...troubles, ...notes].join(", ") || allWell, hasTrouble: troubles.length > 0 };
}

// Return a text such as "3 silent, 1 unwell" from pairs of [count, label]. Zeros are left out.
function listCounts(pairs) {
  return pairs
    .filter(([count]) => count)
    .map(([count, label]) => `${formatCount(count)} ${label}`)
    .join(", ");
}

// Return a few sentences on the whole fleet: its troubles, its rollout, and how many match the filter.
function summariseFleet(fleet) {
  const { rollout: awaitRollout = 0, flash: awaitFlash = 0 } = fleet.awaiting;
  const troubles = listCounts([
    [fleet.silent, "silent"],
    [fleet.unhealthy, "unwell"],
    [awaitRollout + awaitFlash, "with no detector yet"],
    [Math.max(fleet.old_tables - awaitRollout - awaitFlash, 0), "on old tables"],
    [fleet.dropping, "with dropped bits"],
  ]);
  const rollout = listCounts(Object.entries(ROLLOUT_STAGES).map(([stage, label]) => [fleet.rollout[stage], label]));
  const sentences = [`${formatCount(fleet.total)} sensors: ${troubles || "all well"}.`];
  if (fleet.recording) sentences.push(`${formatCount(fleet.recording)} set to record.`);
  if (fleet.recording_on_lorawan) {
    sentences.push(`Readings from LoRaWAN (${formatCount(fleet.recording_on_lorawan)}) come by cable: run “fieldbit collect”.`);
  }
  for (const [awaited, count] of Object.entries(fleet.awaiting)) {
    sentences.push(`${formatCount(count)} awaiting a ${awaited}: ${HOW_TO_GET_A_DETECTOR[awaited]}.`);
  }
  if (rollout) sentences.push(`Rollout: ${rollout}.`);
  if (fleet.refused_frames) sentences.push(`LoRaWAN frames refused: ${formatCount(fleet.refused_frames)}.`);
  if (fleet.unknown_device) sentences.push(`For one, ${fleet.unknown_device}.`);
  if (fleet.matching < fleet.total) sentences.push(`${formatCount(fleet.matching)} match.`);
  return sentences.join(" ");
}

// Say above the map that the pilot is under way, how many boards record, and what to do next.
export function showPilot({ total, recording, recording_silent }) {
  const count = recording - recording_silent;
  const command = (name) => element("code", `fieldbit ${name}`);
  const progress = `The pilot is under way, with ${formatCount(count)} of ${formatCount(total)} boards recording: `;
  const setUp = ["set each one up with ", command("flash"), ", or give any logs that you have to ", command("fit"), "."];
  const fit = ["after a few weeks, load your instrument's file with ", command("references"), " and run ", command("fit"), " to get maps."];
  setChildren("summary", [element("strong", progress), ...(recording ? fit : setUp)]);
}

// Show the answer of /v1/sensors. A click on a sensor's name calls `onChoose` with its id.
export function showFleet(fleet, calendar, onChoose) {
  setText("fleet-summary", summariseFleet(fleet));
  byId("more").hidden = fleet.sensors.length >= fleet.matching;
  const rows = fleet.sensors.map((sensor) => {
    const status = describeStatus(sensor);
    const lastWindow = lastWindowOf(sensor);
    const lastText = lastWindow === null ? "–" : calendar.formatWindow(lastWindow);
    const name = nameButton(sensor.id, () => onChoose(sensor.id));
    const row = container("tr", container("td", name), element("td", status.text), element("td", lastText));
    row.className = status.hasTrouble ? "trouble" : "";
    return row;
  });
  setChildren("fleet", rows);
}

// Return pairs of [label, text] for what a board has reported of its health.
function healthFacts({ health, rollout }, calendar) {
  if (!health) return [];
  const facts = [];
  if (health.battery_volts !== null) facts.push(["Battery", `${health.battery_volts} V`]);
  if (health.rssi !== null) {
    const margin = health.margin === null ? "" : `, ${health.margin} dB to spare`;
    facts.push(["Signal", `${health.rssi} dBm${margin}`]);
  }
  if (health.link) facts.push(["Link", "LoRaWAN"]);
  if (health.refused_frames) {
    const reason = health.frame_refusal ? `; ${health.frame_refusal}` : "";
    facts.push(["Frames refused", `${formatCount(health.refused_frames)}${reason}`]);
  }
  const unchangedDays = Math.floor(health.unchanged_seconds / DAY_SECONDS);
  if (unchangedDays > 0) facts.push(["Reading", `unchanged for ${unchangedDays} days`]);
  if (health.abstentions) {
    const reason = ABSTENTION_REASONS[health.abstained_for] ?? "no cause given";
    facts.push(["Abstentions", `${formatCount(health.abstentions)}; last: ${reason}`]);
  }
  if (health.resets) facts.push(["Resets", `${formatCount(health.resets)}; last: ${health.reset_cause}`]);
  if (health.error) {
    const hasTime = health.error_at && health.error_at < MAX_ERROR_TIME_SECONDS;
    const time = hasTime ? ` (${calendar.formatTime(health.error_at)})` : "";
    facts.push(["Last error", `${health.error}${time}`]);
  }
  if (rollout === "refused") facts.push(["New tables refused", health.refusal]);
  facts.push(["Firmware", health.firmware]);
  return facts;
}

// Return pairs of [label, text] for a sensor's tables, and for how often its detector is right.
function tablesFacts({ sensor, tables }, { being }) {
  if (!tables) return [];
  return [
    ["Tables", `${tables.id} (${sensor.profile}, ${tables.test} test)`],
    ["Right", `${formatPercent(tables.p11)} when ${being[1]}, ${formatPercent(1 - tables.p01)} when ${being[0]}`],
  ];
}

// Return [label, text] for an exclusion, with its reason and its period.
function exclusionFact({ sensor, reason, first, before }, calendar) {
  const describeWindow = (window) =>
    window * calendar.period < MAX_WINDOW_START_SECONDS ? calendar.formatWindow(window) : `window ${window}`;
  const start = first ? ` from ${describeWindow(first)}` : "";
  const end = before === null ? "" : ` until ${describeWindow(before)}`;
  const label = sensor === null ? "Excluded, like all" : "Excluded";
  return [label, start || end ? `${reason}:${start}${end}` : `${reason}`];
}

// Show the answer of /page/sensor. `shownWindow` is the window on the map, or null.
// A click on one of the sensor's bits calls `onChoose` with its window.
export function showSensor(config, calendar, details, shownWindow, onChoose) {
  const { sensor } = details;
  const shownBit = details.bits[shownWindow];
  const bitText = shownBit === undefined ? "no bit" : `says ${config.states[shownBit]}`;
  setText("sensor-name", sensor.id);
  setFacts("sensor", [
    ["Status", describeStatus(sensor).text],
    ["In this window", shownWindow === null || !config.has_model ? null : bitText],
    ["Last heard", sensor.last_seen ? calendar.formatTime(sensor.last_seen) : null],
    ["Detector", sensor.awaits && `none yet; ${HOW_TO_GET_A_DETECTOR[sensor.awaits]}`],
    ["Readings", sensor.recording && sensor.health?.link && "stay on the board; fetch them with “fieldbit collect”"],
    ...healthFacts(sensor, calendar),
    ...tablesFacts(details, config),
    ...details.exclusions.map((exclusion) => exclusionFact(exclusion, calendar)),
  ]);
  drawBits(details, shownWindow, onChoose);
  const bits = Object.values(details.bits);
  const summary = `${bits.filter(Boolean).length} of ${bits.length} bits say ${config.states[1]}`;
  const lastWindow = Math.max(details.before - 1, 0);
  const period = `${calendar.formatWindow(details.first)} to ${calendar.formatWindow(lastWindow)}`;
  setText("sensor-span", `${period}: ${summary} (tall bars). Grey ones are excluded.`);
  byId("sensor-bits").setAttribute("aria-label", summary);
}

// Draw a sensor's bits as a strip of bars, tall for a 1 and short for a 0, and underline the shown one.
function drawBits({ first, before, bits, exclusions }, shownWindow, onChoose) {
  const canvas = byId("sensor-bits");
  const context = resetCanvas(canvas);
  const pixelsPerWindow = canvas.clientWidth / (before - first);
  const barWidth = Math.max(pixelsPerWindow - 0.5, 1);
  const baseline = canvas.clientHeight - 4;
  const xOf = (window) => (window - first) * pixelsPerWindow;
  const isExcluded = (window) =>
    exclusions.some((range) => range.first <= window && (range.before === null || window < range.before));

  for (const [key, bit] of Object.entries(bits)) {
    const window = Number(key);
    const bitColour = bit ? ORANGE : cssColour(STATE_COLOURS[0]);
    context.fillStyle = isExcluded(window) ? cssColour(GREY) : bitColour;
    context.fillRect(xOf(window), baseline, barWidth, -BIT_BAR_HEIGHTS[bit] * baseline);
  }
  context.fillStyle = INK;
  context.fillRect(xOf(shownWindow) - 1, baseline + 1, pixelsPerWindow + 2, 3);
  canvas.onclick = ({ offsetX }) => onChoose(first + Math.floor(offsetX / pixelsPerWindow));
}
