// What each layer's codes look like. The colours are safe for colour-blind readers.

export const TOP = 250;
export const UNKNOWN = 255;
export const GREY = [200, 200, 200];
export const STATES = [[146, 197, 222], [244, 164, 96]];
export const LAYERS = {
  probability: { ramp: [[33, 102, 172], [247, 247, 247], [217, 95, 2]] },
  uncertainty: { ramp: [[0, 34, 78], [67, 78, 108], [125, 124, 120], [188, 174, 108], [254, 232, 56]] },
  frequency: { ramp: [[255, 247, 236], [252, 141, 89], [127, 0, 0]] },
  state: { steps: STATES },
  change: { steps: [[222, 235, 247], [200, 70, 0], [33, 102, 172], [253, 224, 196]] },
};

export const css = (colour) => `rgb(${colour})`;

// Each code's pixel, as ImageData holds it.
export function palette(name) {
  const { ramp, steps } = LAYERS[name];
  const pixels = new Uint8ClampedArray(4 * 256);
  for (let code = 0; code < 256; code++) {
    let colour = steps?.[code] ?? GREY;
    if (ramp && code <= TOP) {
      const at = (code / TOP) * (ramp.length - 1);
      const below = Math.min(Math.floor(at), ramp.length - 2);
      colour = ramp[below].map((c, i) => c + (ramp[below + 1][i] - c) * (at - below));
    }
    pixels.set([...colour, 255], 4 * code);
  }
  return new Uint32Array(pixels.buffer);
}
