// Gives each code of a layer its colour. The colours are safe for colour-blind readers.
// A code is the byte that web/layers.py sends for a cell, and a colour is [red, green, blue].

export const MAX_CODE = 250; // the top of a continuous scale
export const UNKNOWN_CODE = 255;

export const GREY = [200, 200, 200];
export const STATE_COLOURS = [[146, 197, 222], [244, 164, 96]];

// These are CSS colours, for drawing on a canvas.
export const ORANGE = "#d95f02";
export const INK = "#1c2530";

// A continuous layer has a `ramp` of evenly spaced colours. The others have a colour for each code.
export const LAYERS = {
  probability: { ramp: [[33, 102, 172], [247, 247, 247], [217, 95, 2]] },
  uncertainty: { ramp: [[0, 34, 78], [67, 78, 108], [125, 124, 120], [188, 174, 108], [254, 232, 56]] },
  frequency: { ramp: [[255, 247, 236], [252, 141, 89], [127, 0, 0]] },
  state: { categories: STATE_COLOURS },
  change: { categories: [[222, 235, 247], [200, 70, 0], [33, 102, 172], [253, 224, 196]] },
};

export const cssColour = (colour) => `rgb(${colour})`;

// Return the colour at a fraction of the way along a ramp.
function rampColour(ramp, fraction) {
  const position = fraction * (ramp.length - 1);
  const index = Math.min(Math.floor(position), ramp.length - 2);
  const next = ramp[index + 1];
  return ramp[index].map((level, channel) => level + (next[channel] - level) * (position - index));
}

// Return a layer's pixel for each of the 256 codes, packed in 32 bits as ImageData holds it.
export function palette(layer) {
  const { ramp, categories } = LAYERS[layer];
  const bytes = new Uint8ClampedArray(4 * 256);
  for (let code = 0; code < 256; code++) {
    const isOnRamp = ramp && code <= MAX_CODE;
    const colour = isOnRamp ? rampColour(ramp, code / MAX_CODE) : (categories?.[code] ?? GREY);
    bytes.set([...colour, 255], 4 * code);
  }
  return new Uint32Array(bytes.buffer);
}
