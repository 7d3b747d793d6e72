// The view, as the part of the address after "#". The token is never in it.

import { LAYERS } from "./colours.js";

const whole = (text) => (/^\d{1,12}$/.test(text) ? Number(text) : null);
const day = (text) => (/^\d{4}-\d\d-\d\d$/.test(text) && Date.parse(text) ? text : null);

export function readLink() {
  const given = new URLSearchParams(location.hash.slice(1));
  const box = given.get("view")?.split(",").map(Number);
  return {
    window: whole(given.get("window")),
    layer: Object.hasOwn(LAYERS, given.get("layer")) ? given.get("layer") : "probability",
    area: given.get("area"),
    sensor: given.get("sensor"),
    from: day(given.get("from")),
    to: day(given.get("to")),
    view: box?.length === 4 && box.every(Number.isFinite) ? box : null,
  };
}

export function linkTo(choice) {
  const given = Object.entries(choice).filter(([, value]) => value !== null);
  const address = new URL(location.pathname, location.origin);
  address.hash = new URLSearchParams(given).toString().replaceAll("%2C", ",");
  return address.href;
}
