// Everything is written as text, never as markup.

export const $ = (id) => document.getElementById(id);
export const count = (n) => n.toLocaleString("en");
export const percent = (share) => `${Math.round(100 * share)}%`;
export const rounded = (value, digits = 3) => String(Number(value.toPrecision(digits)));
export const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);

export const element = (tag, text = "", more = {}) =>
  Object.assign(document.createElement(tag), { textContent: text }, more);

export function parent(tag, ...children) {
  const made = element(tag);
  made.append(...children);
  return made;
}

// Only on a change, or a screen reader would say it again.
export function say(id, text) {
  if ($(id).textContent !== text) $(id).textContent = text;
}

// Keeps the keyboard's place in a list that is made anew.
export function fill(id, children) {
  const box = $(id);
  const fresh = parent(box.tagName, ...children);
  if (fresh.innerHTML === box.innerHTML) return;
  const focused = box.contains(document.activeElement) ? document.activeElement.textContent : null;
  box.replaceChildren(...children);
  [...box.querySelectorAll("button")].find((one) => one.textContent === focused)?.focus();
}

export function facts(id, pairs) {
  fill(id, pairs.filter(([, text]) => text).flatMap(([name, text]) => [element("dt", name), element("dd", text)]));
}

export const nameButton = (name, onclick) => element("button", name, { className: "name", type: "button", onclick });

// A cleared pen that draws in the page's own pixels, and sharply.
export function penOf(canvas, width = canvas.clientWidth, height = canvas.clientHeight) {
  canvas.width = Math.round(width * devicePixelRatio);
  canvas.height = Math.round(height * devicePixelRatio);
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.font = "12px system-ui, sans-serif";
  return pen;
}

// Of `samples`, a character for each font, the fonts whose character this browser draws as a box.
export function missingFonts(samples) {
  const picture = (character) => {
    const pen = penOf(element("canvas"), 24, 24);
    pen.fillText(character, 2, 16);
    return pen.canvas.toDataURL();
  };
  const box = picture("\u{10FFFD}");
  return Object.keys(samples).filter((font) => picture(samples[font]) === box);
}
