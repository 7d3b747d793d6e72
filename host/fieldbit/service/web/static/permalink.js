// Keeps the user's choice in the part of the address after "#". The token is never put there.

import { LAYERS } from "./colours.js";

const ADDRESS_DELAY_MS = 200;

const parseWindow = (text) => (/^\d{1,12}$/.test(text) ? Number(text) : null);
const parseDay = (text) => (/^\d{4}-\d\d-\d\d$/.test(text) && Date.parse(text) ? text : null);
const parseLayer = (text) => (Object.hasOwn(LAYERS, text) ? text : "probability");

function parseBounds(text) {
  const bounds = text?.split(",").map(Number);
  return bounds?.length === 4 && bounds.every(Number.isFinite) ? bounds : null;
}

// Return the choice that the address holds. A part that is missing or malformed is null, except
// for the layer, which has a default. Users have saved links with these keys, so they must stay.
export function readPermalink() {
  const parameters = new URLSearchParams(location.hash.slice(1));
  return {
    window: parseWindow(parameters.get("window")), // null while the page follows the latest
    layer: parseLayer(parameters.get("layer")),
    area: parameters.get("area"),
    sensor: parameters.get("sensor"),
    from: parseDay(parameters.get("from")), // the first day of the frequency layer's period
    to: parseDay(parameters.get("to")), // its last day
    view: parseBounds(parameters.get("view")), // see MapView.bounds
  };
}

// Return the address that opens the page with a choice.
export function permalinkFor(choice) {
  const parameters = Object.entries(choice).filter(([, value]) => value !== null);
  const address = new URL(location.pathname, location.origin);
  address.hash = new URLSearchParams(parameters).toString().replaceAll("%2C", ",");
  return address.href;
}

let addressTimer;

// Put the choice into the address bar after a short delay, since browsers limit how often the
// address may change.
export function updateAddressSoon(choice) {
  clearTimeout(addressTimer);
  addressTimer = setTimeout(() => history.replaceState(null, "", permalinkFor(choice)), ADDRESS_DELAY_MS);
}
