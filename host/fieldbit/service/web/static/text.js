// Formats numbers and words for the user.

export const formatCount = (count) => count.toLocaleString("en");
export const formatPercent = (share) => `${Math.round(100 * share)}%`;
export const formatSignificant = (value, digits) => String(Number(value.toPrecision(digits)));
export const capitalise = (text) => text.charAt(0).toUpperCase() + text.slice(1);

// Return a name without its case and accents, which is how the service compares names.
export function foldName(name) {
  return name.trim().normalize("NFKD").toLowerCase().replace(/[\u0300-\u036f]/g, "");
}

// Return the text followed by the deployment's unit, which may be empty.
export const withUnit = (text, config) => `${text} ${config.unit}`.trim();
