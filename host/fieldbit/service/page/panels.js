// The references and the values at a place. Everything is written as text, never as markup.

export const $ = (id) => document.getElementById(id);
export const rounded = (value) => String(Number(value.toPrecision(3)));

export function element(tag, text) {
  return Object.assign(document.createElement(tag), { textContent: text });
}

export function showProblems(problems) {
  const texts = Object.values(problems);
  $("problems").hidden = !texts.length;
  // Only on a change, or a screen reader would say it again every few seconds.
  if ($("problems").textContent !== texts.join("")) $("problems").replaceChildren(...texts.map((text) => element("li", text)));
}

export function showReferences(references, { advice, refit, overall }) {
  $("references-card").hidden = !references.length && !overall;
  $("advice").textContent = advice;
  $("advice").classList.toggle("warning", refit);
  const entries = references.map((one) => [element("dt", one.sensor ?? one.name), element("dd", one.value)]);
  $("references").replaceChildren(...entries.flat());
}

export function showPoint(place, values, sites) {
  const distance = (i) => Math.hypot(sites.x[i] - place.x, sites.y[i] - place.y);
  const nearest = sites.x.reduce((best, _, i) => (distance(i) < distance(best) ? i : best), 0);
  const bit = sites.bit[nearest];
  const facts = {
    Place: [place.x, place.y].map((value) => Number(value.toPrecision(7))).join(", "),
    State: values.unknown ? "unknown" : values.state,
    "Probability of 1": values.probability.toFixed(3),
    Estimate: `${Number(values.latent.toPrecision(5))} (threshold ${values.threshold})`,
    Risk: rounded(values.risk),
    "Nearest sensor": `${sites.sensor[nearest]}, ${bit === null ? "silent" : `sent ${bit}`}`,
  };
  const entries = Object.entries(facts).flatMap(([name, text]) => [element("dt", name), element("dd", text)]);
  $("point").replaceChildren(...entries);
}
