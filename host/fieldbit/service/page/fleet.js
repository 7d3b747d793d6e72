// The fleet's table. What a board says of itself is written as text, never as markup.

import { $, element } from "./panels.js";

const count = (n) => n.toLocaleString("en");
const when = (seconds) => new Date(1000 * seconds).toLocaleString();
const ABSTAINED = {
  sensor: "the sensor failed",
  wild: "impossible readings",
  interrupted: "the board was off, or had no time",
  test: "the test failed",
};
const TROUBLES = {
  no_readings: () => "no readings",
  frozen: (health) => `one reading for ${Math.floor(health.unchanged_seconds / 86400)} days`,
  abstaining: (health) => `abstains: ${ABSTAINED[health.abstained_for] ?? "no cause given"}`,
  resetting: () => "keeps resetting",
  low_battery: () => "low battery",
  weak_signal: () => "weak signal",
};
const STAGES = {
  done: "done",
  fetched: "fetched",
  offered: "offered",
  refused: "refused",
  needs_flash: "in need of a flash",
};

function whySilent({ last_seen, last_window, troubles }) {
  if (last_seen === null) return "never heard";
  if (last_window === null) return troubles.length ? "no bit yet" : "connected, no bit yet";
  return "silent";
}

function facts({ health, last_seen, rollout }) {
  const known = {
    "Last heard": when(last_seen),
    Battery: health.battery_volts !== null && `${health.battery_volts} V`,
    Signal: health.rssi !== null && `${health.rssi} dBm`,
    Abstentions:
      health.abstentions && `${count(health.abstentions)}; last: ${ABSTAINED[health.abstained_for] ?? "no cause given"}`,
    Resets: health.resets && `${count(health.resets)}; last: ${health.reset_cause}`,
    "Last error": health.error && `${health.error}${health.error_at ? ` (${when(health.error_at)})` : ""}`,
    "New tables refused": rollout === "refused" && health.refusal,
    Firmware: health.firmware,
  };
  const list = document.createElement("dl");
  for (const [name, text] of Object.entries(known)) {
    if (text) list.append(element("dt", name), element("dd", text));
  }
  return list;
}

function row(sensor, opened) {
  const troubles = [
    ...sensor.troubles.map((trouble) => TROUBLES[trouble](sensor.health)),
    sensor.silent && whySilent(sensor),
    sensor.old_tables && "old tables",
    sensor.dropped && `dropped ${count(sensor.dropped)}`,
  ].filter(Boolean);
  const notes = [
    sensor.excluded && `excluded (${sensor.excluded})`,
    sensor.needs_flash && "needs a flash",
    ["offered", "fetched", "refused"].includes(sensor.rollout) && `new tables ${sensor.rollout}`,
  ].filter(Boolean);
  const status = [...troubles, ...notes].join(", ") || (sensor.last_window === null ? "new" : "ok");
  const running = sensor.health?.tables ?? sensor.tables;
  const cells = [sensor.id, status, sensor.last_window ?? "–", running ?? "–"].map((text) => element("td", text));
  if (sensor.health) {
    const details = Object.assign(document.createElement("details"), { open: opened.has(sensor.id) });
    details.dataset.sensor = sensor.id;
    details.append(element("summary", status), facts(sensor));
    cells[1].replaceChildren(details);
  }
  const line = document.createElement("tr");
  line.append(...cells);
  line.classList.toggle("trouble", troubles.length > 0);
  if (sensor.last_seen) line.title = `Last heard ${when(sensor.last_seen)}`;
  return line;
}

export function showFleet({ total, silent, unhealthy, old_tables, dropping, rollout, sensors }) {
  const stages = Object.keys(STAGES).filter((stage) => rollout[stage]);
  const progress = stages.map((stage) => `${count(rollout[stage])} ${STAGES[stage]}`).join(", ");
  $("fleet-summary").textContent =
    `${count(total)} sensors: ${count(silent)} silent, ${count(old_tables)} on old tables, ` +
    `${count(dropping)} with dropped decisions, ${count(unhealthy)} unwell.` +
    (progress && ` Rollout: ${progress}.`) +
    (sensors.length < total ? ` Showing ${count(sensors.length)}, trouble first.` : "");
  const opened = new Set([...$("fleet").querySelectorAll("details[open]")].map((one) => one.dataset.sensor));
  $("fleet").replaceChildren(...sensors.map((sensor) => row(sensor, opened)));
}
