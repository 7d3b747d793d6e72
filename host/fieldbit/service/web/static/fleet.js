// The fleet's table, and one sensor's panel.

import { css, GREY, STATES } from "./colours.js";
import { $, count, element, facts, fill, nameButton, parent, penOf, percent, say } from "./dom.js";

const ABSTAINED = {
  sensor: "the sensor failed",
  wild: "impossible readings",
  interrupted: "the board was off, or had no time",
  test: "the test failed",
};
const why = (health) => ABSTAINED[health.abstained_for] ?? "no cause given";
const TROUBLES = {
  no_readings: "no readings",
  frozen: "frozen",
  abstaining: "abstains",
  resetting: "keeps resetting",
  low_battery: "low battery",
  weak_signal: "weak signal",
  refused_frames: "frames refused",
};
export const FILTERS = {
  "": "All sensors",
  any: "any trouble",
  silent: "silent",
  ...TROUBLES,
  old_tables: "old tables",
  dropped: "dropped bits",
  needs_flash: "needs a flash",
  excluded: "excluded",
};
const STAGES = { done: "done", fetched: "fetched", offered: "offered", refused: "refused", needs_flash: "in need of a flash" };

function whySilent({ last_seen, last_window, troubles }) {
  if (last_seen === null) return "never heard";
  if (last_window === null) return troubles.length ? "no bit yet" : "connected, no bit yet";
  return "silent";
}

function statusOf(sensor) {
  const troubles = [
    ...sensor.troubles.map((trouble) => TROUBLES[trouble]),
    sensor.silent && whySilent(sensor),
    sensor.old_tables && "old tables",
    sensor.dropped && `dropped ${count(sensor.dropped)}`,
  ].filter(Boolean);
  const notes = [
    sensor.excluded && "excluded",
    sensor.needs_flash && "needs a flash",
    ["offered", "fetched", "refused"].includes(sensor.rollout) && `new tables ${sensor.rollout}`,
  ].filter(Boolean);
  return { text: [...troubles, ...notes].join(", ") || (sensor.last_window === null ? "new" : "ok"), isBad: troubles.length > 0 };
}

export function showFleet(fleet, calendar, choose) {
  const { total, silent, unhealthy, old_tables, dropping, rollout, matching, sensors } = fleet;
  const stages = Object.keys(STAGES).filter((stage) => rollout[stage]);
  const progress = stages.map((stage) => `${count(rollout[stage])} ${STAGES[stage]}`).join(", ");
  const counts = { silent, unwell: unhealthy, "on old tables": old_tables, "with dropped bits": dropping };
  const troubles = Object.entries(counts).filter(([, n]) => n).map(([text, n]) => `${count(n)} ${text}`);
  say(
    "fleet-summary",
    `${count(total)} sensors: ${troubles.join(", ") || "all well"}.` +
      (progress && ` Rollout: ${progress}.`) +
      (fleet.refused_frames ? ` LoRaWAN frames refused: ${count(fleet.refused_frames)}.` : "") +
      (fleet.unknown_device ? ` For one, ${fleet.unknown_device}.` : "") +
      (matching < total ? ` ${count(matching)} match.` : ""),
  );
  $("more").hidden = sensors.length >= matching;
  const row = (sensor) => {
    const { text, isBad } = statusOf(sensor);
    const last = sensor.last_window === null ? "–" : calendar.text(sensor.last_window);
    const cells = [parent("td", nameButton(sensor.id, () => choose(sensor.id))), element("td", text), element("td", last)];
    return Object.assign(parent("tr", ...cells), { className: isBad ? "trouble" : "" });
  };
  fill("fleet", sensors.map(row));
}

function healthFacts({ health, rollout }, calendar) {
  if (!health) return [];
  const days = Math.floor(health.unchanged_seconds / 86400);
  return [
    ["Battery", health.battery_volts !== null && `${health.battery_volts} V`],
    ["Signal", health.rssi !== null && `${health.rssi} dBm${health.margin === null ? "" : `, ${health.margin} dB to spare`}`],
    ["Link", health.link && "LoRaWAN"],
    ["Frames refused", health.refused_frames && `${count(health.refused_frames)}${health.frame_refusal ? `; ${health.frame_refusal}` : ""}`],
    ["Reading", days > 0 && `unchanged for ${days} days`],
    ["Abstentions", health.abstentions && `${count(health.abstentions)}; last: ${why(health)}`],
    ["Resets", health.resets && `${count(health.resets)}; last: ${health.reset_cause}`],
    ["Last error", health.error && `${health.error}${health.error_at < 2 ** 37 && health.error_at ? ` (${calendar.moment(health.error_at)})` : ""}`],
    ["New tables refused", rollout === "refused" && health.refusal],
    ["Firmware", health.firmware],
  ];
}

export function showSensor({ states, being }, calendar, story, shown, goTo) {
  const { sensor, tables, exclusions } = story;
  const when = (window) => (window * calendar.period < 2 ** 36 ? calendar.text(window) : `window ${window}`);
  const span = ({ first, before }) => (first ? ` from ${when(first)}` : "") + (before === null ? "" : ` until ${when(before)}`);
  const bit = story.bits[shown];
  say("sensor-name", sensor.id);
  facts("sensor", [
    ["Status", statusOf(sensor).text],
    ["In this window", shown !== null && (bit === undefined ? "no bit" : `says ${states[bit]}`)],
    ["Last heard", sensor.last_seen && calendar.moment(sensor.last_seen)],
    ...healthFacts(sensor, calendar),
    ["Tables", tables && `${tables.id} (${sensor.profile}, ${tables.test} test)`],
    ["Right", tables && `${percent(tables.p11)} when ${being[1]}, ${percent(1 - tables.p01)} when ${being[0]}`],
    ...exclusions.map((one) => [`Excluded${one.sensor === null ? ", like all" : ""}`, `${one.reason}${span(one) && `:${span(one)}`}`]),
  ]);
  drawBits(story, shown, goTo);
  const bits = Object.values(story.bits);
  const summary = `${bits.filter(Boolean).length} of ${bits.length} bits say ${states[1]}`;
  const period = `${calendar.text(story.first)} to ${calendar.text(Math.max(story.before - 1, 0))}`;
  say("sensor-span", `${period}: ${summary} (tall bars). Grey ones are excluded.`);
  $("sensor-bits").setAttribute("aria-label", summary);
}

function drawBits({ first, before, bits, exclusions }, shown, goTo) {
  const canvas = $("sensor-bits");
  const pen = penOf(canvas);
  const [step, height] = [canvas.clientWidth / (before - first), canvas.clientHeight];
  const isExcluded = (n) => exclusions.some((one) => one.first <= n && (one.before === null || n < one.before));
  for (const [window, bit] of Object.entries(bits)) {
    pen.fillStyle = isExcluded(Number(window)) ? css(GREY) : bit ? "#d95f02" : css(STATES[0]);
    pen.fillRect((window - first) * step, height - 4, Math.max(step - 0.5, 1), (bit ? -0.9 : -0.35) * (height - 4));
  }
  pen.fillStyle = "#1c2530";
  pen.fillRect((shown - first) * step - 1, height - 3, step + 2, 3);
  canvas.onclick = ({ offsetX }) => goTo(first + Math.floor(offsetX / step));
}
