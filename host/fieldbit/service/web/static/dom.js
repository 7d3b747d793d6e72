// Builds and updates the page's elements. Everything is written as text, never as markup.

export const byId = (id) => document.getElementById(id);

// Return a new element with a text, and with any further properties.
export function element(tag, text = "", properties = {}) {
  return Object.assign(document.createElement(tag), { textContent: text }, properties);
}

// Return a new element that holds the children, which are elements or strings.
export function container(tag, ...children) {
  const parent = element(tag);
  parent.append(...children);
  return parent;
}

// Return a button that looks like a link, for the name of a sensor or an area.
export function nameButton(name, onclick) {
  return element("button", name, { className: "name", type: "button", onclick });
}

// Set an element's text, but only if it differs, or a screen reader would say it again.
export function setText(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
}

// Replace an element's children, if they differ.
// If a button had the keyboard's focus, the new button with the same text gets it.
export function setChildren(id, children) {
  const parent = byId(id);
  const replacement = container(parent.tagName, ...children);
  if (replacement.innerHTML === parent.innerHTML) return;
  const focusedText = parent.contains(document.activeElement) ? document.activeElement.textContent : null;
  parent.replaceChildren(...children);
  const buttons = [...parent.querySelectorAll("button")];
  buttons.find((button) => button.textContent === focusedText)?.focus();
}

// Fill a description list with pairs of [label, text]. A pair whose text is falsy is left out.
export function setFacts(id, facts) {
  const present = facts.filter(([, text]) => text);
  setChildren(id, present.flatMap(([label, text]) => [element("dt", label), element("dd", text)]));
}

// Resize and clear a canvas, and return its context.
// The context's unit is the CSS pixel, but it draws at the screen's full resolution.
export function resetCanvas(canvas, width = canvas.clientWidth, height = canvas.clientHeight) {
  canvas.width = Math.round(width * devicePixelRatio);
  canvas.height = Math.round(height * devicePixelRatio);
  const context = canvas.getContext("2d");
  context.scale(devicePixelRatio, devicePixelRatio);
  context.font = "12px system-ui, sans-serif";
  return context;
}

// Return the names of the fonts that this device lacks. `samples` has a character for each font.
// A font is missing if its character is drawn as the same box as one that no font has.
export function findMissingFonts(samples) {
  const pictureOf = (character) => {
    const context = resetCanvas(element("canvas"), 24, 24);
    context.fillText(character, 2, 16);
    return context.canvas.toDataURL();
  };
  const emptyBox = pictureOf("\u{10FFFD}");
  return Object.keys(samples).filter((font) => pictureOf(samples[font]) === emptyBox);
}
